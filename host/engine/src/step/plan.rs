//! A step as a program has it: configured for its input, and ready to be started.

use std::collections::BTreeSet;
use std::sync::Arc;

use mullion_model::operator::StateId;
use mullion_model::pipeline::{Step as StepSpec, TimeBase};
use mullion_model::{Diagnostic, Field, Schema, Shape};
use mullion_sandbox::Instance;
use mullion_state::{AssignerId, StepId};

use crate::deployment::DeployedStep;
use crate::operator::Configured;
use crate::output::FaultPolicy;

/// JSON output gives these names a meaning of their own.
const RESERVED_COLUMNS: [&str; 2] = ["_op", "_partial"];

/// What the readers of a stream may rely on.
#[derive(Clone, Debug, Default)]
pub struct Edge {
    pub(crate) shape: Shape,
    /// The sources whose records its rows are made from.
    pub(crate) sources: BTreeSet<String>,
    /// Present where it has no watermark: the table, in the file, of the source that has no event time.
    pub(crate) timeless_source: Option<String>,
    /// Some of its sources never end.
    pub(crate) is_endless: bool,
    /// Where its rows can be replaced: advice on how to get each only once.
    pub(crate) way_to_emit_once: Option<String>,
    /// It has rows of windows that are still open, of which several hold the same record.
    pub(crate) shows_open_overlaps: bool,
}

#[derive(Clone)]
pub(crate) struct ProgramStep {
    pub(crate) spec: StepSpec,
    pub(crate) deployed: DeployedStep,
    /// After the union, where it has a list of inputs.
    pub(crate) input: Edge,
    pub(crate) output: Edge,
    /// Empty for a step with no state.
    pub(crate) key: Schema,
    /// One for each slot.
    pub(crate) operators: Vec<Arc<Configured>>,
    /// The window operators that were swapped out, for the windows that they opened.
    pub(crate) retired: Vec<(AssignerId, Arc<Configured>)>,
    /// The operators that were rolled back, each with its slot, for migrating their own state back.
    pub(crate) migrators: Vec<(usize, Arc<Configured>)>,
}

impl ProgramStep {
    pub(crate) fn id(&self) -> StepId {
        self.deployed.id
    }

    pub(crate) fn name(&self) -> &str {
        &self.spec.name
    }

    /// `STEP.NAME`.
    pub(crate) fn target(&self, slot: usize) -> String {
        format!("{}.{}", self.name(), self.deployed.slots[slot].name)
    }

    /// The prefix of the columns that a slot's operator writes.
    pub(crate) fn prefix(&self, slot: usize) -> &str {
        &self.spec.operators()[slot].1.prefix
    }

    /// The columns that a slot's operator writes, under the names that they get.
    pub(crate) fn written(&self, slot: usize) -> Vec<Field> {
        self.operators[slot].written(self.prefix(slot))
    }

    /// How many of a run's `workers` share it.
    pub(crate) fn workers_of(&self, workers: usize) -> usize {
        workers.min(self.spec.parallelism.unwrap_or(workers))
    }

    pub(crate) fn fault_policy(&self) -> FaultPolicy {
        FaultPolicy::new(self.name(), self.spec.on_error)
    }

    /// Whether the logic that was made for `other` serves for it too.
    pub(crate) fn runs_like(&self, other: &Self) -> bool {
        self.has_operators_of(other)
            && (0..self.operators.len()).all(|slot| self.prefix(slot) == other.prefix(slot))
            && self.input.shape == other.input.shape
            && self.spec.differences(&other.spec).is_empty()
    }

    /// Whether each slot has the same operator and the same state as in `other`.
    pub(crate) fn has_operators_of(&self, other: &Self) -> bool {
        self.deployed.slots_made == other.deployed.slots_made
            && self.operators.len() == other.operators.len()
            && self.operators.iter().zip(&other.operators).all(|(own, other)| own.is_like(other))
    }

    /// The way from an older state to a slot's running one, if there is any. It is the instance that migrates the state
    /// back, or `None` where the running operator migrates it.
    pub(crate) fn route(&self, slot: usize, from: &StateId) -> Option<Option<Instance>> {
        if self.operators[slot].description().migrates_from.contains(from) {
            return Some(None);
        }
        let owns = |(own, owner): &&(usize, Arc<Configured>)| {
            *own == slot && owner.description().state.as_ref() == Some(from)
        };
        let (_, owner) = self.migrators.iter().find(owns)?;
        Some(Some(owner.operator.instance()))
    }

    /// The output of a step with state, whose rows have this shape.
    pub(crate) fn keyed_output(&self, shape: Shape) -> Edge {
        let timeless_source =
            self.input.timeless_source.clone().filter(|_| self.spec.time == TimeBase::Event);
        let Edge { sources, is_endless, .. } = self.input.clone();
        Edge { shape, sources, timeless_source, is_endless, ..Edge::default() }
    }

    /// Refuses rows that can be replaced, where the step would count them twice.
    pub(crate) fn require_append_only(&self, because: &str) -> Result<(), Diagnostic> {
        if !self.input.shape.replaceable {
            return Ok(());
        }
        let (name, input) = (self.name(), self.spec.input_names().join("` and `"));
        let message = format!(
            "step `{name}` {because}, so it cannot take `{input}`, whose rows may be replaced or withdrawn"
        );
        let error = Diagnostic::new(message).at(&self.spec.inputs[0].place);
        Err(Diagnostic { help: self.input.way_to_emit_once.clone(), ..error })
    }

    /// Refuses an input with no watermark, where the step would wait for one.
    pub(crate) fn require_event_time(&self, because: &str) -> Result<(), Diagnostic> {
        let Some(table) = self.input.timeless_source.as_ref().filter(|_| self.spec.time == TimeBase::Event)
        else {
            return Ok(());
        };
        let table = format!("[{table}.watermark]");
        let message =
            format!("step `{}` {because}, so it needs event time, and there is no {table}", self.name());
        Err(Diagnostic::new(message).at(&self.spec.place).help(format!(
            "add {table} with the `field` that holds event time, or give the step time = \"processing\""
        )))
    }

    /// `given` and then each operator's columns, all of which must have different names.
    pub(crate) fn with_written(&self, given: impl Iterator<Item = Field>) -> Result<Schema, Diagnostic> {
        let given = given.map(|field| (field, &self.spec.place, "give the key column another name"));
        let written = self.spec.operators().into_iter().enumerate().flat_map(|(slot, (_, spec))| {
            let place = &spec.code.place;
            self.written(slot).into_iter().map(move |field| (field, place, "give the operator a `prefix`"))
        });
        let mut fields: Vec<Field> = Vec::new();
        for (field, place, help) in given.chain(written) {
            let problem = match field.name.as_str() {
                name if RESERVED_COLUMNS.contains(&name) => "a column with the reserved name",
                name if fields.iter().any(|other| other.name == name) => "two columns named",
                _ => {
                    fields.push(field);
                    continue;
                }
            };
            let message = format!("step `{}` would have {problem} `{}`", self.name(), field.name);
            return Err(Diagnostic::new(message).at(place).help(help));
        }
        Ok(fields.into_iter().collect())
    }
}
