//! The calls of librdkafka that the `rdkafka` crate does not wrap: taking messages in batches, the offset at
//! which a partition ended, leader epochs, and adding brokers.
#![allow(unsafe_code, reason = "these calls exist only in the C interface")]

use std::collections::VecDeque;
use std::ffi::CString;
use std::sync::Arc;
use std::{ptr, slice};

use rdkafka::ClientContext;
use rdkafka::bindings as sys;
use rdkafka::client::Client;
use rdkafka::consumer::Consumer as _;
use rdkafka::consumer::base_consumer::PartitionQueue;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Consumer, Listener, QUERY_TIMEOUT};

/// The messages taken from librdkafka in one call.
const BATCH: usize = 256;

/// An object of librdkafka's, and the call that frees it.
pub(super) struct Owned<T>(pub(super) *mut T, pub(super) unsafe extern "C" fn(*mut T));

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if !self.0.is_null() {
            // SAFETY: the pointer came from the call that this destructor belongs to, and has no other owner.
            unsafe { (self.1)(self.0) }
        }
    }
}

// SAFETY: librdkafka's objects are not tied to the thread that made them.
unsafe impl<T> Send for Owned<T> {}

/// Gives a client these addresses, where it does not have them.
pub(super) fn add_brokers<C: ClientContext>(client: &Client<C>, brokers: &str) {
    if let Ok(brokers) = CString::new(brokers) {
        // SAFETY: the client is borrowed for the call, which copies the text.
        unsafe { sys::rd_kafka_brokers_add(client.native_ptr(), brokers.as_ptr()) };
    }
}

/// What a partition's queue holds.
pub(super) enum Item<'a> {
    Message {
        offset: i64,
        epoch: Option<i32>,
        sent_at: Option<i64>,
        value: Option<&'a [u8]>,
    },
    /// There is nothing more to read before this offset, and nothing yet from it on.
    End(i64),
    Error {
        code: Code,
        /// Negative where it is about none.
        offset: i64,
        text: &'a str,
    },
}

/// The messages that were fetched for one partition.
pub(super) struct Queue {
    // Fields drop in this order, and the first two must go before the consumer.
    taken: VecDeque<Owned<sys::rd_kafka_message_t>>,
    raw: Owned<sys::rd_kafka_queue_t>,
    _split: PartitionQueue<Listener>,
    consumer: Arc<Consumer>,
    topic: CString,
    partition: i32,
}

