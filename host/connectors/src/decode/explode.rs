//! A record that becomes one row for each element of a list.
//!
//! The elements' values are appended as they are found. The fields outside the list have one value, which is
//! repeated when the record ends. A bad element costs only its own row.

use mullion_model::dead_letter::Location;

use super::Batch;

const MAX_ELEMENTS: usize = 1_000_000;
/// How many times its own size the values that a record repeats may take.
const MAX_GROWTH: usize = 128;
/// Each dead letter holds the whole record, so past this many bytes the bad elements share one.
const MAX_COPIED_BYTES: usize = 1 << 20;
const MAX_LETTERS: usize = 100;

/// The elements of the record at hand.
#[derive(Default)]
pub struct Elements {
    good: usize,
    seen: usize,
    /// The first bad ones, by their number from 1.
    bad: Vec<(usize, String)>,
}

impl Batch<'_> {
    /// Keeps the values appended since the last element, if they were read and make one.
    #[inline]
    pub(super) fn end_element(&mut self, elements: &mut Elements, outcome: Result<(), String>) {
        let (row, fields) = (self.rows() + elements.good, self.fields);
        elements.seen += 1;
        match outcome.and_then(|()| fields.inner.iter().try_for_each(|(field, _)| self.settle(*field, row))) {
            Ok(()) if elements.seen <= MAX_ELEMENTS => elements.good += 1,
            outcome => {
                self.roll_back_element(elements);
                let reason = outcome.err().filter(|_| elements.bad.len() < MAX_LETTERS);
                elements.bad.extend(reason.map(|reason| (elements.seen, reason)));
            }
        }
    }

    /// Drops the values appended since the last element.
    pub(super) fn roll_back_element(&mut self, elements: &Elements) {
        let rows = self.rows() + elements.good;
        self.fields.inner.iter().for_each(|(field, _)| self.columns[*field].truncate(rows));
    }

    /// Keeps a row for each good element, and a dead letter for each bad one. `None` is a record with no list.
    pub(super) fn end_exploded(
        &mut self,
        elements: Option<Elements>,
        location: Location,
        record: &[u8],
    ) -> Result<(), String> {
        let (row, fields) = (self.rows(), self.fields);
        let list = fields.list.as_deref().unwrap_or_default();
        let Elements { good, seen, mut bad } = elements
            .ok_or_else(|| format!("`{list}`, which `explode` names, is absent, null or not a list"))?;
        if seen > MAX_ELEMENTS {
            return Err(format!("`{list}` has more than the limit of {MAX_ELEMENTS} elements"));
        }
        for &field in &fields.outer {
            self.settle(field, row)?;
            let (column, reader) = (&mut self.columns[field], &fields.readers[field]);
            let repeated = column.last_bytes().len() * good;
            if repeated > MAX_GROWTH * record.len() {
                return Err(format!("{reader} is too long to repeat for {good} elements"));
            }
            column.check_room(repeated).map_err(|why| format!("{reader}: {why}"))?;
            column.repeat_last(good, reader.data_type);
        }
        self.add_rows(location, good);

        bad.truncate((MAX_COPIED_BYTES / record.len().max(1)).max(1));
        let unnamed = seen - good - bad.len();
        if let Some((_, reason)) = bad.last_mut().filter(|_| unnamed > 0) {
            reason.push_str(&format!("; {unnamed} later elements are bad too"));
        }
        for (number, reason) in bad {
            self.reject(location, record, format!("element {number} of `{list}`: {reason}"));
        }
        Ok(())
    }
}
