//! What is to run.

use std::collections::BTreeMap;
use std::sync::Arc;

use mullion_model::Timestamp;
use mullion_model::pipeline::Pipeline;
use serde::{Deserialize, Serialize};

use crate::deployment::{Assets, Deployment, Entry};
use crate::program::Program;
use crate::status::{ShadowStatus, VersionRecord};

/// What brings an operator in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Swap,
    Promote,
    Rollback,
    File,
}

impl Cause {
    /// As a history has it.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Swap => "swap",
            Self::Promote => "promote",
            Self::Rollback => "rollback",
            Self::File => "file",
        }
    }

    pub(crate) fn named(name: &str) -> Self {
        [Self::Swap, Self::Promote, Self::Rollback]
            .into_iter()
            .find(|it| it.name() == name)
            .unwrap_or(Self::File)
    }
}

/// One slot gets another entry.
#[derive(Clone)]
pub(crate) struct Edit {
    /// Positions in the desired pipeline.
    pub(crate) step: usize,
    pub(crate) slot: usize,
    pub(crate) entry: Entry,
    pub(crate) cause: Cause,
    pub(crate) reset_state: bool,
}

/// An entry that is to run as a shadow.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Candidate {
    pub(crate) slot: usize,
    pub(crate) entry: Entry,
    /// When it was asked for, in milliseconds. This tells one request for a shadow from the next.
    pub(crate) since: u64,
    #[serde(default)]
    pub(super) version: VersionRecord,
}

/// By the name of the step.
pub(crate) type Candidates = BTreeMap<String, Candidate>;

impl Candidate {
    pub(crate) fn edit(&self, step: usize, cause: Cause) -> Edit {
        Edit { step, slot: self.slot, entry: self.entry.clone(), cause, reset_state: false }
    }

    /// Its status before it has compared any rows.
    pub(crate) fn status(&self) -> ShadowStatus {
        ShadowStatus::of(self.version.clone(), Timestamp(self.since as i64))
    }
}

#[derive(Clone)]
pub(crate) struct DesiredPipeline {
    pub(crate) pipeline: Arc<Pipeline>,
    /// What runs so far in the steps and slots of `pipeline`.
    pub(crate) deployment: Deployment,
    /// What is to run in its place.
    pub(crate) edits: Vec<Edit>,
    pub(crate) shadows: Candidates,
    /// Those of all the above.
    pub(crate) assets: Assets,
}

impl DesiredPipeline {
    /// With no edits and no shadows.
    pub(crate) fn new(pipeline: Arc<Pipeline>, deployment: Deployment, assets: Assets) -> Self {
        Self { pipeline, deployment, edits: Vec::new(), shadows: Candidates::new(), assets }
    }

    /// Just what a program runs.
    pub(crate) fn of(program: &Program) -> Self {
        Self::new(program.pipeline.clone(), program.deployment(), program.assets.clone())
    }

    pub(crate) fn with_edits(&self, edits: Vec<Edit>) -> Self {
        Self { edits, ..self.clone() }
    }

    pub(super) fn edit_of(&self, step: usize, slot: usize) -> Option<&Edit> {
        self.edits.iter().find(|edit| (edit.step, edit.slot) == (step, slot))
    }
}
