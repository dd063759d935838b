//! What `mullion plan` and `mullion apply` are asked, and what they answer. These types are their JSON.

use mullion_model::pipeline::{Pipeline, SinkSpec, SourceSpec};
use mullion_model::sink::Sink;
use mullion_model::source::Source;
use mullion_model::{Diagnostic, Shape};
use serde::{Deserialize, Serialize};

/// Makes the sources and sinks that a change adds or replaces. It checks what it can, and connects to nothing.
pub trait Connectors: Sync {
    /// One of the pipeline's sources.
    fn source(&self, pipeline: &Pipeline, spec: &SourceSpec) -> Result<Box<dyn Source>, Diagnostic>;

    /// One of the pipeline's sinks, for rows of this shape.
    fn sink(&self, pipeline: &Pipeline, spec: &SinkSpec, shape: &Shape) -> Result<Box<dyn Sink>, Diagnostic>;
}

/// What an `apply` may give up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Apply {
    /// Each a step, one of its entries as `STEP.NAME`, or a source, whose state may go if it no longer fits.
    pub drop_steps: Vec<String>,
    /// The sinks whose undelivered rows may go.
    pub drop_sinks: Vec<String>,
    /// The [`ChangePlan::digest`] that the caller has seen. Any other plan is refused.
    pub expect: Option<String>,
}

/// How the pipeline file differs from what runs, and what becomes of the state.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChangePlan {
    /// Sources, then steps with their entries, then sinks. Empty where the file is what runs.
    pub changes: Vec<PlannedChange>,
    /// What the user should know.
    pub warnings: Vec<String>,
    /// Stands for these changes to this running pipeline.
    pub digest: String,
    /// Present once it is applied: how long the stream stood still.
    pub pause_seconds: Option<f64>,
}

/// One difference.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlannedChange {
    /// What differs.
    pub kind: Part,
    /// Its name. That of an operator is `STEP.NAME`.
    pub name: String,
    /// How it differs.
    pub action: Action,
    /// The names of the settings that differ, and never their values.
    pub settings: Vec<String>,
    /// What becomes of its state. Absent where it has none.
    pub state: Option<Fate>,
    /// Why, where that is not plain.
    pub reason: Option<String>,
    /// Of a sink: the rows that it has yet to deliver, which go to its new target or are dropped.
    pub undelivered_rows: Option<u64>,
    /// The flag without which `apply` refuses it.
    pub needs: Option<Consent>,
}

impl PlannedChange {
    /// One that touches no state.
    pub(crate) fn new(kind: Part, name: &str, action: Action) -> Self {
        Self {
            kind,
            name: name.into(),
            action,
            settings: Vec::new(),
            state: None,
            reason: None,
            undelivered_rows: None,
            needs: None,
        }
    }
}

/// A part of a pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Part {
    /// A source. Its state is its positions.
    Source,
    /// A step.
    Step,
    /// One entry of a step that stays: its window, transform or process operator, or an aggregate.
    Operator,
    /// A sink. Its state is the rows that it has yet to deliver.
    Sink,
}

/// How a part differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    /// Only the file has it.
    Add,
    /// Both have it.
    Change,
    /// The file does not have it any more.
    Remove,
}

/// What becomes of a part's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fate {
    /// It goes on as it is.
    Kept,
    /// The new operator migrates it.
    Migrated,
    /// The part is new, and has none yet.
    StartsEmpty,
    /// It goes. A part that stays starts empty.
    Dropped,
    /// The part stays, and cannot take its state over. `--drop-step` drops that.
    NeedsRecompute,
}

/// A flag of `apply` that lets something go.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Consent {
    /// `--drop-step` with this value.
    DropStep(String),
    /// `--drop-sink` with this value.
    DropSink(String),
}

impl std::fmt::Display for Consent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::DropStep(name) => write!(f, "--drop-step {name}"),
            Self::DropSink(name) => write!(f, "--drop-sink {name}"),
        }
    }
}
