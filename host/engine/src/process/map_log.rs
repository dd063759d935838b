//! Stores a large map apart from its record, as a log of changes, so that a checkpoint pays only for those.
//!
//! The log is written afresh once it is twice as long as the map, which keeps the cost linear.

use anyhow::Result;
use mullion_model::process::StateMap;
use mullion_state::{Changes, Overflow, Snapshot};
use serde::{Deserialize, Serialize};

/// A map of up to this size stays in its record.
const INLINE_BYTES: usize = 16 << 10;
/// A segment ends once it has this many bytes of names and values.
const SEGMENT_BYTES: usize = 256 << 10;
/// What a segment counts for in the log's length besides its changes, so that small ones do not pile up.
const SEGMENT_OVERHEAD: usize = 1 << 10;

/// The extent of one key's log.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct MapLog {
    segments: u32,
    bytes: usize,
}

impl MapLog {
    /// Adds the map's changes to a checkpoint, unless it is small enough to go with its record.
    pub(super) fn write(
        &mut self,
        map: &mut StateMap,
        overflow: Overflow<'_>,
        changes: &mut Changes,
    ) -> Result<()> {
        let (stored, is_large) = (self.segments, map.size() > INLINE_BYTES);
        match map.changes().filter(|_| is_large && self.bytes <= 2 * map.size()) {
            Some(changed) => self.append(changed, overflow, changes)?,
            None => {
                *self = Self::default();
                if is_large {
                    self.append(
                        map.range(&[], None).map(|(name, value)| (name, Some(value))),
                        overflow,
                        changes,
                    )?;
                }
            }
        }
        (self.segments..stored).for_each(|segment| overflow.remove(segment, changes));
        map.set_stored_apart(is_large);
        Ok(())
    }

    /// A change with no value is a removal.
    fn append<'a>(
        &mut self,
        changed: impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)>,
        overflow: Overflow<'_>,
        changes: &mut Changes,
    ) -> Result<()> {
        let mut changed = changed.peekable();
        while changed.peek().is_some() {
            let (mut segment, mut bytes) = (Vec::new(), SEGMENT_OVERHEAD);
            while let Some((name, value)) = changed.next_if(|_| bytes < SEGMENT_BYTES) {
                bytes += 2 + name.len() + value.map_or(0, <[u8]>::len);
                segment.push((name, value));
            }
            overflow.put(self.segments, &segment, changes)?;
            (self.segments, self.bytes) = (self.segments + 1, self.bytes + bytes);
        }
        Ok(())
    }

    /// Fills the map of a record that has just been read.
    pub(super) fn read(self, map: &mut StateMap, overflow: Overflow<'_>, snapshot: &Snapshot) -> Result<()> {
        for segment in 0..self.segments {
            for (name, value) in overflow.get::<Vec<(Vec<u8>, Option<Vec<u8>>)>>(segment, snapshot)? {
                match value {
                    Some(value) => map.put(name, value),
                    None => map.remove(&name),
                };
            }
        }
        map.set_stored_apart(self.segments > 0);
        Ok(())
    }
}
