//! The control topic: this member's copy of the [`RevisionLog`], and the way to add to it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use mullion_connectors::kafka::access::{Endpoint, Listened, Producer};
use mullion_engine::ClusterDeployment;
use mullion_model::retry::Fault;
use mullion_model::service::Link;
use parking_lot::{Condvar, Mutex};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _};

use super::revisions::{
    Claim, CurrentRevision, NewerFormat, PipelineRevision, Record, RevisionLog, StoredDeployment, nonce,
};

/// How long a write may take, from the first byte to its coming back.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(5);
/// How long a member waits for records that another has seen. The request is then repeated.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);
const RESET_HELP: &str = "stop all members and delete this topic; the cluster then goes by the pipeline file";

#[derive(Default)]
struct Cache {
    log: RevisionLog,
    /// The latest revision that could be read.
    current: Option<CurrentRevision>,
    /// Why a later one could not.
    damage: Option<anyhow::Error>,
    /// The first offset of the topic that cannot be read.
    broken_at: Option<i64>,
    /// Each write ends with a marker record. These are the keys of this member's that have not been read back yet.
    marks: BTreeSet<String>,
}

pub(super) struct ControlTopic {
    pub(super) endpoint: Endpoint,
    link: Link,
    cache: Mutex<Cache>,
    changed: Condvar,
    /// The producer of the last write, unless that failed.
    producer: Mutex<Option<Producer>>,
}

impl Cache {
    fn check_whole(&self) -> Result<(), Fault> {
        let damaged = |offset| {
            Fault::Lasting(format!("the batch from offset {offset} on is damaged\n  help: {RESET_HELP}"))
        };
        self.broken_at.map(damaged).map_or(Ok(()), Err)
    }

    fn deployment(&self) -> ClusterDeployment {
        self.current.as_ref().map(|current| current.deployment.clone()).unwrap_or_default()
    }
}

impl ControlTopic {
    pub(super) fn new(endpoint: Endpoint, link: Link) -> Self {
        Self { endpoint, link, cache: Mutex::default(), changed: Condvar::new(), producer: Mutex::default() }
    }

    /// Takes in the topic's next record.
    pub(super) fn read(&self, record: Record) {
        let cache = &mut *self.cache.lock();
        let before = cache.log.latest();
        cache.marks.remove(&record.0);
        cache.log.apply(record);
        if cache.log.latest() != before {
            match cache.log.current(&cache.deployment()) {
                Ok(current) => {
                    cache.current = current;
                    cache.damage = None;
                }
                // That is normal while catching up: the assets of an earlier revision have since been deleted.
                Err(error) => cache.damage = Some(error),
            }
        }
        self.changed.notify_all();
    }

    /// Learns that the topic is damaged from this offset on, so that no later revision will come.
    pub(super) fn note_damage(&self, offset: i64) {
        self.cache.lock().broken_at = Some(offset);
    }

    pub(super) fn deployment(&self) -> ClusterDeployment {
        self.cache.lock().deployment()
    }

    pub(super) fn last_readable(&self) -> Option<CurrentRevision> {
        self.cache.lock().current.clone()
    }

    /// The revision in force, as far as the topic has been read.
    pub(super) fn current(&self) -> Result<Option<CurrentRevision>> {
        self.check_readable()?;
        let cache = self.cache.lock();
        let damaged = |damage| anyhow!("{}: {damage:#}\n  help: {RESET_HELP}", self.endpoint.title());
        cache.damage.as_ref().map_or_else(|| Ok(cache.current.clone()), |damage| Err(damaged(damage)))
    }

    /// Fails where the topic cannot be read to its end, or the revision in force takes a newer release.
    pub(super) fn check_readable(&self) -> Result<()> {
        let cache = self.cache.lock();
        cache.check_whole().map_err(|fault| fault.stop(&self.endpoint.title()))?;
        let newer = cache.damage.as_ref().and_then(|damage| damage.downcast_ref::<NewerFormat>());
        newer.map_or(Ok(()), |newer| Err(anyhow!("{}: {newer}", self.endpoint.title())))
    }

