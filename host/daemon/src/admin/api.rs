//! The routes under `/v1`, which `openapi.json` describes.

use axum::body::Bytes;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, FromRequest, Path, Query, Request, State};
use axum::http::header;
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use mullion_engine::Change;
use mullion_engine::change_plan::{Apply, ChangePlan};
use mullion_engine::request::{OpenWindows, Replacement, Swap, SwapMode, SwapReport};
use mullion_engine::status::{OperatorStatus, Status};
use mullion_model::operator::Settings;
use mullion_sandbox::MAX_COMPONENT_BYTES;
use serde::{Deserialize, Serialize};

use super::Admin;
use super::error::{ApiError, Code};
use super::guard::Authorized;
use crate::dashboard;
use crate::running::Running;

const OPENAPI: &str = include_str!("openapi.json");
/// The largest component in base64, and room for its settings.
const MAX_JSON_BYTES: usize = MAX_COMPONENT_BYTES / 2 * 3;
/// An apply holds only names.
const MAX_APPLY_BYTES: usize = 1 << 20;

type Answer<T> = Result<Json<T>, ApiError>;
type Name = Result<Path<String>, PathRejection>;
type Parameters<T> = Result<Query<T>, QueryRejection>;

pub(super) fn routes() -> Router<Admin> {
    let routes = [
        ("/v1/openapi.json", get(([(header::CONTENT_TYPE, "application/json")], OPENAPI))),
        ("/v1/status", get(status)),
        ("/v1/history", get(dashboard::history)),
        ("/v1/recent", get(dashboard::recent)),
        ("/v1/plan", get(plan)),
        ("/v1/apply", post(apply)),
        ("/v1/operators/{target}/swap", post(swap)),
        ("/v1/operators/{target}/promote", post(promote)),
        ("/v1/operators/{target}/rollback", post(rollback)),
        ("/v1/steps/{step}/state", get(state)),
    ];
    let index = serde_json::json!({ "routes": Vec::from_iter(routes.iter().map(|(path, _)| *path)) });
    let router = Router::new().route("/v1", get(Json(index)));
    routes.into_iter().fold(router, |router, (path, handler)| router.route(path, handler))
}

/// A swap as JSON. With neither `built_in` nor `component`, the running component gets new settings.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SwapRequest {
    /// A built-in's name, and never a path.
    pub built_in: Option<String>,
    /// A `.wasm` file in base64.
    pub component: Option<String>,
    /// Laid over the settings that carry over. A null removes one, and dots in a name lead into tables.
    pub set: Settings,
    pub mode: SwapMode,
}

/// What a swap says in its URL. Only one whose body is the bare component has its `mode` and `set` here.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SwapQuery {
    mode: Option<SwapMode>,
    /// A JSON object.
    set: Option<String>,
    /// The step's revision.
    expect: Option<String>,
}

/// What a promotion or a rollback says in its URL. Other parameters have always been let pass.
#[derive(Deserialize)]
struct ChangeQuery {
    mode: Option<String>,
    expect: Option<String>,
}

/// Refuses every parameter. An apply that ignored `?mode=dry-run` or `?expect=` would make the change.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoQuery {}

/// Anyone may look, but settings and a shadow's sample rows need the token.
async fn status(State(admin): State<Admin>, caller: Result<Authorized, ApiError>) -> Json<Status> {
    let mut status = admin.engine.wait().await.status();
    if caller.is_err() {
        let operators = status.steps.iter_mut().flat_map(|step| &mut step.operators);
        operators.for_each(OperatorStatus::withhold_data);
    }
    Json(status)
}

async fn plan(_: Authorized, State(admin): State<Admin>, query: Parameters<NoQuery>) -> Answer<ChangePlan> {
    let Query(NoQuery {}) = query?;
    with_engine(admin, |engine| Ok(engine.plan()?)).await
}

async fn apply(
    _: Authorized,
    State(admin): State<Admin>,
    query: Parameters<NoQuery>,
    request: Request,
) -> Answer<ChangePlan> {
    let Query(NoQuery {}) = query?;
    let apply = json_apply(&read_body(request, MAX_APPLY_BYTES).await?)
        .map_err(|error| ApiError::new(Code::BadRequest, format!("the body is not an apply: {error}")))?;
    with_engine(admin, move |engine| Ok(engine.apply(&apply)?)).await
}

async fn swap(
    _: Authorized,
    State(admin): State<Admin>,
    target: Name,
    query: Parameters<SwapQuery>,
    request: Request,
) -> Answer<SwapReport> {
    let (Path(target), Query(query)) = (target?, query?);
    let content_type = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = content_type.and_then(|text| text.split(';').next()).unwrap_or_default().trim();
    let is_bare = media_type.eq_ignore_ascii_case("application/wasm");
    if !is_bare && !media_type.eq_ignore_ascii_case("application/json") {
        return Err(ApiError::new(
            Code::UnsupportedMediaType,
            "a swap is application/json or application/wasm",
        ));
    }
    let body = read_body(request, if is_bare { MAX_COMPONENT_BYTES } else { MAX_JSON_BYTES }).await?;
    with_engine(admin, move |engine| {
        let swap = if is_bare { bare_swap(target, &query, &body) } else { json_swap(target, &query, &body) };
        drop(body);
        let swap = swap.map_err(|message| ApiError::new(Code::BadRequest, message))?;
        Ok(engine.change(&Change::Swap(swap), query.expect.as_deref())?)
    })
    .await
}

