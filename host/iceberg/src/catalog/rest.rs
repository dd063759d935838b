//! A client of Iceberg's REST catalog API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use iceberg::spec::TableMetadata;
use iceberg::{TableRequirement, TableUpdate};
use mullion_model::Diagnostic;
use mullion_model::pipeline::iceberg::IcebergTable;
use percent_encoding::percent_decode_str;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::{RequestBuilder, StatusCode, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{NewTable, Version, void_field_error};
use crate::fault::{self, Trouble};
use crate::storage::{self, Properties};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(60);
const LONGEST_QUOTE: usize = 500;
/// The share of a token's life after which it is renewed.
const USED_LIFE: f64 = 0.9;

#[derive(Deserialize)]
struct Config {
    #[serde(default)]
    defaults: Properties,
    #[serde(default)]
    overrides: Properties,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Loaded {
    metadata_location: Option<String>,
    metadata: TableMetadata,
    config: Option<Properties>,
    storage_credentials: Option<Vec<Credentials>>,
}

#[derive(Deserialize)]
struct Credentials {
    prefix: String,
    config: Properties,
}

#[derive(Deserialize)]
struct Grant {
    access_token: String,
    /// In seconds, which some servers give as text.
    #[serde(default)]
    expires_in: Value,
}

struct Token {
    text: String,
    /// A little before it expires, where that is known.
    renew_at: Option<Instant>,
}

/// What the server has said of itself.
#[derive(Clone)]
struct Session {
    namespaces: Url,
    properties: Properties,
}

impl Session {
    /// The address of a namespace, or of something in it.
    fn url(&self, levels: &[String], rest: &[&str]) -> Url {
        // It comes encoded. Some servers refuse the default in a path, and so name another.
        let separator = self.properties.get("namespace-separator").map_or("%1F", String::as_str);
        let namespace = levels.join(&percent_decode_str(separator).decode_utf8_lossy());
        under(&under(&self.namespaces, &[&namespace]), rest)
    }
}

pub(crate) struct Client {
    url: Url,
    warehouse: Option<String>,
    namespace: Vec<String>,
    name: String,
    properties: Properties,
    headers: HeaderMap,
    http: Option<reqwest::Client>,
    token: Option<Token>,
    session: Option<Session>,
}

struct Answer {
    status: StatusCode,
    body: Vec<u8>,
}

impl Client {
    pub(super) fn new(url: &str, table: &IcebergTable, properties: Properties) -> Result<Self, Diagnostic> {
        let url = Url::parse(url).map_err(|error| {
            Diagnostic::new(format!("`catalog` is not an address: {error}"))
                .at_setting(&table.places, "catalog")
                .help("write it like \"https://host/path\"")
        })?;
        let mut headers = HeaderMap::new();
        headers.insert("x-iceberg-access-delegation", HeaderValue::from_static("vended-credentials"));
        for (name, value) in
            properties.iter().filter_map(|(name, value)| Some((name.strip_prefix("header.")?, value)))
        {
            let (Ok(name), Ok(mut value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) else {
                let error = Diagnostic::new(format!("the property `header.{name}` is not an HTTP header"));
                let error = error.at_setting(&table.places, &format!("properties.header.{name}"));
                return Err(error.help("use printable ASCII, with no spaces in the name"));
            };
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        Ok(Self {
            url,
            warehouse: table.warehouse.clone(),
            namespace: table.namespace.clone(),
            name: table.name.clone(),
            token: properties.get("token").map(|text| Token { text: text.clone(), renew_at: None }),
            properties,
            headers,
            http: None,
            session: None,
        })
    }

    pub(super) async fn load(&mut self) -> Result<Option<Version>> {
        let session = self.session().await?;
        let answer = self.call(self.table_url(&session), None).await?;
        if answer.says_no_such_table() {
            return Ok(None);
        }
        let Loaded { metadata_location, metadata, config, storage_credentials } = answer.read()?;
        let credentials = storage_credentials.into_iter().flatten();
        let credentials = credentials
            .filter(|credentials| metadata.location().starts_with(credentials.prefix.trim_end_matches('/')));
        let mut properties = session.properties;
        properties.extend(config.unwrap_or_default());
        properties
            .extend(credentials.max_by_key(|one| one.prefix.len()).map(|one| one.config).unwrap_or_default());
        let io = storage::open(metadata.location(), &properties)?;
        Ok(Some(Version {
            metadata: Arc::new(metadata),
            location: metadata_location.unwrap_or_default(),
            io,
        }))
    }

    pub(super) async fn create(&mut self, NewTable { schema, spec, mut properties }: NewTable) -> Result<()> {
        let session = self.session().await?;
        for depth in 1..=self.namespace.len() {
            let levels = self.namespace[..depth].to_vec();
            // A user who may create a table need not be allowed to create its namespace.
            if self.call(session.url(&levels, &[]), None).await?.status == StatusCode::NOT_FOUND {
                self.call(session.namespaces.clone(), Some(&json!({ "namespace": levels })))
                    .await?
                    .done_or_there()?;
            }
        }
        properties.insert("format-version".into(), "2".into());
        let table =
            json!({ "name": self.name, "schema": schema, "partition-spec": spec, "properties": properties });
        let tables = session.url(&self.namespace, &["tables"]);
        self.call(tables, Some(&table)).await?.done_or_there()
    }

    pub(super) async fn commit(
        &mut self,
        base: &Version,
        requirements: &[TableRequirement],
        updates: &[TableUpdate],
    ) -> Result<Version> {
        let session = self.session().await?;
        let identifier = json!({ "namespace": self.namespace, "name": self.name });
        let commit = json!({ "identifier": identifier, "requirements": requirements, "updates": updates });
        let answer = self.call(self.table_url(&session), Some(&commit)).await?;
        // A commit to another branch takes the sequence number, which some servers call a bad request.
        let has_moved_on =
            |now: Version| now.metadata.last_sequence_number() != base.metadata.last_sequence_number();
        if answer.status == StatusCode::CONFLICT
            || answer.status == StatusCode::BAD_REQUEST && self.load().await?.is_some_and(has_moved_on)
        {
            bail!(Trouble::Conflict);
        }
        let Loaded { metadata_location, metadata, .. } = answer.read()?;
        let location = metadata_location.unwrap_or_default();
        Ok(Version { metadata: Arc::new(metadata), location, io: base.io.clone() })
    }

    fn table_url(&self, session: &Session) -> Url {
        session.url(&self.namespace, &["tables", &self.name])
    }

    async fn session(&mut self) -> Result<Session> {
        if let Some(session) = &self.session {
            return Ok(session.clone());
        }
        let mut url = under(&self.url, &["v1", "config"]);
        if let Some(warehouse) = &self.warehouse {
            url.query_pairs_mut().append_pair("warehouse", warehouse);
        }
        let Config { defaults: mut properties, overrides } = self.call(url, None).await?.read()?;
        let root = overrides.get("uri").map(|uri| Url::parse(uri)).transpose();
        let root =
            root.context("the catalog names an address that is none")?.unwrap_or_else(|| self.url.clone());
        properties.extend(self.properties.clone().into_iter().chain(overrides));
        // The prefix comes encoded, and may have several segments.
        let mut namespaces = under(&root, &["v1"]);
        if let Some(prefix) = properties.get("prefix") {
            namespaces.set_path(&format!("{}/{}", namespaces.path(), prefix.trim_matches('/')));
        }
        Ok(self
            .session
            .insert(Session { namespaces: under(&namespaces, &["namespaces"]), properties })
            .clone())
    }

    /// A POST where there is a body, and otherwise a GET. An expired token is renewed on the way.
    async fn call(&mut self, url: Url, body: Option<&Value>) -> Result<Answer> {
        let can_sign_in = self.properties.contains_key("credential");
        self.token.take_if(|token| token.renew_at.is_some_and(|at| at <= Instant::now()));
        loop {
            let is_new = self.token.is_none() && can_sign_in;
            if is_new {
                self.token = Some(self.sign_in().await?);
            }
            let http = self.http()?;
            let request =
                body.map_or_else(|| http.get(url.clone()), |body| http.post(url.clone()).json(body));
            let token = self.token.iter().map(|token| &token.text);
            let answer = send(token.fold(request, RequestBuilder::bearer_auth)).await?;
            // Some servers answer an expired token with 403, as they do a missing right.
            if is_new || !can_sign_in || !matches!(answer.status.as_u16(), 401 | 403 | 419) {
                return Ok(answer);
            }
            self.token = None;
        }
    }

    /// OAuth2's flow for client credentials.
    async fn sign_in(&mut self) -> Result<Token> {
        let http = self.http()?;
        let property = |name: &str| self.properties.get(name).map(String::as_str);
        let credential = property("credential").unwrap_or_default();
        let (id, secret) =
            credential.split_once(':').map_or((None, credential), |(id, secret)| (Some(id), secret));
        let form = [
            ("grant_type", Some("client_credentials")),
            ("client_id", id),
            ("client_secret", Some(secret)),
            ("scope", property("scope").or(Some("catalog"))),
            ("audience", property("audience")),
            ("resource", property("resource")),
        ];
        let form: Vec<_> = form.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
        let server = property("oauth2-server-uri").map(Url::parse).transpose();
        let server = server.context("the property `oauth2-server-uri` is not an address")?;
        let server = server.unwrap_or_else(|| under(&self.url, &["v1", "oauth", "tokens"]));
        let asked_at = Instant::now();
        let mut answer = send(http.post(server).form(&form)).await?;
        if answer.status == StatusCode::BAD_REQUEST {
            answer.status = StatusCode::UNAUTHORIZED;
        }
        let Grant { access_token, expires_in } = answer.read().context("cannot sign in")?;
        let seconds = expires_in.as_f64().or_else(|| expires_in.as_str()?.parse().ok());
        let life = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds * USED_LIFE).ok());
        Ok(Token { text: access_token, renew_at: life.and_then(|life| asked_at.checked_add(life)) })
    }

    fn http(&mut self) -> Result<reqwest::Client> {
        if self.http.is_none() {
            let builder =
                reqwest::Client::builder().user_agent(concat!("mullion/", env!("CARGO_PKG_VERSION")));
            // A redirect would take the headers, which may be secret, to another server.
            let builder =
                builder.default_headers(self.headers.clone()).redirect(reqwest::redirect::Policy::none());
            self.http = Some(builder.connect_timeout(CONNECT_PATIENCE).timeout(PATIENCE).build()?);
        }
        self.http.clone().context("no HTTP client")
    }
}

impl Answer {
    fn read<T: DeserializeOwned>(&self) -> Result<T> {
        if !self.status.is_success() {
            return Err(self.error());
        }
        // serde would quote a value, which may be a token.
        serde_json::from_slice(&self.body).map_err(|error| {
            if let Some(known) = void_field_error(&error) {
                return known;
            }
            let (line, column) = (error.line(), error.column());
            let text = format!(
                "the answer is not that of a REST catalog (at {line}:{column})\n  help: check `catalog`"
            );
            // What is not even JSON comes from something in between, such as a page about maintenance.
            if error.is_data() { anyhow!(text) } else { Trouble::Refused(text).into() }
        })
    }

    /// A proxy answers 404 too, and so does a catalog that misses a route, a warehouse or a metadata file. Catalogs
    /// differ in the `type` for a missing table, so those for the other cases are the ones to look for.
    fn says_no_such_table(&self) -> bool {
        let is_for_a_table = |kind: &str| !["NotFoundException", "NoSuchWarehouseException"].contains(&kind);
        self.status == StatusCode::NOT_FOUND
            && self.json()["error"]["type"].as_str().is_some_and(is_for_a_table)
    }

    fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    fn done_or_there(&self) -> Result<()> {
        if self.status.is_success() || self.status == StatusCode::CONFLICT {
            Ok(())
        } else {
            Err(self.error())
        }
    }

    fn error(&self) -> anyhow::Error {
        let body = self.json();
        let said = [&body["error"]["message"], &body["error_description"], &body["error"]];
        let said = said.into_iter().find_map(Value::as_str).map(|said| {
            format!(": {}", said.chars().filter(|c| !c.is_control()).take(LONGEST_QUOTE).collect::<String>())
        });
        let text = format!("the catalog answers {}{}", self.status, said.unwrap_or_default());
        match self.status.as_u16() {
            401 | 403 | 419 => Trouble::Refused(text).into(),
            // At the start the address is wrong. Later, a proxy has lost its way to the catalog.
            300..=399 | 404 if !self.says_no_such_table() => {
                Trouble::Refused(format!("{text}\n  help: check `catalog` and `warehouse`")).into()
            }
            408 | 429 | 500 | 502..=599 => Trouble::Unreachable(text).into(),
            _ => anyhow!(text),
        }
    }
}

async fn send(request: RequestBuilder) -> Result<Answer> {
    let exchange = async {
        let response = request.send().await?;
        Ok(Answer { status: response.status(), body: response.bytes().await?.into() })
    };
    exchange.await.map_err(|error: reqwest::Error| {
        let host = error.url().map_or("its address".into(), |url| url.origin().ascii_serialization());
        let is_lasting = error.is_builder();
        let text =
            format!("the catalog at {host}: {}", anyhow::Error::from(error.without_url()).root_cause());
        match text {
            _ if is_lasting => anyhow!(text),
            _ if fault::is_about_tls(&text) => Trouble::Refused(text).into(),
            _ => Trouble::Unreachable(text).into(),
        }
    })
}

/// An address with further segments, which are escaped.
fn under(url: &Url, segments: &[&str]) -> Url {
    let mut url = url.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend(segments);
    }
    url
}
