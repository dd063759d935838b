//! Partial accumulators on their way to a guest, each with the version of the state that it is in.

use mullion_model::Blobs;
use mullion_model::operator::Partials;
use serde::{Deserialize, Serialize};

/// Names one aggregate's state within a step. A reset gives the aggregate a new one, which orphans the old bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotId(pub u32);

/// Whose bytes an accumulator is, and in which version. Every stored accumulator has one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateTag {
    /// The aggregate.
    pub slot: SlotId,
    /// Its state's version.
    pub version: u32,
}

/// An accumulator on its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cell {
    /// What the bytes mean.
    pub tag: StateTag,
    /// The accumulator.
    pub bytes: Vec<u8>,
}

/// One aggregate's partial accumulators for a list of rows, oldest first within each row.
#[derive(Clone, Debug)]
pub struct PartsColumn {
    /// The aggregate, and the version that it runs.
    pub tag: StateTag,
    /// One run for each row.
    pub partials: Partials,
    /// The accumulators that are in another version, as their index and that version, by index.
    pub stale: Vec<(u32, u32)>,
}

impl PartsColumn {
    pub(crate) fn new(tag: StateTag, rows: usize, parts: usize, bytes: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        Self {
            tag,
            partials: Partials { accumulators: Blobs::with_capacity(parts, bytes), offsets },
            stale: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, version: u32, accumulator: &[u8]) {
        // The empty accumulator is the same in every version.
        if version != self.tag.version && !accumulator.is_empty() {
            self.stale.push((self.partials.accumulators.len() as u32, version));
        }
        self.partials.accumulators.push(accumulator);
    }

    /// A row that this aggregate has nothing for gets the empty accumulator.
    #[inline]
    pub(crate) fn end_row(&mut self) {
        let Partials { accumulators, offsets } = &mut self.partials;
        if offsets.last() == Some(&(accumulators.len() as u32)) {
            accumulators.push(&[]);
        }
        offsets.push(accumulators.len() as u32);
    }

    fn row(&self, row: usize) -> impl Iterator<Item = (u32, &[u8])> {
        (self.partials.offsets[row]..self.partials.offsets[row + 1]).map(|index| {
            let stale = self.stale.binary_search_by_key(&index, |&(index, _)| index);
            (
                stale.map_or(self.tag.version, |at| self.stale[at].1),
                self.partials.accumulators.get(index as usize),
            )
        })
    }

    /// The same for some of the rows.
    pub fn select(&self, rows: &[u32]) -> Self {
        let mut selected = Self::new(self.tag, rows.len(), rows.len(), 0);
        for &row in rows {
            self.row(row as usize).for_each(|(version, accumulator)| selected.push(version, accumulator));
            selected.end_row();
        }
        selected
    }
}

/// The partial accumulators of all of a step's aggregates, for a list of rows.
#[derive(Clone, Debug)]
pub struct Parts {
    /// One for each aggregate.
    pub columns: Vec<PartsColumn>,
}

impl Parts {
    /// No rows yet, for aggregates that run these versions.
    pub fn new(tags: &[StateTag]) -> Self {
        Self { columns: tags.iter().map(|&tag| PartsColumn::new(tag, 0, 0, 0)).collect() }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.columns.first().map_or(0, |column| column.partials.offsets.len() - 1)
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes of all accumulators.
    pub fn bytes(&self) -> usize {
        self.columns.iter().map(|column| column.partials.accumulators.bytes().len()).sum()
    }

    /// Appends a row, unless all its cells are orphans. Returns whether it did.
    pub fn push_row(&mut self, cells: &[Cell]) -> bool {
        if !cells.iter().any(|cell| self.columns.iter().any(|column| column.tag.slot == cell.tag.slot)) {
            return false;
        }
        for column in &mut self.columns {
            let slot = column.tag.slot;
            cells
                .iter()
                .filter(|cell| cell.tag.slot == slot)
                .for_each(|cell| column.push(cell.tag.version, &cell.bytes));
            column.end_row();
        }
        true
    }

    /// One row, as [`Parts::push_row`] takes it.
    pub fn cells(&self, row: usize) -> Vec<Cell> {
        let cells = self.columns.iter().flat_map(|column| {
            let slot = column.tag.slot;
            column
                .row(row)
                .map(move |(version, bytes)| Cell { tag: StateTag { slot, version }, bytes: bytes.to_vec() })
        });
        cells.collect()
    }
}