    /// Whether some claim to this number has won.
    pub(super) fn has_reached(&self, number: u64) -> bool {
        self.cache.lock().log.latest().is_some_and(|latest| latest.number >= number)
    }

    /// The deployment of this revision or a later one, if it arrives soon.
    pub(super) fn deployment_from(&self, number: u64) -> Option<ClusterDeployment> {
        self.wait_for(|cache| {
            cache.current.as_ref().filter(|it| it.number >= number).map(|it| it.deployment.clone())
        })
    }

    /// A deployment that is in no revision, if it arrives soon.
    pub(super) fn unpack(&self, stored: &StoredDeployment) -> Option<ClusterDeployment> {
        self.wait_for(|cache| {
            cache.log.holds(stored).then(|| cache.log.unpack(stored, &cache.deployment()).ok())?
        })
    }

    fn wait_for<T>(&self, find: impl Fn(&Cache) -> Option<T>) -> Option<T> {
        let (mut cache, deadline) = (self.cache.lock(), Instant::now() + CATCH_UP_TIMEOUT);
        loop {
            let found = find(&cache);
            if found.is_some() || self.changed.wait_until(&mut cache, deadline).timed_out() {
                return found;
            }
        }
    }

    /// Claims a number for a revision whose assets have been written. Returns whether it won.
    pub(super) fn commit(&self, claim: Claim, revision: &PipelineRevision) -> Result<bool, Fault> {
        self.cache.lock().log.sent = Some(claim);
        self.write(&[revision.record(claim).map_err(|error| Fault::Lasting(error.to_string()))?])?;
        Ok(self.cache.lock().log.has_won(claim))
    }

    /// Deletes what is not needed once a claim is over. What this misses goes with the next revision.
    pub(super) fn delete_garbage(&self, claim: Claim) {
        let garbage = self.cache.lock().log.garbage(claim).unwrap_or_default();
        if !garbage.is_empty() {
            drop(self.write(&garbage));
        }
    }

    /// Appends records, and returns once the topic has been read up to them.
    pub(super) fn write(&self, records: &[Record]) -> Result<(), Fault> {
        // A tombstone, so that it leaves the topic by itself.
        let mark: Record = (format!("mark/{:016x}", nonce()), None);
        self.cache.lock().marks.insert(mark.0.clone());
        let written = self.send_and_await(records, &mark);
        self.cache.lock().marks.remove(&mark.0);
        written
    }

    fn send_and_await(&self, records: &[Record], mark: &Record) -> Result<(), Fault> {
        let last = self.producer.lock().take();
        let producer = last.map_or_else(|| producer(&self.endpoint), Ok)?;
        let deadline = Instant::now() + WRITE_TIMEOUT;
        let wait = || {
            producer.serve_events();
            self.cache.lock().check_whole()?;
            let is_over = Instant::now() > deadline || self.link.pause(POLL).is_err();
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
            let is_done = producer.in_flight_count() == 0 && !self.cache.lock().marks.contains(&mark.0);
            wait()?;
            if is_done {
                *self.producer.lock() = Some(producer);
                return Ok(());
            }
        }
    }
}

/// A producer that keeps its messages in order, and gives up on them before the writer does.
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
    fn a_newer_revision_is_not_taken_for_damage() {
        let topic = KafkaTopic { brokers: "here:9092".into(), topic: "t".into(), ..KafkaTopic::default() };
        let control_topic = ControlTopic::new(Endpoint::new(&topic).unwrap(), Link::default());
        let complaint = || control_topic.current().err().unwrap().to_string();
        control_topic.read(("decree/1/0000000000000001".into(), Some(b"\x01{}".into())));
        assert!(control_topic.check_readable().is_ok() && complaint().contains("delete this topic"));
        control_topic.read(("decree/2/0000000000000001".into(), Some(b"\x02{}".into())));
        assert!(control_topic.check_readable().is_err() && complaint().contains("format 2, which is newer"));
        assert!(!complaint().contains("delete"));
    }
}
