//! Calls a daemon's admin API.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use mullion_engine::change_plan::{Apply, ChangePlan};
use mullion_engine::request::{OpenWindows, SwapReport};
use mullion_engine::status::{Health, Status};
use mullion_model::Diagnostic;
use serde::de::DeserializeOwned;
use ureq::http::Response;
use ureq::{Agent, Body, RequestBuilder};

use super::error::{Code, Failure};
use super::token::Token;
use super::{Address, ApiError, SwapRequest};
use crate::dashboard::{Excerpt, Rates};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const SLOW: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: u64 = 1 << 30;

/// The flag of every command that talks to a daemon.
#[derive(Clone, clap::Args)]
pub struct Daemon {
    /// The daemon's admin address [default: MULLION_ADMIN, or 127.0.0.1:7171]
    #[arg(long, value_name = "ADDR")]
    admin: Option<Address>,
}

impl Daemon {
    /// The address on the command line.
    pub fn given_address(&self) -> Option<&Address> {
        self.admin.as_ref()
    }

    /// Finds the token, and connects to nothing yet. A daemon that restarts makes a new token, so do not keep this long.
    pub fn client(&self) -> Result<Client> {
        let address = self.admin.clone().map_or_else(Address::usual, Ok)?;
        let (authority, token) = match Token::from_environment()? {
            Some(token) => (address.to_string(), Some(token)),
            // A token from a file goes only to the very socket that it was left for, and to no other of the same name.
            None => match address.resolve()?.into_iter().find_map(|it| Some((it, token_left_for(it)?))) {
                Some((socket, token)) => (socket.to_string(), Some(token)),
                None => (address.to_string(), None),
            },
        };
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .max_redirects(0)
            .timeout_connect(Some(CONNECT_PATIENCE))
            .timeout_await_100(Some(CONNECT_PATIENCE));
        Ok(Client { agent: config.build().new_agent(), authority, token, expected: None })
    }
}

/// A daemon on this machine may listen on all its addresses.
fn token_left_for(socket: SocketAddr) -> Option<Token> {
    let all: IpAddr =
        if socket.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let wide = socket.ip().is_loopback().then(|| SocketAddr::new(all, socket.port()));
    [socket].into_iter().chain(wide).find_map(Token::left_for)
}

/// A way to one daemon. An error is a [`Diagnostic`] where the call or the pipeline file is wrong.
pub struct Client {
    agent: Agent,
    authority: String,
    token: Option<Token>,
    expected: Option<String>,
}

impl Client {
    /// Has a change refused unless its step is at this revision.
    pub fn expecting(self, revision: Option<String>) -> Self {
        Self { expected: revision, ..self }
    }

    /// As a [`Status`], or as JSON with all that the daemon sent.
    pub fn status<T: DeserializeOwned>(&self) -> Result<T> {
        self.read(self.signed(self.agent.get(self.url("status"))).call())
    }

    pub fn rates(&self) -> Result<Rates> {
        let latest = self.agent.get(self.url("history")).query("after", u64::MAX.to_string());
        Ok(self.read::<Excerpt>(latest.call())?.rates)
    }

    pub fn plan(&self) -> Result<ChangePlan> {
        self.read(self.signed(self.agent.get(self.url("plan"))).call())
    }

    pub fn apply(&self, request: &Apply) -> Result<ChangePlan> {
        let post = self.signed(self.agent.post(self.url("apply"))).content_type("application/json");
        let body = serde_json::to_vec(request)?;
        self.await_change(|| post.send(body))
    }

    pub fn swap(&self, target: &str, request: &SwapRequest) -> Result<SwapReport> {
        // With this a wrong token is an answer, and not a connection that breaks in the middle of the upload.
        let post = self.post(target, "swap").header("expect", "100-continue");
        let body = serde_json::to_vec(request)?;
        self.await_change(|| post.content_type("application/json").send(body))
    }

