//! Reading one partition's queue, and noticing when nothing comes.

use std::time::{Duration, Instant};

use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};

use super::native::{Item, Queue};
use super::position::{End, Place};
use crate::decode::Messages;

pub(super) const CHUNK_BYTES: usize = 4 << 20;

/// Why a partition can be read no further.
#[derive(Clone, Copy)]
pub(super) enum Halt {
    /// The brokers no longer have its place.
    Lost,
    /// The batch at this offset is damaged, or in a form that librdkafka does not know.
    Unreadable(i64, Code),
}

#[derive(Clone, Copy, PartialEq)]
enum Assignment {
    None,
    /// What it fetches cannot be trusted yet: only a seek makes librdkafka check the leader epoch.
    Unchecked,
    Checked,
}

pub(super) struct Partition {
    pub(super) queue: Queue,
    assignment: Assignment,
    /// Where it stood when it was added.
    pub(super) start: Place,
    pub(super) place: Place,
    /// Its end as of the last chunk.
    pub(super) told_end: Option<End>,
    pub(super) log_end: i64,
    /// A last stable offset that was seen: before it, no open transaction holds messages back.
    pub(super) stable_end: i64,
    pub(super) asked_at: Instant,
    /// Since when it has been behind and got nothing.
    pub(super) stalled_since: Option<Instant>,
    /// Before this offset, it may need fetches that wait long.
    pub(super) cold_end: i64,
    /// An error that may pass.
    pub(super) trouble: Option<Code>,
    pub(super) halt: Option<Halt>,
}

impl Partition {
    pub(super) fn new(queue: Queue, start: Place) -> Self {
        Self {
            queue,
            assignment: Assignment::None,
            start,
            place: start,
            told_end: start.end,
            log_end: start.offset,
            stable_end: 0,
            asked_at: Instant::now(),
            stalled_since: None,
            cold_end: 0,
            trouble: None,
            halt: None,
        }
    }

    pub(super) fn is_assigned(&self) -> bool {
        self.assignment != Assignment::None
    }

    pub(super) fn is_checked(&self) -> bool {
        self.assignment == Assignment::Checked
    }

    pub(super) fn is_behind(&self) -> bool {
        self.place.offset < self.log_end
    }

    /// For how long it has been behind and got nothing.
    pub(super) fn stall(&self, now: Instant) -> Duration {
        let since = self.stalled_since.filter(|_| self.queue.len() == 0);
        since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    /// Whether an open transaction may be what holds it back.
    pub(super) fn is_at_stable_end(&self) -> bool {
        self.place.offset >= self.stable_end
    }

    /// Has librdkafka fetch from its place, if it does not already.
    pub(super) fn fetch(&mut self) -> KafkaResult<()> {
        if self.assignment == Assignment::None {
            self.queue.assign(self.place.offset)?;
            self.assignment = Assignment::Unchecked;
        }
        if self.assignment == Assignment::Unchecked && self.queue.seek(self.place.offset, self.place.epoch) {
            self.assignment = Assignment::Checked;
        }
        Ok(())
    }

    /// Stops fetching, and drops what is queued.
    pub(super) fn shed(&mut self) -> KafkaResult<()> {
        if self.is_assigned() {
            self.queue.unassign()?;
        }
        while self.queue.pop(|_| ()).is_some() {}
        self.assignment = Assignment::None;
        self.stalled_since = None;
        Ok(())
    }

    /// Lets go of what it has fetched past its `end`.
    pub(super) fn finish(&mut self) -> KafkaResult<()> {
        self.trouble = None;
        self.cold_end = 0;
        self.shed()
    }

    /// Goes on with another client's queue, and returns the old one.
    pub(super) fn move_to(&mut self, queue: Queue) -> Queue {
        self.assignment = Assignment::None;
        self.stalled_since = None;
        std::mem::replace(&mut self.queue, queue)
    }

    /// Moves queued messages into the chunk, up to a halt or its `end`.
    pub(super) fn drain(&mut self, messages: &mut Messages, limit: usize) {
        let is_checked = self.is_checked();
        let has_room = |messages: &Messages| messages.len() < limit && messages.bytes() < CHUNK_BYTES;
        while self.halt.is_none() && !self.place.is_finished() && has_room(messages) {
            let place = &mut self.place;
            let popped = self.queue.pop(|item| match item {
                Item::Error { code, offset, .. } => match code {
                    Code::AutoOffsetReset | Code::OffsetOutOfRange | Code::LogTruncation => {
                        self.halt = Some(Halt::Lost);
                    }
                    // librdkafka would go on after the batch, or ask for it for ever.
                    Code::BadCompression | Code::BadMessage | Code::InvalidMessage | Code::NotImplemented => {
                        self.halt =
                            Some(Halt::Unreadable(if offset < 0 { place.offset } else { offset }, code));
                    }
                    _ => self.trouble = Some(code),
                },
                _ if !is_checked => {}
                Item::Message { offset, .. } if offset < place.offset => {}
                Item::Message { offset, sent_at, .. }
                    if place.end.is_some_and(|end| end.excludes(offset, sent_at)) =>
                {
                    // Whatever lay between the place and this message was compacted, aborted or a marker.
                    place.end = place.end.map(|end| End { offset: Some(place.offset), ..end });
                }
                Item::Message { offset, epoch, sent_at, value } => {
                    messages.push(offset as u64, sent_at, value);
                    *place =
                        Place { offset: offset + 1, epoch, sent_at: place.sent_at.max(sent_at), ..*place };
                    self.trouble = None;
                }
                Item::End(offset) => {
                    if offset > place.offset {
                        // What was passed may be of a later epoch than the last message.
                        *place = Place { offset, epoch: None, ..*place };
                    }
                    self.trouble = None;
                }
            });
            if popped.is_none() {
                if is_checked {
                    self.pass_markers();
                }
                break;
            }
        }
    }

    /// Takes over how far librdkafka has come, which counts the transaction markers that it keeps to itself. All
    /// that it has handed out must have been drained.
    fn pass_markers(&mut self) {
        if (self.is_behind() || self.place.epoch.is_none())
            && let Some((offset, epoch)) = self.queue.position()
            && offset >= self.place.offset
        {
            self.place = Place { offset, epoch, ..self.place };
        }
    }
}
