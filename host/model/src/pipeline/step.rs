//! `[steps.NAME]`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Placed, Stream};
use crate::Place;
use crate::operator::{Kind, Limits, Settings};

/// One step of a pipeline.
#[derive(Clone, Debug)]
pub struct Step {
    /// The step's state belongs to this name.
    pub name: String,
    /// Where its table starts.
    pub place: Place,
    /// Sources and earlier steps: at least one, and each once.
    pub inputs: Vec<Placed<Stream>>,
    /// Whether `input` is a list, even of one. The step then reads the union of its inputs.
    pub is_union: bool,
    /// What it does.
    pub kind: StepKind,
    /// What each of its guests may use.
    pub limits: Limits,
    /// What a fault leads to.
    pub on_error: OnError,
    /// The time that it goes by.
    pub time: TimeBase,
    /// How long a key's process, global-window or count-window state outlives its last record.
    pub ttl: Option<Duration>,
    /// The most workers that share it.
    pub parallelism: Option<usize>,
}

impl Step {
    /// What it gives: its rows, and its late records where it has state.
    pub fn streams(&self) -> impl Iterator<Item = Stream> + use<> {
        let late = self.key().map(|_| Stream::Late(self.name.clone()));
        std::iter::once(Stream::Step(self.name.clone())).chain(late)
    }

    /// The names of its inputs, in the file's order.
    pub fn input_names(&self) -> Vec<String> {
        self.inputs.iter().map(|input| input.value.to_string()).collect()
    }

    /// Whether a stream is one of its inputs.
    pub fn reads(&self, stream: &Stream) -> bool {
        self.inputs.iter().any(|input| input.value == *stream)
    }

    /// Its key columns, where it has state.
    pub fn key(&self) -> Option<&[Placed<String>]> {
        match &self.kind {
            StepKind::Union | StepKind::Transform(_) => None,
            StepKind::Window(window) => Some(&window.key),
            StepKind::Process(process) => Some(&process.key),
        }
    }

    /// Its operators: the transform, the process operator, or the window and then the aggregates.
    pub fn operators(&self) -> Vec<(Kind, &OperatorSpec)> {
        match &self.kind {
            StepKind::Union => Vec::new(),
            StepKind::Transform(transform) => vec![(Kind::Transform, transform)],
            StepKind::Process(step) => vec![(Kind::Process, &step.process)],
            StepKind::Window(step) => std::iter::once((Kind::Window, &step.window))
                .chain(step.aggregates.iter().map(|aggregate| (Kind::Aggregate, aggregate)))
                .collect(),
        }
    }
}

/// What a step does.
#[derive(Clone, Debug)]
pub enum StepKind {
    /// It has no operator, and gives the union of its inputs as it is.
    Union,
    /// It transforms each row.
    Transform(OperatorSpec),
    /// It aggregates rows by key and window.
    Window(WindowStep),
    /// It hands each key's rows to an operator that has state and timers.
    Process(ProcessStep),
}

/// A step that hands each key's rows to an operator that has state and timers.
#[derive(Clone, Debug)]
pub struct ProcessStep {
    /// The key columns. None means one group.
    pub key: Vec<Placed<String>>,
    /// The operator.
    pub process: OperatorSpec,
}

/// A step that aggregates rows by key and window.
#[derive(Clone, Debug)]
pub struct WindowStep {
    /// The key columns. None means one group.
    pub key: Vec<Placed<String>>,
    /// Decides which windows a row belongs to.
    pub window: OperatorSpec,
    /// At least one, with distinct names.
    pub aggregates: Vec<OperatorSpec>,
    /// How long a window that has fired still takes records.
    pub allowed_lateness: Duration,
    /// When its windows give rows.
    pub emit: Emit,
}

/// `emit`, with `emit_every`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Emit {
    /// `on-close`: when the window fires, and again after late records.
    #[default]
    OnClose,
    /// `final`: once, when it expires.
    Final,
    /// `updates`: each window that changed, this often.
    Updates(Duration),
    /// `complete`: every window so far, this often. None expires.
    Complete(Duration),
}

impl Emit {
    /// How often rows come by the clock, if they do.
    pub fn every(self) -> Option<Duration> {
        match self {
            Self::OnClose | Self::Final => None,
            Self::Updates(every) | Self::Complete(every) => Some(every),
        }
    }
}

/// `time`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TimeBase {
    /// `event`: each record's own time, and the watermark.
    #[default]
    Event,
    /// `processing`: the clock when the record reaches the step.
    Processing,
}

/// `on_error`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnError {
    /// `dead-letter`: the record becomes one, and the pipeline pauses only if faults keep coming.
    #[default]
    DeadLetter,
    /// `pause`: the pipeline pauses at the first fault.
    Pause,
}

/// An entry that names an operator.
#[derive(Clone, Debug)]
pub struct OperatorSpec {
    /// Its `name`, or else its `use` as written (for a path, the file's stem).
    pub name: String,
    /// Its `use`.
    pub code: Placed<Code>,
    /// Goes before the name of each column that it writes.
    pub prefix: String,
    /// All its other keys.
    pub settings: Settings,
    /// Where each setting stands.
    pub setting_places: BTreeMap<String, Place>,
    /// The settings that take text from a variable or a file, which is where secrets are kept.
    pub secret_settings: Vec<String>,
}

/// Where an operator's component is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Code {
    /// In the binary, under this name, which may turn out to be unknown.
    BuiltIn(String),
    /// In a file.
    File(PathBuf),
}

impl Code {
    /// Reads a `use`. One with a `/` or the extension `.wasm` is a path, relative to `folder`.
    pub fn named(text: &str, folder: &Path) -> Self {
        if text.ends_with(".wasm") || text.contains('/') {
            Self::File(folder.join(text))
        } else {
            Self::BuiltIn(text.into())
        }
    }
}
