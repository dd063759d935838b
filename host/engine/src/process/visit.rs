//! What comes next for one key. These are the rules of time for a process step, with no guest and no store in them.

use std::ops::Range;
use std::time::Duration;

use mullion_model::Timestamp;
use mullion_model::process::{Clock, Timer};
use mullion_state::Slot;

use super::outputs::Position;
use super::record::{Chain, HeldRow, KeyRecord};
use super::round::Round;

/// The timers that a key may fire in one chain, beyond one for each timer and entry that it had at the start.
pub(super) const CHAIN_TIMERS: u64 = 10_000;
/// The most rows of one key in a call.
pub(super) const LONGEST_RUN: usize = 8192;

/// A row that is ready for the operator.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    /// Its index in its batch.
    pub(super) row: u32,
    pub(super) time: Timestamp,
    pub(super) position: Position,
    /// Its place among the rows of its worker.
    pub(super) ordinal: u64,
}

/// A key that is being brought up to the round's goal.
pub(super) struct Visit {
    pub(super) slot: Slot,
    /// Its rows that are still to do, in the worker's queue.
    pub(super) rows: Range<usize>,
    /// The position of its latest row or timer.
    pub(super) position: Position,
    /// The most rows to pass in one call. It adapts to how many the operator handles, so few are copied in vain.
    pub(super) stride: usize,
    /// The timers that it has fired since its latest row.
    pub(super) fired: usize,
    /// Its next row or timer has timed out once in a call of its own.
    pub(super) timed_out: bool,
    pub(super) was_stored: bool,
    pub(super) had_alarm: bool,
}

pub(super) enum Event {
    /// This many of its rows from the batch.
    Rows(usize),
    /// These rows, which the watermark has reached.
    Held(Vec<HeldRow>),
    Timer(Timer),
    /// A timer is due, but the key has fired too many in a row.
    Endless,
    /// A row is next, but the key's state could not be migrated.
    Unreadable,
    Done,
}

impl Visit {
    /// `rows` are those that are still to do.
    pub(super) fn next(
        &self,
        record: &mut KeyRecord,
        rows: &[Arrival],
        ttl: Option<Duration>,
        round: &Round<'_>,
    ) -> Event {
        if record.stuck.is_some() {
            return if rows.is_empty() { Event::Done } else { Event::Unreadable };
        }
        let reach = rows.first().map_or(round.goal, |row| row.position.watermark);
        let alarm = record.alarm().map(|time| Timer { clock: Clock::Processing, time });
        if let Some(alarm) = alarm.filter(|alarm| alarm.time <= round.now) {
            return chained(alarm, record, round);
        }
        let (timer, held, expiry) =
            (record.state.next_timer(Clock::Event), record.next_held(), record.expiry(ttl));
        let due = [held, timer, expiry].into_iter().flatten().min().filter(|&time| time <= reach);
        if due.is_some() && due == held {
            let (mut limit, mut run) = (RunLimit { stop: timer, latest: record.latest, ttl }, Vec::new());
            let mut goes = |time: Timestamp| time <= reach && limit.admits(time, time.previous());
            while run.len() < self.stride && record.next_held().is_some_and(&mut goes) {
                run.extend(record.take_held());
            }
            return Event::Held(run);
        }
        if let Some(time) = timer.filter(|_| due == timer) {
            return chained(Timer { clock: Clock::Event, time }, record, round);
        }
        if let Some(alarm) = alarm.filter(|_| reach == Timestamp::MAX) {
            return chained(alarm, record, round);
        }
        if due.is_some() {
            record.clear();
            return self.next(record, rows, ttl, round);
        }
        let mut limit = RunLimit { stop: timer.into_iter().chain(held).min(), latest: record.latest, ttl };
        match rows
            .iter()
            .take(self.stride)
            .take_while(|row| limit.admits(row.time, row.position.watermark))
            .count()
        {
            0 => Event::Done,
            run => Event::Rows(run),
        }
    }

    /// A timer's position, the watermark that the operator is told, and the time of the rows that the timer gives.
    pub(super) fn place(
        &self,
        timer: Timer,
        due: Position,
        record: &KeyRecord,
        round: &Round<'_>,
    ) -> (Position, Timestamp, Timestamp) {
        let (position, watermark, time, horizon) = match timer.clock {
            Clock::Event => {
                let position = self.position.max(due);
                (position, position.reached().max(timer.time), timer.time, round.latest_time)
            }
            Clock::Processing => {
                let on_time = Timestamp(self.position.watermark.0.saturating_add(1));
                (
                    self.position,
                    self.position.reached(),
                    record.latest.unwrap_or(on_time).max(on_time),
                    round.now,
                )
            }
        };
        let has_ended = round.goal == Timestamp::MAX && timer.time > horizon;
        let watermark = if has_ended { Timestamp::MAX } else { watermark };
        (position, watermark, time.clamp(Timestamp::FIRST_VALID, Timestamp::LAST_VALID))
    }
}

/// Lets a key's rows into one run for as long as nothing else falls due between them.
struct RunLimit {
    stop: Option<Timestamp>,
    latest: Option<Timestamp>,
    ttl: Option<Duration>,
}

impl RunLimit {
    fn admits(&mut self, time: Timestamp, watermark: Timestamp) -> bool {
        let expiry = self.latest.zip(self.ttl).map(|(latest, ttl)| latest.plus(ttl));
        self.latest = self.latest.max(Some(time));
        self.stop.into_iter().chain(expiry).all(|due| watermark < due)
    }
}

/// The timer, unless the key has used up its chain. A chain ends where the watermark moves, wherever the batch ends.
fn chained(timer: Timer, record: &mut KeyRecord, round: &Round<'_>) -> Event {
    let goes_on = |chain: &Chain| timer.clock == Clock::Processing || timer.time <= chain.until;
    let chain = record.chain.filter(goes_on).unwrap_or_else(|| Chain {
        until: if timer.clock == Clock::Event { round.first_watermark_from(timer.time) } else { round.floor },
        left: CHAIN_TIMERS + (record.state.timers.len() + record.state.map.len()) as u64,
    });
    record.chain = Some(chain);
    if chain.left == 0 { Event::Endless } else { Event::Timer(timer) }
}
