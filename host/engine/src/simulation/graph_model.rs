//! What each step of a graph must give for the rows that its inputs gave, worked out from all of them at once.
//!
//! No step here depends on the order of its rows, which a union leaves open. Which rows are late does depend on it, so
//! the model says which may be late and which must be, and is told which were.

use std::collections::BTreeMap;

use mullion_model::Bounds;

use super::records::Quality;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Union,
    /// Drops a third of the values.
    Filter,
    /// An ordered process step, which passes each row on once the watermark reaches it.
    Sort,
    /// Sums the values in tumbling windows, and adds the step's salt.
    Window {
        size: i64,
        by_clock: bool,
    },
}

impl Kind {
    pub(super) fn has_state(self) -> bool {
        matches!(self, Self::Sort | Self::Window { .. })
    }

    pub(super) fn goes_by_clock(self) -> bool {
        matches!(self, Self::Window { by_clock: true, .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Row {
    pub(super) time: i64,
    pub(super) key: i64,
    pub(super) value: i64,
    pub(super) quality: Quality,
    pub(super) partial: bool,
}

#[derive(Clone, Debug)]
struct Input {
    row: Row,
    may_be_late: bool,
    must_be_late: bool,
}

#[derive(Clone)]
pub(super) struct StepModel {
    pub(super) kind: Kind,
    /// Makes its windows' values differ from those of any other step.
    pub(super) salt: i64,
    /// Its watermark may have got this far without one of its inputs, which was idle or has joined since.
    pub(super) overtaken_until: i64,
    /// It started empty when its inputs had been read up to this time.
    pub(super) lacks_until: Option<i64>,
    /// It or a step before it has started empty.
    pub(super) may_be_partial: bool,
    /// But for the late ones.
    inputs: Vec<Input>,
    pub(super) given: Vec<Row>,
    pub(super) dead_letters: usize,
}

impl StepModel {
    pub(super) fn new(kind: Kind, salt: i64) -> Self {
        Self {
            kind,
            salt,
            overtaken_until: i64::MIN,
            lacks_until: None,
            may_be_partial: false,
            inputs: Vec::new(),
            given: Vec::new(),
            dead_letters: 0,
        }
    }

    /// The watermark at which the step is done with rows of this time.
    fn closes_at(&self, time: i64) -> i64 {
        match self.kind {
            Kind::Window { size, .. } => time - time.rem_euclid(size) + size - 1,
            _ => time,
        }
    }

    /// Takes a row that an input gave at `watermark`. With `is_exact`, no other input may hold that watermark back.
    pub(super) fn take(&mut self, row: Row, watermark: i64, is_exact: bool) {
        let closes_at = self.closes_at(row.time);
        self.inputs.push(Input {
            row,
            may_be_late: closes_at <= watermark.max(self.overtaken_until),
            must_be_late: is_exact && self.kind.has_state() && closes_at <= watermark,
        });
    }

    pub(super) fn was_late(&mut self, key: i64, value: i64) {
        let is_it = |input: &Input| (input.row.key, input.row.value) == (key, value) && input.may_be_late;
        let index = self.inputs.iter().rposition(is_it);
        self.inputs
            .remove(index.unwrap_or_else(|| panic!("the row {key}, {value} was in time, and became late")));
    }

    /// Compares what it has given, now that it has settled at `watermark`.
    pub(super) fn check(&self, name: &str, watermark: i64) {
        let missed = self.inputs.iter().find(|input| input.must_be_late);
        assert!(missed.is_none(), "{name} did not find {missed:?} late");
        let is_dead = |row: &Row| match self.kind {
            Kind::Union => false,
            Kind::Filter => row.quality == Quality::Poison,
            Kind::Sort | Kind::Window { .. } => row.quality != Quality::Good,
        };
        let all = self.inputs.iter().map(|input| input.row);
        if watermark == i64::MAX {
            assert_eq!(
                self.dead_letters,
                all.clone().filter(is_dead).count(),
                "{name} has other dead letters"
            );
        }
        let done = all
            .filter(|row| !is_dead(row) && (!self.kind.has_state() || self.closes_at(row.time) <= watermark));
        let mut expected = match self.kind {
            Kind::Union | Kind::Sort => done.collect(),
            Kind::Filter => done.filter(|row| passes_filter(row.value, self.salt)).collect(),
            Kind::Window { size, .. } => self.windows(done, size),
        };
        let mut given = self.given.clone();
        expected.sort_unstable();
        given.sort_unstable();
        let may_add_mark = self.may_be_partial && matches!(self.kind, Kind::Window { .. });
        let agree = |(given, expected): &(&Row, &Row)| {
            given == expected || may_add_mark && **given == Row { partial: true, ..**expected }
        };
        let agreed = given.iter().zip(&expected).take_while(agree).count();
        assert_eq!(given.get(agreed), expected.get(agreed), "{name} differs at watermark {watermark}");
    }

    fn windows(&self, rows: impl Iterator<Item = Row>, size: i64) -> Vec<Row> {
        let mut windows = BTreeMap::new();
        for row in rows {
            let time = self.closes_at(row.time);
            let bounds = Bounds::new(time + 1 - size, time + 1);
            let partial = self.lacks_until.is_some_and(|until| bounds.start.0 <= until);
            let empty = Row { time, value: self.salt, partial, ..row };
            let window = windows.entry((row.key, bounds)).or_insert(empty);
            window.value += row.value;
            window.partial |= row.partial;
        }
        windows.into_values().collect()
    }
}

pub(super) fn passes_filter(value: i64, salt: i64) -> bool {
    (value + salt) % 3 != 0
}
