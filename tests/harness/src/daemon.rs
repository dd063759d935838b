//! A run with an admin API, and the commands and requests that steer it.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

use serde_json::Value;

use crate::{Ended, Mullion, PATIENCE, Running};

/// A `mullion run` whose admin API listens. It is also the [`Running`] process.
pub struct Daemon {
    running: Running,
    folder: PathBuf,
    /// Its admin address, as `HOST:PORT`.
    pub address: String,
}

/// An HTTP response.
#[derive(Debug)]
pub struct Answer {
    /// The status code.
    pub status: u16,
    /// The status line and the headers, in lower case.
    pub head: String,
    /// The body.
    pub body: String,
}

impl Answer {
    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}

impl Daemon {
    /// Waits for a run in `folder` to log its admin address.
    #[track_caller]
    pub(crate) fn of(mut running: Running, folder: PathBuf) -> Self {
        let address = |running: &Running| {
            let log = running.stderr();
            let (_, rest) = log.split_once("the admin API is listening")?.1.split_once("http://")?;
            Some(rest[..rest.find([' ', '"', '\n'])?].to_owned())
        };
        running.wait_until("the admin address in the log", |running| address(running).is_some());
        Self { address: address(&running).expect("it was just seen"), running, folder }
    }

    /// A call of a command that talks to it, not yet made.
    pub fn command(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Mullion {
        Mullion::new(&self.folder).args(args).args(["--admin", &self.address])
    }

    /// Runs a command that talks to it, such as `["swap", "sums", "stats"]`.
    #[track_caller]
    pub fn ask(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ended {
        self.command(args).run()
    }

    /// What `mullion status --json` prints.
    #[track_caller]
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.ask(["status", "--json"]).succeeded().stdout).expect("the status is JSON")
    }

    /// Returns the first status for which `condition` holds.
    #[track_caller]
    pub fn wait_for_status(&mut self, what: &str, mut condition: impl FnMut(&Value) -> bool) -> Value {
        let (mut status, address, token) = (Value::Null, self.address.clone(), self.token());
        let headers = Vec::from_iter(token.iter().map(|token| format!("authorization: Bearer {token}")));
        let mut holds = false;
        crate::holds_in_time(|| {
            if let Some(answer) = exchange(&address, "GET /v1/status", &headers, b"") {
                status = answer.json();
                holds = condition(&status);
            }
            holds || self.running.has_ended()
        });
        assert!(holds, "gave up waiting for {what} in {status:#}\n{}", self.stderr());
        status
    }

    /// Returns once it is done with this many source records.
    #[track_caller]
    pub fn wait_for_records(&mut self, records: u64) -> Value {
        self.wait_for_status(&format!("{records} records"), |it| {
            it["records_processed"].as_u64() >= Some(records)
        })
    }

    /// Where it leaves the token that it makes.
    pub fn token_file(&self) -> PathBuf {
        self.folder.join(".local/state/mullion/tokens").join(&self.address)
    }

    /// The token that it made, unless it was given one.
    pub fn token(&self) -> Option<String> {
        std::fs::read_to_string(self.token_file()).ok().map(|text| text.trim().to_owned())
    }

    /// Sends it a request such as `GET /v1/status`, with headers such as `origin: null`. It adds `host` and
    /// `content-length` where these are missing, but no token.
    #[track_caller]
    pub fn request(&self, request: &str, headers: &[impl AsRef<str>], body: &[u8]) -> Answer {
        exchange(&self.address, request, headers, body)
            .unwrap_or_else(|| panic!("no answer to {request}:\n{}", self.stderr()))
    }
}

fn exchange(address: &str, request: &str, headers: &[impl AsRef<str>], body: &[u8]) -> Option<Answer> {
    let mut lines: Vec<String> = headers.iter().map(|header| header.as_ref().to_owned()).collect();
    for (name, value) in [("host", address.to_owned()), ("content-length", body.len().to_string())] {
        if !lines.iter().any(|line| line.starts_with(name)) {
            lines.push(format!("{name}: {value}"));
        }
    }
    let mut stream = TcpStream::connect(address).ok()?;
    stream.set_read_timeout(Some(PATIENCE)).ok()?;
    // HTTP/1.0, so that an answer is never chunked, and ends with the connection.
    let head = format!("{request} HTTP/1.0\r\n{}\r\n\r\n", lines.join("\r\n"));
    // A daemon that refuses a request may answer and hang up before it has read all of it.
    let mut answer = Vec::new();
    drop(stream.write_all(&[head.as_bytes(), body].concat()));
    drop(stream.read_to_end(&mut answer));
    let answer = String::from_utf8_lossy(&answer);
    let (head, body) = answer.split_once("\r\n\r\n")?;
    Some(Answer {
        status: head.split(' ').nth(1)?.parse().ok()?,
        head: head.to_lowercase(),
        body: body.into(),
    })
}

impl Deref for Daemon {
    type Target = Running;

    fn deref(&self) -> &Running {
        &self.running
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Running {
        &mut self.running
    }
}
