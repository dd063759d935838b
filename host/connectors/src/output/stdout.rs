//! Standard output: a table on a terminal, and otherwise JSON Lines. What was printed cannot be taken back,
//! so a resumed run may print a row again.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};
use mullion_model::Rows;
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Sink, Start};
use parking_lot::Mutex;

use super::table::Table;
use super::write_lines;

const FAILED: &str = "cannot write to standard output";

static NEXT_SINK: AtomicUsize = AtomicUsize::new(1);
/// The sink whose heading is the last on the terminal. Each write holds this lock.
static LAST_SINK: Mutex<usize> = Mutex::new(0);

/// Prints rows. Each write holds whole lines, so several of these can share standard output.
pub struct StdoutSink {
    id: usize,
    /// A copy of the descriptor. A write that blocks under the lock of [`io::stdout`] would keep the process from ending.
    stdout: Option<File>,
    table: Option<Table>,
    buffer: Vec<u8>,
}

impl StdoutSink {
    /// `title` stands above its table.
    pub fn new(title: &str) -> Self {
        let bold = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let table = io::stdout().is_terminal().then(|| Table::new(title, bold));
        Self { id: NEXT_SINK.fetch_add(1, Ordering::Relaxed), stdout: None, table, buffer: Vec::new() }
    }
}

impl Sink for StdoutSink {
    fn open(&mut self, _: Start, _: Link) -> Result<()> {
        self.stdout = Some(io::stdout().as_fd().try_clone_to_owned().context(FAILED)?.into());
        Ok(())
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        let mut stdout = self.stdout.as_ref().context("the sink is not open")?;
        match &mut self.table {
            None => write_lines(rows, &mut self.buffer, |buffer| drain(buffer, stdout)).context(FAILED),
            Some(_) if rows.len == 0 => Ok(()),
            Some(table) => {
                let mut last_sink = LAST_SINK.lock();
                let interrupted = std::mem::replace(&mut *last_sink, self.id) != self.id;
                let width = rustix::termios::tcgetwinsize(stdout).map_or(0, |size| size.ws_col.into());
                let text = table.render(rows, if width == 0 { usize::MAX } else { width }, interrupted);
                stdout.write_all(text.as_bytes()).context(FAILED)
            }
        }
    }

    fn flush(&mut self) -> Result<()> {
        let stdout = self.stdout.as_ref().context("the sink is not open")?;
        drain(&mut self.buffer, stdout).context(FAILED)
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        self.flush().map(|()| Vec::new())
    }
}

fn drain(buffer: &mut Vec<u8>, mut stdout: &File) -> io::Result<()> {
    if !buffer.is_empty() {
        let _writing = LAST_SINK.lock();
        stdout.write_all(buffer)?;
        buffer.clear();
    }
    Ok(())
}
