//! The connection to Redis, and what its errors mean.

use std::time::Duration;

use mullion_model::Diagnostic;
use mullion_model::pipeline::Secret;
use redis::io::tcp::TcpSettings;
use redis::{Client, Cmd, Connection, ErrorKind, IntoConnectionInfo, RedisError, RedisResult};

use crate::retry::Fault;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Server {
    client: Client,
    connection: Option<Connection>,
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
        Ok(Self { client, connection: None })
    }

    /// Names it in messages.
    pub(super) fn title(&self) -> String {
        format!("Redis at {}", self.client.get_connection_info().addr())
    }

    /// Runs the calls as one pipeline. The first that fails stays in `calls` with all after it, even those
    /// that succeeded, so that repeating them keeps the order of each key's rows.
    pub(super) fn run(&mut self, calls: &mut Vec<Cmd>) -> Result<(), Fault> {
        let mut done = 0;
        let outcome = self.try_run(calls, &mut done);
        calls.drain(..done);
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
            code if is_unauthenticated || ["NOAUTH", "WRONGPASS", "NOPERM"].contains(&code) => {
                Fault::Refused(format!(
                    "the credentials were refused: {text}\n  help: check the user and password in `url`"
                ))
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
