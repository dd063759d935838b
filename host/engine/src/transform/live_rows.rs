//! Which of a transform's replaceable rows are live downstream, so that it does not withdraw one that it never gave.
//!
//! It remembers the latest few, and nothing across a restart. In doubt a withdrawal goes out: one too many is harmless.

use anyhow::Result;
use mullion_model::Change;
use mullion_model::key::KeyHash;
use mullion_state::KeySet;

use crate::batch::Batch;

/// It remembers between one and two times this many rows.
const GENERATION: usize = 128 << 10;

#[derive(Default)]
struct Generation {
    rows: KeySet,
    is_live: Vec<bool>,
}

pub(super) struct LiveRows {
    /// The key columns, which with the bounds identify a row.
    pub(super) window_key: Vec<String>,
    /// Newest first.
    generations: [Generation; 2],
    /// It knows every row that is live.
    knows_all: bool,
}

impl LiveRows {
    pub(super) fn new(window_key: Vec<String>, is_first_run: bool) -> Self {
        Self { window_key, generations: Default::default(), knows_all: is_first_run }
    }

    /// Takes note of a batch, and returns it without the withdrawals of rows that are not live.
    pub(super) fn sift(&mut self, batch: Batch) -> Result<Batch> {
        let identities = batch.window_identities(&self.window_key);
        let mut kept = Vec::with_capacity(batch.rows.len);
        for (row, (&hash, identity)) in identities.hashes.iter().zip(identities.bytes.iter()).enumerate() {
            let is_live = batch.rows.mark(row).change != Change::Withdraw;
            if is_live || self.may_be_live(hash, identity) {
                self.note(hash, identity, is_live);
                kept.push(row as u32);
            }
        }
        if kept.len() == batch.rows.len {
            return Ok(batch);
        }
        Ok(batch.descend(batch.rows.take(&kept)?, &kept))
    }

    fn may_be_live(&self, hash: KeyHash, identity: &[u8]) -> bool {
        let known = |generation: &Generation| {
            Some(generation.is_live[generation.rows.find(hash, identity)? as usize])
        };
        self.generations.iter().find_map(known).unwrap_or(!self.knows_all)
    }

    fn note(&mut self, hash: KeyHash, identity: &[u8], is_live: bool) {
        let [newest, older] = &mut self.generations;
        if newest.rows.len() == GENERATION {
            let forgotten = std::mem::replace(older, std::mem::take(newest));
            self.knows_all &= !forgotten.is_live.contains(&true);
        }
        let number = newest.rows.insert(hash, identity) as usize;
        newest.is_live.resize(newest.rows.len(), is_live);
        newest.is_live[number] = is_live;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_live_row_is_never_taken_for_one_that_is_not() {
        let mut live = LiveRows::new(Vec::new(), true);
        let may_be_live = |live: &LiveRows, row: usize| {
            live.may_be_live(KeyHash::of(&row.to_le_bytes()), &row.to_le_bytes())
        };
        for row in 0..3 * GENERATION {
            assert_eq!(may_be_live(&live, row), row > 2 * GENERATION);
            live.note(KeyHash::of(&row.to_le_bytes()), &row.to_le_bytes(), true);
        }
        assert!((0..3 * GENERATION).all(|row| may_be_live(&live, row)));
    }
}
