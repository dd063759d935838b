//! Turns windows into rows. One that a guest fails on is set aside with its bytes, and the others go on.

use std::collections::BTreeSet;

use anyhow::Result;
use mullion_model::operator::Fault;
use mullion_model::pipeline::OnError;
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{Blobs, Bounds, Change, Column, DataType, Field, Mark, Rows, Timestamp, Windows, key};
use mullion_state::{AssignerId, Parts, StateTag};

use super::aggregates::worklist_for;
use super::logic::WindowLogic;
use super::set_aside::{SetAside, Unfinished};
use crate::batch::Batch;
use crate::output::Output;
use crate::worklist::Breaker;

/// The bounds, marks and times of some windows' rows: all but their keys and aggregates.
#[derive(Default)]
pub(super) struct RowHeaders {
    pub(super) windows: Windows,
    pub(super) assigners: Vec<AssignerId>,
    marks: Vec<Mark>,
    /// The time that each row has for later steps.
    times: Vec<i64>,
    /// As in [`Rows::as_of`]. It is empty for windows that were set aside, which use their time instead.
    pub(super) as_of: Vec<i64>,
}

/// Windows that are gathered one by one, to be emitted together.
pub(super) struct FiredWindows {
    pub(super) keys: Blobs,
    pub(super) headers: RowHeaders,
    pub(super) parts: Parts,
}

impl FiredWindows {
    pub(super) fn new(logic: &WindowLogic) -> Self {
        Self {
            keys: Blobs::default(),
            headers: RowHeaders::default(),
            parts: Parts::new(&logic.aggregates.tags()),
        }
    }
}

impl RowHeaders {
    #[inline]
    pub(super) fn push(&mut self, bounds: Bounds, label: &[u8], assigner: AssignerId, mark: Mark) {
        self.push_at(bounds.last(), bounds, label, assigner, mark);
    }

    #[inline]
    pub(super) fn push_at(
        &mut self,
        time: Timestamp,
        bounds: Bounds,
        label: &[u8],
        assigner: AssignerId,
        mark: Mark,
    ) {
        self.times.push(time.0);
        self.windows.push(bounds, label);
        self.assigners.push(assigner);
        self.marks.push(mark);
    }

    /// The rows of each assigner. Different assigners write different columns.
    fn by_assigner(&self, rows: Vec<u32>) -> Vec<Vec<u32>> {
        if self.assigners.windows(2).all(|pair| pair[0] == pair[1]) {
            return Vec::from_iter((!rows.is_empty()).then_some(rows));
        }
        let assigners: BTreeSet<AssignerId> = rows.iter().map(|&row| self.assigners[row as usize]).collect();
        assigners
            .into_iter()
            .map(|assigner| {
                rows.iter().copied().filter(|&row| self.assigners[row as usize] == assigner).collect()
            })
            .collect()
    }
}

/// Some rows of `headers`, which are of one assigner. With no `parts`, the aggregates' columns are null.
pub(super) fn finish(
    logic: &mut WindowLogic,
    keys: &Blobs,
    headers: &RowHeaders,
    parts: Option<&Parts>,
    rows: &[u32],
) -> Result<Rows, Fault> {
    let picked = || rows.iter().map(|&row| row as usize);
    let key_rows = key::decode(&logic.key, picked().map(|row| keys.get(row)))
        .ok_or_else(|| Fault::new("its stored key is damaged"))?;
    let mut selected = Windows::default();
    let windows = if rows.len() == headers.assigners.len() {
        &headers.windows
    } else {
        picked().for_each(|row| selected.push(headers.windows.bounds(row), headers.windows.label(row)));
        &selected
    };
    let window_columns = logic.assigners.columns(headers.assigners[rows[0] as usize], windows);
    let (window_columns, aggregated) = match parts {
        Some(parts) => (window_columns?, logic.aggregates.finish(parts, rows, &key_rows, windows)?),
        None => (
            window_columns.unwrap_or_default(),
            logic.aggregates.written().map(|field| Column::nulls(field.data_type, rows.len())).collect(),
        ),
    };

    let bound = |name, values: &[i64]| {
        if logic.assigners.current.description.ordinals {
            (Field::new(name, DataType::Int), Column::Int(values.to_vec().into()))
        } else {
            (Field::new(name, DataType::Timestamp), Column::Timestamp(values.to_vec().into()))
        }
    };
    let (fields, columns): (Vec<Field>, Vec<Column>) =
        (logic.key.fields().iter().cloned().zip(key_rows.columns))
            .chain([bound(WINDOW_START, &windows.starts), bound(WINDOW_END, &windows.ends)])
            .chain(window_columns)
            .chain(logic.aggregates.written().cloned().zip(aggregated))
            .unzip();
    let mut finished = Rows::new(fields.into_iter().collect(), columns, rows.len());
    if picked().any(|row| headers.marks[row] != Mark::default()) {
        finished.marks = picked().map(|row| headers.marks[row]).collect();
    }
    if logic.assigners.current.description.ordinals {
        finished.as_of = picked().map(|row| *headers.as_of.get(row).unwrap_or(&headers.times[row])).collect();
    }
    Ok(finished)
}