async fn promote(
    _: Authorized,
    State(admin): State<Admin>,
    target: Name,
    query: Parameters<ChangeQuery>,
) -> Answer<SwapReport> {
    carry_out(admin, Change::Promote(target?.0), query?.0).await
}

async fn rollback(
    _: Authorized,
    State(admin): State<Admin>,
    target: Name,
    query: Parameters<ChangeQuery>,
) -> Answer<SwapReport> {
    carry_out(admin, Change::Rollback(target?.0), query?.0).await
}

async fn carry_out(admin: Admin, change: Change, query: ChangeQuery) -> Answer<SwapReport> {
    // Ignoring `?mode=dry-run` would make the change.
    if query.mode.is_some_and(|mode| mode != "live") {
        return Err(ApiError::new(Code::BadRequest, "only a swap has a `mode`"));
    }
    with_engine(admin, move |engine| Ok(engine.change(&change, query.expect.as_deref())?)).await
}

async fn state(
    _: Authorized,
    State(admin): State<Admin>,
    step: Name,
    query: Parameters<Vec<(String, String)>>,
) -> Answer<OpenWindows> {
    let (names, key): (Vec<String>, Vec<String>) = query?.0.into_iter().unzip();
    if let Some(unknown) = names.iter().find(|name| *name != "key") {
        return Err(ApiError::new(Code::BadRequest, format!("there is no parameter {unknown:?}"))
            .help("give `key=VALUE` once for each key column"));
    }
    with_engine(admin, move |engine| Ok(engine.open_windows(&step?, &key)?)).await
}

/// The engine's calls block, so they get a thread. A caller that hangs up does not cut one short.
async fn with_engine<T: Send + 'static>(
    admin: Admin,
    call: impl FnOnce(&Running) -> Result<T, ApiError> + Send + 'static,
) -> Answer<T> {
    let engine = admin.engine.wait().await.clone();
    let done = tokio::task::spawn_blocking(move || call(&engine)).await;
    done.map_err(|_| ApiError::new(Code::Internal, "the request failed; the daemon's log says why"))?
        .map(Json)
}

async fn read_body(mut request: Request, limit: usize) -> Result<Bytes, ApiError> {
    let length = request.headers().get(header::CONTENT_LENGTH);
    if length.and_then(|length| length.to_str().ok()?.parse::<u64>().ok()) > Some(limit as u64) {
        return Err(ApiError::new(Code::TooLarge, format!("this upload is larger than {} MiB", limit >> 20)));
    }
    // A chunked body has no length to go by.
    DefaultBodyLimit::max(limit).apply(&mut request);
    Ok(Bytes::from_request(request, &()).await?)
}

fn json_apply(body: &[u8]) -> serde_json::Result<Apply> {
    if body.trim_ascii().is_empty() {
        return Ok(Apply::default());
    }
    // Serde would also take a list, and fill the fields in order.
    serde_json::from_value(serde_json::Value::Object(serde_json::from_slice(body)?))
}

fn bare_swap(target: String, query: &SwapQuery, body: &[u8]) -> Result<Swap, String> {
    let set = serde_json::from_str(query.set.as_deref().unwrap_or("{}"))
        .map_err(|error| format!("`set` is not a JSON object: {error}"))?;
    Ok(Swap {
        target,
        replacement: Replacement::Component(body.into()),
        set,
        mode: query.mode.unwrap_or_default(),
    })
}

fn json_swap(target: String, query: &SwapQuery, body: &[u8]) -> Result<Swap, String> {
    // Ignoring `?mode=dry-run` would put the operator live.
    if query.mode.is_some() || query.set.is_some() {
        return Err("with a JSON body, `mode` and `set` go in the body".into());
    }
    let SwapRequest { built_in, component, set, mode } =
        serde_json::from_slice(body).map_err(|error| format!("the body is not a swap: {error}"))?;
    let replacement = match (built_in, component) {
        (Some(_), Some(_)) => return Err("give `built_in` or `component`, not both".into()),
        (Some(name), None) => Replacement::BuiltIn(name),
        (None, Some(text)) => Replacement::Component(
            BASE64_STANDARD
                .decode(text)
                .map_err(|error| format!("`component` is not base64: {error}"))?
                .into(),
        ),
        (None, None) if set.is_empty() && mode != SwapMode::ResetState => {
            return Err("give `built_in`, `component` or `set`".into());
        }
        (None, None) => Replacement::Running,
    };
    Ok(Swap { target, replacement, set, mode })
}