    pub fn promote(&self, target: &str) -> Result<SwapReport> {
        self.await_change(|| self.post(target, "promote").send_empty())
    }

    pub fn rollback(&self, target: &str) -> Result<SwapReport> {
        self.await_change(|| self.post(target, "rollback").send_empty())
    }

    pub fn open_windows(&self, step: &str, key: &[String]) -> Result<OpenWindows> {
        let get = self.signed(self.agent.get(self.url(&format!("steps/{}/state", escaped(step)))));
        self.read(get.query_pairs(key.iter().map(|value| ("key", value))).call())
    }

    /// A change waits for a checkpoint, which can take as long as a service is down. Meanwhile this says why.
    fn await_change<T: DeserializeOwned>(
        &self,
        send: impl FnOnce() -> Result<Response<Body>, ureq::Error>,
    ) -> Result<T> {
        let (answered, waiting) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut said = None;
                while waiting.recv_timeout(SLOW) == Err(RecvTimeoutError::Timeout) {
                    if let Some(reason) =
                        self.status().ok().and_then(delay).filter(|it| said.as_ref() != Some(it))
                    {
                        tracing::info!(
                            ?reason,
                            "still waiting; the change goes ahead even if this command is stopped"
                        );
                        said = Some(reason);
                    }
                }
            });
            let _answered = answered;
            self.read(send())
        })
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/v1/{path}", self.authority)
    }

    fn post(&self, target: &str, action: &str) -> RequestBuilder<ureq::typestate::WithBody> {
        let post = self.agent.post(self.url(&format!("operators/{}/{action}", escaped(target))));
        self.signed(post.query_pairs(self.expected.iter().map(|revision| ("expect", revision))))
    }

    fn signed<B>(&self, request: RequestBuilder<B>) -> RequestBuilder<B> {
        self.token.iter().fold(request, |request, token| request.header("authorization", token.bearer()))
    }

    fn read<T: DeserializeOwned>(&self, response: Result<Response<Body>, ureq::Error>) -> Result<T> {
        let mut response = response.map_err(|error| self.unanswered(&error))?;
        let body = response.body_mut().with_config().limit(MAX_ANSWER_BYTES).read_to_vec();
        let (status, body) = (response.status(), body.map_err(|error| self.unanswered(&error))?);
        let stranger = |error| {
            anyhow!("{} is not a daemon of this version: it answered {status} ({error})", self.authority)
        };
        if status.is_success() {
            return serde_json::from_slice(&body).map_err(stranger);
        }
        let Failure { error: ApiError { code, message, help } } =
            serde_json::from_slice(&body).map_err(stranger)?;
        let reason = Diagnostic { help, ..Diagnostic::new(message) };
        Err(match code {
            Code::NotFound | Code::BadRequest | Code::InvalidPipeline => reason.into(),
            Code::Unauthorized => {
                anyhow!(
                    "{}",
                    reason
                        .help("set MULLION_TOKEN to the daemon's; if it has none, unset it and be its user")
                )
            }
            _ => anyhow!("{reason}"),
        })
    }

    fn unanswered(&self, error: &ureq::Error) -> anyhow::Error {
        let address = &self.authority;
        match error {
            ureq::Error::Io(error) if error.kind() == std::io::ErrorKind::ConnectionRefused => anyhow!(
                "no daemon listens on {address}\n  \
                 help: name its address with --admin; a run over files listens only when it is given one"
            ),
            _ => anyhow!(
                "no answer from {address}: {error}\n  help: `mullion status` shows whether a change took effect"
            ),
        }
    }
}

/// What holds a change up, if the status shows it.
fn delay(status: Status) -> Option<String> {
    let migrating = status.steps.iter().find(|step| step.unmigrated > 0);
    match status.diagnosis.health {
        Health::Blocked => Some(status.diagnosis.summary),
        _ => migrating.map(|step| format!("step `{}` is migrating its state", step.name)),
    }
}

/// One segment of a URL's path.
fn escaped(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' | b'.' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}
