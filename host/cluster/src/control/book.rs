//! The control topic: this member's copy of the [`Ledger`], and the way to add to it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use mullion_connectors::kafka::access::{Endpoint, Listened, Producer};
use mullion_engine::Lineup;
use mullion_model::retry::Fault;
use mullion_model::service::Link;
use parking_lot::{Condvar, Mutex};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _};

use super::ledger::{Claim, Decree, Ledger, Newer, Parcel, Record, Standing};
use super::nonce;

/// How long a write may take, from the first byte to its coming back.
const PATIENCE: Duration = Duration::from_secs(60);
const BRIEFLY: Duration = Duration::from_millis(5);
/// How long a member waits for records that another has seen. It is then asked again.
const CATCHING_UP: Duration = Duration::from_secs(2);
const START_ANEW: &str = "stop all members and delete this topic; the cluster then goes by the pipeline file";

#[derive(Default)]
struct Pages {
    ledger: Ledger,
    /// The latest decree that could be read.
    standing: Option<Standing>,
    /// Why a later one could not.
    damage: Option<anyhow::Error>,
    /// The offset from which on the topic cannot be read.
    broken_at: Option<i64>,
    /// The keys that close this member's writes, until they come back.
    marks: BTreeSet<String>,
}

pub(super) struct Book {
    pub(super) endpoint: Endpoint,
    link: Link,
    pages: Mutex<Pages>,
    turned: Condvar,
    /// That of the last write, unless it failed.
    spare: Mutex<Option<Producer>>,
}

impl Pages {
    fn check_whole(&self) -> Result<(), Fault> {
        let damaged = |offset| {
            Fault::Lasting(format!("the batch from offset {offset} on is damaged\n  help: {START_ANEW}"))
        };
        self.broken_at.map(damaged).map_or(Ok(()), Err)
    }

    fn lineup(&self) -> Lineup {
        self.standing.as_ref().map(|standing| standing.lineup.clone()).unwrap_or_default()
    }
}

impl Book {
    pub(super) fn new(endpoint: Endpoint, link: Link) -> Self {
        Self { endpoint, link, pages: Mutex::default(), turned: Condvar::new(), spare: Mutex::default() }
    }

    /// Takes in the topic's next record.
    pub(super) fn read(&self, record: Record) {
        let pages = &mut *self.pages.lock();
        let before = pages.ledger.latest();
        pages.marks.remove(&record.0);
        pages.ledger.apply(record);
        if pages.ledger.latest() != before {
            match pages.ledger.standing(&pages.lineup()) {
                Ok(standing) => (pages.standing, pages.damage) = (standing, None),
                // On the way through the topic, that is a decree whose assets have since been deleted.
                Err(error) => pages.damage = Some(error),
            }
        }
        self.turned.notify_all();
    }

    /// Learns that the topic is damaged from this offset on, so that no later decree will come.
    pub(super) fn break_off(&self, offset: i64) {
        self.pages.lock().broken_at = Some(offset);
    }

    pub(super) fn lineup(&self) -> Lineup {
        self.pages.lock().lineup()
    }

    pub(super) fn last_readable(&self) -> Option<Standing> {
        self.pages.lock().standing.clone()
    }

    /// The decree in force, as far as the topic has been read.
    pub(super) fn standing(&self) -> Result<Option<Standing>> {
        self.check_readable()?;
        let pages = self.pages.lock();
        let damaged = |damage| anyhow!("{}: {damage:#}\n  help: {START_ANEW}", self.endpoint.title());
        pages.damage.as_ref().map_or_else(|| Ok(pages.standing.clone()), |damage| Err(damaged(damage)))
    }

    /// Fails where the topic cannot be read to its end, or the decree in force takes a newer release.
    pub(super) fn check_readable(&self) -> Result<()> {
        self.pages.lock().check_whole().map_err(|fault| fault.stop(&self.endpoint.title()))?;
        let newer =
            self.pages.lock().damage.as_ref().and_then(|damage| damage.downcast_ref::<Newer>().copied());
        newer.map_or(Ok(()), |newer| Err(anyhow!("{}: {newer}", self.endpoint.title())))
    }

    /// Whether some claim to this number has won.
    pub(super) fn has_reached(&self, number: u64) -> bool {
        self.pages.lock().ledger.latest().is_some_and(|latest| latest.number >= number)
    }

    /// The lineup of this decree or a later one, if it arrives soon.
    pub(super) fn lineup_from(&self, number: u64) -> Option<Lineup> {
        self.soon(|pages| {
            pages.standing.as_ref().filter(|it| it.number >= number).map(|it| it.lineup.clone())
        })
    }

