//! A record that becomes one row for each element of a list.
//!
//! The elements' values are appended as they are found. The fields outside the list have one value, which is
//! repeated when the record ends. A bad element costs only its own row.
//!
//! The path to the list may lead through outer lists. Each element of those is a *group*, which ends as a record
//! does. A list's *reach* is the length of its path, and a field's is that of the last list that it may lie in.

use mullion_model::dead_letter::Location;

use super::Batch;

pub const TWO_LISTS: &str = "the list to explode appears more than once in the record";

const MAX_ELEMENTS: usize = 1_000_000;
/// How many times its own size the values that a record or a group repeats may take.
const MAX_GROWTH: usize = 128;
/// Each dead letter holds the whole record, so past this many bytes the bad elements share one.
const MAX_COPIED_BYTES: usize = 1 << 20;
const MAX_LETTERS: usize = 100;

/// The elements of the list at hand.
#[derive(Default)]
pub struct Elements {
    reach: usize,
    first_row: usize,
    rows: usize,
    seen: usize,
    /// Those of the lists in its groups.
    nested: usize,
    /// What is wrong with the first bad ones.
    bad: Vec<String>,
    /// How many more are bad.
    unnamed: usize,
}

impl Elements {
    pub fn new(reach: usize, first_row: usize) -> Self {
        Self { reach, first_row, ..Self::default() }
    }

    /// The row that the next element starts at.
    #[inline]
    pub fn next_row(&self) -> usize {
        self.first_row + self.rows
    }

    fn blame_last(&mut self, list: &str, reason: &str) {
        if self.bad.len() < MAX_LETTERS {
            self.bad.push(format!("element {} of `{}`: {reason}", self.seen, &list[..self.reach]));
        } else {
            self.unnamed += 1;
        }
    }
}

impl Batch<'_> {
    /// Keeps the values appended since the last element, if they were read and make one.
    #[inline]
    pub(super) fn end_element(&mut self, elements: &mut Elements, outcome: Result<(), String>) {
        let (row, fields) = (elements.next_row(), self.fields);
        elements.seen += 1;
        match outcome.and_then(|()| fields.inner.iter().try_for_each(|(field, _)| self.settle(*field, row))) {
            Ok(()) if elements.seen <= MAX_ELEMENTS => elements.rows += 1,
            Ok(()) => self.roll_back_element(elements),
            Err(reason) => {
                self.roll_back_element(elements);
                elements.blame_last(fields.list_path(), &reason);
            }
        }
    }

    /// Keeps the rows of a group that took so many bytes. `Ok(None)` is one with no list.
    pub(super) fn end_group(
        &mut self,
        groups: &mut Elements,
        outcome: Result<Option<Elements>, String>,
        bytes: usize,
    ) {
        let list = self.fields.list_path();
        groups.seen += 1;
        match outcome.and_then(|inner| self.repeat_for(inner, groups.reach, bytes)) {
            Ok(inner) => {
                groups.rows += inner.rows;
                groups.nested += inner.seen + inner.nested;
                groups.unnamed += inner.unnamed;
                inner.bad.iter().for_each(|reason| groups.blame_last(list, reason));
            }
            Err(reason) => {
                self.roll_back_element(groups);
                groups.blame_last(list, &reason);
            }
        }
    }

    /// Drops the values appended since the last element or group.
    pub(super) fn roll_back_element(&mut self, elements: &Elements) {
        for (column, &reach) in self.columns.iter_mut().zip(&self.fields.reaches) {
            if reach >= elements.reach {
                column.truncate(elements.next_row());
            }
        }
    }

    /// Keeps a row for each good element, and a dead letter for each bad one. `None` is a record with no list.
    pub(super) fn end_exploded(
        &mut self,
        elements: Option<Elements>,
        location: Location,
        record: &[u8],
    ) -> Result<(), String> {
        let Elements { rows, mut bad, unnamed, .. } = self.repeat_for(elements, 0, record.len())?;
        self.add_rows(location, rows);

        let all_bad = bad.len() + unnamed;
        bad.truncate((MAX_COPIED_BYTES / record.len().max(1)).max(1));
        let unnamed = all_bad - bad.len();
        if let Some(reason) = bad.last_mut().filter(|_| unnamed > 0) {
            reason.push_str(&format!("; {unnamed} later elements are bad too"));
        }
        bad.into_iter().for_each(|reason| self.reject(location, record, reason));
        Ok(())
    }

    /// Gives each of the elements' rows the values of the record, or of the group with this reach, that holds them.
    fn repeat_for(
        &mut self,
        elements: Option<Elements>,
        reach: usize,
        bytes: usize,
    ) -> Result<Elements, String> {
        let (fields, list) = (self.fields, self.fields.list_path());
        let elements = elements
            .ok_or_else(|| format!("`{list}`, which `explode` names, is absent, null or not a list"))?;
        if elements.seen + elements.nested > MAX_ELEMENTS {
            return Err(format!("`{list}` has more than the limit of {MAX_ELEMENTS} elements"));
        }
        let rows = elements.rows;
        for &field in fields.outer.iter().filter(|&&field| fields.reaches[field] >= reach) {
            let reader = &fields.readers[field];
            if fields.reaches[field] >= elements.reach {
                // The groups gave it its values, but a flattened key beside their list may have added one.
                if self.columns[field].len() != elements.next_row() {
                    return Err(format!("{reader} appears more than once in the record"));
                }
                continue;
            }
            self.settle(field, elements.first_row)?;
            let column = &mut self.columns[field];
            let repeated = column.last_bytes().len() * rows;
            if repeated > MAX_GROWTH * bytes {
                return Err(format!("{reader} is too long to repeat for {rows} elements"));
            }
            column.check_room(repeated).map_err(|why| format!("{reader}: {why}"))?;
            column.repeat_last(rows, reader.data_type);
        }
        Ok(elements)
    }
}
