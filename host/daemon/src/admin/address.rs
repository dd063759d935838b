//! Where the admin API listens.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Context, Result};
use mullion_model::Diagnostic;

const DEFAULT: &str = "127.0.0.1:7171";

/// `HOST:PORT`.
#[derive(Clone, Debug)]
pub struct Address {
    /// An IPv6 address keeps its brackets.
    pub(super) host: String,
    port: u16,
}

impl Address {
    /// The address of a command that is given none: `MULLION_ADMIN`, or else loopback.
    pub fn usual() -> Result<Self, Diagnostic> {
        let text = std::env::var("MULLION_ADMIN").ok().filter(|text| !text.is_empty());
        let parsed = text.as_deref().unwrap_or(DEFAULT).parse();
        parsed.map_err(|error: Diagnostic| Diagnostic::new(format!("MULLION_ADMIN: {}", error.message)))
    }

    /// The same host, with whichever port is free.
    pub fn on_any_port(self) -> Self {
        Self { port: 0, ..self }
    }

    pub(super) fn resolve(&self) -> Result<Vec<SocketAddr>> {
        let resolved = self.to_string().to_socket_addrs();
        Ok(resolved.with_context(|| format!("cannot find the host `{}`", self.host))?.collect())
    }
}

impl FromStr for Address {
    type Err = Diagnostic;

    /// Also takes the URL that `run` logs.
    fn from_str(text: &str) -> Result<Self, Diagnostic> {
        let bare = text.strip_prefix("http://").map_or(text, |rest| rest.trim_end_matches('/'));
        let is_name = |host: &str| {
            !host.is_empty()
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        let parts =
            bare.rsplit_once(':').filter(|(host, _)| is_name(host) || bare.parse::<SocketAddr>().is_ok());
        parts
            .and_then(|(host, port)| Some(Self { host: host.to_ascii_lowercase(), port: port.parse().ok()? }))
            .ok_or_else(|| Diagnostic::new(format!("{text:?} is not HOST:PORT, such as {DEFAULT}")))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
