//! Which operator runs in each slot, and what its stored state means. Every checkpoint holds it, which is how a swap
//! outlives a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mullion_model::operator::{Kind, Settings, StateId};
use mullion_model::pipeline::{Code, OperatorSpec, Pipeline, Step, TimeBase};
use mullion_model::{Diagnostic, Schema};
use mullion_sandbox::{built_in, built_in_names, read_component};
use mullion_state::{AssignerId, SlotId, StepId};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::status::VersionRecord;

/// A component with its settings, each by its SHA-256 in [`Assets`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) code: String,
    pub(crate) settings: String,
}

/// An entry with the input that it was configured for, so that it can be configured again as it was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setup {
    pub(crate) entry: Entry,
    pub(crate) input: Schema,
}

/// Components and settings by SHA-256. They can be large, so they are stored once and not with each checkpoint.
#[derive(Clone, Default)]
pub(crate) struct Assets(pub(crate) BTreeMap<String, Arc<[u8]>>);

impl Assets {
    fn add(&mut self, bytes: Arc<[u8]>) -> String {
        let sha256 = format!("{:x}", Sha256::digest(&bytes));
        self.0.insert(sha256.clone(), bytes);
        sha256
    }

    /// Its own and those of `other`.
    pub(crate) fn with(&self, other: &Self) -> Self {
        Self(self.0.clone().into_iter().chain(other.0.clone()).collect())
    }

    pub(crate) fn add_entry(&mut self, code: Arc<[u8]>, settings: &Settings) -> Entry {
        // The order of an entry's settings means nothing, so it must not make another digest.
        let mut settings = settings.clone();
        settings.sort_keys();
        let settings = serde_json::Value::from(settings).to_string().into_bytes();
        Entry { code: self.add(code), settings: self.add(settings.into()) }
    }

    /// Reads the component that an entry of the pipeline file names.
    pub(crate) fn add_spec(&mut self, spec: &OperatorSpec) -> Result<Entry, Diagnostic> {
        let code = match &spec.code.value {
            Code::BuiltIn(name) => built_in_named(name),
            Code::File(path) => read_component(path),
        };
        Ok(self.add_entry(code.map_err(|error| error.at(&spec.code.place))?, &spec.settings))
    }

    pub(crate) fn get(&self, sha256: &str) -> Result<&Arc<[u8]>, Diagnostic> {
        self.0
            .get(sha256)
            .ok_or_else(|| Diagnostic::new(format!("the state does not hold the operator {sha256}")))
    }

    pub(crate) fn settings(&self, entry: &Entry) -> Result<Settings, Diagnostic> {
        serde_json::from_slice(self.get(&entry.settings)?)
            .map_err(|error| Diagnostic::new(format!("unreadable settings: {error}")))
    }
}

pub(crate) fn built_in_named(name: &str) -> Result<Arc<[u8]>, Diagnostic> {
    let unknown =
        || Diagnostic::new(format!("there is no built-in operator `{name}`, and a path must end in `.wasm`"));
    built_in(name).map(Arc::from).ok_or_else(|| unknown().suggest(name, built_in_names()))
}

/// A version of an aggregate's state that may still be stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct OlderState {
    pub(crate) id: StateId,
    /// The operator that wrote it, which after a rollback is the one that can migrate it back.
    pub(crate) owner: Setup,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SlotState {
    pub(crate) slot: SlotId,
    pub(crate) id: StateId,
    pub(crate) older: Vec<OlderState>,
}

/// The place of one operator in a step.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub(crate) kind: Kind,
    pub(crate) name: String,
    pub(crate) live: Setup,
    /// What a rollback goes back to.
    pub(crate) previous: Option<Entry>,
    /// What the pipeline file said when it was last read.
    pub(crate) from_file: Entry,
    /// What was lately shadowed, dry-run or rolled back. The file does not bring these in.
    pub(crate) tried: Vec<Entry>,
    pub(crate) refusal: Option<String>,
    pub(crate) history: Vec<VersionRecord>,
    /// The settings that the file has ever taken from a variable or a file. The history hides their values.
    #[serde(default)]
    pub(crate) secret_settings: BTreeSet<String>,
    /// An aggregate's or a process operator's, from when it is first configured.
    pub(crate) state: Option<SlotState>,
    /// In a cluster, that of the lineup from which it last took an entry.
    #[serde(default)]
    pub(crate) revision: u64,
}

impl Slot {
    pub(crate) fn note_tried(&mut self, entry: Entry) {
        const REMEMBERED: usize = 8;
        self.tried.retain(|tried| *tried != entry);
        self.tried.drain(..self.tried.len().saturating_sub(REMEMBERED - 1));
        self.tried.push(entry);
    }

