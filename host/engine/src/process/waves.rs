//! Makes the calls for a set of visits. Each wave brings every key its next timer or run of rows, so the number of
//! calls does not grow with the number of keys. A call that fails is halved until one row or timer is left to blame.

use std::ops::Range;

use anyhow::{Context, Result};
use mullion_model::key::KeyHash;
use mullion_model::operator::Fault;
use mullion_model::process::{Emitted, KeysInCall, Runs, Timer};
use mullion_model::{DeadLetter, Mark, Rows, Timestamp};
use mullion_state::Slot;

use super::held;
use super::outputs::{CallOutput, Position, picked};
use super::record::HeldRow;
use super::round::Round;
use super::shard::Shard;
use super::visit::{Arrival, CHAIN_TIMERS, Event, LONGEST_RUN, Visit};
use crate::batch::Batch;
use crate::output::blame;

/// A key that has fired this many timers in a row gets calls of its own, so that each endless chain is stopped before
/// the next one costs anything.
const LONG_CHAIN: usize = 32;
/// A wave stops taking held rows once it has this many.
const HELD_PER_WAVE: usize = 4 * LONGEST_RUN;

/// The rows of one wave, and the batch that they are in.
struct Wave<'a> {
    batch: &'a Batch,
    rows: Vec<Arrival>,
    /// One for each row, where `batch` was made of held rows.
    held: &'a [HeldRow],
}

/// One key's part of a wave.
struct Run {
    visit: usize,
    rows: Range<usize>,
    /// How many of its first rows have been handled or blamed.
    done: usize,
}

impl Wave<'_> {
    fn dead_letter(&self, row: u32, step: &str, reason: String) -> DeadLetter {
        let letter = self.batch.dead_letter(row, step, reason);
        DeadLetter {
            origin: self.held.get(row as usize).map_or(letter.origin, |held| held.origin.clone()),
            ..letter
        }
    }
}

impl Shard {
    /// Ends every visit, though some may not be done if it has to yield.
    pub(super) fn run_waves(&mut self, mut visits: Vec<Visit>, round: &Round<'_>) -> Result<()> {
        while !visits.is_empty() && !self.must_yield() {
            visits = self.wave(visits, round)?;
            if visits.len() > 1 {
                for visit in visits.extract_if(.., |visit| visit.fired > LONG_CHAIN) {
                    self.run_waves(vec![visit], round)?;
                }
            }
        }
        visits.iter().try_for_each(|visit| self.end(visit))
    }

    /// Returns the visits that go on.
    fn wave(&mut self, visits: Vec<Visit>, round: &Round<'_>) -> Result<Vec<Visit>> {
        let (mut going, mut timers) = (Vec::with_capacity(visits.len()), Vec::new());
        let (mut arrived, mut arrived_runs, mut held, mut held_runs) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for mut visit in visits {
            if held.len() < HELD_PER_WAVE && !self.must_yield() {
                let (record, rows) = (self.keyed.get(visit.slot).1, &self.queue[visit.rows.clone()]);
                let run =
                    |start: usize, len: usize| Run { visit: going.len(), rows: start..start + len, done: 0 };
                match visit.next(record, rows, self.logic.ttl, round) {
                    Event::Rows(len) => {
                        arrived_runs.push(run(arrived.len(), len));
                        arrived.extend_from_slice(&rows[..len]);
                    }
                    Event::Held(rows) => {
                        held_runs.push(run(held.len(), rows.len()));
                        held.extend(rows);
                    }
                    Event::Timer(timer) => timers.push((going.len(), timer)),
                    Event::Endless => self.stop_endless(&mut visit)?,
                    Event::Unreadable => self.refuse_row(&mut visit, round),
                    Event::Done => {
                        record.chain = None;
                        if round.goal == Timestamp::MAX && record.stuck.is_none() {
                            record.clear();
                        }
                        self.end(&visit)?;
                        continue;
                    }
                }
            }
            going.push(visit);
        }
        self.fire(&timers, &mut going, round)?;
        if let Some((batch, _)) = round.input {
            self.bring(&mut arrived_runs, &Wave { batch, rows: arrived, held: &[] }, &mut going, round)?;
            arrived_runs.iter().for_each(|run| going[run.visit].rows.start += run.done);
        }
        if !held.is_empty() {
            self.bring_held(&mut held_runs, held, &mut going, round)?;
        }
        Ok(going)
    }

    fn bring_held(
        &mut self,
        runs: &mut [Run],
        held: Vec<HeldRow>,
        visits: &mut [Visit],
        round: &Round<'_>,
    ) -> Result<()> {
        let rows = held::decode(&held, round.layouts, &self.logic.input).context("a held row is damaged")?;
        let batch = Batch::new(rows, held.iter().map(|row| row.time.0).collect(), round.floor, None);
        let arrival = |(held, row): (&HeldRow, u32)| {
            let position = Position { watermark: held.time.previous(), number: held.number };
            Arrival { row, time: held.time, position, ordinal: held.ordinal }
        };
        let rows = held.iter().zip(0..).map(arrival).collect();
        self.bring(runs, &Wave { batch: &batch, rows, held: &held }, visits, round)?;
        let mut held = held.into_iter();
        for run in runs {
            let record = self.keyed.get(visits[run.visit].slot).1;
            held.by_ref().take(run.rows.len()).skip(run.done).for_each(|row| record.hold(row));
        }
        Ok(())
    }

