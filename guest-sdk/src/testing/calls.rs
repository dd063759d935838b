//! The calls of each kind of operator, as a test makes them.

use super::{Harness, Rejection, Rows, StateId};
use crate::bindings::aggregate_calls::Partials;
use crate::bindings::types::{self, Blobs};
use crate::bindings::window_calls;
use crate::runner::{AggregateRunner, Operator, TransformRunner, WindowRunner};
use crate::{AggregateOperator, Result, Timestamp, TransformOperator, Window, WindowOperator};

/// What a transform made of a batch.
#[derive(Debug)]
#[non_exhaustive]
pub struct Transformed {
    /// For each output row, the index of the input row that it came from.
    pub parents: Vec<u32>,
    /// The written columns.
    pub written: Rows,
    /// The rows that it would not take.
    pub rejections: Vec<Rejection>,
}

impl<O: Operator<Runner = TransformRunner<T>>, T: TransformOperator> Harness<O> {
    /// Transforms a batch.
    ///
    /// # Panics
    /// If a row becomes several, and the operator has not declared that.
    pub fn apply(&mut self, rows: &Rows) -> Transformed {
        let reply = self.runner.apply(&rows.select(&self.description.reads), &rows.times);
        assert!(
            self.capability("one-to-many").is_some() || reply.parents.is_sorted_by(|a, b| a < b),
            "a row became several, but `one_to_many` is false"
        );
        let written = Rows::written(&self.description.writes, reply.written);
        Transformed { parents: reply.parents, written, rejections: reply.rejections }
    }
}

/// The windows, or slices, of a batch's rows.
#[derive(Debug)]
pub struct Assignment(window_calls::Assignment);

impl Assignment {
    /// The windows of one row.
    pub fn of(&self, row: usize) -> Vec<Window<'_>> {
        let window_calls::Assignment { picks, offsets, .. } = &self.0;
        let range =
            if offsets.is_empty() { row..row + 1 } else { offsets[row] as usize..offsets[row + 1] as usize };
        let listed = self.listed();
        picks[range].iter().map(|&pick| listed[pick as usize]).collect()
    }

    /// The start and end of each window of one row, in milliseconds.
    pub fn bounds(&self, row: usize) -> Vec<(i64, i64)> {
        self.of(row).iter().map(|window| (window.start.0, window.end.0)).collect()
    }

    /// The windows of all rows, as they are listed for the host.
    pub fn listed(&self) -> Vec<Window<'_>> {
        self.0.windows.iter().collect()
    }
}

impl<O: Operator<Runner = WindowRunner<W>>, W: WindowOperator> Harness<O> {
    /// Finds the windows, or the slice, of each row.
    pub fn assign(&mut self, rows: &Rows) -> Result<Assignment, Vec<Rejection>> {
        self.runner.assign(&rows.select(&self.description.reads), &rows.times).map(Assignment)
    }

    /// The bounds of the windows that hold the slice with these bounds.
    pub fn windows_of_slice(&self, (start, end): (i64, i64)) -> Vec<(i64, i64)> {
        let windows = self.runner.windows_of_slice(start, end);
        windows.starts.into_iter().zip(windows.ends).collect()
    }

    /// The operator's columns, with one row for each window.
    pub fn columns(&mut self, windows: &[Window<'_>]) -> Result<Rows> {
        let written = self.runner.columns(&list(windows))?;
        Ok(Rows::written(&self.description.writes, written))
    }
}

/// Accumulators are bytes here, as they are to the host. No bytes are the empty one.
impl<O: Operator<Runner = AggregateRunner<A>>, A: AggregateOperator> Harness<O> {
    /// Adds rows to one accumulator.
    pub fn add(&mut self, accumulator: &[u8], rows: &Rows) -> Result<Vec<u8>, Vec<Rejection>> {
        self.add_to_each(&[accumulator], &vec![0; rows.times.len()], rows).map(|all| all.concat())
    }

    /// Adds row `i` to the accumulator `targets[i]`, and returns all the accumulators.
    pub fn add_to_each(
        &mut self,
        accumulators: &[&[u8]],
        targets: &[u32],
        rows: &Rows,
    ) -> Result<Vec<Vec<u8>>, Vec<Rejection>> {
        let batch = rows.select(&self.description.reads);
        self.runner.add(&batch, &rows.times, targets, &blobs(accumulators)).map(split)
    }

    /// Merges one or more parts of a window, oldest first.
    pub fn merge(&self, parts: &[&[u8]]) -> Result<Vec<u8>> {
        Ok(self.runner.merge(&one_run(parts))?.bytes)
    }

    /// Merges one or more parts into a row, for a step with no key and a window that covers all time.
    pub fn finish(&self, parts: &[&[u8]]) -> Result<Rows> {
        self.finish_in(parts, &Rows::at([0]), Window::new(Timestamp::MIN, Timestamp::MAX))
    }

    /// Merges one or more parts into a row, for this window and the key that the first row of `key` holds.
    pub fn finish_in(&self, parts: &[&[u8]], key: &Rows, window: Window<'_>) -> Result<Rows> {
        let written = self.runner.finish(&one_run(parts), &key.select(&self.key), &list(&[window]))?;
        Ok(Rows::written(&self.description.writes, written))
    }

    /// The identity of the operator's state.
    pub fn state(&self) -> &StateId {
        self.description.state.as_ref().expect("an aggregate has a state")
    }

    /// The states that it can migrate from.
    pub fn migrates_from(&self) -> &[StateId] {
        &self.description.migrates_from
    }

    /// The states that it can migrate back to.
    pub fn migrates_back_to(&self) -> &[StateId] {
        &self.description.migrates_back_to
    }

    /// Turns accumulators of an older state into this operator's.
    pub fn migrate(&self, old: &StateId, accumulators: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
        self.runner.migrate(old, &blobs(accumulators)).map(split)
    }

    /// Turns this operator's accumulators into an older state's.
    pub fn migrate_back(&self, old: &StateId, accumulators: &[&[u8]]) -> Result<Vec<Vec<u8>>> {
        self.runner.migrate_back(old, &blobs(accumulators)).map(split)
    }
}

fn list(windows: &[Window<'_>]) -> types::Windows {
    let mut list = types::Windows::with_capacity(windows.len());
    windows.iter().for_each(|window| list.push(window));
    list
}

fn blobs(items: &[&[u8]]) -> Blobs {
    let mut blobs = Blobs::new();
    items.iter().for_each(|item| blobs.push(item));
    blobs
}

fn split(blobs: Blobs) -> Vec<Vec<u8>> {
    blobs.iter().map(Vec::from).collect()
}

fn one_run(parts: &[&[u8]]) -> Partials {
    Partials { accumulators: blobs(parts), offsets: vec![0, parts.len() as u32] }
}
