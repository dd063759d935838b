//! Which operators a whole pipeline is to run, where many engines each run a part of it.
//!
//! A lineup is the roster of a pipeline that has no state, so a change to it is worked out by the rules of any other
//! swap. Each change has a higher revision. An engine notes in its checkpoints the revision that each step and slot
//! has seen, and so never goes back to an older one, nor drops state twice for one request.

mod change;
mod follow;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result};
use mullion_model::Timestamp;
use mullion_model::key::KeyHash;
use mullion_model::pipeline::{OperatorSpec, Pipeline};
use mullion_state::Snapshot;
use serde::{Deserialize, Serialize};

use crate::checkpoint::Manifest;
use crate::handle::lookup;
use crate::request::RequestError;
use crate::roster::{Assets, Entry, Roster, Slot};
use crate::status::{OperatorStatus, ShadowStatus, StepStatus, VersionRecord};
pub use change::Changed;

/// The operators of a whole pipeline, with their components and settings. Cheap to clone.
#[derive(Clone, Default)]
pub struct Lineup {
    sheet: Arc<Sheet>,
    assets: Assets,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Sheet {
    revision: u64,
    roster: Roster,
    /// The revision at which a `STEP` or a `STEP.NAME` last started empty.
    emptied: BTreeMap<String, u64>,
    /// By the name of the step.
    shadows: BTreeMap<String, Candidate>,
}

/// An entry that is to run as a shadow.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Candidate {
    pub(crate) slot: usize,
    pub(crate) entry: Entry,
    /// The revision that started it.
    pub(crate) since: u64,
    #[serde(default)]
    version: VersionRecord,
}

impl Candidate {
    /// Revisions go by the clock, so this is the same on every member.
    pub(crate) fn started(&self) -> Timestamp {
        Timestamp(self.since as i64)
    }
}

impl Sheet {
    fn needed_assets(&self) -> BTreeSet<&str> {
        let shadows = self.shadows.values().flat_map(|shadow| [&*shadow.entry.code, &shadow.entry.settings]);
        self.roster.needed_assets().into_iter().chain(shadows).collect()
    }
}

impl Lineup {
    /// What a single machine ran at a checkpoint.
    pub fn stored_in(snapshot: &Snapshot) -> Result<Self> {
        let manifest = Manifest::read(snapshot)?;
        let assets = manifest.assets(snapshot)?;
        Ok(Self::default().next(manifest.roster, &assets, |_| {}))
    }

    /// All of it but the [assets](Self::assets).
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec(&self.sheet)?)
    }

    /// The components and settings that it names, by their SHA-256.
    pub fn assets(&self) -> &BTreeMap<String, Arc<[u8]>> {
        &self.assets.0
    }

    /// Puts one together again.
    pub fn from_bytes(bytes: &[u8], assets: BTreeMap<String, Arc<[u8]>>) -> Result<Self> {
        let sheet = serde_json::from_slice(bytes).context("the list of operators is unreadable")?;
        Ok(Self { sheet, assets: Assets(assets) })
    }

    /// Rises with each change.
    pub fn revision(&self) -> u64 {
        self.sheet.revision
    }

    /// The names of the steps that have state.
    pub fn stateful_steps(&self) -> impl Iterator<Item = &str> {
        self.sheet.roster.steps.iter().filter(|step| step.has_state()).map(|step| &*step.name)
    }

    /// Whether the entry at some place among a step's operators is just what runs there.
    pub fn runs(&self, step: &str, slot: usize, spec: &OperatorSpec) -> bool {
        self.slot(step, slot)
            .is_some_and(|slot| Assets::default().add_spec(spec).as_ref() == Ok(&slot.live.entry))
    }

    /// Whether each entry of `pipeline` is as it was when the file was last read, down to a built-in's bytes.
    pub fn has_read(&self, pipeline: &Pipeline) -> bool {
        pipeline.steps.iter().all(|step| {
            step.operators().into_iter().enumerate().all(|(slot, (_, spec))| {
                let slot = self.slot(&step.name, slot);
                slot.is_some_and(|slot| Assets::default().add_spec(spec).as_ref() == Ok(&slot.from_file))
            })
        })
    }

    /// The hash of a step's key, from one value for each of its columns.
    pub fn key_hash(&self, step: &str, key: &[String]) -> Result<KeyHash, RequestError> {
        let step = &self.sheet.roster.steps[lookup::step_named(&self.sheet.roster, step)?];
        Ok(KeyHash::of(&lookup::key_bytes(step, key).map_err(RequestError::Refused)?))
    }

    /// Each step with its operators and its shadow, and with nothing counted but the swaps after the ISO time `since`.
    pub fn describe(&self, pipeline: &Pipeline, since: &str) -> Vec<StepStatus> {
        let operator = |slot: &Slot, shadow: Option<&Candidate>| {
            let mut swaps = BTreeMap::new();
            for record in
                slot.history.iter().filter(|record| record.cause != "start" && *record.time > *since)
            {
                *swaps.entry(record.cause.clone()).or_default() += 1;
            }
            OperatorStatus {
                name: slot.name.clone(),
                kind: slot.kind,
                state: slot.state.as_ref().map(|state| state.id.clone()),
                rows: 0,
                swaps,
                guest_seconds: 0.0,
                counters: BTreeMap::new(),
                history: slot.history.clone(),
                previous: slot.way_back(),
                refusal: slot.refusal.clone(),
                shadow: shadow.map(|it| ShadowStatus::of(it.version.clone(), it.started())),
            }
        };
        let steps = self.sheet.roster.steps.iter().filter_map(|step| {
            let shadow_in = |slot| self.shadow_of(&step.name).filter(|shadow| shadow.slot == slot);
            let operators =
                step.slots.iter().enumerate().map(|(index, slot)| operator(slot, shadow_in(index)));
            let mut status = StepStatus {
                name: step.name.clone(),
                input: pipeline.steps.iter().find(|spec| spec.name == step.name)?.inputs[0].value.to_string(),
                key: step.key.as_ref().map(|key| key.names().map(str::to_owned).collect()),
                operators: operators.collect(),
                ..StepStatus::default()
            };
            status.revise();
            Some(status)
        });
        steps.collect()
    }

    /// The revision that started a step's shadow, if it has one.
    pub fn shadowed_since(&self, step: &str) -> Option<u64> {
        self.shadow_of(step).map(|shadow| shadow.since)
    }

    pub(crate) fn shadow_of(&self, step: &str) -> Option<&Candidate> {
        self.sheet.shadows.get(step)
    }

    pub(crate) fn held_assets(&self) -> &Assets {
        &self.assets
    }

    /// By position, since an entry's name follows its file's, which may differ from one engine to the next.
    fn slot(&self, step: &str, slot: usize) -> Option<&Slot> {
        self.sheet.roster.steps.iter().find(|known| known.name == step)?.slots.get(slot)
    }
}

impl fmt::Debug for Lineup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lineup").field("revision", &self.revision()).finish_non_exhaustive()
    }
}
