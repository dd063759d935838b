//! The deployed steps, and how they are matched with those of a pipeline file.

use std::collections::BTreeSet;

use mullion_model::operator::Kind;
use mullion_model::pipeline::{OperatorSpec, Pipeline, Step, TimeBase};
use mullion_model::{Diagnostic, Schema};
use mullion_state::{AssignerId, StepId};
use serde::{Deserialize, Serialize};

use super::assets::Assets;
use super::slot::{Setup, Slot};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DeployedStep {
    pub(crate) name: String,
    /// Its state is stored under this. A step that starts empty gets a new one.
    pub(crate) id: StepId,
    /// Present for a step with state, once it has been configured.
    pub(crate) key: Option<Schema>,
    /// The time that its stored windows and timers are in.
    pub(crate) time: TimeBase,
    /// In the order of [`Step::operators`].
    pub(crate) slots: Vec<Slot>,
    /// Rises whenever one of its slots starts empty.
    pub(crate) slots_made: u32,
    #[serde(rename = "rule")]
    pub(crate) assigner: AssignerId,
    /// The window operators that were swapped out and may still have windows open, oldest first.
    pub(crate) retired: Vec<(AssignerId, Setup)>,
    /// The SHA-256 of its shadow, so that a restart can say that it dropped one.
    pub(crate) shadow: Option<String>,
    /// In a cluster, the latest revision under which it was opened.
    #[serde(default)]
    pub(crate) revision: u64,
}

impl DeployedStep {
    /// One with no slots and no state.
    pub(crate) fn new(step: &Step, id: StepId) -> Self {
        Self {
            name: step.name.clone(),
            id,
            key: None,
            time: step.time,
            slots: Vec::new(),
            slots_made: 0,
            assigner: AssignerId::default(),
            retired: Vec::new(),
            shadow: None,
            revision: 0,
        }
    }

    /// The kind of its first operator, which says what kind of step it is. A union has none.
    pub(crate) fn kind(&self) -> Option<Kind> {
        self.slots.first().map(|slot| slot.kind)
    }

    pub(crate) fn has_state(&self) -> bool {
        matches!(self.kind(), Some(Kind::Window | Kind::Process))
    }

    /// Whether `step` has its name and is of its kind.
    pub(crate) fn is(&self, step: &Step) -> bool {
        self.name == step.name && self.kind() == step.operators().first().map(|entry| entry.0)
    }

    /// Whether some of its state is new or was reset since it was `before`.
    pub(crate) fn starts_empty_after(&self, before: Option<&Self>) -> bool {
        self.has_state() && before.is_none_or(|before| before.slots_made != self.slots_made)
    }

    /// Why it cannot be left out of `pipeline`, or be of another kind there.
    pub(crate) fn still_has_state(&self, pipeline: &Pipeline) -> Diagnostic {
        let change = match self.kind() {
            _ if pipeline.steps.iter().all(|new| new.name != self.name) => "has left the pipeline",
            Some(Kind::Window) => "has no windows any more",
            _ => "has no `process` any more",
        };
        Diagnostic::new(format!("step `{}` {change}, and still has state", self.name))
            .help(format!("bring it back, or run with --drop-step {} to drop its state", self.name))
    }

