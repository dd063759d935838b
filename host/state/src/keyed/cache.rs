//! One record for each key, with one timer, behind a write-back cache.
//!
//! A key in the cache is the truth, timer included. A key may leave it only when the snapshot holds the same, and
//! its timer is then found again through [`StoredTimers`].

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use anyhow::Result;
use hashbrown::HashTable;
use mullion_model::Timestamp;
use mullion_model::key::{KeyGroup, KeyHash};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::overflow::Overflow;
use super::timers::{Key, StoredTimers};
use crate::address::{Address, StepId};
use crate::store::{Changes, Snapshot, decode};
use crate::table::{likely, same_key, spread};

/// What is kept for one key. The default is what a key has before its first row.
pub trait Record: Default + Serialize + DeserializeOwned {
    /// The bytes that it has allocated.
    fn memory(&self) -> usize;

    /// Those of them that are in its overflow already, and that no checkpoint need write again.
    fn overflowed_memory(&self) -> usize {
        0
    }

    /// Brings its overflow up to date, just before a checkpoint takes the record or its removal.
    fn write_overflow(&mut self, _annex: Overflow<'_>, _changes: &mut Changes) -> Result<()> {
        Ok(())
    }

    /// Completes a record that has just been read.
    fn read_overflow(&mut self, _annex: Overflow<'_>, _snapshot: &Snapshot) -> Result<()> {
        Ok(())
    }
}

/// A key's place in the cache. It is valid until it is released or settled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u32);

/// A record as the store holds it.
type Stored<R> = (Key, Timestamp, R);

#[derive(Default)]
struct Entry<R> {
    key: Key,
    record: R,
    /// When to look at it next, or earlier. A key with no timer has no record.
    wake: Option<Timestamp>,
    /// The timer that the last checkpoint took, if it took the key.
    stored_wake: Option<Timestamp>,
    /// Its share of [`Keyed::memory`], or 0 while the slot is free.
    memory: usize,
    /// Its share of [`Keyed::overflowed_memory`].
    overflowed: usize,
    dirty: bool,
    /// The slot is in [`Keyed::dirty`], perhaps from its last tenant.
    listed: bool,
    /// A checkpoint has it, and the snapshot does not yet.
    writing: bool,
}

/// One worker's share of a step's records.
pub struct Keyed<R> {
    step: StepId,
    groups: Range<usize>,
    snapshot: Snapshot,
    index: HashTable<(KeyHash, Slot)>,
    entries: Vec<Entry<R>>,
    free: Vec<Slot>,
    /// May hold timers that have since moved; those are skipped.
    wakes: BinaryHeap<Reverse<(Timestamp, Slot)>>,
    stored_timers: StoredTimers,
    dirty: Vec<Slot>,
    writing: Vec<Slot>,
    /// No key is on disk alone, so a miss needs no read.
    all_cached: bool,
    memory: usize,
    dirty_memory: usize,
    /// The part of `dirty_memory` that the next checkpoint need not write.
    overflowed_memory: usize,
    eviction_hand: usize,
    scan: Option<Scan>,
}

/// How far a scan of all keys has come.
enum Scan {
    Cache(usize),
    Disk(Address),
}

impl<R: Record> Keyed<R> {
    /// The records that `snapshot` holds for some key groups. They are read when they are needed.
    pub fn open(step: StepId, groups: Range<usize>, snapshot: Snapshot) -> Result<Self> {
        let stored_timers = StoredTimers::open(step, groups.clone(), &snapshot)?;
        Ok(Self {
            all_cached: stored_timers.earliest().is_none(),
            step,
            groups,
            snapshot,
            index: HashTable::new(),
            entries: Vec::new(),
            free: Vec::new(),
            wakes: BinaryHeap::new(),
            stored_timers,
            dirty: Vec::new(),
            writing: Vec::new(),
            memory: 0,
            dirty_memory: 0,
            overflowed_memory: 0,
            eviction_hand: 0,
            scan: None,
        })
    }

    /// Brings the entries of some keys into the processor's cache, ahead of their loads. `touch` reads a record.
    #[inline]
    pub fn warm(&self, hashes: impl Iterator<Item = KeyHash>, touch: impl Fn(&R) -> usize) {
        let entries = likely(&self.index, hashes).into_iter().map(|(_, slot)| &self.entries[slot.0 as usize]);
        std::hint::black_box(
            entries.fold(0, |all, entry| all ^ entry.key.len() ^ entry.memory ^ touch(&entry.record)),
        );
    }

    /// Brings a key into the cache. [`Keyed::settle`] or [`Keyed::release`] must follow.
    #[inline]
    pub fn load(&mut self, hash: KeyHash, key: &[u8]) -> Result<Slot> {
        let is_key = |&(other, slot): &(KeyHash, Slot)| {
            other == hash && same_key(&self.entries[slot.0 as usize].key, key)
        };
        match self.index.find(spread(hash), is_key) {
            Some(&(_, slot)) => Ok(slot),
            None => self.admit(hash, key),
        }
    }

