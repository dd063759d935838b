//! The Redis sink: one hash for each row, written at once and at least once.

pub(crate) mod fuzzing;
mod server;
mod template;
mod text;
mod warnings;

use std::time::Duration;

use anyhow::{Context, Result};
use mullion_model::pipeline::{Placed, Secret};
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Prepared, Sink, Start};
use mullion_model::time::millis;
use mullion_model::{Blobs, Change, Diagnostic, Place, Rows, Shape};
use redis::Cmd;

use self::server::Server;
use self::template::Template;
use self::text::Cells;
pub(crate) use self::warnings::warnings;
use crate::retry::Retry;

/// Sent with every call, which costs little beside its rows, so that no restart or failover can lose it.
const SCRIPT: &str = include_str!("write.lua");
/// Redis serves no one else during a call, so each is kept to about a millisecond.
const CALL_ROWS: usize = 128;
const CALL_BYTES: usize = 256 << 10;
/// The calls that are sent before their answers are awaited.
const PIPELINE_CALLS: usize = 16;

/// Keeps the newest window of each key in a hash.
pub(crate) struct RedisSink {
    server: Server,
    template: Template,
    has_windows: bool,
    /// In milliseconds, or 0.
    ttl: i64,
    /// The call that is being put together, as `write.lua` describes it.
    keys: Blobs,
    arguments: Blobs,
    calls: Vec<Cmd>,
    retry: Option<Retry>,
    fence: Option<Fence>,
}

/// Keeps a task's earlier owner from writing once a later one has. Its rows may be older versions of the same windows.
struct Fence {
    /// The hash that holds each seat's latest term.
    key: String,
    /// The task and the sink. With a lineage, that is a seat.
    writer: String,
    /// The run's first checkpoint. It comes before any row, and only the task's owner can commit it.
    term: Option<CommitId>,
}

impl RedisSink {
    pub(crate) fn new(
        url: &Secret,
        key: &Placed<String>,
        ttl: Option<Duration>,
        shape: &Shape,
        place: &Place,
    ) -> Result<Self, Diagnostic> {
        Ok(Self {
            server: Server::new(url).map_err(|error| error.at(place))?,
            template: Template::new(&key.value, shape).map_err(|error| error.at(&key.place))?,
            has_windows: shape.window_key.is_some(),
            // Redis refuses a time of expiry that overflows.
            ttl: ttl.map_or(0, |ttl| millis(ttl).clamp(1, i64::MAX / 2)),
            keys: Blobs::default(),
            arguments: Blobs::default(),
            calls: Vec::new(),
            retry: None,
            fence: None,
        })
    }

    /// Makes it the sink of a cluster's task.
    pub(crate) fn fenced(self, pipeline: &str, task: &str, sink: &str) -> Self {
        let (key, writer) = (format!("mullion:{pipeline}:owners"), format!("{task}:{sink}"));
        Self { fence: Some(Fence { key, writer, term: None }), ..self }
    }

    fn end_call(&mut self) {
        let (mut seat, mut term) = (String::new(), 0);
        if let Some(Fence { key, writer, term: Some(first) }) = &self.fence {
            self.keys.push(key.as_bytes());
            (seat, term) = (format!("{writer}:{}", first.lineage), first.checkpoint.0);
        }
        let mut call = redis::cmd("EVAL");
        call.arg(SCRIPT).arg(self.keys.len());
        self.keys.iter().fold(&mut call, Cmd::arg).arg(self.ttl).arg(seat).arg(term);
        self.arguments.iter().fold(&mut call, Cmd::arg);
        self.calls.push(call);
        self.keys.truncate(0);
        self.arguments.truncate(0);
    }

    fn send(&mut self) -> Result<()> {
        self.retry.as_mut().context("the Redis sink is not open")?.until(|| self.server.run(&mut self.calls))
    }
}

impl Sink for RedisSink {
    fn needs(&self) -> Vec<String> {
        let bounds = [WINDOW_START, WINDOW_END].into_iter().filter(|_| self.has_windows);
        self.template.columns().chain(bounds).map(String::from).collect()
    }

    fn probe(&mut self, _: Link) -> Result<()> {
        let checked = self.server.check_rights(&self.template.unused_key(), self.ttl > 0);
        checked.map_err(|fault| fault.stop(&self.server.title()))
    }

    fn open(&mut self, _: Start, link: Link) -> Result<()> {
        let (key, retry) =
            (self.template.unused_key(), self.retry.insert(Retry::new(self.server.title(), link)));
        retry.until(|| self.server.check_rights(&key, self.ttl > 0))
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        let named = |name: &str| {
            rows.column(name).map(Cells::new).with_context(|| format!("the rows have no column `{name}`"))
        };
        let key_cells = self.template.columns().map(named).collect::<Result<Vec<_>>>()?;
        let bounds = if self.has_windows { Some([named(WINDOW_START)?, named(WINDOW_END)?]) } else { None };
        let fields: Vec<_> = rows.schema.names().zip(rows.columns.iter().map(Cells::new)).collect();
        for row in 0..rows.len {
            self.keys.push_with(|key| self.template.write(&key_cells, row, key));
            for side in 0..2 {
                self.arguments
                    .push_with(|text| bounds.iter().for_each(|bounds| bounds[side].write(row, text)));
            }
            let mut digits = itoa::Buffer::new();
            let as_of = rows.as_of.get(row).map(|&time| digits.format(time).as_bytes());
            self.arguments.push(as_of.unwrap_or_default());
            let mark = rows.mark(row);
            let is_kept = mark.change != Change::Withdraw;
            let present = fields.iter().filter(|(_, cells)| is_kept && !cells.is_null(row));
            let notes = [("_partial", mark.partial.then_some(&b"true"[..])), ("_as_of", as_of)];
            let notes = notes.iter().filter_map(|&(name, value)| Some((name, value.filter(|_| is_kept)?)));
            let count = present.clone().count() + notes.clone().count();
            self.arguments.push(itoa::Buffer::new().format(count).as_bytes());
            for (name, cells) in present {
                self.arguments.push(name.as_bytes());
                self.arguments.push_with(|text| cells.write(row, text));
            }
            for (name, value) in notes {
                self.arguments.push(name.as_bytes());
                self.arguments.push(value);
            }
            if self.keys.len() == CALL_ROWS || self.arguments.bytes().len() >= CALL_BYTES {
                self.end_call();
            }
            if self.calls.len() == PIPELINE_CALLS {
                self.send()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if !self.keys.is_empty() {
            self.end_call();
        }
        if self.calls.is_empty() { Ok(()) } else { self.send() }
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        self.flush().map(|()| Vec::new())
    }

    fn commit(&mut self, prepared: &Prepared) -> Result<()> {
        if let Some(fence) = &mut self.fence {
            fence.term.get_or_insert(prepared.id);
        }
        Ok(())
    }
}
