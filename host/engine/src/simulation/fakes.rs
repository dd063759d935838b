//! Native operators that keep to the interface as a checked guest does.

use mullion_model::operator::{
    AggregateCalls, Assignment, Description, Fault, Partials, Refusal, Rejection, Selection, StateId,
    WindowCalls,
};
use mullion_model::process::{Clock, Emitted, KeyState, KeysInCall, ProcessCalls, Processed, Runs, Timer};
use mullion_model::{Blobs, Bounds, Column, Rows, Timestamp, Windows};

use super::records::{Quality, cell, int_column};

/// The bounds of the global window.
pub(super) const ALL_TIME: Bounds = Bounds { start: Timestamp::FIRST_VALID, end: Timestamp::LAST_VALID };

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Assigner {
    /// Tumbling if `size` is `slide`. With `sliced`, `slide` divides `size`.
    Sliding {
        size: i64,
        slide: i64,
        sliced: bool,
    },
    Session {
        gap: i64,
    },
    Count {
        size: i64,
        slide: i64,
    },
    Global,
}

impl Assigner {
    pub(super) fn description(self) -> Description {
        Description {
            slices: matches!(self, Self::Sliding { sliced: true, .. }),
            merging: matches!(self, Self::Session { .. }),
            ordinals: matches!(self, Self::Count { .. }),
            endless: self == Self::Global,
            ..Description::default()
        }
    }

    pub(super) fn is_counted(self) -> bool {
        matches!(self, Self::Count { .. } | Self::Global)
    }

    /// The windows of a record with this time, or for count windows this ordinal.
    pub(super) fn windows(self, at: i64) -> Vec<Bounds> {
        let ends = |size: i64, slide: i64| (at + 1..=at + size).filter(move |end| end % slide == 0);
        match self {
            Self::Sliding { size, slide, .. } => {
                ends(size, slide).map(|end| Bounds::new(end - size, end)).collect()
            }
            Self::Session { gap } => vec![Bounds::new(at, at + gap)],
            Self::Count { size, slide } => {
                ends(size, slide).map(|end| Bounds::new(0.max(end - size), end)).collect()
            }
            Self::Global => vec![ALL_TIME],
        }
    }
}

impl WindowCalls for Assigner {
    fn assign(&mut self, rows: Selection<'_>) -> Result<Assignment, Refusal> {
        let assigner = match *self {
            Self::Sliding { slide, sliced: true, .. } => Self::Sliding { size: slide, slide, sliced: false },
            other => other,
        };
        let mut assignment = Assignment { offsets: vec![0], ..Assignment::default() };
        for &row in rows.picks {
            for bounds in assigner.windows(rows.times[row as usize]) {
                assignment.picks.push(assignment.windows.len() as u32);
                assignment.windows.push(bounds, &[]);
            }
            assignment.offsets.push(assignment.picks.len() as u32);
        }
        Ok(assignment)
    }

    fn windows_of_slice(&mut self, slice: Bounds) -> Result<Windows, Fault> {
        let mut windows = Windows::default();
        self.windows(slice.start.0).into_iter().for_each(|bounds| windows.push(bounds, &[]));
        Ok(windows)
    }

    fn columns(&mut self, _: &Windows) -> Result<Vec<Column>, Fault> {
        Ok(Vec::new())
    }
}

/// What the fakes with state have in common.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Build {
    /// Of its state: 0 or 1. Each reads only its own bytes, and migrates from the other's.
    pub(super) version: u32,
    /// It fails unless its input has the column `extra`.
    pub(super) reads_extra: bool,
    /// It fails to finish this key's windows, or to fire its timers.
    pub(super) broken_key: Option<i64>,
}

impl Build {
    pub(super) fn state(version: u32) -> StateId {
        StateId { name: "fake".into(), version, fingerprint: version.into() }
    }

    /// A number as the version and eight bytes, in an order that differs between the versions.
    fn encode(self, number: i64) -> Vec<u8> {
        let bytes = if self.version == 0 { number.to_le_bytes() } else { number.to_be_bytes() };
        [self.version as u8].into_iter().chain(bytes).collect()
    }