    fn admit(&mut self, hash: KeyHash, key: &[u8]) -> Result<Slot> {
        let stored: Option<Stored<R>> = if self.all_cached {
            None
        } else {
            self.snapshot.get(&Address::record(self.step, hash.group(), key))?
        };
        let (wake, mut record): (_, R) =
            stored.map_or_else(Default::default, |(_, wake, record)| (Some(wake), record));
        record.read_overflow(Overflow { step: self.step, key }, &self.snapshot)?;
        let slot = self.free.pop().unwrap_or_else(|| {
            self.entries.push(Entry::default());
            Slot(self.entries.len() as u32 - 1)
        });
        let entry = &mut self.entries[slot.0 as usize];
        *entry = Entry {
            key: key.into(),
            record,
            wake,
            stored_wake: wake,
            listed: entry.listed,
            ..Entry::default()
        };
        entry.memory = entry.measure();
        self.memory += entry.memory;
        self.index.insert_unique(spread(hash), (hash, slot), |&(hash, _)| spread(hash));
        self.wakes.extend(wake.map(|wake| Reverse((wake, slot))));
        Ok(slot)
    }

    /// The key in a slot, and its record.
    #[inline]
    pub fn get(&mut self, slot: Slot) -> (&[u8], &mut R) {
        let entry = &mut self.entries[slot.0 as usize];
        (&entry.key, &mut entry.record)
    }

    /// The key in a slot.
    #[inline]
    pub fn key(&self, slot: Slot) -> &[u8] {
        &self.entries[slot.0 as usize].key
    }

    /// The record in a slot.
    #[inline]
    pub fn peek(&self, slot: Slot) -> &R {
        &self.entries[slot.0 as usize].record
    }

    /// When the key in a slot will be looked at next.
    pub fn wake(&self, slot: Slot) -> Option<Timestamp> {
        self.entries[slot.0 as usize].wake
    }

    /// Notes that a record changed, and when it must be looked at next. `None` says that it is empty.
    #[inline]
    pub fn settle(&mut self, slot: Slot, wake: Option<Timestamp>) {
        let entry = &mut self.entries[slot.0 as usize];
        match wake {
            // A timer that is early does no harm, and spares a session's every record a push.
            Some(wake) if entry.wake.is_some_and(|set| set <= wake) => {}
            Some(wake) => {
                entry.wake = Some(wake);
                self.wakes.push(Reverse((wake, slot)));
            }
            None => entry.wake = None,
        }
        let (before, after) = (entry.memory, entry.measure());
        self.memory = self.memory - before + after;
        self.dirty_memory = self.dirty_memory - if entry.dirty { before } else { 0 } + after;
        let overflowed = entry.record.overflowed_memory();
        self.overflowed_memory =
            self.overflowed_memory - std::mem::replace(&mut entry.overflowed, overflowed) + overflowed;
        (entry.memory, entry.dirty) = (after, true);
        if !std::mem::replace(&mut entry.listed, true) {
            self.dirty.push(slot);
        }
        self.release(slot);
    }

    /// Notes that a record is as it was loaded.
    #[inline]
    pub fn release(&mut self, slot: Slot) {
        let entry = &self.entries[slot.0 as usize];
        if entry.memory > 0 && entry.wake.is_none() && entry.stored_wake.is_none() && !entry.writing {
            self.vacate(slot);
        }
    }

    fn vacate(&mut self, slot: Slot) {
        let entry = &mut self.entries[slot.0 as usize];
        let Ok(indexed) = self.index.find_entry(spread(KeyHash::of(&entry.key)), |&(_, other)| other == slot)
        else {
            return;
        };
        indexed.remove();
        self.memory -= entry.memory;
        self.dirty_memory -= if entry.dirty { entry.memory } else { 0 };
        self.overflowed_memory -= entry.overflowed;
        *entry = Entry { listed: entry.listed, ..Entry::default() };
        self.free.push(slot);
    }

    /// Whether a timer may be due at `time`.
    pub fn is_due(&self, time: Timestamp) -> bool {
        self.next_wake().is_some_and(|wake| wake <= time)
    }

    /// No timer is due before this.
    pub fn next_wake(&self) -> Option<Timestamp> {
        let cached = self.wakes.peek().map(|first| first.0.0);
        cached.into_iter().chain(self.stored_timers.earliest()).min()
    }

    /// Takes a timer that is due at `time`. Its key must be settled before anything else is done.
    pub fn pop_due(&mut self, time: Timestamp) -> Result<Option<Slot>> {
        loop {
            while let Some(&Reverse((wake, slot))) = self.wakes.peek().filter(|first| first.0.0 <= time) {
                self.wakes.pop();
                if self.entries[slot.0 as usize].wake.take_if(|set| *set == wake).is_some() {
                    return Ok(Some(slot));
                }
            }
            if self.stored_timers.earliest().is_none_or(|wake| wake > time) {
                return Ok(None);
            }
            for key in self.stored_timers.take_due(time, &self.snapshot)? {
                let slot = self.load(KeyHash::of(&key), &key)?;
                self.release(slot);
            }
        }
    }

