//! What a run of rows and withdrawals comes to.

use anyhow::Result;
use arrow_array::RecordBatch;
use hashbrown::HashMap;

use crate::keys::{self, KeyHash};
use crate::layout::Keys;

/// The net effect of some rows on a table: first the table loses the rows that `replaced` and `withdrawn` find,
/// and then it gains those of `written`. Each lists rows of `batch`.
pub(crate) struct Changes {
    pub(crate) batch: RecordBatch,
    pub(crate) written: Vec<u32>,
    pub(crate) replaced: Search,
    pub(crate) withdrawn: Search,
}

/// Rows whose values in some columns are to be found in the table.
#[derive(Default)]
pub(crate) struct Search {
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<u32>,
    /// For each row of the batch.
    pub(crate) hashes: Vec<KeyHash>,
}

impl Changes {
    pub(crate) fn new(batch: RecordBatch, withdraws: &[bool], keys: &Keys) -> Result<Self> {
        let len = u32::try_from(batch.num_rows())?;
        let (withdrawals, rows): (Vec<u32>, Vec<u32>) = (0..len).partition(|&row| withdraws[row as usize]);
        let search = |columns: &[String], rows: Vec<u32>| -> Result<Search> {
            if columns.is_empty() || rows.is_empty() {
                return Ok(Search::default());
            }
            let hashes = keys::hashes(&keys::columns(&batch, columns)?, batch.num_rows())?;
            Ok(Search { columns: columns.to_vec(), rows, hashes })
        };
        if keys.primary.is_empty() {
            return Ok(Self {
                batch,
                written: rows,
                replaced: Search::default(),
                withdrawn: Search::default(),
            });
        }
        let (mut replaced, withdrawn) = (search(&keys.primary, rows)?, search(&keys.identity, withdrawals)?);

        // From the end, where the first row met is the one that stays.
        let mut is_replaced = HashMap::with_capacity(replaced.rows.len());
        replaced.rows.reverse();
        replaced.rows.retain(|&row| is_replaced.insert(replaced.hashes[row as usize], ()).is_none());
        replaced.rows.reverse();

        let last_withdrawal: HashMap<KeyHash, u32> =
            withdrawn.rows.iter().map(|&row| (withdrawn.hashes[row as usize], row)).collect();
        let stays = |row: &u32| {
            let withdrawal = withdrawn.hashes.get(*row as usize).and_then(|hash| last_withdrawal.get(hash));
            withdrawal.is_none_or(|withdrawal| withdrawal < row)
        };
        let written = replaced.rows.iter().copied().filter(stays).collect();
        Ok(Self { batch, written, replaced, withdrawn })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{ArrayRef, Int64Array};

    use super::*;

    /// The rows that stay, of some that each have a user, a window and whether they withdraw.
    fn written(rows: &[(i64, i64, bool)]) -> Vec<u32> {
        let column = |value: fn(&(i64, i64, bool)) -> i64| -> ArrayRef {
            Arc::new(Int64Array::from_iter_values(rows.iter().map(value)))
        };
        let batch =
            RecordBatch::try_from_iter([("user", column(|row| row.0)), ("window", column(|row| row.1))]);
        let keys = Keys { primary: vec!["user".into()], identity: vec!["user".into(), "window".into()] };
        let withdraws: Vec<bool> = rows.iter().map(|row| row.2).collect();
        Changes::new(batch.unwrap(), &withdraws, &keys).unwrap().written
    }

    #[test]
    fn the_last_row_of_a_key_stays() {
        assert_eq!(written(&[(1, 10, false), (2, 10, false), (1, 20, false)]), [1, 2]);
    }

    #[test]
    fn a_withdrawal_takes_only_an_earlier_row_of_its_own_window() {
        assert_eq!(written(&[(1, 10, false), (1, 10, true)]), [0; 0]);
        assert_eq!(written(&[(1, 10, true), (1, 10, false)]), [1]);
        assert_eq!(written(&[(1, 10, false), (1, 20, false), (1, 10, true)]), [1]);
        assert_eq!(written(&[(1, 10, false), (1, 20, false), (1, 20, true)]), [0; 0]);
    }
}
