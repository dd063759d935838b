//! A process operator at work on one key, with the host's rules for timers.

use std::collections::BTreeSet;

use super::maps::{Map, lend, listed};
use super::{Harness, Rows, StateId};
use crate::bindings::process_calls::{Effects, Keys, States};
use crate::bindings::types::{Batch, Blobs};
use crate::runner::{Operator, ProcessRunner};
use crate::{Clock, ProcessOperator, Result, Row, Timer, Timestamp};

/// More timers than this on the way to one time are taken for endless.
const MOST_TIMERS: usize = 100_000;

/// What became of a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The operator took it.
    Handled,
    /// It went to the late records.
    Late,
    /// It became a dead letter, for this reason.
    Rejected(String),
}

/// One key of a process step, from [`Harness::one_key`]. Times are in milliseconds.
pub struct OneKey<O: Operator> {
    harness: Harness<O>,
    key: Batch,
    stored: Stored,
    output: Vec<Rows>,
}

/// What the host holds.
struct Stored {
    value: Vec<u8>,
    map: Map,
    timers: BTreeSet<Timer>,
    watermark: i64,
    now: i64,
}

impl<O: Operator<Runner = ProcessRunner<P>>, P: ProcessOperator> Harness<O> {
    /// Starts on the one key of a step with no key columns. The watermark is before all time, and the clock at 0.
    pub fn one_key(self) -> OneKey<O> {
        self.for_key(())
    }

    /// The same for this key, which has the columns that were given to [`Harness::keyed`].
    pub fn for_key<'a>(self, key: impl Row<'a>) -> OneKey<O> {
        let (value, map, timers) = Default::default();
        let stored = Stored { value, map, timers, watermark: i64::MIN, now: 0 };
        OneKey { key: Rows::new([key]).select(&self.key), harness: self, stored, output: Vec::new() }
    }
}

impl<O: Operator<Runner = ProcessRunner<P>>, P: ProcessOperator> OneKey<O> {
    /// Brings one row, and fires the timers that are due then. For an ordered operator, bring the rows in order: the
    /// watermark first moves to just before each.
    pub fn push<'a>(&mut self, time: i64, row: impl Row<'a>) -> Fate {
        if self.harness.capability("ordered").is_some() {
            if time <= self.stored.watermark {
                return Fate::Late;
            }
            self.advance(time - 1);
        }
        let (keys, Stored { map, watermark, now, .. }) = (self.keys(), &mut self.stored);
        let rows = Rows::timed([(time, row)]).select(&self.harness.description.reads);
        let mut reply =
            lend(map, || self.harness.runner.on_rows(&keys, &[0, 1], &rows, (&[time], &[*watermark]), *now));
        self.enter(reply.effects, time);
        self.advance(self.stored.watermark);
        match reply.rejections.pop() {
            Some(rejection) => Fate::Rejected(rejection.reason),
            None if reply.late.is_empty() => Fate::Handled,
            None => Fate::Late,
        }
    }

    /// Moves the watermark on, and fires the timers that it reaches.
    ///
    /// # Panics
    /// If a timer fails, or they never end.
    pub fn advance(&mut self, watermark: i64) {
        self.fire_through(watermark, self.stored.now);
    }

    /// Moves the clock on, and fires the timers that it reaches.
    pub fn advance_clock(&mut self, now: i64) {
        self.stored.now = now;
        self.advance(self.stored.watermark);
    }

    /// Ends the input, which fires all timers.
    pub fn end_input(&mut self) {
        self.stored.watermark = i64::MAX;
        self.fire_through(i64::MAX, i64::MAX);
    }

    /// The written columns of all rows so far, each with the time of its row or timer.
    pub fn output<'a, R: Row<'a>>(&'a self) -> Vec<(i64, R)> {
        self.output.iter().flat_map(|rows| rows.times.iter().copied().zip(rows.to_vec())).collect()
    }

    /// The timers that are set.
    pub fn timers(&self) -> Vec<Timer> {
        self.stored.timers.iter().copied().collect()
    }

    /// Whether the host has nothing to keep for the key.
    pub fn is_forgotten(&self) -> bool {
        self.stored.value.is_empty() && self.stored.map.is_empty() && self.stored.timers.is_empty()
    }

    /// Goes on under another operator, through that one's `migrate` or this one's `migrate_back` if the states differ.
    pub fn swap<N: Operator<Runner = ProcessRunner<Q>>, Q: ProcessOperator>(
        self,
        next: Harness<N>,
    ) -> Result<OneKey<N>> {
        let Self { harness, key, mut stored, .. } = self;
        let id = |state: &Option<StateId>| state.clone().expect("a process operator has a state");
        let (old, new) = (id(&harness.description.state), id(&next.description.state));
        if old != new {
            let entries = listed(stored.map.iter());
            let states = States {
                values: one_blob(&stored.value),
                offsets: vec![0, stored.map.len() as u32],
                entry_names: entries.names,
                entry_values: entries.values,
            };
            let states = if harness.description.migrates_back_to.contains(&new) {
                harness.runner.migrate_back(&new, &states)?
            } else {
                next.runner.migrate(&old, &states)?
            };
            stored.map = states
                .entry_names
                .iter()
                .map(Vec::from)
                .zip(states.entry_values.iter().map(Vec::from))
                .collect();
            stored.value = states.values.bytes;
        }
        Ok(OneKey { harness: next, key, stored, output: Vec::new() })
    }

    fn fire_through(&mut self, watermark: i64, now: i64) {
        for _ in 0..MOST_TIMERS {
            let is_due =
                |timer: &&Timer| timer.time.0 <= if timer.clock == Clock::Event { watermark } else { now };
            let Some(&timer) = self.stored.timers.iter().find(is_due) else {
                self.stored.watermark = self.stored.watermark.max(watermark);
                return;
            };
            let (keys, stored) = (self.keys(), &mut self.stored);
            stored.timers.remove(&timer);
            if timer.clock == Clock::Event {
                stored.watermark = stored.watermark.max(timer.time.0);
            }
            let (clocks, times) = ([timer.clock as u8], (&[timer.time.0][..], &[stored.watermark][..]));
            let reply =
                lend(&mut stored.map, || self.harness.runner.on_timers(&keys, &clocks, times, stored.now));
            self.enter(
                reply.unwrap_or_else(|error| panic!("{timer:?} failed: {}", error.message())),
                timer.time.0,
            );
        }
        panic!("the operator sets timers without end");
    }

    fn keys(&self) -> Keys {
        Keys { columns: self.key.clone(), values: one_blob(&self.stored.value) }
    }

    fn enter(&mut self, effects: Effects, time: i64) {
        self.stored.value = effects.values.bytes;
        let changes = effects.timers;
        for ((clock, time), set) in changes.clocks.into_iter().zip(changes.times).zip(changes.sets) {
            let timer =
                Timer { clock: [Clock::Event, Clock::Processing][usize::from(clock)], time: Timestamp(time) };
            _ = if set == 1 { self.stored.timers.insert(timer) } else { self.stored.timers.remove(&timer) };
        }
        let mut rows = Rows::written(&self.harness.description.writes, effects.written);
        rows.times.fill(time);
        self.output.push(rows);
    }
}

fn one_blob(bytes: &[u8]) -> Blobs {
    Blobs { offsets: vec![0, bytes.len() as u32], bytes: bytes.into() }
}
