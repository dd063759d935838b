//! Standard output: a table on a terminal, and otherwise JSON Lines. What was printed cannot be taken back,
//! so a resumed run may print a row again.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};
use mullion_model::Rows;
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Sink, Start};

use super::table::Table;
use super::write_lines;

const FAILED: &str = "cannot write to standard output";

static NEXT_SINK: AtomicUsize = AtomicUsize::new(1);
/// The sink whose heading is the last on the terminal. It changes only under the lock of standard output.
static LAST_SINK: AtomicUsize = AtomicUsize::new(0);

/// Prints rows. Each write holds whole lines, so several of these can share standard output.
pub struct StdoutSink {
    id: usize,
    table: Option<Table>,
    buffer: Vec<u8>,
}

impl StdoutSink {
    /// `title` stands above its table.
    pub fn new(title: &str) -> Self {
        let bold = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let table = io::stdout().is_terminal().then(|| Table::new(title, bold));
        Self { id: NEXT_SINK.fetch_add(1, Ordering::Relaxed), table, buffer: Vec::new() }
    }
}

impl Sink for StdoutSink {
    fn open(&mut self, _: Start, _: Link) -> Result<()> {
        Ok(())
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        match &mut self.table {
            None => write_lines(rows, &mut self.buffer, drain).context(FAILED),
            Some(_) if rows.len == 0 => Ok(()),
            Some(table) => {
                let mut stdout = io::stdout().lock();
                let interrupted = LAST_SINK.swap(self.id, Ordering::Relaxed) != self.id;
                let width = rustix::termios::tcgetwinsize(&stdout).map_or(0, |size| size.ws_col.into());
                let text = table.render(rows, if width == 0 { usize::MAX } else { width }, interrupted);
                stdout.write_all(text.as_bytes()).context(FAILED)
            }
        }
    }

    fn flush(&mut self) -> Result<()> {
        drain(&mut self.buffer).context(FAILED)
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        self.flush().map(|()| Vec::new())
    }
}

fn drain(buffer: &mut Vec<u8>) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(buffer)?;
    buffer.clear();
    stdout.flush()
}
