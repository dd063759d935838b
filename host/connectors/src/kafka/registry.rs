//! A client of Confluent's schema registry, and of those that speak its API.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use mullion_model::Diagnostic;
use mullion_model::pipeline::{Login, Placed, RegistrySpec, Secret};
use mullion_model::service::Link;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};
use ureq::http::{HeaderValue, Request, Uri, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig, TlsProvider};

use crate::retry::{Fault, Retry};

const TIMEOUT: Duration = Duration::from_secs(10);
const GIVE_UP_REGISTERING_AFTER: Duration = Duration::from_secs(30);
/// An address that has failed is passed over for this long, while another works.
const SHUN_FOR: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: u64 = 16 << 20;
const MAX_REFERENCES: usize = 256;
const MEDIA_TYPE: &str = "application/vnd.schemaregistry.v1+json";

/// A schema's text, after those that it refers to; or why its messages cannot be read.
pub(super) type Texts = Result<Vec<String>, Unusable>;

/// Why messages that name a schema cannot be read.
pub(super) enum Unusable {
    /// No node that answers has the schema, or one that it refers to. That may change.
    Missing(String),
    Unfit(String),
}

#[derive(Deserialize)]
struct Schema {
    schema: String,
    #[serde(rename = "schemaType")]
    kind: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Clone, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Reference {
    subject: String,
    version: i64,
}

struct Server {
    /// With no login, and no slash at its end.
    url: String,
    authorization: Option<HeaderValue>,
    /// When it failed, unless it has answered since.
    failed_at: Option<Instant>,
}

/// One registry, at one or more addresses.
pub struct Registry {
    /// The first is asked. One that fails, or lacks what is asked for, goes to the back.
    servers: Vec<Server>,
    agent: ureq::Agent,
}

impl Registry {
    /// Checks the settings, and connects to nothing.
    pub(super) fn new(spec: &RegistrySpec) -> Result<Self, Diagnostic> {
        let servers = spec.url.value.0.split(',').map(|url| Server::new(url.trim(), spec.login.as_ref()));
        let servers = servers.collect::<Result<_, _>>().map_err(|error| error.at(&spec.url.place))?;
        let roots = spec.ca_certificates.as_ref().map_or(Ok(RootCerts::PlatformVerifier), certificates)?;
        let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(roots).build();
        let config = ureq::Agent::config_builder().http_status_as_error(false).timeout_global(Some(TIMEOUT));
        Ok(Self { servers, agent: config.tls_config(tls).build().into() })
    }

    /// Registers the schema of a topic's values, and returns its id. Fails when the registry has not answered
    /// for half a minute.
    pub fn register(url: &str, topic: &str, schema: &str) -> Result<u32> {
        let url = Placed { value: Secret(url.into()), place: Default::default() };
        let mut registry = Self::new(&RegistrySpec { url, login: None, ca_certificates: None })?;
        let path = format!("/subjects/{}-value/versions", utf8_percent_encode(topic, NON_ALPHANUMERIC));
        let link = Link::default();
        link.give_up_after(GIVE_UP_REGISTERING_AFTER);
        let id = Retry::new(registry.title(), link).until(|| {
            let answer = registry.ask(&path, Some(&json!({ "schema": schema })))?.unwrap_or_default();
            answer["id"]
                .as_u64()
                .and_then(|id| id.try_into().ok())
                .ok_or_else(|| Fault::Lasting("it gave the schema no id".into()))
        });
        // Here giving up is a failure, not the orderly end of a run.
        id.map_err(|error| anyhow::anyhow!("{error}"))
    }

    /// Names it in messages.
    pub(super) fn title(&self) -> String {
        let urls: Vec<_> = self.servers.iter().map(|server| server.url.as_str()).collect();
        format!("the schema registry at {}", urls.join(", "))
    }

    pub(super) fn schema(&mut self, id: u32) -> Result<Texts, Fault> {
        let none = || "the registry has none with that id".into();
        // Ids are positive 32-bit numbers, and registries answer any other as they do a wrong path.
        if id.cast_signed() <= 0 {
            return Ok(Err(Unusable::Unfit(none())));
        }
        let Some(schema) = self.fetch(&format!("/schemas/ids/{id}"))? else {
            return Ok(Err(Unusable::Missing(none())));
        };
        if let Some(kind) = schema.kind.as_ref().filter(|kind| *kind != "AVRO") {
            let kind = kind.escape_debug().to_string();
            return Ok(Err(Unusable::Unfit(format!("that is a {kind:.20} schema, and not Avro"))));
        }
        let mut texts = Vec::new();
        Ok(self.gather(schema, &mut BTreeSet::new(), &mut texts)?.map(|()| texts))
    }

    fn gather(
        &mut self,
        schema: Schema,
        seen: &mut BTreeSet<Reference>,
        texts: &mut Vec<String>,
    ) -> Result<Result<(), Unusable>, Fault> {
        for reference in schema.references.into_iter().flatten() {
            if !seen.insert(reference.clone()) {
                continue;
            }
            let Reference { subject, version } = reference;
            // A version that was deleted softly is still what the messages were written with.
            let name = utf8_percent_encode(&subject, NON_ALPHANUMERIC);
            let gathered = match self.fetch(&format!("/subjects/{name}/versions/{version}?deleted=true"))? {
                _ if seen.len() > MAX_REFERENCES => {
                    Err(Unusable::Unfit(format!("that refers to more than {MAX_REFERENCES} others")))
                }
                Some(other) => self.gather(other, seen, texts)?,
                None => Err(Unusable::Missing(format!(
                    "that refers to version {version} of {subject:?}, which the registry does not have"
                ))),
            };
            if gathered.is_err() {
                return Ok(gathered);
            }
        }
        texts.push(schema.schema);
        Ok(Ok(()))
    }