    /// Passes some runs to the operator. They lie end to end in the wave.
    fn bring(
        &mut self,
        runs: &mut [Run],
        wave: &Wave<'_>,
        visits: &mut [Visit],
        round: &Round<'_>,
    ) -> Result<()> {
        let (Some(first), Some(last), None) = (runs.first(), runs.last(), &self.output.stall) else {
            return Ok(());
        };
        let (start, rows) = (first.rows.start, &wave.rows[first.rows.start..last.rows.end]);
        let offsets: Vec<u32> =
            [0].into_iter().chain(runs.iter().map(|run| (run.rows.end - start) as u32)).collect();
        let (picks, watermarks): (Vec<u32>, Vec<i64>) =
            rows.iter().map(|row| (row.row, row.position.watermark.0)).unzip();
        let slots: Vec<Slot> = runs.iter().map(|run| visits[run.visit].slot).collect();
        let (columns, mut states) = (self.key_columns(&slots)?, self.lend(&slots));
        let reply = self.logic.calls.on_rows(
            KeysInCall { columns: &columns, states: &mut states, now: round.now },
            Runs { rows: wave.batch.select(&picks), offsets: &offsets, watermarks: &watermarks },
        );
        self.take_back(&slots, states);
        let processed = match (reply, &mut *runs) {
            (Ok(processed), _) => processed,
            (Err(fault), [run]) => {
                let visit = &mut visits[run.visit];
                visit.stride = rows.len().div_ceil(2);
                if rows.len() == 1 && is_certain(&fault, visit) {
                    run.done = self.blame_row(rows[0], wave, &blame(&self.logic.name, fault)).into();
                }
                return Ok(());
            }
            (Err(_), runs) => {
                let half = runs.len().div_ceil(2);
                return runs.chunks_mut(half).try_for_each(|half| self.bring(half, wave, visits, round));
            }
        };

        for (run, &handled) in runs.iter_mut().zip(&processed.handled) {
            run.done = handled as usize;
            let (visit, done) = (&mut visits[run.visit], &wave.rows[run.rows.start..][..run.done]);
            let record = self.keyed.get(visit.slot).1;
            (record.latest, record.chain) = (record.latest.max(done.iter().map(|row| row.time).max()), None);
            visit.position = visit.position.max(done[done.len() - 1].position);
            (visit.stride, visit.fired, visit.timed_out) = (LONGEST_RUN.min(2 * run.done), 0, false);
        }
        for rejection in processed.rejections {
            let row = picks[rejection.row as usize];
            self.output.dead.push(wave.dead_letter(row, &self.logic.policy.step, rejection.reason));
        }
        if !processed.late.is_empty() {
            self.output.late.push(wave.batch.rows.take(&picked(&picks, &processed.late))?);
        }
        let parents = picked(rows, &processed.emitted.parents);
        let stamps = parents.iter().map(|row| (row.position, row.time));
        if self.logic.keeps_columns {
            let copied: Vec<u32> = parents.iter().map(|row| row.row).collect();
            let leading = wave.batch.rows.take(&copied)?;
            self.produce(leading, processed.emitted, stamps, wave.held.is_empty().then_some(copied));
        } else if !parents.is_empty() {
            let key_of = |&parent: &u32| offsets.partition_point(|&start| start <= parent) as u32 - 1;
            let mut leading =
                columns.take(&processed.emitted.parents.iter().map(key_of).collect::<Vec<_>>())?;
            if wave.batch.rows.has_partial() {
                leading.marks =
                    parents.iter().map(|parent| wave.batch.rows.mark(parent.row as usize)).collect();
            }
            self.produce(leading, processed.emitted, stamps, None);
        }
        Ok(())
    }

