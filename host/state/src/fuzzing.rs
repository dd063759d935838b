//! The ways in for fuzzing. Each puts bytes where a checkpoint would have, and reads them as a restart does.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::Result;
use mullion_model::Timestamp;
use mullion_model::key::{KeyGroup, KeyHash};
use mullion_model::sink::CheckpointId;

use crate::address::{Address, RunId, StepId};
use crate::flush::sample_panes;
use crate::keyed::{Keyed, Record, sample_records};
use crate::panes::Panes;
use crate::parts::{SlotId, StateTag};
use crate::store::{Changes, Snapshot, Store};

const KEY: &[u8] = b"key";

thread_local! {
    /// Making one takes far longer than trying an input.
    static STORE: Store = Store::temporary(1 << 20).expect("the temporary folder can be written");
    static STEPS: Cell<u32> = const { Cell::new(0) };
}

/// Each input has its own, so that its scans need not wade through what earlier ones removed.
fn fresh_step() -> StepId {
    StepId(STEPS.replace(STEPS.get() + 1))
}

fn with_entries<'a>(
    entries: impl Iterator<Item = (Address, &'a [u8])>,
    read: impl FnOnce(Snapshot) -> Result<()>,
) -> Result<()> {
    let entries = Vec::from_iter(entries);
    STORE.with(|store| {
        entries.iter().try_for_each(|(address, value)| store.replay(&address.0, Some(value)))?;
        let outcome = read(store.snapshot());
        entries.iter().try_for_each(|(address, _)| store.replay(&address.0, None))?;
        outcome
    })
}

/// Reads the directory entry of the first run of checkpoint 1, and its pages.
pub fn read_run(run: &[u8], pages: &[&[u8]]) -> Result<()> {
    let (step, id) = (fresh_step(), RunId { checkpoint: CheckpointId(1), ordinal: 1 });
    let pages = pages.iter().enumerate().map(|(number, &page)| (Address::page(id, number), page));
    with_entries(pages.chain([(Address::run(step, KeyGroup(0), id), run)]), |snapshot| {
        let tags = Arc::new([0, 1].map(|slot| StateTag { slot: SlotId(slot), version: 1 }));
        let mut panes = Panes::open(step, 0..1, tags, snapshot.clone())?;
        let ids = Vec::from_iter(panes.ids().cloned());
        assert!(!panes.groups_that_fit(&ids, 0..KeyGroup::COUNT).is_empty());
        let joined = panes.join_groups(&ids, 0..KeyGroup::COUNT)?;
        assert_eq!(joined.parts.len(), joined.keys.len());
        (0..joined.keys.len()).for_each(|row| assert!(!joined.parts.cells(row).is_empty()));
        assert!(panes.join_keys(&ids, &joined.keys)?.keys.len() <= joined.keys.len());
        sample_panes(&snapshot, step, 1)?;
        panes.freeze(1);
        Ok(())
    })
}

/// Reads a key's timer, record and overflow, and hands the record to the next checkpoint.
pub fn read_record<R: Record>(timer: &[u8], record: &[u8], overflow: &[&[u8]]) -> Result<()> {
    let (step, hash) = (fresh_step(), KeyHash::of(KEY));
    let group = hash.group();
    let overflow =
        (0..).zip(overflow).map(|(number, &segment)| (Address::overflow(step, group, KEY, number), segment));
    let timer = (Address::timer(step, group, Timestamp(0), KEY), timer);
    with_entries(overflow.chain([timer, (Address::record(step, group, KEY), record)]), |snapshot| {
        let groups = usize::from(group.0)..usize::from(group.0) + 1;
        let mut keyed = Keyed::<R>::open(step, groups, snapshot.clone())?;
        if let Some(due) = keyed.pop_due(Timestamp::MAX)? {
            keyed.settle(due, None);
        }
        let slot = keyed.load(hash, KEY)?;
        keyed.settle(slot, Some(Timestamp::MAX));
        keyed.freeze(&mut Changes::default())?;
        sample_records::<R>(&snapshot, step, 1).map(drop)
    })
}

/// Reads the entries of an export, once they are unpacked.
pub fn read_export(entries: &[u8]) -> Result<()> {
    crate::export::read_entries(entries, |_, _| Ok(()))
}