    /// The sum of any count of encoded numbers.
    fn decode(self, bytes: &[u8]) -> i64 {
        let number = |bytes: &[u8]| {
            assert_eq!(u32::from(bytes[0]), self.version, "an operator got state of another version");
            let bytes = bytes[1..].try_into().unwrap();
            if self.version == 0 { i64::from_le_bytes(bytes) } else { i64::from_be_bytes(bytes) }
        };
        bytes.chunks(9).map(number).sum()
    }

    fn convert(self, from: u32, bytes: &[u8]) -> Vec<u8> {
        if bytes.is_empty() { Vec::new() } else { self.encode(Self { version: from, ..self }.decode(bytes)) }
    }

    fn check_columns(self, rows: &Rows) {
        assert!(
            !self.reads_extra || rows.column("extra").is_some(),
            "a row lacks a column of the step's input"
        );
    }

    fn check_keys(self, keys: &Rows) -> Result<(), Fault> {
        let is_broken = (0..keys.len).any(|row| cell(keys, "key", row) == self.broken_key);
        if is_broken { Err(Fault::new("the key is broken")) } else { Ok(()) }
    }
}

fn has_quality(rows: Selection<'_>, pick: usize, quality: Quality) -> bool {
    cell(rows.rows, "quality", rows.picks[pick] as usize) == Some(quality as i64)
}

pub(super) fn check_poison(rows: Selection<'_>) -> Result<(), Fault> {
    let is_poisoned = (0..rows.picks.len()).any(|pick| has_quality(rows, pick, Quality::Poison));
    if is_poisoned { Err(Fault::new("a row is poison")) } else { Ok(()) }
}

fn rejection(pick: usize) -> Rejection {
    Rejection { row: pick as u32, reason: "the row is rejected".into() }
}

/// Sums `value`. Its accumulators also merge by concatenation, so it can stand for a whole-window aggregate.
pub(super) struct Sum {
    pub(super) build: Build,
    /// Added to each result.
    pub(super) plus: i64,
}

impl Sum {
    fn totals(&self, partials: &Partials) -> Vec<i64> {
        let part = |index: u32| self.build.decode(partials.accumulators.get(index as usize));
        partials.offsets.windows(2).map(|run| (run[0]..run[1]).map(part).sum()).collect()
    }
}

impl AggregateCalls for Sum {
    fn add(&mut self, rows: Selection<'_>, targets: &[u32], accumulators: &Blobs) -> Result<Blobs, Refusal> {
        self.build.check_columns(rows.rows);
        check_poison(rows)?;
        let rejected = (0..rows.picks.len()).filter(|&pick| has_quality(rows, pick, Quality::Rejected));
        let rejections = Vec::from_iter(rejected.map(rejection));
        if !rejections.is_empty() {
            return Err(Refusal::Rejected(rejections));
        }
        let mut sums = Vec::from_iter(accumulators.iter().map(|bytes| self.build.decode(bytes)));
        for (&row, &target) in rows.picks.iter().zip(targets) {
            sums[target as usize] += cell(rows.rows, "value", row as usize).unwrap_or(0);
        }
        Ok(sums.into_iter().map(|sum| self.build.encode(sum)).collect())
    }

    fn merge(&mut self, partials: &Partials) -> Result<Blobs, Fault> {
        Ok(self.totals(partials).into_iter().map(|sum| self.build.encode(sum)).collect())
    }

    fn finish(&mut self, partials: &Partials, keys: &Rows, _: &Windows) -> Result<Vec<Column>, Fault> {
        self.build.check_keys(keys)?;
        Ok(vec![int_column(self.totals(partials).into_iter().map(|total| total + self.plus))])
    }

    fn migrate(&mut self, old: &StateId, accumulators: &Blobs) -> Result<Blobs, Fault> {
        Ok(accumulators.iter().map(|bytes| self.build.convert(old.version, bytes)).collect())
    }

    fn migrate_back(&mut self, old: &StateId, accumulators: &Blobs) -> Result<Blobs, Fault> {
        let older = Build { version: old.version, ..self.build };
        Ok(accumulators.iter().map(|bytes| older.convert(self.build.version, bytes)).collect())
    }
}

/// What made a row of [`Tracker`].
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Row,
    EventTimer,
    ProcessingTimer,
}