    /// A lineup that is in no decree, if it arrives soon.
    pub(super) fn unpack(&self, parcel: &Parcel) -> Option<Lineup> {
        self.soon(|pages| {
            pages.ledger.holds(parcel).then(|| pages.ledger.unpack(parcel, &pages.lineup()).ok())?
        })
    }

    fn soon<T>(&self, find: impl Fn(&Pages) -> Option<T>) -> Option<T> {
        let (mut pages, deadline) = (self.pages.lock(), Instant::now() + CATCHING_UP);
        loop {
            let found = find(&pages);
            if found.is_some() || self.turned.wait_until(&mut pages, deadline).timed_out() {
                return found;
            }
        }
    }

    /// Claims a number for a decree whose assets have been written. Returns whether it won.
    pub(super) fn enact(&self, claim: Claim, decree: &Decree) -> Result<bool, Fault> {
        self.pages.lock().ledger.sent = Some(claim);
        self.write(&[decree.record(claim).map_err(|error| Fault::Lasting(error.to_string()))?])?;
        Ok(self.pages.lock().ledger.has_won(claim))
    }

    /// Deletes what is not needed once a claim is over. What this misses goes with the next decree.
    pub(super) fn tidy_up(&self, claim: Claim) {
        let garbage = self.pages.lock().ledger.garbage(claim).unwrap_or_default();
        if !garbage.is_empty() {
            drop(self.write(&garbage));
        }
    }

    /// Appends records, and returns once the topic has been read up to them.
    pub(super) fn write(&self, records: &[Record]) -> Result<(), Fault> {
        // A tombstone, so that it leaves the topic by itself.
        let mark: Record = (format!("mark/{:016x}", nonce()), None);
        self.pages.lock().marks.insert(mark.0.clone());
        let written = self.send_and_await(records, &mark);
        self.pages.lock().marks.remove(&mark.0);
        written
    }

    fn send_and_await(&self, records: &[Record], mark: &Record) -> Result<(), Fault> {
        let spare = self.spare.lock().take();
        let (producer, deadline) =
            (spare.map_or_else(|| producer(&self.endpoint), Ok)?, Instant::now() + PATIENCE);
        let wait = || {
            producer.serve_events();
            self.pages.lock().check_whole()?;
            let is_over = Instant::now() > deadline || self.link.pause(BRIEFLY).is_err();
            match producer.listener().undelivered().or(is_over.then_some(Code::OperationTimedOut)) {
                Some(code) => Err(producer.explain(&KafkaError::MessageProduction(code))),
                None => Ok(()),
            }
        };
        for (key, value) in records.iter().chain([mark]) {
            let record =
                || BaseRecord { payload: value.as_ref(), ..BaseRecord::to(&self.endpoint.topic).key(key) };
            while let Err((error, _)) = producer.send(record()) {
                match error.rdkafka_error_code() {
                    Some(Code::QueueFull) => wait()?,
                    _ => return Err(producer.explain(&error)),
                }
            }
        }
        loop {
            let is_done = producer.in_flight_count() == 0 && !self.pages.lock().marks.contains(&mark.0);
            wait()?;
            if is_done {
                *self.spare.lock() = Some(producer);
                return Ok(());
            }
        }
    }
}

/// One that keeps its messages in order, and gives up on them while they are still of use.
pub(super) fn producer(endpoint: &Endpoint) -> Result<Producer, Fault> {
    let fixed = [
        ("enable.idempotence", "true"),
        ("linger.ms", "1"),
        ("message.timeout.ms", "30000"),
        ("message.max.bytes", "1000000"),
    ];
    endpoint.client(&[("compression.type", "zstd")], &fixed)
}

#[cfg(test)]
mod tests {
    use mullion_model::pipeline::KafkaTopic;

    use super::*;

    #[test]
    fn a_newer_decree_is_not_taken_for_damage() {
        let topic = KafkaTopic { brokers: "here:9092".into(), topic: "t".into(), ..KafkaTopic::default() };
        let book = Book::new(Endpoint::new(&topic).unwrap(), Link::default());
        let complaint = || book.standing().err().unwrap().to_string();
        book.read(("decree/1/0000000000000001".into(), Some(b"\x01{}".into())));
        assert!(book.check_readable().is_ok() && complaint().contains("delete this topic"));
        book.read(("decree/2/0000000000000001".into(), Some(b"\x02{}".into())));
        assert!(book.check_readable().is_err() && complaint().contains("format 2, which is newer"));
        assert!(!complaint().contains("delete"));
    }
}