impl Queue {
    /// Gives a partition a queue of its own. `wake` is called whenever that stops being empty.
    pub(super) fn split(
        consumer: &Arc<Consumer>,
        topic: &str,
        partition: usize,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> KafkaResult<Self> {
        let (partition, unknown) =
            (partition as i32, || KafkaError::MessageConsumption(Code::UnknownPartition));
        let mut split = consumer.split_partition_queue(topic, partition).ok_or_else(unknown)?;
        split.set_nonempty_callback(wake);
        let topic = CString::new(topic)?;
        // SAFETY: the client is alive, and the name is a C string.
        let raw = unsafe {
            sys::rd_kafka_queue_get_partition(consumer.client().native_ptr(), topic.as_ptr(), partition)
        };
        if raw.is_null() {
            return Err(unknown());
        }
        Ok(Self {
            taken: VecDeque::new(),
            raw: Owned(raw, sys::rd_kafka_queue_destroy),
            _split: split,
            consumer: consumer.clone(),
            topic,
            partition,
        })
    }

    /// Starts fetching at an offset.
    pub(super) fn assign(&self, offset: i64) -> KafkaResult<()> {
        self.consumer.incremental_assign(&self.listed(offset)?)
    }

    pub(super) fn unassign(&self) -> KafkaResult<()> {
        self.consumer.incremental_unassign(&self.listed(0)?)
    }

    /// Drops what was fetched, and goes on at `offset` once the leader has said that `epoch` reaches that far. Asks
    /// no broker itself. Returns false while the partition is not being fetched, as just after `assign` it may not.
    pub(super) fn seek(&mut self, offset: i64, epoch: Option<i32>) -> bool {
        let Ok(list) = self.listed(offset) else { return false };
        // SAFETY: the list is alive, and has one element.
        unsafe { sys::rd_kafka_topic_partition_set_leader_epoch((*list.ptr()).elems, epoch.unwrap_or(-1)) };
        self.taken.clear();
        let sought = self.consumer.seek_partitions(list, QUERY_TIMEOUT);
        sought.is_ok_and(|list| list.elements().iter().all(|entry| entry.error().is_ok()))
    }

    /// The offset after the last message or transaction marker that librdkafka has handed out since the last seek,
    /// and the leader epoch of that.
    pub(super) fn position(&self) -> Option<(i64, Option<i32>)> {
        let list = self.listed(0).ok()?;
        // SAFETY: the client and the list are alive, and the list has one element.
        let (offset, epoch) = unsafe {
            sys::rd_kafka_position(self.consumer.client().native_ptr(), list.ptr());
            let entry = (*list.ptr()).elems;
            ((*entry).offset, sys::rd_kafka_topic_partition_get_leader_epoch(entry))
        };
        (offset >= 0).then_some((offset, (epoch >= 0).then_some(epoch)))
    }

    /// A list of this partition alone.
    fn listed(&self, offset: i64) -> KafkaResult<TopicPartitionList> {
        let mut list = TopicPartitionList::with_capacity(1);
        list.add_partition(&self.topic.to_string_lossy(), self.partition)
            .set_offset(Offset::Offset(offset))?;
        Ok(list)
    }

    /// Shows the next item to `look`, and then frees it. Never waits.
    #[inline]
    pub(super) fn pop<T>(&mut self, look: impl FnOnce(Item<'_>) -> T) -> Option<T> {
        if self.taken.is_empty() {
            self.refill();
        }
        let owned = self.taken.pop_front()?;
        // SAFETY: the message and its payload live until `owned` drops, and `look` cannot keep the borrow.
        let item = unsafe {
            let message = &*owned.0;
            let payload = (!message.payload.is_null())
                .then(|| slice::from_raw_parts(message.payload.cast::<u8>(), message.len));
            match Code::from(message.err) {
                Code::NoError => Item::Message {
                    offset: message.offset,
                    epoch: Some(sys::rd_kafka_message_leader_epoch(message)).filter(|&epoch| epoch >= 0),
                    sent_at: Some(sys::rd_kafka_message_timestamp(message, ptr::null_mut()))
                        .filter(|&time| time >= 0),
                    value: payload,
                },
                Code::PartitionEOF => Item::End(message.offset),
                code => Item::Error {
                    code,
                    offset: message.offset,
                    text: payload.and_then(|text| str::from_utf8(text).ok()).unwrap_or_default(),
                },
            }
        };
        Some(look(item))
    }

    fn refill(&mut self) {
        let mut messages = [ptr::null_mut(); BATCH];
        // SAFETY: the array has room for `BATCH` pointers, and we own the messages that are written to it.
        let count = unsafe { sys::rd_kafka_consume_batch_queue(self.raw.0, 0, messages.as_mut_ptr(), BATCH) };
        let filled = &messages[..usize::try_from(count).unwrap_or(0)];
        self.taken.extend(filled.iter().map(|&message| Owned(message, sys::rd_kafka_message_destroy)));
    }

    /// The items that are waiting.
    pub(super) fn len(&self) -> usize {
        // SAFETY: the queue is alive.
        self.taken.len() + unsafe { sys::rd_kafka_queue_length(self.raw.0) }
    }

    /// The partition's end as of the last fetch, or a negative number before the first and after one that
    /// failed. Asks no broker.
    pub(super) fn fetched_end(&self) -> i64 {
        let (client, mut first, mut end) = (self.consumer.client().native_ptr(), -1, -1);
        // SAFETY: the client is alive, and the call only writes the two integers.
        unsafe {
            sys::rd_kafka_get_watermark_offsets(
                client,
                self.topic.as_ptr(),
                self.partition,
                &mut first,
                &mut end,
            )
        };
        end
    }
}
