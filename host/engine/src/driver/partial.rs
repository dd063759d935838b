//! Tells window steps which of their windows may lack records, so that those rows say `_partial`.
//!
//! A stream *lacks records until* some time where the source has passed over a gap, or where a step starts empty in
//! mid-stream. That holds for every step after it too, in this engine and behind its relays.

use mullion_model::Timestamp;
use mullion_model::pipeline::{Stream, TimeBase};
use mullion_model::source::{Gap, Positions};

use super::Driver;
use crate::roster::Roster;

impl Driver {
    /// Goes on from `positions`, which lie after the gaps.
    pub(crate) fn pass_over(&mut self, gaps: &[Gap], positions: Positions) {
        for Gap { partition, offsets, cause } in gaps {
            tracing::warn!(partition, offsets, cause = ?cause, "a gap is accepted, and open windows are partial");
            let source = &mut self.board.figures.lock().source;
            source.gaps += 1;
            source.gap_offsets += offsets.unwrap_or(0);
        }
        self.source.pass_over(gaps, positions, self.clock.now());
        if let Some(time) = self.source.highest_time() {
            self.lack_until(&Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into()), time);
        }
    }

    /// Finds the steps that have some state which they did not have under `before`.
    pub(crate) fn note_empty_starts(&mut self, before: &Roster) {
        for step in 0..self.steps.len() {
            if self.program.roster.steps[step].starts_empty_after(before)
                && let Some(time) = self.read_up_to(&self.program.pipeline.steps[step].inputs[0].value)
            {
                self.step_lacks_until(step, time);
            }
        }
    }

    /// The steps behind a new relay have had none of its stream so far.
    pub(crate) fn note_new_relay(&self, name: &str, input: &Stream) {
        if let Some(time) = self.read_up_to(input) {
            self.sinks.lack_until_for(name, time);
        }
    }

    pub(super) fn lack_until(&mut self, stream: &Stream, time: Timestamp) {
        self.sinks.lack_until(stream, time);
        for step in 0..self.steps.len() {
            if self.program.pipeline.steps[step].inputs[0].value == *stream {
                self.step_lacks_until(step, time);
            }
        }
    }

    fn step_lacks_until(&mut self, step: usize, time: Timestamp) {
        let time = self.in_time_of(step, time);
        self.steps[step].lack_until(time);
        self.tap(step, |tap| tap.lack_until(time));
        self.lack_until(&Stream::Step(self.program.pipeline.steps[step].name.clone()), time);
    }

    /// The highest time that a stream's rows can have had so far, unless the source has had no record.
    fn read_up_to(&self, stream: &Stream) -> Option<Timestamp> {
        let Some(maker) = self.maker_of(stream) else { return self.source.highest_time() };
        let of_input =
            self.in_time_of(maker, self.read_up_to(&self.program.pipeline.steps[maker].inputs[0].value)?);
        // While the source is idle, windows can close that end after its last record.
        Some(self.steps[maker].stateful().map_or(of_input, |maker| of_input.max(maker.watermark())))
    }

    fn in_time_of(&self, step: usize, event_time: Timestamp) -> Timestamp {
        match self.program.pipeline.steps[step].time {
            TimeBase::Event => event_time,
            TimeBase::Processing => self.source.now,
        }
    }
}
