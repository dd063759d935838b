//! What is known of a step's state without reading it.

use std::collections::BTreeMap;

use anyhow::Result;
use mullion_state::{AssignerId, Damaged};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

/// How far one kind of step has come: the part of its checkpoint that is not keyed.
pub(crate) trait StepProgress: Serialize + DeserializeOwned + Default {
    /// Its heading in the manifest.
    const SECTION: &str;
}

/// The progress of all steps with state, by section and then by name.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Progress(BTreeMap<String, BTreeMap<String, Box<RawValue>>>);

impl Progress {
    /// The default where the step has none.
    pub(crate) fn get<T: StepProgress>(&self, step: &str) -> Result<T> {
        self.0.get(T::SECTION).and_then(|steps| steps.get(step)).map_or(Ok(T::default()), |json| parse(json))
    }

    pub(crate) fn put<T: StepProgress>(&mut self, step: &str, progress: &T) -> Result<()> {
        self.0.entry(T::SECTION.into()).or_default().insert(step.into(), to_raw_value(progress)?);
        Ok(())
    }

    /// Changes that of every step of one kind.
    pub(crate) fn amend<T: StepProgress>(&mut self, change: impl Fn(&mut T)) -> Result<()> {
        for json in self.0.get_mut(T::SECTION).into_iter().flat_map(BTreeMap::values_mut) {
            let mut progress = parse(json)?;
            change(&mut progress);
            *json = to_raw_value(&progress)?;
        }
        Ok(())
    }

    pub(crate) fn retain(&mut self, stays: impl Fn(&str) -> bool) {
        self.0.values_mut().for_each(|steps| steps.retain(|name, _| stays(name)));
    }

    /// As much of a step's metrics as the planner needs at the start of a run.
    pub(crate) fn metrics(&self, step: &str) -> Result<StateMetrics> {
        #[derive(Deserialize)]
        struct AnyProgress {
            remains: Remains,
        }
        let Some(json) = self.0.values().find_map(|steps| steps.get(step)) else {
            return Ok(StateMetrics::default());
        };
        let Remains { unmigrated, set_aside, spent_assigners } = parse::<AnyProgress>(json)?.remains;
        Ok(StateMetrics {
            stale_in_panes: unmigrated,
            stuck: set_aside,
            spent_assigners,
            ..Default::default()
        })
    }
}

fn parse<T: DeserializeOwned>(json: &RawValue) -> Result<T> {
    let unreadable = |error| Damaged::new(format!("its manifest is unreadable ({error})"));
    Ok(serde_json::from_str(json.get()).map_err(unreadable)?)
}

/// What a step's state still needs of earlier operators. The counts may be too high, and are never too low.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Remains {
    unmigrated: u64,
    set_aside: u64,
    #[serde(rename = "spent_rules")]
    spent_assigners: Vec<AssignerId>,
}

impl Remains {
    pub(crate) fn of(metrics: &StateMetrics) -> Self {
        let spent_assigners = metrics.spent_assigners.clone();
        Self { unmigrated: metrics.unmigrated(), set_aside: metrics.set_aside(), spent_assigners }
    }
}

/// What a step's state holds.
#[derive(Clone, Default)]
pub(crate) struct StateMetrics {
    pub(crate) accumulators: u64,
    /// The accumulators in an older version: those that checkpoints migrate, and those that a sweep does.
    pub(crate) stale_in_panes: u64,
    pub(crate) stale_sessions: u64,
    /// The windows that were set aside when they fired.
    pub(crate) unfinished: u64,
    /// The accumulators that could not be merged or migrated.
    pub(crate) stuck: u64,
    pub(crate) set_aside_reason: Option<String>,
    pub(crate) unwritten_bytes: u64,
    /// The retired window operators that nothing needs any more.
    pub(crate) spent_assigners: Vec<AssignerId>,
}

impl StateMetrics {
    pub(crate) fn unmigrated(&self) -> u64 {
        self.stale_in_panes + self.stale_sessions
    }

    pub(crate) fn set_aside(&self) -> u64 {
        self.unfinished + self.stuck
    }
}
