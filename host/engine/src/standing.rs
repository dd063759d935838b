//! Which of a transform's replaceable rows stand downstream, so that one which never came is not withdrawn.
//!
//! It remembers the latest few, and nothing across a restart. In doubt a withdrawal goes out: one too many is harmless.

use std::sync::Arc;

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
    stands: Vec<bool>,
}

pub(crate) struct Standing {
    /// The key columns, which with the bounds identify a row.
    window_key: Vec<String>,
    /// Newest first.
    generations: [Generation; 2],
    /// No row stands that it does not know.
    knows_all: bool,
}

impl Standing {
    pub(crate) fn new(window_key: Vec<String>, is_first_run: bool) -> Self {
        Self { window_key, generations: Default::default(), knows_all: is_first_run }
    }

    /// Takes note of a batch, and returns it without the withdrawals of rows that do not stand.
    pub(crate) fn sift(&mut self, batch: Arc<Batch>) -> Result<Arc<Batch>> {
        let identities = batch.window_identities(&self.window_key);
        let mut kept = Vec::with_capacity(batch.rows.len);
        for (row, (&hash, identity)) in identities.hashes.iter().zip(identities.bytes.iter()).enumerate() {
            let stands = batch.rows.mark(row).change != Change::Withdraw;
            if stands || self.may_stand(hash, identity) {
                self.note(hash, identity, stands);
                kept.push(row as u32);
            }
        }
        if kept.len() == batch.rows.len {
            return Ok(batch);
        }
        Ok(Arc::new(batch.descend(batch.rows.take(&kept)?, &kept)))
    }

    fn may_stand(&self, hash: KeyHash, identity: &[u8]) -> bool {
        let known =
            |generation: &Generation| Some(generation.stands[generation.rows.find(hash, identity)? as usize]);
        self.generations.iter().find_map(known).unwrap_or(!self.knows_all)
    }

    fn note(&mut self, hash: KeyHash, identity: &[u8], stands: bool) {
        let [newest, older] = &mut self.generations;
        if newest.rows.len() == GENERATION {
            let forgotten = std::mem::replace(older, std::mem::take(newest));
            self.knows_all &= !forgotten.stands.contains(&true);
        }
        let number = newest.rows.insert(hash, identity) as usize;
        newest.stands.resize(newest.rows.len(), stands);
        newest.stands[number] = stands;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_that_stood_is_never_taken_for_one_that_did_not() {
        let mut standing = Standing::new(Vec::new(), true);
        let may_stand = |standing: &Standing, row: usize| {
            standing.may_stand(KeyHash::of(&row.to_le_bytes()), &row.to_le_bytes())
        };
        for row in 0..3 * GENERATION {
            assert_eq!(may_stand(&standing, row), row > 2 * GENERATION);
            standing.note(KeyHash::of(&row.to_le_bytes()), &row.to_le_bytes(), true);
        }
        assert!((0..3 * GENERATION).all(|row| may_stand(&standing, row)));
    }
}
