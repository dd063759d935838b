//! What can be asked of a running pipeline, and the answers.

use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::operator::Settings;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::status::SettingChange;

/// The operator that a swap brings.
#[derive(Clone, Debug)]
pub enum Replacement {
    /// A built-in, by name.
    BuiltIn(String),
    /// The bytes of a component.
    Component(Arc<[u8]>),
    /// The component that runs there now.
    Running,
}

/// What a swap may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SwapMode {
    /// Switch, with the state taken over or migrated.
    #[default]
    Live,
    /// Say what would happen, and change nothing.
    DryRun,
    /// Run it beside the running version.
    Shadow,
    /// Switch, and drop the slot's state.
    ResetState,
}

/// A request to replace an operator, or just its settings.
#[derive(Clone, Debug)]
pub struct Swap {
    /// `STEP` or `STEP.NAME`.
    pub target: String,
    /// The new operator.
    pub replacement: Replacement,
    /// Laid over the settings that carry over. A null removes one, and dots in a name lead into tables.
    pub set: Settings,
    /// What it may do.
    pub mode: SwapMode,
}

/// A request about an operator.
#[derive(Clone, Debug)]
pub enum Change {
    /// Replaces an operator or its settings.
    Swap(Swap),
    /// Swaps a target's shadow in, on the live state.
    Promote(String),
    /// Drops a target's shadow, or else swaps back to the previous version: of the entry that was swapped last, where
    /// the target names none.
    Rollback(String),
}

impl Change {
    /// Its `STEP` or `STEP.NAME`.
    pub(crate) fn target(&self) -> &str {
        match self {
            Self::Swap(Swap { target, .. }) | Self::Promote(target) | Self::Rollback(target) => target,
        }
    }
}

/// What a swap, a promotion or a rollback did, or with a dry run would do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SwapReport {
    /// The slot, as `STEP.NAME`.
    pub target: String,
    /// What came of it.
    pub effect: Effect,
    /// The name that the incoming component gives itself.
    pub operator: String,
    /// The version that it gives itself.
    pub version: String,
    /// Its SHA-256, in hex.
    pub sha256: String,
    /// How its settings differ from those of the version that ran.
    #[serde(default)]
    pub settings: Vec<SettingChange>,
    /// What becomes of the state.
    pub state: StateFate,
    /// The columns that the step gains.
    pub added_columns: Vec<String>,
    /// What the user should know, such as that there is no way back.
    pub warnings: Vec<String>,
    /// How long the workers stood still for the switch.
    pub pause_seconds: f64,
}

/// What one engine of a cluster adds to a [`SwapReport`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Followed {
    /// What the user should know.
    pub warnings: Vec<String>,
    /// How long it stood still for the switch.
    pub pause_seconds: f64,
}

/// What came of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    /// The operator is live.
    Live,
    /// Nothing changed, and the swap would be accepted.
    Checked,
    /// The operator runs as a shadow.
    Shadowing,
    /// The operator, which ran as a shadow, is gone.
    ShadowDropped,
}

/// What a swap does with a slot's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StateFate {
    /// The slot has none of its own, or keeps it as it is.
    TakenOver,
    /// It is migrated.
    Migrated,
    /// It is dropped.
    Reset,
}

/// A key's open windows, finished as of now.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct OpenWindows {
    /// When they were read.
    #[serde(default)]
    pub time: String,
    /// The rows of the running version, by end.
    pub live: Vec<Value>,
    /// The rows of the step's shadow, if it has one.
    pub shadow: Option<Vec<Value>>,
    /// In a cluster, the member that holds the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// In a cluster, the task that holds the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task: Option<String>,
}

/// Why a request was not carried out. Nothing has changed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RequestError {
    /// It names a step or an entry that does not exist.
    #[error("{0}")]
    NotFound(Diagnostic),
    /// It does not fit the pipeline or its state.
    #[error("{0}")]
    Refused(Diagnostic),
    /// Its step is not at the revision that it expects.
    #[error("{0}")]
    Conflict(Diagnostic),
    /// It cannot be served just now.
    #[error("{0}")]
    Unavailable(Diagnostic),
    /// The run has ended.
    #[error("the pipeline is not running")]
    Ended,
}

impl From<anyhow::Error> for RequestError {
    fn from(error: anyhow::Error) -> Self {
        let error = match error.downcast() {
            Ok(error) => return error,
            Err(error) => error,
        };
        Self::Refused(error.downcast().unwrap_or_else(|error| Diagnostic::new(format!("{error:#}"))))
    }
}