    /// Whether `entry` is one that was tried and not taken, or has the component of one.
    pub(crate) fn was_tried(&self, entry: &Entry) -> bool {
        self.tried
            .iter()
            .any(|tried| tried == entry || tried.code == entry.code && entry.code != self.live.entry.code)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StepRoster {
    pub(crate) name: String,
    pub(crate) id: StepId,
    /// That of a step with state, from when it is first configured.
    pub(crate) key: Option<Schema>,
    /// The time that its stored windows and timers are in.
    time: TimeBase,
    /// In the order of [`Step::operators`].
    pub(crate) slots: Vec<Slot>,
    pub(crate) slots_made: u32,
    pub(crate) rule: AssignerId,
    /// The window operators that were swapped out and may still have windows open, oldest first.
    pub(crate) retired: Vec<(AssignerId, Setup)>,
    /// The SHA-256 of its shadow, so that a restart can say that it dropped one.
    pub(crate) shadow: Option<String>,
    /// In a cluster, that of the latest lineup under which it was opened.
    #[serde(default)]
    pub(crate) revision: u64,
}

impl StepRoster {
    /// That of its first operator, which says what kind of step it is.
    pub(crate) fn kind(&self) -> Option<Kind> {
        self.slots.first().map(|slot| slot.kind)
    }

    pub(crate) fn has_state(&self) -> bool {
        matches!(self.kind(), Some(Kind::Window | Kind::Process))
    }

    /// Whether `step` of a pipeline means it: that has its name, and is of its kind.
    pub(crate) fn is(&self, step: &Step) -> bool {
        self.name == step.name && self.kind() == step.operators().first().map(|entry| entry.0)
    }

    /// Whether it has state, some of which is new or was reset since `before`.
    pub(crate) fn starts_empty_after(&self, before: &Roster) -> bool {
        self.has_state()
            && !before.steps.iter().any(|old| (old.id, old.slots_made) == (self.id, self.slots_made))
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
pub(crate) struct Roster {
    /// In the order of the pipeline's.
    pub(crate) steps: Vec<StepRoster>,
    steps_made: u32,
}

impl Roster {
    /// Gives it the steps and slots of `pipeline`. New ones run what the file says. Returns the steps that are gone:
    /// those that the pipeline lacks or has as another kind, and those that `dropped` names.
    pub(crate) fn align(
        &mut self,
        pipeline: &Pipeline,
        dropped: &[String],
        assets: &mut Assets,
    ) -> Result<Vec<StepRoster>, Diagnostic> {
        let mut gone = std::mem::take(&mut self.steps);
        for step in &pipeline.steps {
            let is_same = |old: &StepRoster| old.is(step) && !dropped.contains(&old.name);
            let mut roster = gone.iter().position(is_same).map(|old| gone.remove(old)).unwrap_or_else(|| {
                self.steps_made += 1;
                let (slots, slots_made, rule, retired) = Default::default();
                StepRoster {
                    name: step.name.clone(),
                    id: StepId(self.steps_made),
                    key: None,
                    time: step.time,
                    slots,
                    slots_made,
                    rule,
                    retired,
                    shadow: None,
                    revision: 0,
                }
            });
            if roster.time != step.time {
                let name = &step.name;
                return Err(Diagnostic::new(format!("step `{name}` has state that goes by another `time`"))
                    .at(&step.place)
                    .help(format!(
                        "keep `time` as it was, or run with --drop-step {name} to start the step empty"
                    )));
            }
            let known = roster.slots_of(step);
            let slot = |((kind, spec), known): ((Kind, &OperatorSpec), Option<usize>)| {
                let name = spec.name.clone();
                if let Some(known) = known {
                    return Ok(Slot { name, ..roster.slots[known].clone() });
                }
                let from_file = assets.add_spec(spec)?;
                let (live, (previous, tried, refusal, history, state)) =
                    (Setup { entry: from_file.clone(), input: Schema::default() }, Default::default());
                Ok(Slot {
                    kind,
                    name,
                    live,
                    previous,
                    from_file,
                    tried,
                    refusal,
                    history,
                    secret_settings: BTreeSet::from_iter(spec.secret_settings.clone()),
                    state,
                    revision: 0,
                })
            };
            roster.slots =
                step.operators().into_iter().zip(known).map(slot).collect::<Result<_, Diagnostic>>()?;
            self.steps.push(roster);
        }
        Ok(gone)
    }

    /// Warns of the aggregates that [`Roster::align`] has taken out of the steps of `before`.
    pub(crate) fn warn_of_lost_aggregates(&self, before: &Self) {
        let state = |slot: &Slot| slot.state.as_ref().map(|state| state.slot);
        for step in &self.steps {
            let old_slots = before.steps.iter().filter(|old| old.id == step.id).flat_map(|old| &old.slots);
            for old in old_slots.filter(|old| step.slots.iter().all(|slot| state(slot) != state(old))) {
                tracing::warn!(
                    step = step.name,
                    aggregate = old.name,
                    "an aggregate has left the pipeline, with its state"
                );
            }
        }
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