    /// Starts a scan of all keys, which [`Keyed::scan_next`] carries out.
    pub fn start_scan(&mut self) {
        self.scan = (!self.all_cached || !self.index.is_empty()).then_some(Scan::Cache(0));
    }

    /// Whether a scan of all keys is under way.
    pub fn is_scanning(&self) -> bool {
        self.scan.is_some()
    }

    /// Loads the next few keys of the scan. A key may come twice.
    pub fn scan_next(&mut self, keys: usize) -> Result<Vec<Slot>> {
        match self.scan.take() {
            None => Ok(Vec::new()),
            Some(Scan::Cache(from)) => {
                let end = self.entries.len().min(from + keys);
                let disk = || Scan::Disk(Address::records(self.step).then(&[self.groups.start as u8]));
                self.scan = if end < self.entries.len() {
                    Some(Scan::Cache(end))
                } else {
                    (!self.all_cached).then(disk)
                };
                Ok((from..end)
                    .filter(|&slot| self.entries[slot].wake.is_some())
                    .map(|slot| Slot(slot as u32))
                    .collect())
            }
            Some(Scan::Disk(from)) => {
                let end = Address::records(self.step).after_group(KeyGroup((self.groups.end - 1) as u8));
                let mut stored = self.snapshot.scan(from..end);
                let load = |entry: Result<(Address, fjall::Slice)>| {
                    let key: Key = decode(&entry?.1)?;
                    self.load(KeyHash::of(&key), &key)
                };
                let slots = stored.by_ref().take(keys).map(load).collect();
                self.scan = stored.next().transpose()?.map(|(next, _)| Scan::Disk(next));
                slots
            }
        }
    }

    /// Adds what changed to a checkpoint. [`Keyed::install`] must come before the next call.
    pub fn freeze(&mut self, changes: &mut Changes) -> Result<()> {
        for slot in self.dirty.drain(..) {
            let entry = &mut self.entries[slot.0 as usize];
            entry.listed = false;
            if !std::mem::take(&mut entry.dirty) {
                continue;
            }
            let (step, group, key) = (self.step, KeyHash::of(&entry.key).group(), &entry.key);
            entry.record.write_overflow(Overflow { step, key }, changes)?;
            entry.overflowed = 0;
            match entry.wake {
                Some(wake) => changes.put(Address::record(step, group, key), &(key, wake, &entry.record))?,
                None => changes.remove(Address::record(step, group, key)),
            }
            if entry.stored_wake != entry.wake {
                entry
                    .stored_wake
                    .into_iter()
                    .for_each(|old| changes.remove(Address::timer(step, group, old, key)));
                entry
                    .wake
                    .into_iter()
                    .try_for_each(|new| changes.put(Address::timer(step, group, new, key), &(new, key)))?;
            }
            (entry.stored_wake, entry.writing) = (entry.wake, true);
            self.writing.push(slot);
        }
        (self.dirty_memory, self.overflowed_memory) = (0, 0);
        Ok(())
    }

    /// Reads from the new checkpoint from now on.
    pub fn install(&mut self, snapshot: Snapshot) {
        self.snapshot = snapshot;
        for slot in std::mem::take(&mut self.writing) {
            self.entries[slot.0 as usize].writing = false;
            self.release(slot);
        }
    }

    /// Lets keys go that the snapshot holds too, until the cache fits `budget` or none is left.
    pub fn shrink_to(&mut self, budget: usize) {
        if self.memory <= budget || self.memory - self.dirty_memory < budget / 4 {
            return;
        }
        for _ in 0..self.entries.len() {
            if self.memory <= budget - budget / 8 {
                break;
            }
            self.eviction_hand = (self.eviction_hand + 1) % self.entries.len();
            let entry = &self.entries[self.eviction_hand];
            if let Some(wake) = entry.stored_wake.filter(|_| !entry.dirty && !entry.writing) {
                self.stored_timers.note(KeyHash::of(&entry.key).group(), wake);
                self.all_cached = false;
                self.vacate(Slot(self.eviction_hand as u32));
            }
        }
        self.wakes.retain(|&Reverse((wake, slot))| self.entries[slot.0 as usize].wake == Some(wake));
    }

    /// The keys in the cache.
    pub fn cached(&self) -> usize {
        self.index.len()
    }

    /// The memory of the records that the next checkpoint will take.
    pub fn unwritten_bytes(&self) -> usize {
        self.dirty_memory - self.overflowed_memory
    }
}

impl<R: Record> Entry<R> {
    #[inline]
    fn measure(&self) -> usize {
        // Beside the entry: its places in the index and among the timers, both with room to grow.
        size_of::<Self>() + 64 + if self.key.spilled() { self.key.len() } else { 0 } + self.record.memory()
    }
}

/// Up to `limit` of a step's records, to try a migration on.
pub fn sample_records<R: Record>(snapshot: &Snapshot, step: StepId, limit: usize) -> Result<Vec<R>> {
    let whole = |stored: Result<Stored<R>>| {
        let (key, _, mut record) = stored?;
        record.read_overflow(Overflow { step, key: &key }, snapshot).map(|()| record)
    };
    snapshot.values(Address::records(step)).take(limit).map(whole).collect()
}
