//! A source of shop events in accelerated time, spread over partitions that run a little apart.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_connectors::decode::{MessageDecoder, Messages};
use mullion_model::Timestamp;
use mullion_model::pipeline::SourceSpec;
use mullion_model::service::Link;
use mullion_model::source::{Backlog, Chunk, Positions, Read, Source};
use parking_lot::Mutex;

use crate::commands::generate::{PAST_START, Shop};

/// Seconds of event time in one of the clock.
pub(super) const SPEED: u64 = 200;
/// In event time.
const EVENTS_PER_SECOND: u64 = 10;
/// For each partition, how many of its events are still on their way to it.
const IN_TRANSIT: [usize; 3] = [0, 40, 150];
/// How far event time may run on after a staged visit. Half of that user's windows are open until then.
const VISIT_SECONDS: u64 = 30 * 60;

pub(super) struct Traffic {
    shop: Shop,
    decoder: MessageDecoder,
    director: Director,
    started: Instant,
    made: u64,
    names: Vec<String>,
    /// For each partition, its next offset and the events from there.
    queues: Vec<(u64, VecDeque<String>)>,
}

/// Lets the story put a user of its own into the stream.
#[derive(Clone, Default)]
pub(super) struct Director(Arc<Mutex<Stage>>);

#[derive(Default)]
enum Stage {
    #[default]
    Empty,
    Wanted(&'static str, &'static [(&'static str, f64)]),
    /// No events are made past this many.
    Held(u64),
}

impl Director {
    /// Sends a user's events, by type and price. However slow the machine, their windows stay open until `release`.
    pub(super) fn stage(&self, user: &'static str, events: &'static [(&'static str, f64)]) {
        *self.0.lock() = Stage::Wanted(user, events);
    }

    pub(super) fn release(&self) {
        *self.0.lock() = Stage::Empty;
    }
}

impl Traffic {
    pub(super) fn new(spec: &SourceSpec) -> Result<(Self, Director)> {
        let director = Director::default();
        let traffic = Self {
            shop: Shop::new(1, EVENTS_PER_SECOND as f64),
            decoder: MessageDecoder::new(spec)?,
            director: director.clone(),
            started: Instant::now(),
            made: 0,
            names: (0..IN_TRANSIT.len()).map(|partition| format!("events/{partition}")).collect(),
            queues: vec![Default::default(); IN_TRANSIT.len()],
        };
        Ok((traffic, director))
    }

    fn now(&self) -> Timestamp {
        // A minute in, so that no event is early enough to open a window of its own.
        PAST_START.plus(Duration::from_millis(60_000 + self.made * 1000 / EVENTS_PER_SECOND))
    }

    /// How many events there should have been by now.
    fn due(&self) -> u64 {
        let due = self.started.elapsed().as_millis() as u64 * SPEED * EVENTS_PER_SECOND / 1000;
        if let Stage::Held(most) = *self.director.0.lock() { due.min(most) } else { due }
    }

    fn enter_visitor(&mut self) {
        let (time, mut stage) = (self.now(), self.director.0.lock());
        if let Stage::Wanted(user, events) = *stage {
            self.queues[0].1.extend(events.iter().map(|(event_type, price)| {
                format!(r#"{{"event_time":"{time}","event_type":"{event_type}","user_id":"{user}","price":{price}}}"#)
            }));
            *stage = Stage::Held(self.made + VISIT_SECONDS * EVENTS_PER_SECOND);
        }
    }
}

impl Source for Traffic {
    fn open(&mut self, _resume: Option<&Positions>, _link: Link) -> Result<()> {
        self.started = Instant::now();
        Ok(())
    }

    fn partitions(&self) -> &[String] {
        &self.names
    }

    fn read(&mut self, partition: usize, limit: usize) -> Result<Read> {
        let (offset, queue) = &mut self.queues[partition];
        let mut messages = Messages::default();
        for event in queue.drain(..queue.len().saturating_sub(IN_TRANSIT[partition]).min(limit)) {
            messages.push(*offset, None, Some(event.as_bytes()));
            *offset += 1;
        }
        if messages.is_empty() {
            return Ok(Read::CaughtUp);
        }
        let (decoder, name) = (self.decoder.clone(), Arc::from(&*self.names[partition]));
        let decode = Box::new(move || decoder.decode(&name, &messages));
        Ok(Read::Chunk(Chunk { position: offset.to_string(), decode }))
    }

    /// Makes the events that have fallen due, and at most a second's worth.
    fn wait(&mut self, timeout: Duration) -> Result<()> {
        std::thread::sleep(timeout);
        self.enter_visitor();
        for _ in 0..self.due().saturating_sub(self.made).min(SPEED * EVENTS_PER_SECOND) {
            let event = self.shop.next(self.now());
            self.queues[self.made as usize % IN_TRANSIT.len()].1.push_back(event);
            self.made += 1;
        }
        Ok(())
    }

    fn backlog(&self) -> Option<Backlog> {
        let arrived =
            self.queues.iter().zip(IN_TRANSIT).map(|(queue, held)| queue.1.len().saturating_sub(held));
        Some(Backlog::Messages(self.due().saturating_sub(self.made) + arrived.sum::<usize>() as u64))
    }
}
