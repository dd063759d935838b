//! Runs: what one checkpoint wrote for one pane and key group, as immutable pages in order of key hash.
//!
//! A page is entries end to end: the key and then each aggregate's accumulator, each after its length in LEB128.
//! One store entry for each page, not each key, is what keeps checkpoints cheap.

use std::sync::Arc;

use anyhow::Result;
use mullion_model::Blobs;
use mullion_model::key::{KeyGroup, KeyHash, read_sized, write_sized};
use mullion_model::sink::CheckpointId;
use serde::{Deserialize, Serialize};

use crate::address::{Address, RunId, StepId};
use crate::damaged::Damaged;
use crate::pane_id::PaneId;
use crate::parts::StateTag;
use crate::store::{Changes, Commit, Snapshot};

/// Small enough to read one for a single key, large enough to make the store's own cost vanish.
const PAGE_BYTES: usize = 32 << 10;

/// Where a run belongs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) pane: PaneId,
    pub(crate) group: KeyGroup,
    /// The checkpoint of its newest records. Runs merge in order of age, and then of id.
    pub(crate) age: CheckpointId,
}

/// A run's entry in the directory, which is all that stays in memory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) id: RunId,
    pub(crate) place: Place,
    pub(crate) tags: Arc<[StateTag]>,
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
    /// The last hash on each page. Equal hashes are never on two pages.
    fences: Vec<KeyHash>,
    /// It holds the keys that a merge or a migration failed on. Only a swap or a restart makes it worth another try.
    #[serde(skip)]
    pub(crate) stuck: bool,
}

/// Entries that were read back from pages.
pub(crate) struct Loaded {
    pub(crate) keys: Blobs,
    pub(crate) columns: Vec<Blobs>,
}

impl Run {
    /// Refuses sizes that its pages cannot have, since they are added up unchecked. A page has less than 4 GiB.
    pub(crate) fn check_sizes(&self) -> Result<(), Damaged> {
        let fit = self.entries <= self.bytes && self.bytes >> 32 < self.fences.len() as u64;
        fit.then_some(()).ok_or_else(|| Damaged::new("a run of accumulators has an impossible size"))
    }

    /// Reads every page, or with `wanted`, which is sorted, those that may hold one of these hashes.
    pub(crate) fn load(&self, snapshot: &Snapshot, wanted: Option<&[KeyHash]>) -> Result<Loaded> {
        let mut loaded = Loaded { keys: Blobs::default(), columns: vec![Blobs::default(); self.tags.len()] };
        for (number, &last) in self.fences.iter().enumerate() {
            let holds_one = |wanted: &[KeyHash]| {
                let first = match number.checked_sub(1) {
                    Some(before) => wanted.partition_point(|&hash| hash <= self.fences[before]),
                    None => wanted.partition_point(|hash| hash.group() < self.place.group),
                };
                wanted.get(first).is_some_and(|&hash| hash <= last)
            };
            if wanted.is_none_or(holds_one) {
                self.load_page(snapshot, number, &mut loaded)?;
            }
        }
        Ok(loaded)
    }

    /// Reads a few entries, whichever they are.
    pub(crate) fn load_some(&self, snapshot: &Snapshot) -> Result<Loaded> {
        self.load(snapshot, self.fences.get(..1))
    }

    fn load_page(&self, snapshot: &Snapshot, number: usize, loaded: &mut Loaded) -> Result<()> {
        let page = snapshot.bytes(&Address::page(self.id, number))?;
        let mut rest =
            page.as_ref().ok_or_else(|| Damaged::new("a page of accumulators is missing"))?.as_ref();
        while !rest.is_empty() {
            for column in std::iter::once(&mut loaded.keys).chain(&mut loaded.columns) {
                column.push(
                    read_sized(&mut rest)
                        .ok_or_else(|| Damaged::new("a page of accumulators is cut short"))?,
                );
            }
        }
        Ok(())
    }

    pub(crate) fn into_stuck(self) -> Self {
        Self { stuck: true, ..self }
    }

    pub(crate) fn remove(&self, step: StepId, changes: &mut Changes) {
        changes.remove(Address::run(step, self.place.group, self.id));
        self.remove_pages(changes);
    }

    pub(crate) fn remove_pages(&self, changes: &mut Changes) {
        self.pages().for_each(|page| changes.remove(page));
    }

    pub(crate) fn pages(&self) -> impl Iterator<Item = Address> {
        (0..self.fences.len()).map(|page| Address::page(self.id, page))
    }

    /// Writes a run of `entries`, which are any numbers with their key's hash. `field(entry, 0)` is the key, and
    /// the accumulators follow.
    pub(crate) fn write<'a>(
        commit: &mut Commit<'_>,
        step: StepId,
        place: Place,
        tags: Arc<[StateTag]>,
        mut entries: Vec<(KeyHash, u32)>,
        field: impl Fn(u32, usize) -> &'a [u8],
    ) -> Result<Self> {
        entries.sort_unstable();
        let id = commit.next_run();
        let mut run = Self {
            id,
            place,
            tags,
            entries: entries.len() as u64,
            bytes: 0,
            fences: Vec::new(),
            stuck: false,
        };
        let mut page = Vec::new();
        for (position, &(hash, entry)) in entries.iter().enumerate() {
            (0..=run.tags.len()).for_each(|column| write_sized(field(entry, column), &mut page));
            if entries.get(position + 1).is_none_or(|next| page.len() >= PAGE_BYTES && next.0 != hash) {
                commit.put_page(Address::page(id, run.fences.len()), &page)?;
                run.fences.push(hash);
                run.bytes += page.len() as u64;
                page.clear();
            }
        }
        commit.changes.put(Address::run(step, run.place.group, id), &run)?;
        Ok(run)
    }
}
