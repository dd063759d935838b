//! What the admin API and the signals steer: one engine, or through one member a whole cluster.

use std::collections::BTreeMap;

#[cfg(feature = "kafka")]
use mullion_cluster::Control;
use mullion_engine::request::{OpenWindows, RequestError, SwapReport};
use mullion_engine::status::{Health, Status};
use mullion_engine::{Change, Handle};
use serde_json::Value;

/// Cheap to clone. [`Running::change`] and [`Running::open_windows`] block.
#[derive(Clone)]
pub enum Running {
    Alone(Handle),
    #[cfg(feature = "kafka")]
    Member(Control),
}

/// Calls a method that both have.
macro_rules! either {
    ($running:ident.$method:ident($($argument:expr),*)) => {
        match $running {
            Self::Alone(engine) => engine.$method($($argument),*),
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
            Self::Alone(engine) => engine.status(),
            #[cfg(feature = "kafka")]
            Self::Member(control) => control.own_status(),
        }
    }

    /// Why this process is not doing its work, where that is so.
    pub fn unreadiness(&self) -> Option<String> {
        match self {
            Self::Alone(engine) => match engine.status() {
                status if status.diagnosis.health == Health::Blocked => Some(status.diagnosis.summary),
                // The first checkpoint comes once the source and the sinks are open, and before any record.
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
}
