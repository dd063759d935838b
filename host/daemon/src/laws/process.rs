//! Process operators, in a small host with no watermark delay and a clock that stands still.

use mullion_model::Timestamp;
use mullion_model::process::{Clock, KeyState, KeysInCall, ProcessCalls, Runs, Timer};
use serde_json::{Value, json};

use super::answer::{Answer, Breach, Verdict, agree};
use super::generate::ORIGIN;
use super::rows::{Row, iso};
use super::subject::{Instances, Subject};
use super::{Law, WHOLE};

/// An operator that ticks may have very many timers between two rows. The rest of such a case is left out.
const MAX_TIMERS: usize = 300;

pub const KEYS: Law =
    Law { statement: "keys in one batch do not affect each other", check: keeps_keys_apart };

pub fn play(
    subject: &Subject,
    instances: &mut Instances,
    rows: &[Row],
    batch: usize,
) -> Result<Answer, Breach> {
    let mut keys = [Key::new(subject, rows)];
    feed(subject, instances, &mut keys, batch)?;
    let [key] = keys;
    key.end(subject, instances)
}

fn keeps_keys_apart(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let (first, second) = rows.split_at(rows.len() / 2);
    let mut keys = [Key::new(subject, first), Key::new(subject, second)];
    feed(subject, instances, &mut keys, WHOLE)?;
    for ((way, rows), key) in
        [("the first half alone", first), ("the second half alone", second)].into_iter().zip(keys)
    {
        let shared = key.end(subject, instances)?.value;
        agree((way, &play(subject, instances, rows, WHOLE)?.value), ("beside another key", &shared))?;
    }
    Ok(())
}

pub fn migrates(subject: &Subject, instances: &mut Instances, rows: &[Row]) -> Verdict {
    let description = subject.operator.description();
    for old in description.migrates_back_to.iter().filter(|old| description.migrates_from.contains(old)) {
        let mut keys = [Key::new(subject, rows)];
        feed(subject, instances, &mut keys, WHOLE)?;
        let [mut key] = keys;
        instances.take_turn().migrate_keys_back(old, std::slice::from_mut(&mut key.state))?;
        instances.take_turn().migrate_keys(old, std::slice::from_mut(&mut key.state))?;
        key.end(subject, instances)?;
    }
    Ok(())
}

/// Hands over all rows, each after the timers that come before it.
fn feed(subject: &Subject, instances: &mut Instances, keys: &mut [Key], batch: usize) -> Verdict {
    loop {
        keys.iter_mut().try_for_each(|key| key.fire_due(subject, instances))?;
        let mut busy: Vec<_> = keys.iter_mut().filter(|key| key.run(batch) > 0).collect();
        if busy.is_empty() {
            return Ok(());
        }
        let (mut rows, mut watermarks, mut offsets) = (Vec::new(), Vec::new(), vec![0]);
        for key in &busy {
            let run = key.done..key.done + key.run(batch);
            rows.extend_from_slice(&key.rows[run.clone()]);
            watermarks.extend_from_slice(&key.watermarks[run]);
            offsets.push(rows.len() as u32);
        }
        let mut states = busy.iter_mut().map(|key| std::mem::take(&mut key.state)).collect();
        let call = KeysInCall {
            columns: &subject.layout.keys(busy.len()),
            states: &mut states,
            now: Timestamp(ORIGIN),
        };
        let reply = subject.with_rows(&rows, |rows| {
            instances.take_turn().on_rows(call, Runs { rows, offsets: &offsets, watermarks: &watermarks })
        })?;

        let mut outcomes = vec![Vec::new(); rows.len()];
        let written = subject.written(reply.emitted.written, reply.emitted.parents.len());
        reply
            .emitted
            .parents
            .iter()
            .zip(written)
            .for_each(|(&parent, row)| outcomes[parent as usize].push(row));
        reply.late.iter().for_each(|&row| outcomes[row as usize].push("late".into()));
        for rejection in reply.rejections {
            outcomes[rejection.row as usize].push("rejected".into());
            busy[offsets.partition_point(|&start| start <= rejection.row) - 1]
                .rejections
                .push(rejection.reason);
        }
        for (((key, state), &start), &handled) in
            busy.iter_mut().zip(states).zip(&offsets).zip(&reply.handled)
        {
            key.events.extend(outcomes[start as usize..][..handled as usize].iter().map(|made| json!(made)));
            (key.state, key.done) = (state, key.done + handled as usize);
        }
    }
}

/// One key's way through its rows.
#[derive(Default)]
struct Key {
    rows: Vec<Row>,
    /// The watermark just before each row.
    watermarks: Vec<i64>,
    done: usize,
    timers_fired: usize,
    state: KeyState,
    /// What each row and timer gave.
    events: Vec<Value>,
    rejections: Vec<String>,
}

impl Key {
    fn new(subject: &Subject, rows: &[Row]) -> Self {
        let mut rows = rows.to_vec();
        let watermarks = if subject.operator.description().ordered {
            rows.sort_by_key(|row| row.time);
            rows.iter().map(|row| row.time - 1).collect()
        } else {
            let advance =
                |mark: &mut i64, row: &Row| Some(std::mem::replace(mark, (*mark).max(row.time - 1)));
            rows.iter().scan(i64::MIN, advance).collect()
        };
        Self { rows, watermarks, ..Self::default() }
    }

    /// How many of its next rows come before any timer.
    fn run(&self, batch: usize) -> usize {
        let timer = self.state.next_timer(Clock::Event);
        let is_before = |&&mark: &&i64| timer.is_none_or(|timer| mark < timer.0);
        self.watermarks[self.done..].iter().take(batch).take_while(is_before).count()
    }

    fn fire_due(&mut self, subject: &Subject, instances: &mut Instances) -> Verdict {
        while self.done < self.rows.len() && self.run(1) == 0 && self.timers_fired < MAX_TIMERS {
            self.fire(subject, instances, false)?;
        }
        Ok(())
    }

    /// Fires the first timer.
    fn fire(&mut self, subject: &Subject, instances: &mut Instances, has_ended: bool) -> Verdict {
        let Some(&timer @ Timer { time, .. }) = self.state.timers.first() else { return Ok(()) };
        let reached = self.done.checked_sub(1).map_or(i64::MIN, |last| self.watermarks[last]);
        let watermark = if has_ended { i64::MAX } else { time.0.max(reached) };
        let mut states = vec![std::mem::take(&mut self.state)];
        let call =
            KeysInCall { columns: &subject.layout.keys(1), states: &mut states, now: Timestamp(ORIGIN) };
        let emitted = instances.take_turn().on_timers(call, &[timer], &[watermark])?;
        let rows = subject.written(emitted.written, emitted.parents.len());
        self.events.push(json!({ "timer": iso(time.0), "rows": rows }));
        (self.state, self.timers_fired) = (states.remove(0), self.timers_fired + 1);
        Ok(())
    }

    /// Ends the input, which fires all timers.
    fn end(mut self, subject: &Subject, instances: &mut Instances) -> Result<Answer, Breach> {
        let limit = self.timers_fired + self.state.timers.len() + MAX_TIMERS;
        while !self.state.timers.is_empty() {
            if self.timers_fired == limit {
                return Err(Breach("it goes on setting timers after the input has ended".into()));
            }
            self.fire(subject, instances, true)?;
        }
        Ok(Answer { value: self.events.into(), rejections: self.rejections })
    }
}
