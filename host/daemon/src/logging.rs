//! The log on stderr.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use anyhow::Result;
use mullion_model::Diagnostic;
use tracing::level_filters::LevelFilter;

use crate::terminal;

static FORMAT: OnceLock<Format> = OnceLock::new();

/// How the log is written.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// Sends the log to stderr, from the level in `MULLION_LOG` up.
pub fn start(format: Format) -> Result<()> {
    let level = level();
    let log = tracing_subscriber::fmt()
        .with_max_level(*level.as_ref().unwrap_or(&LevelFilter::INFO))
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(|| Stderr);
    let wants_colour =
        io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|flag| flag.is_empty());
    match FORMAT.get_or_init(|| format) {
        Format::Text => log.with_ansi(wants_colour).init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
    Ok(level.map(drop)?)
}

/// The log's format. With JSON, everything on stderr is a log entry.
pub fn format() -> Format {
    FORMAT.get().copied().unwrap_or_default()
}

fn level() -> Result<LevelFilter, Diagnostic> {
    let name =
        std::env::var("MULLION_LOG").ok().filter(|name| !name.is_empty()).unwrap_or_else(|| "info".into());
    match name.parse() {
        // With JSON a fatal error is a log entry too, and must not be lost.
        Ok(level) if level != LevelFilter::OFF => Ok(level),
        _ => Err(Diagnostic::new(format!("MULLION_LOG is {name:?}, which is no log level"))
            .suggest(&name, ["error", "warn", "info", "debug", "trace"])),
    }
}

/// Writes each entry whole, clear of the progress bar.
struct Stderr;

impl io::Write for Stderr {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        terminal::without_bar(|| io::stderr().write_all(entry)).map(|()| entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Passes on a warning of the daemon's answer to a command.
pub fn warn_user(warning: &str) {
    match format() {
        Format::Text => terminal::say(&format!("warning: {warning}\n")),
        Format::Json => tracing::warn!("{warning}"),
    }
}