    /// Fires one timer of each of some visits.
    fn fire(&mut self, due: &[(usize, Timer)], visits: &mut [Visit], round: &Round<'_>) -> Result<()> {
        if due.is_empty() || self.output.stall.is_some() {
            return Ok(());
        }
        let (slots, timers): (Vec<Slot>, Vec<Timer>) =
            due.iter().map(|&(visit, timer)| (visits[visit].slot, timer)).unzip();
        let place = |&(visit, timer): &(usize, Timer)| {
            let (key, record) = self.keyed.get(visits[visit].slot);
            visits[visit].place(timer, Position::of_timer(timer.time, KeyHash::of(key)), record, round)
        };
        let places: Vec<_> = due.iter().map(place).collect();
        let watermarks: Vec<i64> = places.iter().map(|(_, watermark, _)| watermark.0).collect();
        let (columns, mut states) = (self.key_columns(&slots)?, self.lend(&slots));
        let keys = KeysInCall { columns: &columns, states: &mut states, now: round.now };
        let reply = self.logic.calls.on_timers(keys, &timers, &watermarks);
        self.take_back(&slots, states);
        let emitted = match (reply, due) {
            (Ok(emitted), _) => emitted,
            (Err(fault), &[(visit, timer)]) => {
                if is_certain(&fault, &mut visits[visit]) {
                    let at = timer.time.clamp(Timestamp::FIRST_VALID, Timestamp::LAST_VALID);
                    let fault =
                        blame(&self.logic.name, Fault::new(format!("on its timer for {at}: {fault}")));
                    let stall = self.logic.policy.breaker.failed(self.logic.policy.on_error, &fault);
                    if self.blame_key(slots[0], fault, stall)? {
                        self.keyed.get(slots[0]).1.state.timers.remove(&timer);
                    }
                }
                return Ok(());
            }
            (Err(_), _) => {
                return due.chunks(due.len().div_ceil(2)).try_for_each(|half| self.fire(half, visits, round));
            }
        };

        self.logic.policy.breaker.passed(due.len());
        for (&(visit, _), &(position, ..)) in due.iter().zip(&places) {
            let visit = &mut visits[visit];
            (visit.position, visit.fired, visit.timed_out) = (position, visit.fired + 1, false);
            self.keyed.get(visit.slot).1.chain.iter_mut().for_each(|chain| chain.left -= 1);
        }
        if !emitted.parents.is_empty() {
            let stamps =
                picked(&places, &emitted.parents).into_iter().map(|(position, _, time)| (position, time));
            self.produce(columns.take(&emitted.parents)?, emitted, stamps, None);
        }
        Ok(())
    }

    fn produce(
        &mut self,
        leading: Rows,
        emitted: Emitted,
        stamps: impl Iterator<Item = (Position, Timestamp)>,
        parents: Option<Vec<u32>>,
    ) {
        if leading.len > 0 {
            let schema = leading.schema.fields().iter().chain(&self.logic.written).cloned().collect();
            let inherits = leading.has_partial();
            let mut rows =
                Rows::new(schema, leading.columns.into_iter().chain(emitted.written).collect(), leading.len);
            if inherits {
                let inherited = |mark: &Mark| Mark { partial: mark.partial, ..Mark::default() };
                rows.marks = leading.marks.iter().map(inherited).collect();
            }
            let (positions, times) = stamps.map(|(position, time)| (position, time.0)).unzip();
            self.produced_rows += rows.len;
            self.call_outputs.push(CallOutput { rows, times, positions, parents });
        }
    }

    /// Makes the row a dead letter and returns true, or stalls and leaves it for the next version.
    fn blame_row(&mut self, row: Arrival, wave: &Wave<'_>, fault: &Fault) -> bool {
        self.output.faults += 1;
        self.output.stall = self.logic.row_failed(row.ordinal, fault);
        let letter = || wave.dead_letter(row.row, &self.logic.policy.step, fault.reason.clone());
        self.output.dead.extend(self.output.stall.is_none().then(letter));
        self.output.stall.is_none()
    }

    /// Makes a dead letter that holds the key and returns true, or stalls. It is for faults that have no row.
    fn blame_key(&mut self, slot: Slot, fault: Fault, stall: Option<String>) -> Result<bool> {
        (self.output.faults, self.output.stall) = (self.output.faults + 1, stall);
        if self.output.stall.is_none() {
            let key = Batch::new(self.key_columns(&[slot])?, vec![0], Timestamp::MIN, None);
            self.output.dead.push(key.dead_letter(0, &self.logic.policy.step, fault.reason));
        }
        Ok(self.output.stall.is_none())
    }

    fn stop_endless(&mut self, visit: &mut Visit) -> Result<()> {
        let reason = format!("set timers without end: more than {CHAIN_TIMERS} of one key fell due at once");
        let fault = blame(&self.logic.name, Fault::new(reason));
        let stall = self.logic.faults.endless.failed(self.logic.policy.on_error, &fault);
        let is_dropped = self.blame_key(visit.slot, fault, stall)?;
        let record = self.keyed.get(visit.slot).1;
        if is_dropped {
            record.state.timers.clear();
        }
        (record.chain, visit.fired) = (None, 0);
        Ok(())
    }

    fn refuse_row(&mut self, visit: &mut Visit, round: &Round<'_>) {
        if let Some((batch, _)) = round.input {
            let fault = blame(&self.logic.name, Fault::new("could not migrate the state of this row's key"));
            let wave = Wave { batch, rows: Vec::new(), held: &[] };
            visit.rows.start += usize::from(self.blame_row(self.queue[visit.rows.start], &wave, &fault));
        }
    }
}

/// Whether a fault on one row or timer alone is enough to blame it. A time-out gets a second try.
fn is_certain(fault: &Fault, visit: &mut Visit) -> bool {
    visit.timed_out = fault.timed_out && !visit.timed_out;
    !visit.timed_out
}
