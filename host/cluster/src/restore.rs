//! Takes over a task's state: fences its last owner, and brings the local store up to the changelog's end.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mullion_connectors::kafka::access::{Endpoint, Inspector, Listened, TransactionTimeout};
use mullion_model::Timestamp;
use mullion_model::retry::Retry;
use mullion_model::service::Link;
use mullion_state::{Damaged, Store};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::{Message as _, Offset};

use crate::brokers::Brokers;
use crate::changelog::{Bookmark, Reader, Writer, write_stamp};
use crate::consumer::{consumer_of, is_damage, is_gone};
use crate::topics::TOMBSTONE_LIFE;
use crate::topology::Stage;
use crate::transaction::{Outbox, Transactions};

const POLL: Duration = Duration::from_millis(100);

/// How to take over one task.
pub(crate) struct Takeover<'a> {
    pub(crate) brokers: &'a Brokers,
    pub(crate) stage: &'a Stage,
    pub(crate) partition: usize,
    /// The folder of all local stores.
    pub(crate) stores: &'a Path,
    pub(crate) cache_bytes: u64,
    /// All the topics that the task writes.
    pub(crate) topics: Vec<Endpoint>,
    pub(crate) transaction_timeout: &'a TransactionTimeout,
    /// The member is starting, so a refusal by the brokers is an error and is not waited out.
    pub(crate) is_starting: bool,
    pub(crate) link: &'a Link,
}

/// A store that holds the task's last checkpoint, and commits the next through Kafka.
pub(crate) struct Restored {
    pub(crate) store: Store,
    pub(crate) folder: PathBuf,
    pub(crate) outbox: Outbox,
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
}

impl Takeover<'_> {
    pub(crate) fn restore(&self) -> Result<Restored> {
        let (topic, partition) = (self.brokers.changelog(&self.stage.name), self.partition);
        let endpoint = self.brokers.endpoint(&topic);
        let mut retry = Retry::new(endpoint.title(), self.link.clone()).starting(self.is_starting);
        let inspector = retry.until(|| Inspector::new(&endpoint))?;
        let (topic_id, _) = retry.until(|| inspector.describe(&topic))?;
        let id = format!("{topic}-{partition}");
        let mut transactions = retry.until(|| {
            Transactions::start(&endpoint, &id, &self.topics, self.transaction_timeout, self.link)
        })?;
        let end = write_stamp(&mut transactions, &topic, partition)?;

        // A store of an earlier topic with this name is in another folder.
        let folder = self.stores.join(format!(
            "{topic_id:032x}-{}-{partition}",
            self.stage.name.get(..60).unwrap_or(&self.stage.name)
        ));
        let (store, bookmark) = self.open_local(&folder)?;
        let from = if bookmark.next == 0 { Offset::Beginning } else { Offset::Offset(bookmark.next) };
        let consumer = retry.until(|| consumer_of(&endpoint, &topic, partition, from, &[]))?;
        // The consumer also reports refusals that do not hold it up, such as that of a group which it never joins.
        let mut retry = retry.starting(false);
        let mut is_ahead = bookmark.next >= end;
        let (mut reader, started) = (Reader::from(bookmark), Timestamp::now());
        let (mut entries, mut bytes, mut checked_at) = (0, 0, Instant::now());
        while !is_ahead {
            consumer.context().keep_in_touch(consumer.client());
            match consumer.poll(POLL) {
                Some(Ok(message)) => {
                    let (key, value) = (message.key().unwrap_or_default(), message.payload());
                    reader
                        .read(key, value, |address, value| store.replay(address, value))
                        .context(endpoint.title())?;
                    reader.bookmark.next = message.offset() + 1;
                    (entries, bytes) = (entries + 1, bytes + (key.len() + message.payload_len()) as u64);
                }
                Some(Err(KafkaError::PartitionEOF(_))) if reader.bookmark.next >= end => break,
                // A follower, or a leader that has just been elected, can report an end that is too early.
                Some(Err(KafkaError::PartitionEOF(_))) => {}
                Some(Err(error)) if is_gone(&error) => is_ahead = true,
                Some(Err(error)) if is_damage(&error) => bail!(
                    "{}: the batch from offset {} on in partition {partition} is damaged, so the task's state cannot \
                     be restored\n  help: make a replica that is whole the partition's leader, or start the member \
                     that last ran the task, which reads only what its store lacks",
                    endpoint.title(),
                    reader.bookmark.next
                ),
                Some(Err(error)) => drop(retry.note::<()>(Err(consumer.listener().cause_of(&error)))?),
                None => {}
            }
            if checked_at.elapsed() >= POLL {
                self.link.pause(Duration::ZERO)?;
                checked_at = Instant::now();
            }
        }
        if is_ahead {
            drop(store);
            discard(&folder)?;
            bail!(
                "{}: partition {partition} is shorter than it was, so checkpoints are lost",
                endpoint.title()
            );
        }
        retry.note(Ok(()))?;
        let (mut bookmark, outbox) = (reader.finish().context(endpoint.title())?, Outbox::default());
        bookmark.time = started;
        store.end_replay(&postcard::to_stdvec(&bookmark)?)?;
        let writer = Writer { transactions, outbox: outbox.clone(), topic, partition, bookmark };
        Ok(Restored { store: store.logged_to(Box::new(writer)), folder, outbox, entries, bytes })
    }

    /// The local store is only a cache. One that is damaged, or may have missed a removal, is started afresh.
    fn open_local(&self, folder: &Path) -> Result<(Store, Bookmark)> {
        if folder.exists() {
            match Store::open(folder, self.cache_bytes).and_then(|store| Ok((store.bookmark()?, store))) {
                Ok((stored, store)) => {
                    let bookmark = stored.and_then(|bytes| postcard::from_bytes::<Bookmark>(&bytes).ok());
                    let is_recent =
                        |bookmark: &Bookmark| bookmark.time.plus(TOMBSTONE_LIFE / 2) > Timestamp::now();
                    if let Some(bookmark) = bookmark.filter(is_recent) {
                        return Ok((store, bookmark));
                    }
                }
                Err(error) if error.is::<Damaged>() => {
                    tracing::warn!(?folder, "a local store is damaged, and is restored from its changelog")
                }
                Err(error) => return Err(error),
            }
            discard(folder)?;
        }
        Ok((Store::open(folder, self.cache_bytes)?, Bookmark::at_start()))
    }
}

/// Removes a local store. It is renamed first, so that a crash cannot leave a part that looks like a whole store.
pub(crate) fn discard(store: &Path) -> Result<()> {
    let mut doomed = store.as_os_str().to_owned();
    doomed.push(".discarded");
    drop(fs::remove_dir_all(&doomed));
    (fs::rename(store, &doomed).and_then(|()| fs::remove_dir_all(&doomed)))
        .with_context(|| format!("cannot remove {}", store.display()))
}
