//! A run with `--output` is a trial: its rows never reach the pipeline's sinks. So it must not advance the state, or
//! the consumer group, of a run that has them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use mullion_engine::Options;
use mullion_model::Diagnostic;
use mullion_model::pipeline::{SinkSpec, Stream};
use mullion_state::Store;

/// Where a trial keeps its state, in place of the pipeline's `usual` folder.
pub fn state_folder(output: &Path, usual: PathBuf) -> PathBuf {
    let own = output.join(".state");
    // The first release kept a trial's state in the usual folder, and such a trial goes on there.
    let has_run = output.join(format!("{}.jsonl", Stream::DeadLetters)).exists();
    if has_run && !own.exists() && holds_a_trial(&usual) { usual } else { own }
}

fn holds_a_trial(folder: &Path) -> bool {
    let sinks = || Store::open(folder, Options::default().store_cache_bytes())?.snapshot().sink_names();
    folder.join("format").exists() && sinks().is_ok_and(|sinks| were_a_trial_s(&sinks))
}

fn were_a_trial_s(sinks: &[String]) -> bool {
    !sinks.is_empty() && sinks.iter().all(|name| SinkSpec::is_output(name))
}

/// Compares a run with the one before it in the same state folder, which had the sinks `earlier`.
pub fn check_against(earlier: &[String], is_trial: bool, folder: &Path) -> Result<(), Diagnostic> {
    if !is_trial && were_a_trial_s(earlier) {
        tracing::warn!(state = ?folder, "the last run here had --output, so the sinks get none of the rows that it gave");
    }
    // The files that a state folder keeps are there for every run but a trial, and so say least.
    let replaced =
        earlier.iter().filter(|name| !SinkSpec::is_output(name)).min_by_key(|name| name.contains('.'));
    let Some(sink) = replaced.filter(|_| is_trial) else { return Ok(()) };
    Err(Diagnostic::new(format!(
        "the state in {} is that of a run with the sink `{sink}`, which would miss the rows that go to --output",
        folder.display()
    ))
    .help("leave out --state, or name a copy that `mullion state export` and `mullion state import` have made"))
}
