//! A round: the chunks that are ready go into the graph, and what the steps give goes out to the sinks.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use mullion_model::operator::Kind;
use mullion_model::pipeline::Stream;
use mullion_model::{DeadLetter, Diagnostic, Rows, Timestamp, json};

use super::command::AttachedSource;
use super::state::{Driver, Round};
use crate::batch::Batch;
use crate::feed::{Event, OpenSource, SourceId};
use crate::graph::Turn;
use crate::request::RequestError;

/// Of the late records and dead letters that no sink takes, this many are logged.
const LOGGED_STRAYS: usize = 5;

/// What one source brings to a round.
#[derive(Default)]
struct Arrivals {
    batches: Vec<Arc<Batch>>,
    dead: Vec<DeadLetter>,
    lacks_until: Option<Timestamp>,
}

impl Driver {
    /// Begins a round with `first` and the events that wait behind it. With no event, only the clock moves.
    pub(super) fn begin_round(&mut self, first: Option<Event>) {
        let mut round = Round::default();
        let mut arrivals = Vec::from_iter(self.sources.iter().map(|_| Arrivals::default()));
        let mut room = 2 * self.options.workers;
        let has_news = first.is_some();
        let mut next = first;
        while let Some(event) = next {
            room -= usize::from(matches!(event, Event::Advanced(_, Some(_), ..)));
            self.take_event(event, &mut round, &mut arrivals);
            next = if room > 0 { self.feed.events.try_recv().ok() } else { None };
        }
        self.round = Some(round);
        self.graph.tick(self.options.clock.now());
        if !has_news {
            return;
        }
        self.checkpointer.note_change();
        let has_rows = arrivals.iter().any(|arrivals| !arrivals.batches.is_empty());
        self.registry.update(|metrics| metrics.begin_round(has_rows, Instant::now()));
        for (index, Arrivals { batches, dead, lacks_until }) in arrivals.into_iter().enumerate() {
            let (stream, frontier) = self.sources[index].frontier();
            if let Some(time) = lacks_until.max(self.sources[index].progress.reach_into_gaps()) {
                self.lack_until(&stream, time);
            }
            self.send_dead_letters(&dead);
            for batch in &batches {
                self.send(&stream, &batch.rows, Some(batch));
            }
            self.graph.push(&stream, &batches, frontier);
        }
    }

    fn take_event(&mut self, event: Event, round: &mut Round, arrivals: &mut [Arrivals]) {
        let id = match event {
            Event::Advanced(id, ..) | Event::Found(id, _) | Event::Ended(id) => id,
            Event::Detached(source) => return self.hand_over(*source),
            Event::Stopped(outcome) => return self.feed_outcome = Some(outcome),
        };
        // A source that a change has removed may still have had chunks on their way.
        let Some(index) = self.source_index(id) else { return };
        let (source, arrivals) = (&mut self.sources[index], &mut arrivals[index]);
        match event {
            Event::Advanced(_, delivery, frontier, when) => {
                if frontier.watermark > source.progress.watermark {
                    round.passages.push((frontier.watermark, when));
                }
                source.progress.watermark = frontier.watermark;
                source.is_idle = frontier.is_idle;
                let Some(delivery) = delivery.map(|boxed| *boxed) else { return };
                let gap = source.progress.note_chunk(&delivery, source.delay);
                source.metrics.count(delivery.batch.rows.len, delivery.dead.len(), delivery.tombstones);
                arrivals.lacks_until = arrivals.lacks_until.max(gap).max(delivery.lacks_until);
                arrivals.dead.extend(delivery.dead);
                arrivals.batches.extend((delivery.batch.rows.len > 0).then(|| Arc::new(delivery.batch)));
            }
            Event::Found(_, starts) => source.progress.start_at(starts),
            _ => source.metrics.has_ended = true,
        }
    }

    fn source_index(&self, id: SourceId) -> Option<usize> {
        self.sources.iter().position(|source| source.id == Some(id))
    }

    /// Gives a detached source to whoever asked for it. All its chunks have been taken in.
    fn hand_over(&mut self, source: OpenSource) {
        match (self.detaching.take(), self.source_index(source.id)) {
            (Some(reply), Some(index)) => {
                let (name, progress) =
                    (self.sources[index].name().into(), self.sources[index].progress.clone());
                drop(reply.send(Ok(AttachedSource { name, source, progress })));
            }
            _ => self.plan_feed(vec![source]),
        }
    }

