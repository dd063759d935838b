//! What the admin API and the signals steer: one engine, or through one member a whole cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

#[cfg(feature = "kafka")]
use mullion_cluster::Control;
use mullion_engine::change_plan::{Apply, ChangePlan};
use mullion_engine::request::{OpenWindows, RequestError, SwapReport};
use mullion_engine::status::{Health, Status};
use mullion_engine::{Change, Handle};
use mullion_model::Diagnostic;
use serde_json::Value;

use crate::reload::{ReloadError, Reloader};

/// Cheap to clone. The calls that can fail block.
#[derive(Clone)]
pub enum Running {
    /// The demo has no file to read again.
    Alone(Handle, Option<Arc<Reloader>>),
    #[cfg(feature = "kafka")]
    Member(Control),
}

/// Calls a method that both have.
macro_rules! either {
    ($running:ident.$method:ident($($argument:expr),*)) => {
        match $running {
            Self::Alone(engine, _) => engine.$method($($argument),*),
            #[cfg(feature = "kafka")]
            Self::Member(control) => control.$method($($argument),*),
        }
    };
}

impl Running {
    /// Of the whole pipeline.
    pub fn status(&self) -> Status {
        either!(self.status())
    }

    pub fn recent_rows(&self) -> BTreeMap<String, Vec<Value>> {
        either!(self.recent_rows())
    }

    pub fn open_windows(&self, step: &str, key: &[String]) -> Result<OpenWindows, RequestError> {
        either!(self.open_windows(step, key))
    }

    /// Ends this process's run.
    pub fn stop(&self) {
        either!(self.stop());
    }

    /// Of what this process does.
    pub fn own_status(&self) -> Status {
        match self {
            Self::Alone(engine, _) => engine.status(),
            #[cfg(feature = "kafka")]
            Self::Member(control) => control.own_status(),
        }
    }

    /// Why this process is not doing its work, where that is so.
    pub fn unreadiness(&self) -> Option<String> {
        match self {
            Self::Alone(engine, _) => match engine.status() {
                status if status.diagnosis.health == Health::Blocked => Some(status.diagnosis.summary),
                // The first checkpoint comes once the sources and the sinks are open, and before any record.
                status => {
                    status.checkpoint.is_none().then(|| "The source and the sinks are being opened.".into())
                }
            },
            #[cfg(feature = "kafka")]
            Self::Member(control) => control.unreadiness(),
        }
    }

    /// Refuses it where its step is at another revision than `expected`.
    pub fn change(&self, change: &Change, expected: Option<&str>) -> Result<SwapReport, RequestError> {
        either!(self.change(change, expected))
    }

    /// What the pipeline file, read again, would change.
    pub fn plan(&self) -> Result<ChangePlan, ReloadError> {
        let (engine, reloader) = self.reloader()?;
        reloader.plan(engine)
    }

    /// Makes all the changes in the pipeline file, or none.
    pub fn apply(&self, request: &Apply) -> Result<ChangePlan, ReloadError> {
        let (engine, reloader) = self.reloader()?;
        reloader.apply(engine, request)
    }

    /// Swaps the operators whose entries in the pipeline file have changed.
    pub fn swap_operators(&self) -> Result<(), ReloadError> {
        let (engine, reloader) = self.reloader()?;
        reloader.swap_operators(engine)
    }

    fn reloader(&self) -> Result<(&Handle, &Reloader), RequestError> {
        let refusal = match self {
            Self::Alone(engine, Some(reloader)) => return Ok((engine, reloader)),
            Self::Alone(_, None) => Diagnostic::new("the demo has no pipeline file to read again").help(
                "`mullion swap` works on it; to try `plan` and `apply`, start a pipeline with `mullion run`",
            ),
            #[cfg(feature = "kafka")]
            Self::Member(_) => Diagnostic::new("a member of a cluster does not read the pipeline file again")
                .help(
                    "send `mullion swap` to any member, or stop all members and start them with the new file",
                ),
        };
        Err(RequestError::Refused(refusal))
    }
}