/// A process operator that keeps the sum of a key's values, and a map entry for each time until its timer fires.
/// Every row and timer gives a row with [`Tracker::COLUMNS`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Tracker {
    pub(super) build: Build,
    /// How long after a row its event-time timer is.
    pub(super) event_timer: i64,
    pub(super) processing_timer: Option<i64>,
    /// A few large entries make a map that is stored apart from its record.
    pub(super) entry_bytes: usize,
    /// The most rows of one key that it handles in a call.
    pub(super) longest_run: usize,
    /// Its rows have all the columns of their input row, so its timers give none.
    pub(super) keeps_columns: bool,
}

impl Tracker {
    pub(super) const COLUMNS: [&str; 3] = ["cause", "total", "entries"];

    fn report(&self, cause: Cause, state: &KeyState) -> [i64; 3] {
        [cause as i64, self.build.decode(&state.value), state.map.len() as i64]
    }

    fn emitted(reports: &[(usize, [i64; 3])]) -> Emitted {
        Emitted {
            parents: reports.iter().map(|&(parent, _)| parent as u32).collect(),
            written: (0..3)
                .map(|column| int_column(reports.iter().map(|(_, report)| report[column])))
                .collect(),
        }
    }
}

impl ProcessCalls for Tracker {
    fn on_rows(&mut self, keys: KeysInCall<'_>, runs: Runs<'_>) -> Result<Processed, Fault> {
        self.build.check_columns(runs.rows.rows);
        check_poison(runs.rows)?;
        let (mut processed, mut reports) = (Processed::default(), Vec::new());
        for (state, run) in keys.states.iter_mut().zip(runs.offsets.windows(2)) {
            let mut handled = 0;
            for pick in (run[0] as usize..run[1] as usize).take(self.longest_run) {
                let is_due = |timer: Timestamp| timer.0 <= runs.watermarks[pick];
                if handled > 0 && state.next_timer(Clock::Event).is_some_and(is_due) {
                    break;
                }
                handled += 1;
                if has_quality(runs.rows, pick, Quality::Rejected) {
                    processed.rejections.push(rejection(pick));
                    continue;
                }
                let row = runs.rows.picks[pick] as usize;
                let value = cell(runs.rows.rows, "value", row).unwrap_or(0);
                let due = runs.rows.times[row] + self.event_timer;
                state.value = self.build.encode(self.build.decode(&state.value) + value);
                state.map.put(due.to_be_bytes().into(), vec![0; self.entry_bytes]);
                state.timers.insert(Timer { clock: Clock::Event, time: Timestamp(due) });
                if let Some(after) = self.processing_timer {
                    state
                        .timers
                        .insert(Timer { clock: Clock::Processing, time: Timestamp(keys.now.0 + after) });
                }
                reports.push((pick, self.report(Cause::Row, state)));
            }
            processed.handled.push(handled);
        }
        Ok(Processed { emitted: Self::emitted(&reports), ..processed })
    }

    fn on_timers(&mut self, keys: KeysInCall<'_>, timers: &[Timer], _: &[i64]) -> Result<Emitted, Fault> {
        self.build.check_keys(keys.columns)?;
        let mut reports = Vec::new();
        for (state, timer) in keys.states.iter_mut().zip(timers) {
            assert!(state.timers.remove(timer), "a timer fired that was not set");
            let cause = if timer.clock == Clock::Event {
                state.map.remove(&timer.time.0.to_be_bytes());
                Cause::EventTimer
            } else {
                Cause::ProcessingTimer
            };
            if !self.keeps_columns {
                reports.push((reports.len(), self.report(cause, state)));
            }
        }
        Ok(Self::emitted(&reports))
    }

    fn migrate_keys(&mut self, old: &StateId, states: &mut [KeyState]) -> Result<(), Fault> {
        states.iter_mut().for_each(|state| state.value = self.build.convert(old.version, &state.value));
        Ok(())
    }

    fn migrate_keys_back(&mut self, old: &StateId, states: &mut [KeyState]) -> Result<(), Fault> {
        let older = Build { version: old.version, ..self.build };
        states.iter_mut().for_each(|state| state.value = older.convert(self.build.version, &state.value));
        Ok(())
    }
}