    /// Has one step do a bounded amount of work, and sends on what comes of it. Where none has any, the round is over.
    pub(super) fn take_turn(&mut self) -> Result<()> {
        let Some(Turn { step, batches, late, dead }) = self.graph.turn(&self.workers)? else {
            return match self.graph.stall().map(str::to_owned) {
                Some(reason) => self.pause(reason),
                None => {
                    self.end_round();
                    Ok(())
                }
            };
        };
        let Some(step) = step else { return Ok(()) };
        self.checkpointer.note_change();
        for rows in &late {
            if !self.send(&Stream::Late(step.name().into()), rows, None) {
                self.log_strays(rows.len, |row| {
                    let record = json::to_value(rows, row);
                    tracing::warn!(step = step.name(), %record, "a record came too late");
                });
            }
        }
        self.send_dead_letters(&dead);
        for batch in &batches {
            self.send(&Stream::Step(step.name().into()), &batch.rows, Some(batch));
        }
        let round = self.round.get_or_insert_default();
        let given: usize = batches.iter().map(|batch| batch.rows.len).sum();
        round.overrun = if self.graph.has_rows() { round.overrun + given } else { 0 };
        if let Some(node) = self.graph.step(step.id()).filter(|_| step.deployed.kind() == Some(Kind::Window))
        {
            batches.iter().for_each(|batch| node.metrics.windows.note(batch, &round.passages));
        }
        Ok(())
    }

    fn end_round(&mut self) {
        self.round = None;
        self.graph.end_round();
        let now = Instant::now();
        let records = self.sources.iter_mut().map(|source| source.metrics.end_round(now)).sum();
        self.publish();
        self.registry.update(|metrics| metrics.end_round(records));
    }

    /// Waits for a swap from now on.
    fn pause(&mut self, reason: String) -> Result<()> {
        self.publish();
        if !self.options.can_pause {
            bail!(
                "{reason}\n  help: mend the operator, or run with --admin to have the pipeline wait for a swap"
            );
        }
        tracing::error!(reason = ?reason, "paused until an operator is swapped");
        self.is_paused = true;
        self.registry.update(|metrics| metrics.pause_reason = Some(reason));
        self.refuse_detaching();
        Ok(())
    }

    /// A paused pipeline cannot take in what has been read from a source.
    pub(super) fn refuse_detaching(&mut self) {
        if let Some(reply) = self.detaching.take() {
            let refusal = Diagnostic::new("a source cannot change while the pipeline is paused");
            drop(reply.send(Err(RequestError::Refused(refusal.help("first swap the operator that fails")))));
        }
    }

    /// Tells the steps and hops after a source, or a step and those after it, that they lack records until `time`.
    /// That is how their rows come to be partial.
    pub(super) fn lack_until(&mut self, stream: &Stream, time: Timestamp) {
        for (stream, time) in self.graph.lack_until(stream, time) {
            self.sinks.lack_until(&stream, time);
        }
    }

    /// The highest time that the rows of these streams can have had so far.
    pub(super) fn read_up_to<'a>(&self, streams: impl Iterator<Item = &'a Stream>) -> Option<Timestamp> {
        self.graph.read_up_to(streams, |stream| {
            self.sources.iter().find(|source| source.stream == *stream)?.progress.highest_time()
        })
    }

    /// Returns whether any sink takes the stream.
    fn send(&mut self, stream: &Stream, rows: &Rows, batch: Option<&Batch>) -> bool {
        self.registry.recent.note(stream, rows);
        let is_taken = self.sinks.send(stream, rows, batch);
        if is_taken {
            self.checkpointer.note_rows_sent();
        }
        is_taken
    }

    fn send_dead_letters(&mut self, letters: &[DeadLetter]) {
        /// One batch of text must stay far below Arrow's 2 GiB.
        const LETTERS_AT_ONCE: usize = 64;
        let is_large = letters.iter().map(|letter| letter.record.len()).sum::<usize>() > 64 << 20;
        for letters in letters.chunks(if is_large { LETTERS_AT_ONCE } else { usize::MAX }) {
            if !self.send(&Stream::DeadLetters, &DeadLetter::rows(letters), None) {
                self.log_strays(letters.len(), |index| {
                    let DeadLetter { step, reason, origin, .. } = &letters[index];
                    let origin = origin.as_ref().map(ToString::to_string);
                    tracing::warn!(step, origin, reason = ?reason, "a record became a dead letter");
                });
            }
        }
    }

    fn log_strays(&mut self, count: usize, log: impl Fn(usize)) {
        let logged = count.min(LOGGED_STRAYS - self.strays_logged);
        (0..logged).for_each(log);
        self.strays_logged += logged;
    }
}
