//! Compares the rows that a step and its shadow gave for the same input.

use std::collections::BTreeMap;

use mullion_model::{Change, Rows, json};
use serde_json::Value;

use crate::batch::Batch;
use crate::status::{Difference, ShadowStatus};

const SAMPLES: usize = 10;
/// Floats count as equal within this share of their size, since sums depend on where batches are cut.
const TOLERANCE: f64 = 1e-9;

/// The rows of one side, by identity, as a batch and a row in it.
#[derive(Default)]
struct Side {
    batches: Vec<Rows>,
    rows: BTreeMap<Vec<u8>, Vec<(usize, usize)>>,
    bytes: usize,
}

pub(super) struct Comparison {
    /// Present where rows are windows' results: then these columns and the bounds identify them.
    window_key: Option<Vec<String>>,
    live: Side,
    shadow: Side,
}

impl Comparison {
    pub(super) fn new(window_key: Option<Vec<String>>) -> Self {
        Self { window_key, live: Side::default(), shadow: Side::default() }
    }

    pub(super) fn add_live(&mut self, batch: &Batch) {
        self.live.add(batch, self.window_key.as_deref());
    }

    pub(super) fn add_shadow(&mut self, batch: &Batch) {
        self.shadow.add(batch, self.window_key.as_deref());
    }

    pub(super) fn bytes(&self) -> usize {
        self.shadow.bytes
    }

    /// Counts the rows so far, and forgets them.
    pub(super) fn tally(&mut self, status: &mut ShadowStatus) {
        let (live, shadow) = (std::mem::take(&mut self.live), std::mem::take(&mut self.shadow));
        for identity in
            live.rows.keys().chain(shadow.rows.keys().filter(|identity| !live.rows.contains_key(*identity)))
        {
            let (mut live, mut shadow) = (live.values(identity), shadow.values(identity));
            loop {
                let pair = Difference { live: live.next(), shadow: shadow.next() };
                *match (&pair.live, &pair.shadow) {
                    (None, None) => break,
                    (Some(live), Some(shadow)) if agree(live, shadow) => {
                        status.equal += 1;
                        continue;
                    }
                    (Some(_), Some(_)) => &mut status.different,
                    (Some(_), None) => &mut status.only_live,
                    (None, Some(_)) => &mut status.only_shadow,
                } += 1;
                if status.samples.len() < SAMPLES {
                    status.samples.push(pair);
                }
            }
        }
    }
}

impl Side {
    fn add(&mut self, batch: &Batch, window_key: Option<&[String]>) {
        let rows = &batch.rows;
        let windows = window_key.map(|key| batch.window_identities(key));
        for row in 0..rows.len {
            let place = (self.batches.len(), row);
            match (&windows, &batch.origins) {
                // How often a window is updated on the way is not promised, so only its last row counts.
                (Some(windows), _) if rows.mark(row).change == Change::Withdraw => {
                    drop(self.rows.remove(windows.bytes.get(row)))
                }
                (Some(windows), _) => drop(self.rows.insert(windows.bytes.get(row).to_vec(), vec![place])),
                (None, Some(origins)) => {
                    let origin =
                        [origins.partition.as_bytes(), &origins.locations[row].to_be_bytes()].concat();
                    self.rows.entry(origin).or_default().push(place);
                }
                (None, None) => {
                    self.rows.entry(batch.times[row].to_be_bytes().to_vec()).or_default().push(place)
                }
            }
        }
        self.bytes += batch.bytes();
        self.batches.push(rows.clone());
    }

    fn values(&self, identity: &[u8]) -> impl Iterator<Item = Value> {
        self.rows
            .get(identity)
            .into_iter()
            .flatten()
            .map(|&(batch, row)| json::to_value(&self.batches[batch], row))
    }
}

/// Whether two rows are the same in the columns that both have.
fn agree(live: &Value, shadow: &Value) -> bool {
    let mut shared =
        live.as_object().into_iter().flatten().filter_map(|(name, live)| Some((live, shadow.get(name)?)));
    shared.all(|(live, shadow)| match (live.as_f64(), shadow.as_f64()) {
        (Some(one), Some(other)) if live.is_f64() || shadow.is_f64() => {
            (one - other).abs() <= TOLERANCE * one.abs().max(other.abs())
        }
        _ => live == shadow,
    })
}
