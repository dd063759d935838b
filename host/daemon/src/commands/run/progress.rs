//! The progress bar of a run over files.

use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressStyle;
use mullion_engine::Handle;
use mullion_engine::status::Status;
use mullion_model::pipeline::{Input, Output, SourceSpec};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Prepared, Sink, Start};
use mullion_model::source::Backlog;
use mullion_model::{Rows, Schema};

use crate::{logging, terminal};

/// A run that is shorter than this shows no bar at all.
const REFRESH: Duration = Duration::from_millis(200);
const TEMPLATE: &str = "{percent:>3}% {bar:24} {wide_msg}";

/// Keeps the bar up to date until it is dropped.
pub struct Progress {
    done: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Progress {
    /// Shows the bar, where all sources are files and a person is watching.
    pub fn show(sources: &[SourceSpec], engine: Handle) -> Option<Self> {
        let is_watched = io::stderr().is_terminal() && logging::format() == logging::Format::Text;
        if !is_watched || !sources.iter().all(|source| matches!(source.input.value, Input::File(_))) {
            return None;
        }
        let style = ProgressStyle::with_template(TEMPLATE).ok()?;
        let (done, until_done) = mpsc::channel();
        let refresh = move || {
            while until_done.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                draw(&engine.status(), &style);
            }
        };
        Some(Self { done, thread: Some(thread::Builder::new().name("progress".into()).spawn(refresh).ok()?) })
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        let _ = self.done.send(());
        let _ = self.thread.take().map(JoinHandle::join);
        terminal::bar().finish_and_clear();
    }
}

fn draw(status: &Status, style: &ProgressStyle) {
    let mut read = 0;
    let mut total = 0;
    for source in &status.sources {
        // A pipe has no size.
        let Some(Backlog::Bytes { read: own_read, total: own_total }) = source.backlog else { return };
        read += own_read;
        total += own_total;
    }
    let bar = terminal::bar();
    bar.set_style(style.clone());
    bar.update(|state| {
        state.set_len(total);
        state.set_pos(read);
    });
    bar.set_message(format!(
        "{} events, {} left",
        terminal::count(status.records_processed),
        indicatif::HumanDuration(bar.eta())
    ));
}

/// The same sink, which takes the bar off the screen while it writes there.
pub fn clear_of_bar(sink: Box<dyn Sink>, output: &Output) -> Box<dyn Sink> {
    if matches!(output, Output::Stdout) && io::stdout().is_terminal() {
        Box::new(OnTerminal(sink))
    } else {
        sink
    }
}

struct OnTerminal(Box<dyn Sink>);

#[deny(clippy::missing_trait_methods, reason = "every call must reach the sink")]
impl Sink for OnTerminal {
    fn needs(&self) -> Vec<String> {
        self.0.needs()
    }

    fn takes(&self, schema: &Schema) -> bool {
        self.0.takes(schema)
    }

    fn probe(&mut self, link: Link) -> Result<()> {
        self.0.probe(link)
    }

    fn delivers_on_commit(&self) -> bool {
        self.0.delivers_on_commit()
    }

    fn staged_rows(&self) -> u64 {
        self.0.staged_rows()
    }

    fn rows_in(&self, token: &[u8]) -> u64 {
        self.0.rows_in(token)
    }

    fn adopts(&self, token: &[u8]) -> bool {
        self.0.adopts(token)
    }

    fn leave(&mut self) -> Result<()> {
        terminal::without_bar(|| self.0.leave())
    }

    fn allow_memory(&mut self, bytes: usize) {
        self.0.allow_memory(bytes);
    }

    fn open(&mut self, start: Start, link: Link) -> Result<()> {
        self.0.open(start, link)
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        terminal::without_bar(|| self.0.write(rows))
    }

    fn flush(&mut self) -> Result<()> {
        terminal::without_bar(|| self.0.flush())
    }

    fn held_bytes(&self) -> usize {
        self.0.held_bytes()
    }

    fn prepare(&mut self, id: CommitId) -> Result<Vec<u8>> {
        terminal::without_bar(|| self.0.prepare(id))
    }

    fn commit(&mut self, prepared: &Prepared) -> Result<()> {
        self.0.commit(prepared)
    }

    fn is_behind(&self) -> bool {
        self.0.is_behind()
    }

    fn hurry(&mut self) {
        self.0.hurry();
    }
}
