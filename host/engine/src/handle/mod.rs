//! How other threads steer a running pipeline. All that is slow happens on the caller's thread.

pub(crate) mod edits;
mod following;
pub(crate) mod lookup;
mod settings;
mod swaps;

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_channel::{Sender, bounded};
use mullion_model::{Diagnostic, Timestamp};
use mullion_sandbox::Sandbox;
use parking_lot::Mutex;

use crate::board::Board;
use crate::driver::Command;
use crate::options::Options;
use crate::request::{OpenWindows, RequestError};
use crate::roster::{Assets, Entry};
use crate::shadow::Tap;
use crate::status::{Status, StepStatus};
use following::Following;

/// A step's shadow, running or dropped.
#[derive(Clone)]
struct Shadow {
    slot: usize,
    entry: Entry,
    assets: Assets,
    tap: Tap,
}

impl Shadow {
    fn ensure_running(&self, target: &str) -> Result<(), RequestError> {
        let Some(reason) = self.tap.status().dropped else { return Ok(()) };
        let dropped = Diagnostic::new(format!("the shadow of `{target}` was dropped: {reason}"));
        Err(RequestError::Refused(dropped.help("start it again, or swap without --shadow")))
    }
}

struct Shared {
    board: Arc<Board>,
    commands: Sender<Command>,
    sandbox: Sandbox,
    options: Options,
    /// By the position of the step.
    shadows: Mutex<BTreeMap<usize, Shadow>>,
    /// One change at a time, so that each builds on the last.
    changing: Mutex<()>,
    following: Mutex<Following>,
}

/// Steers a pipeline from any thread. Its calls block, except [`Handle::status`] and [`Handle::stop`].
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

impl Handle {
    pub(crate) fn new(
        board: Arc<Board>,
        commands: Sender<Command>,
        sandbox: Sandbox,
        options: Options,
    ) -> Self {
        Self(Arc::new(Shared {
            board,
            commands,
            sandbox,
            options,
            shadows: Mutex::default(),
            changing: Mutex::default(),
            following: Mutex::default(),
        }))
    }

    /// How the pipeline is doing, also before and after its run.
    pub fn status(&self) -> Status {
        let mut status = self.0.board.status();
        for (&step, shadow) in &*self.0.shadows.lock() {
            status.steps[step].operators[shadow.slot].shadow = Some(shadow.tap.status());
        }
        status.steps.iter_mut().for_each(StepStatus::revise);
        status
    }

    /// The last few rows of each stream that has had any, newest first, with long texts cut short.
    pub fn recent_rows(&self) -> BTreeMap<String, Vec<serde_json::Value>> {
        self.0.board.recent.rows()
    }

    /// Has the status name a source that the caller brings, in place of the pipeline file's.
    pub fn name_source(&self, name: &str) {
        let source = &mut self.0.board.figures.lock().source;
        (source.kind, source.reads) = ("in-process".into(), name.into());
    }

    /// Has the run finish the records that it has read, take a checkpoint, and end with its windows open.
    pub fn stop(&self) {
        self.0.board.stop();
        drop(self.0.commands.send(Command::Wake));
    }

    /// A key's open windows, finished as of now. `key` has one value for each key column, as text.
    pub fn open_windows(&self, step: &str, key: &[String]) -> Result<OpenWindows, RequestError> {
        let program = self.0.board.program();
        let step = lookup::step_named(&program.roster, step)?;
        let key = lookup::key_bytes(&program.roster.steps[step], key).map_err(RequestError::Refused)?;
        let live = self.ask(|reply| Command::Peek { step, key: key.clone(), reply })?.map_err(failed)?;
        let shadow = self.0.shadows.lock().get(&step).cloned();
        Ok(OpenWindows {
            time: Timestamp::now().to_string(),
            live,
            shadow: shadow.and_then(|shadow| shadow.tap.peek(key)),
            ..OpenWindows::default()
        })
    }

    /// Sends the driver a command, and waits for its answer.
    fn ask<T>(&self, command: impl FnOnce(Sender<T>) -> Command) -> Result<T, RequestError> {
        let (reply, answer) = bounded(1);
        self.0.commands.send(command(reply)).map_err(|_| RequestError::Ended)?;
        answer.recv().map_err(|_| RequestError::Ended)
    }
}

pub(crate) fn failed(error: anyhow::Error) -> RequestError {
    error.downcast().unwrap_or_else(|error| RequestError::Refused(Diagnostic::new(format!("{error:#}"))))
}
