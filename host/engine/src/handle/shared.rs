//! The handle itself, and the requests that change nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use crossbeam_channel::{Sender, bounded};
use mullion_model::{Diagnostic, Timestamp};
use mullion_sandbox::Sandbox;
use parking_lot::Mutex;

use crate::deployment::Assets;
use crate::driver::Command;
use crate::metrics::StatusRegistry;
use crate::options::Options;
use crate::planner::{Candidate, lookup};
use crate::request::{Followed, OpenWindows, RequestError};
use crate::shadow::ShadowInput;
use crate::sinks::SinkShutdown;
use crate::status::Status;

/// A step's shadow, running or dropped.
#[derive(Clone)]
pub(super) struct Shadow {
    pub(super) candidate: Candidate,
    pub(super) assets: Assets,
    pub(super) input: ShadowInput,
}

impl Shadow {
    pub(super) fn ensure_running(&self, step: &str) -> Result<(), RequestError> {
        let Some(reason) = self.input.status().dropped else { return Ok(()) };
        let dropped = Diagnostic::new(format!("the shadow of `{step}` was dropped: {reason}"));
        Err(RequestError::Refused(dropped.help("start it again, or swap without --shadow")))
    }
}

/// How far an engine has followed its cluster.
#[derive(Default)]
pub(super) struct Following {
    /// The highest revision for which a thread was started.
    pub(super) begun: u64,
    /// The last revision that it dealt with, and how that went.
    pub(super) done: Option<(u64, Result<Followed, RequestError>)>,
}

/// What a handle shares with its run.
pub(crate) struct Shared {
    pub(crate) registry: Arc<StatusRegistry>,
    pub(crate) commands: Sender<Command>,
    pub(crate) sink_shutdown: SinkShutdown,
    /// Wakes the feed.
    pub(crate) waker: Waker,
    pub(crate) sandbox: Sandbox,
    pub(crate) options: Options,
}

/// Steers a pipeline from any thread. Its calls block, except [`Handle::status`] and [`Handle::stop`].
#[derive(Clone)]
pub struct Handle {
    pub(super) run: Arc<Shared>,
    /// By the name of the step.
    pub(super) shadows: Arc<Mutex<BTreeMap<String, Shadow>>>,
    /// One change at a time, so that each builds on the last.
    pub(super) changing: Arc<Mutex<()>>,
    pub(super) following: Arc<Mutex<Following>>,
}

impl Handle {
    pub(crate) fn new(run: Shared) -> Self {
        Self {
            run: Arc::new(run),
            shadows: Arc::default(),
            changing: Arc::default(),
            following: Arc::default(),
        }
    }

    /// How the pipeline is doing, also before and after its run.
    pub fn status(&self) -> Status {
        let mut status = self.run.registry.status();
        let shadows = self.shadows.lock();
        for step in &mut status.steps {
            if let Some(shadow) = shadows.get(&step.name)
                && let Some(operator) = step.operators.get_mut(shadow.candidate.slot)
            {
                operator.shadow = Some(shadow.input.status());
            }
            step.revise();
        }
        status
    }

    /// The last few rows of each stream that has had any, newest first, with long texts cut short.
    pub fn recent_rows(&self) -> BTreeMap<String, Vec<serde_json::Value>> {
        self.run.registry.recent.rows()
    }

    /// Has the status name a source that the caller brings, in place of the pipeline file's.
    pub fn name_source(&self, name: &str) {
        self.run.registry.update(|metrics| metrics.in_process_source = Some(name.into()));
    }

    /// Has the run finish the records that it has read, take a checkpoint, and end with its windows open.
    pub fn stop(&self) {
        self.run.sink_shutdown.stop();
        drop(self.run.commands.send(Command::Stop));
    }

    /// A key's open windows, finished as of now. `key` has one value for each key column, as text.
    pub fn open_windows(&self, step: &str, key: &[String]) -> Result<OpenWindows, RequestError> {
        let program = self.run.registry.program();
        let step = &program.steps[lookup::step_named(program.steps.iter().map(|step| step.name()), step)?];
        let key = lookup::key_bytes(&step.deployed, key).map_err(RequestError::Refused)?;
        let live = self.ask(|reply| Command::Lookup(step.id(), key.clone(), reply))??;
        let shadow = self.shadows.lock().get(step.name()).cloned();
        Ok(OpenWindows {
            time: Timestamp::now().to_string(),
            live,
            shadow: shadow.and_then(|shadow| shadow.input.lookup(key)),
            ..OpenWindows::default()
        })
    }

    /// Sends the driver a command, and waits for its answer.
    pub(super) fn ask<T>(&self, command: impl FnOnce(Sender<T>) -> Command) -> Result<T, RequestError> {
        let (reply, answer) = bounded(1);
        self.run.commands.send(command(reply)).map_err(|_| RequestError::Ended)?;
        answer.recv().map_err(|_| RequestError::Ended)
    }
}
