//! Windows that could not be finished. They keep their bytes until a swap gives them another try.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use anyhow::Result;
use mullion_model::key::KeyHash;
use mullion_model::{Bounds, Timestamp};
use mullion_state::{Address, AssignerId, Cell, Changes, Snapshot, StepId};
use serde::{Deserialize, Serialize};

const WINDOWS_PER_RETRY: usize = 1024;

/// All that one key's row for one window is made from.
#[derive(Serialize, Deserialize)]
pub(crate) struct Unfinished {
    pub(super) key: Vec<u8>,
    pub(super) bounds: Bounds,
    pub(super) label: Vec<u8>,
    pub(super) time: Timestamp,
    pub(super) assigner: AssignerId,
    pub(super) replaces: bool,
    pub(super) partial: bool,
    pub(super) cells: Vec<Cell>,
    pub(super) reason: String,
    /// A fault was traced to it. Otherwise it was not tried, because the step had stalled.
    pub(super) blamed: bool,
}

pub(super) struct SetAside {
    step: StepId,
    windows: BTreeMap<Address, Unfinished>,
    /// Changed since the last checkpoint.
    dirty: BTreeSet<Address>,
    to_retry: Vec<Address>,
    latest: Option<Address>,
    /// The assigners of all windows that were set aside since `windows` was last empty.
    assigners: BTreeSet<AssignerId>,
    /// Just before the earliest row that a retry would replace. It is reset only when `windows` is empty.
    final_until: Timestamp,
}

impl SetAside {
    pub(super) fn open(step: StepId, groups: &Range<usize>, snapshot: &Snapshot) -> Result<Self> {
        let mut opened = Self {
            step,
            windows: BTreeMap::new(),
            dirty: BTreeSet::new(),
            to_retry: Vec::new(),
            latest: None,
            assigners: BTreeSet::new(),
            final_until: Timestamp::MAX,
        };
        for window in snapshot.values::<Unfinished>(Address::all_set_aside(step)) {
            let window = window?;
            if groups.contains(&usize::from(KeyHash::of(&window.key).group().0)) {
                opened.note(&window);
                opened.windows.insert(opened.address(&window.key, window.bounds), window);
            }
        }
        Ok(opened)
    }

    fn note(&mut self, window: &Unfinished) {
        self.assigners.insert(window.assigner);
        if window.replaces {
            self.final_until = self.final_until.min(window.time.previous());
        }
    }

    /// No retry will replace a row with this time or an earlier one.
    pub(super) fn final_until(&self) -> Timestamp {
        self.final_until
    }

    fn address(&self, key: &[u8], bounds: Bounds) -> Address {
        Address::set_aside(self.step, KeyHash::of(key).group(), key, bounds.start, bounds.end)
    }

    pub(super) fn len(&self) -> usize {
        self.windows.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.windows.is_empty()
    }

    /// Whether a window may need this assigner for its columns.
    pub(super) fn needs(&self, assigner: AssignerId) -> bool {
        self.assigners.contains(&assigner)
    }

    /// Why the latest window could not be finished, or any other if that one is gone.
    pub(super) fn reason(&self) -> Option<&str> {
        let latest = self.latest.as_ref().and_then(|latest| self.windows.get(latest));
        latest.or_else(|| self.windows.values().next()).map(|window| window.reason.as_str())
    }

    pub(super) fn insert(&mut self, window: Unfinished) {
        let address = self.address(&window.key, window.bounds);
        self.dirty.insert(address.clone());
        self.latest = Some(address.clone());
        self.note(&window);
        self.windows.insert(address, window);
    }

    pub(super) fn remove(&mut self, key: &[u8], bounds: Bounds) {
        self.take(self.address(key, bounds));
    }

    fn take(&mut self, address: Address) -> Option<Unfinished> {
        let window = self.windows.remove(&address)?;
        self.dirty.insert(address);
        if self.windows.is_empty() {
            self.assigners.clear();
            self.final_until = Timestamp::MAX;
        }
        Some(window)
    }

    /// Gives all of them another try.
    pub(super) fn retry_all(&mut self) {
        self.to_retry = self.windows.keys().cloned().collect();
    }

    pub(super) fn wants_retry(&self) -> bool {
        !self.to_retry.is_empty()
    }

    /// Takes out the next few to try. Those that fail again must be put back.
    pub(super) fn take_for_retry(&mut self) -> Vec<Unfinished> {
        let next = self.to_retry.split_off(self.to_retry.len().saturating_sub(WINDOWS_PER_RETRY));
        next.into_iter().filter_map(|address| self.take(address)).collect()
    }

    pub(super) fn freeze(&mut self, changes: &mut Changes) -> Result<()> {
        for address in std::mem::take(&mut self.dirty) {
            match self.windows.get(&address) {
                Some(window) => changes.put(address, window)?,
                None => changes.remove(address),
            }
        }
        Ok(())
    }
}
