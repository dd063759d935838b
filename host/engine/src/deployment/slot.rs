//! The place of one operator in a step.

use std::collections::BTreeSet;

use mullion_model::operator::{Kind, StateId};
use mullion_model::pipeline::OperatorSpec;
use mullion_model::{Diagnostic, Schema};
use mullion_state::SlotId;
use serde::{Deserialize, Serialize};

use super::assets::{Assets, Entry};
use crate::status::{SettingChange, VersionRecord};

/// An entry with the input that it was configured for, so that it can be configured again as it was.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setup {
    pub(crate) entry: Entry,
    pub(crate) input: Schema,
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
    /// Present for an aggregate or a process operator, once it has been configured.
    pub(crate) state: Option<SlotState>,
    /// In a cluster, the revision from which it last took an entry.
    #[serde(default)]
    pub(crate) revision: u64,
}

impl Slot {
    /// One that runs what the pipeline file says.
    pub(crate) fn new(kind: Kind, spec: &OperatorSpec, assets: &mut Assets) -> Result<Self, Diagnostic> {
        let from_file = assets.add_spec(spec)?;
        Ok(Self {
            kind,
            name: spec.name.clone(),
            live: Setup { entry: from_file.clone(), input: Schema::default() },
            previous: None,
            from_file,
            tried: Vec::new(),
            refusal: None,
            history: Vec::new(),
            secret_settings: BTreeSet::from_iter(spec.secret_settings.clone()),
            state: None,
            revision: 0,
        })
    }

    /// Its live entry, for this input.
    pub(crate) fn setup_for(&self, input: &Schema) -> Setup {
        Setup { entry: self.live.entry.clone(), input: input.clone() }
    }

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

    /// The version that a rollback brings back, with what that does to the settings.
    pub(crate) fn way_back(&self) -> Option<VersionRecord> {
        let (code, history) = (&self.previous.as_ref()?.code, &self.history);
        // A swap to what already runs is in the history, and is not what a rollback undoes.
        let is_change =
            |pair: &&[VersionRecord]| pair[0].sha256 != pair[1].sha256 || !pair[1].settings.is_empty();
        if let Some([before, change]) = history.windows(2).rev().find(is_change)
            && before.sha256 == *code
        {
            let undone = |it: &SettingChange| SettingChange {
                name: it.name.clone(),
                from: it.to.clone(),
                to: it.from.clone(),
            };
            return Some(VersionRecord {
                settings: change.settings.iter().map(undone).collect(),
                ..before.clone()
            });
        }
        // The first release noted no settings, so a change of those alone does not show in what it stored.
        let before = history.iter().rev().skip(1).find(|version| version.sha256 == *code)?;
        Some(VersionRecord { settings: Vec::new(), ..before.clone() })
    }
}