    /// For each operator of `step`, the slot that it means: the one with its kind and name, or else the only one of
    /// its kind that no other entry means.
    pub(crate) fn slots_of(&self, step: &Step) -> Vec<Option<usize>> {
        let entries = step.operators();
        let named = |&(kind, spec): &(Kind, &OperatorSpec)| {
            self.slots.iter().position(|slot| slot.kind == kind && slot.name == spec.name)
        };
        let by_name: Vec<_> = entries.iter().map(named).collect();
        let only_other = |kind: Kind| {
            let unmatched = entries
                .iter()
                .zip(&by_name)
                .filter(|(entry, slot)| entry.0 == kind && slot.is_none())
                .count();
            let mut free = (0..self.slots.len())
                .filter(|&slot| self.slots[slot].kind == kind && !by_name.contains(&Some(slot)));
            free.next().filter(|_| unmatched == 1 && free.next().is_none())
        };
        entries.iter().zip(&by_name).map(|(entry, slot)| slot.or_else(|| only_other(entry.0))).collect()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Deployment {
    /// In the order of the pipeline's steps.
    pub(crate) steps: Vec<DeployedStep>,
    pub(crate) steps_made: u32,
}

impl Deployment {
    pub(crate) fn step(&self, id: StepId) -> Option<&DeployedStep> {
        self.steps.iter().find(|step| step.id == id)
    }

    /// The same with the steps and slots of `pipeline`. New slots run what the file says, and so do those of the
    /// `dropped` steps, which start empty.
    pub(crate) fn aligned(
        &self,
        pipeline: &Pipeline,
        dropped: &[String],
        assets: &mut Assets,
    ) -> Result<Self, Diagnostic> {
        let mut aligned = Self { steps: Vec::new(), steps_made: self.steps_made };
        for step in &pipeline.steps {
            let old = self.steps.iter().find(|old| old.is(step) && !dropped.contains(&old.name));
            let mut deployed = old.cloned().unwrap_or_else(|| DeployedStep::new(step, aligned.next_id()));
            let slot = |((kind, spec), known): ((Kind, &OperatorSpec), Option<usize>)| match known {
                Some(known) => Ok(Slot { name: spec.name.clone(), ..deployed.slots[known].clone() }),
                None => Slot::new(kind, spec, assets),
            };
            let slots = step.operators().into_iter().zip(deployed.slots_of(step)).map(slot);
            deployed.slots = slots.collect::<Result<_, _>>()?;
            aligned.steps.push(deployed);
        }
        Ok(aligned)
    }

    /// Its steps that `pipeline` lacks, or has as another kind.
    pub(crate) fn gone_from<'a>(&'a self, pipeline: &'a Pipeline) -> impl Iterator<Item = &'a DeployedStep> {
        self.steps.iter().filter(|old| !pipeline.steps.iter().any(|step| old.is(step)))
    }

    /// Warns of the aggregates that its steps had in `before`, and do not have any more.
    pub(crate) fn warn_of_lost_aggregates(&self, before: &Self) {
        let state = |slot: &Slot| slot.state.as_ref().map(|state| state.slot);
        for (step, old) in self.steps.iter().filter_map(|step| Some((step, before.step(step.id)?))) {
            for lost in old.slots.iter().filter(|old| step.slots.iter().all(|slot| state(slot) != state(old)))
            {
                let (step, aggregate) = (&step.name, &lost.name);
                tracing::warn!(step, aggregate, "an aggregate has left the pipeline, with its state");
            }
        }
    }

    /// Has the step at `index` start empty, with the operators that it has.
    pub(crate) fn empty_step(&mut self, index: usize, step: &Step) {
        let mut slots = std::mem::take(&mut self.steps[index].slots);
        slots.iter_mut().for_each(|slot| slot.state = None);
        self.steps[index] = DeployedStep { slots, ..DeployedStep::new(step, self.next_id()) };
    }

    fn next_id(&mut self) -> StepId {
        self.steps_made += 1;
        StepId(self.steps_made)
    }

    /// The digests of all that it may still have to run.
    pub(crate) fn needed_assets(&self) -> BTreeSet<&str> {
        let entries = self.steps.iter().flat_map(|step| {
            let in_slots = step.slots.iter().flat_map(|slot| {
                let owners = slot.state.iter().flat_map(|state| &state.older).map(|older| &older.owner.entry);
                owners.chain([&slot.live.entry]).chain(&slot.previous)
            });
            in_slots.chain(step.retired.iter().map(|(_, setup)| &setup.entry))
        });
        entries.flat_map(|entry| [entry.code.as_str(), entry.settings.as_str()]).collect()
    }
}
