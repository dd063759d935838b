//! The connection to Redis, and what its errors mean.

use std::time::Duration;

use mullion_model::Diagnostic;
use mullion_model::pipeline::Secret;
use redis::io::tcp::TcpSettings;
use redis::{
    Client, Cmd, Connection, ConnectionAddr, ErrorKind, IntoConnectionInfo, RedisError, RedisResult,
};

use crate::retry::Fault;

const TIMEOUT: Duration = Duration::from_secs(10);
/// How Redis 6 and later say that a user lacks a right, where the error's code is not `NOPERM`.
const DENIALS: [&str; 3] = ["no permissions", "user executing the script can't", "ACL failure"];

pub(super) struct Server {
    client: Client,
    connection: Option<Connection>,
    /// It has taken rows in this run. Rights to keys cannot be known before.
    has_taken_rows: bool,
}

impl Server {
    pub(super) fn new(url: &Secret) -> Result<Self, Diagnostic> {
        // Otherwise the tail of a pipeline can wait 40 ms for the acknowledgement of its head.
        let at_once = TcpSettings::default().set_nodelay(true);
        let address = url.0.as_str().into_connection_info();
        // The library's own error may quote the URL.
        let client = address.and_then(|address| Client::open(address.set_tcp_settings(at_once))).map_err(|_| {
            Diagnostic::new("a Redis sink's `url` is not valid")
                .help("write redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS, and percent-encode the password")
        })?;
        Ok(Self { client, connection: None, has_taken_rows: false })
    }

    /// Names it in messages.
    pub(super) fn title(&self) -> String {
        format!("Redis at {}", self.client.get_connection_info().addr())
    }

    /// Whether the two URLs lead to the same keys, as far as they themselves show.
    pub(super) fn is_same_database(&self, other: &Self) -> bool {
        let database = |server: &Self| {
            let info = server.client.get_connection_info();
            let address = match info.addr() {
                ConnectionAddr::Tcp(host, port) if host == "localhost" => format!("127.0.0.1:{port}"),
                address => address.to_string(),
            };
            (address, info.redis_settings().db())
        };
        database(self) == database(other)
    }

    /// Tries each command that the sink needs, on a key that does not exist and in a form that writes nothing.
    pub(super) fn check_rights(&mut self, unused_key: &str, has_ttl: bool) -> Result<(), Fault> {
        let expiry: &[&str] = if has_ttl { &["PEXPIRE", unused_key, "1"] } else { &["PERSIST", unused_key] };
        let trials: [&[&str]; 6] = [
            &["EVAL", "return 0", "0"],
            &["HMGET", unused_key, "field"],
            &["HSET", unused_key, "field", "value", "field without a value"],
            &["HLEN", unused_key],
            &["DEL", unused_key],
            expiry,
        ];
        let mut connection = self.connect().map_err(|error| self.explain(&error))?;
        let mut missing = Vec::new();
        for trial in trials {
            let Err(error) = redis::cmd(trial[0]).arg(&trial[1..]).exec(&mut connection) else { continue };
            let text = error.to_string();
            if text.contains("no permissions to run") || text.contains("unknown command") {
                missing.push(trial[0]);
            } else if trial[0] == "EVAL" || error.is_io_error() {
                // The other commands' errors are about the made-up key or arguments.
                return Err(self.explain(&error));
            }
        }
        self.connection = Some(connection);
        if missing.is_empty() {
            return Ok(());
        }
        Err(Fault::Refused(format!(
            "the user may not run {}\n  help: allow that with `ACL SETUSER NAME +{}`",
            missing.join(", "),
            missing.join(" +").to_lowercase()
        )))
    }

    /// Runs the calls as one pipeline. The first that fails stays in `calls` with all after it, even those
    /// that succeeded, so that repeating them keeps the order of each key's rows.
    pub(super) fn run(&mut self, calls: &mut Vec<Cmd>) -> Result<(), Fault> {
        let mut done = 0;
        let outcome = self.try_run(calls, &mut done);
        calls.drain(..done);
        self.has_taken_rows |= done > 0;
        outcome.map_err(|error| self.explain(&error))
    }

    /// Any error costs the connection: after a failover, the name may lead to another server.
    fn try_run(&mut self, calls: &[Cmd], done: &mut usize) -> RedisResult<()> {
        let mut connection = self.connection.take().map_or_else(|| self.connect(), Ok)?;
        for call in calls {
            connection.send_packed_command(&call.get_packed_command())?;
        }
        // All answers are awaited, so that none of these calls can run after its own repetition.
        let answers = calls.iter().map(|_| connection.recv_response()).collect::<RedisResult<Vec<_>>>()?;
        for answer in answers {
            answer.extract_error()?;
            *done += 1;
        }
        self.connection = Some(connection);
        Ok(())
    }

    fn connect(&self) -> RedisResult<Connection> {
        let connection = self.client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        connection.set_write_timeout(Some(TIMEOUT))?;
        Ok(connection)
    }

    fn explain(&self, error: &RedisError) -> Fault {
        let mut text = error.to_string();
        if let Some(password) =
            self.client.get_connection_info().redis_settings().password().filter(|text| !text.is_empty())
        {
            text = text.replace(password, "***");
        }
        let text = text.replace(char::is_control, " ");
        let is_unauthenticated =
            error.kind() == ErrorKind::AuthenticationFailed || text.contains("unauthenticated");
        match error.code().unwrap_or_default() {
            code if is_unauthenticated || ["NOAUTH", "WRONGPASS"].contains(&code) => Fault::Refused(format!(
                "the credentials were refused: {text}\n  help: check the user and password in `url`"
            )),
            code if code == "NOPERM" || DENIALS.iter().any(|denial| text.contains(denial)) => {
                let reason = format!(
                    "a right is missing: {text}\n  help: allow the user the sink's keys and commands with `ACL SETUSER`"
                );
                if self.has_taken_rows { Fault::Refused(reason) } else { Fault::Lasting(reason) }
            }
            "WRONGTYPE" => {
                Fault::Lasting(format!("{text}\n  help: delete that key, or change the sink's `key`"))
            }
            "FENCED" => Fault::Lasting(format!("a later owner of this task has written ({text})")),
            "MOVED" | "ASK" | "CROSSSLOT" => {
                Fault::Lasting(format!("Redis Cluster is not supported: {text}"))
            }
            _ if text.contains("certificate verify failed") => Fault::Refused(format!(
                "its TLS certificate was not accepted: {text}\n  help: name the authority's certificate in SSL_CERT_FILE"
            )),
            _ if text.contains("DB index") || text.contains("unknown command") => Fault::Refused(text),
            // Among these: no connection, LOADING, OOM, READONLY, BUSY, MISCONF and NOREPLICAS.
            _ => Fault::Passing(text),
        }
    }
}