    fn fetch(&mut self, path: &str) -> Result<Option<Schema>, Fault> {
        let schema = self.ask(path, None)?.map(serde_json::from_value).transpose();
        schema.map_err(|_| Fault::Refused(format!("its answer to {path} holds no schema")))
    }

    /// Asks the nodes in turn, since one may lag behind the others. Returns `None` where all that answer lack it.
    fn ask(&mut self, path: &str, body: Option<&Value>) -> Result<Option<Value>, Fault> {
        let mut outcome = Err(Fault::Passing("it has no address".into()));
        for _ in 0..self.servers.len() {
            let is_shunned = self.servers[0].failed_at.is_some_and(|at| at.elapsed() < SHUN_FOR);
            if !is_shunned || self.servers.iter().all(|server| server.failed_at.is_some()) {
                let answer = self.ask_first(path, body);
                self.servers[0].failed_at = answer.is_err().then(Instant::now);
                outcome = match (outcome, answer) {
                    (_, Ok(Some(found))) => return Ok(Some(found)),
                    // An answer says more than a refusal, and that says more than silence.
                    (known @ Ok(_), _) | (known @ Err(Fault::Refused(_)), Err(_)) => known,
                    (_, answer) => answer,
                };
            }
            self.servers.rotate_left(1);
        }
        outcome
    }

    /// Returns `None` only where the registry itself says that it has no such thing. A bare 404 may come from
    /// a proxy or a wrong address, and must make no dead letter.
    fn ask_first(&self, path: &str, body: Option<&Value>) -> Result<Option<Value>, Fault> {
        match self.exchange(path, body) {
            Ok((200, answer)) if answer.is_object() => Ok(Some(answer)),
            Ok((404, answer)) if matches!(answer["error_code"].as_u64(), Some(40400..40500)) => Ok(None),
            Ok((status, answer)) => Err(fault(status, path, &answer)),
            Err(error @ ureq::Error::BodyExceedsLimit(_)) => {
                Err(Fault::Refused(format!("its answer to {path} is too large: {error}")))
            }
            Err(error) if error.to_string().contains("certificate verify failed") => Err(Fault::Refused(
                format!("a TLS certificate was not accepted: {error}\n  help: check its `ca_file`"),
            )),
            Err(error) => Err(Fault::Passing(error.to_string())),
        }
    }

    fn exchange(&self, path: &str, body: Option<&Value>) -> Result<(u16, Value), ureq::Error> {
        let Server { url, authorization, .. } = &self.servers[0];
        let mut request = Request::builder()
            .uri([url, path].concat())
            .header(header::ACCEPT, format!("{MEDIA_TYPE}, application/json"));
        if let Some(authorization) = authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let mut response = match body {
            Some(body) => self.agent.run(
                request.method("POST").header(header::CONTENT_TYPE, MEDIA_TYPE).body(body.to_string())?,
            )?,
            None => self.agent.run(request.body(())?)?,
        };
        let answer = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec()?;
        Ok((response.status().as_u16(), serde_json::from_slice(&answer).unwrap_or_default()))
    }
}

fn fault(status: u16, path: &str, answer: &Value) -> Fault {
    let message: String = answer["message"].as_str().unwrap_or_default().escape_debug().take(200).collect();
    let said = format!("it answers {path} with {}", format!("{status} {message}").trim_end());
    match status {
        401 | 403 => Fault::Refused(format!("{said}; check its `username` and `password`, or its `token`")),
        409 | 422 => Fault::Refused(said),
        408 | 425 | 429 | 500.. => Fault::Passing(said),
        _ => Fault::Refused(format!("{said}, which is not a registry's answer; check its address")),
    }
}

impl Server {
    fn new(url: &str, login: Option<&Login>) -> Result<Self, Diagnostic> {
        let invalid = || {
            Diagnostic::new("the registry's address is not valid")
                .help(r#"write it like "http://localhost:8081""#)
        };
        let (scheme, rest) = url
            .split_once("://")
            .filter(|(scheme, _)| ["http", "https"].contains(scheme))
            .ok_or_else(invalid)?;
        // A password may hold a slash that should have been escaped. It must not end up in a message.
        let (own_login, address) =
            rest.rsplit_once('@').map_or((None, rest), |(login, rest)| (Some(login), rest));
        let url = format!("{scheme}://{}", address.trim_end_matches('/'));
        url.parse::<Uri>()
            .ok()
            .filter(|uri| uri.host().is_some() && uri.query().is_none())
            .ok_or_else(invalid)?;
        let basic = |login: &[u8]| format!("Basic {}", BASE64.encode(login));
        let authorization = match login {
            Some(Login::Password { username, password }) => {
                Some(basic(format!("{username}:{}", password.0).as_bytes()))
            }
            Some(Login::Token(token)) => Some(format!("Bearer {}", token.0.trim())),
            None => own_login.map(|login| basic(&percent_decode_str(login).collect::<Vec<_>>())),
        };
        let authorization = authorization.map(HeaderValue::try_from).transpose();
        let authorization =
            authorization.map_err(|_| Diagnostic::new("the registry's `token` holds a control character"))?;
        Ok(Self { url, authorization, failed_at: None })
    }
}

fn certificates(pem: &Placed<String>) -> Result<RootCerts, Diagnostic> {
    let certificate =
        |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
    let found: Vec<_> = ureq::tls::parse_pem(pem.value.as_bytes())
        .map_while(|item| item.is_ok().then_some(item))
        .filter_map(certificate)
        .collect();
    if found.is_empty() {
        return Err(Diagnostic::new("the file holds no certificate").at(&pem.place).help("name a PEM file"));
    }
    Ok(RootCerts::new_with_certs(&found))
}
