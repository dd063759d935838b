//! Who may call. The API takes code, and any web page that its user opens can send requests to loopback.

use std::net::IpAddr;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Admin;
use super::error::{ApiError, Code};

/// Load balancers ask for these in HTTP/1.0 with no `Host`, which a browser always sends.
const PROBES: [&str; 2] = ["/healthz", "/readyz"];

/// Proof that a request carries the token. It is checked before any of the body is read.
pub struct Authorized;

impl FromRequestParts<Admin> for Authorized {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, admin: &Admin) -> Result<Self, ApiError> {
        let offered = parts.headers.get(header::AUTHORIZATION).and_then(|value| {
            let (scheme, token) = value.to_str().ok()?.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
        });
        let message = match offered {
            Some(offered) if admin.token.matches(offered) => return Ok(Self),
            Some(_) => "the admin token is wrong",
            None => "this needs the admin token",
        };
        Err(ApiError::new(Code::Unauthorized, message).help("send it as `Authorization: Bearer TOKEN`"))
    }
}

/// Turns away other sites' pages, and keeps browsers from caching an answer or guessing its type.
pub(super) async fn check_caller(State(admin): State<Admin>, request: Request, next: Next) -> Response {
    let mut response = match check_host_and_origin(&request, &admin.hosts) {
        Ok(()) => next.run(request).await,
        Err(error) => error.into_response(),
    };
    let headers = response.headers_mut();
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

fn check_host_and_origin(request: &Request, hosts: &[String]) -> Result<(), ApiError> {
    let headers = request.headers();
    let text = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase());
    let host = text(header::HOST).unwrap_or_default();
    // A site can point its own name at this machine, but not `localhost`, and an IP address is no site's name.
    let name =
        host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(&*host, |it| it.0);
    let is_address = name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    let is_known = name == "localhost" || hosts.iter().any(|known| known.eq_ignore_ascii_case(name));
    let is_bare_probe = host.is_empty() && PROBES.contains(&request.uri().path());
    if !(is_address || is_known || is_bare_probe) {
        return Err(ApiError::new(
            Code::Forbidden,
            format!("the daemon does not answer to the host {name:?}"),
        )
        .help("call it by its IP address, or allow the name with `mullion run --admin-host NAME`"));
    }
    match text(header::ORIGIN) {
        Some(origin) if ![format!("http://{host}"), format!("https://{host}")].contains(&origin) => {
            Err(ApiError::new(Code::Forbidden, format!("a page from {origin:?} may not call the daemon")))
        }
        _ => Ok(()),
    }
}