/// One worker's rows on their way out.
pub(super) struct Emitter {
    pub(super) output: Output,
    pub(super) set_aside: SetAside,
    pub(super) breaker: Breaker,
    /// The step's output watermark. A window that has given no row yet will give one with a later time.
    pub(super) watermark: Timestamp,
}

impl Emitter {
    /// Emits `rows` of the windows. Once the step has stalled, it sets them aside untried.
    pub(super) fn emit(
        &mut self,
        logic: &mut WindowLogic,
        keys: &Blobs,
        headers: &RowHeaders,
        parts: &Parts,
        rows: Vec<u32>,
    ) -> Result<()> {
        self.try_rows(logic, (keys, headers, parts), rows, true);
        Ok(())
    }

    /// `may_pause` says that their faults count towards a pause.
    fn try_rows(
        &mut self,
        logic: &mut WindowLogic,
        (keys, headers, parts): (&Blobs, &RowHeaders, &Parts),
        rows: Vec<u32>,
        may_pause: bool,
    ) {
        let unfinished = |row: usize, reason: &str, blamed| Unfinished {
            key: keys.get(row).to_vec(),
            bounds: headers.windows.bounds(row),
            label: headers.windows.label(row).to_vec(),
            time: Timestamp(headers.times[row]),
            assigner: headers.assigners[row],
            replaces: headers.marks[row].change == Change::Replace,
            partial: headers.marks[row].partial,
            cells: parts.cells(row),
            reason: reason.to_owned(),
            blamed,
        };
        for rows in headers.by_assigner(rows) {
            let mut list = worklist_for(parts, rows);
            while let Some(piece) = list.piece().filter(|_| self.output.stall.is_none()) {
                match finish(logic, keys, headers, Some(parts), piece) {
                    Ok(finished) => {
                        self.push(finished, keys, headers, piece);
                        self.breaker.passed(piece.len());
                        list.advance(piece.len());
                    }
                    Err(fault) => {
                        let Some(row) = list.trace(&fault) else { continue };
                        self.output.faults += 1;
                        if may_pause {
                            self.output.stall = self.breaker.failed(logic.policy.on_error, &fault);
                        }
                        self.set_aside.insert(unfinished(row as usize, &fault.reason, true));
                        list.skip();
                    }
                }
            }
            let reason = self.output.stall.clone().unwrap_or_default();
            list.rest()
                .iter()
                .for_each(|&row| self.set_aside.insert(unfinished(row as usize, &reason, false)));
        }
        // A swap of any step ends the pause. These windows must be tried again before the watermark passes them.
        if self.output.stall.is_some() {
            self.set_aside.retry_all();
        }
    }

    pub(super) fn emit_all(
        &mut self,
        logic: &mut WindowLogic,
        FiredWindows { keys, headers, parts }: &FiredWindows,
    ) -> Result<()> {
        self.emit(logic, keys, headers, parts, (0..keys.len() as u32).collect())
    }

    /// Emits a withdrawal for each of the windows.
    pub(super) fn withdraw(
        &mut self,
        logic: &mut WindowLogic,
        keys: &Blobs,
        headers: &RowHeaders,
    ) -> Result<()> {
        for rows in headers.by_assigner((0..keys.len() as u32).collect()) {
            self.push(finish(logic, keys, headers, None, &rows)?, keys, headers, &rows);
        }
        Ok(())
    }

    fn push(&mut self, finished: Rows, keys: &Blobs, headers: &RowHeaders, rows: &[u32]) {
        let rows = rows.iter().map(|&row| row as usize);
        // What was set aside for the same window is now out of date.
        if !self.set_aside.is_empty() {
            rows.clone().for_each(|row| self.set_aside.remove(keys.get(row), headers.windows.bounds(row)));
        }
        let times = rows.map(|row| headers.times[row]).collect();
        self.output.batches.push(Batch::new(finished, times, self.watermark, None));
    }

    /// Tries some of the windows that were set aside before the last swap. Returns whether there were any.
    pub(super) fn retry(&mut self, logic: &mut WindowLogic) -> Result<bool> {
        let (waiting, tags) = (self.set_aside.take_for_retry(), logic.aggregates.tags());
        for blamed in [true, false] {
            let FiredWindows { mut keys, mut headers, mut parts } = FiredWindows::new(logic);
            for window in waiting.iter().filter(|it| it.blamed == blamed && parts.push_row(&it.cells)) {
                let change = if window.replaces { Change::Replace } else { Change::Insert };
                let was_reset = |tag: &StateTag| window.cells.iter().all(|cell| cell.tag.slot != tag.slot);
                let mark = Mark { change, partial: window.partial || tags.iter().any(was_reset) };
                keys.push(&window.key);
                headers.push_at(window.time, window.bounds, &window.label, window.assigner, mark);
            }
            // A retry brings together windows that failed far apart, so a run of faults here must not trip the breaker.
            let may_pause = !blamed || logic.policy.on_error == OnError::Pause;
            self.try_rows(logic, (&keys, &headers, &parts), (0..keys.len() as u32).collect(), may_pause);
        }
        Ok(!waiting.is_empty())
    }
}
