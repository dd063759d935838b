//! Admin requests that the `rdkafka` crate does not wrap, or whose errors it drops. They work on any client.
#![allow(unsafe_code, reason = "these calls exist only in the C interface")]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char};
use std::slice;
use std::time::Duration;

use rdkafka::bindings::{self as sys, rd_kafka_AclOperation_t as Operation, rd_kafka_admin_op_t as Request};
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};

use super::client::{Consumer, QUERY_TIMEOUT};
use super::native::Owned;

/// How long the brokers may take to create a topic.
const CREATION_TIMEOUT: Duration = Duration::from_secs(15);

/// What an ACL can allow on a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "these are Kafka's names")]
pub enum Right {
    Read,
    Write,
    Delete,
    DescribeConfigs,
}

/// What has settings.
pub(super) enum Resource<'a> {
    Topic(&'a str),
    Broker(i32),
}

/// A topic to be created. -1 stands for the brokers' default.
pub struct NewTopic<'a> {
    /// Its name.
    pub name: &'a str,
    /// Its number of partitions.
    pub partitions: i32,
    /// The copies of each.
    pub replication: i32,
    /// Its settings.
    pub settings: &'a [(&'a str, &'a str)],
}

/// Asks a broker for a topic's id, which is zero before Kafka 2.8, and for its number of partitions.
pub fn describe_topic(consumer: &Consumer, topic: &str) -> KafkaResult<(u128, usize)> {
    // SAFETY: the description is alive during the call, and its id belongs to it.
    describe(consumer, topic, false, |description| unsafe {
        let mut count = 0;
        sys::rd_kafka_TopicDescription_partitions(description, &mut count);
        let id = sys::rd_kafka_TopicDescription_topic_id(description);
        let halves =
            [sys::rd_kafka_Uuid_most_significant_bits(id), sys::rd_kafka_Uuid_least_significant_bits(id)];
        (u128::from(halves[0] as u64) << 64 | u128::from(halves[1] as u64), count)
    })
}

/// What the client may do with a topic (KIP-430), or `None` where the brokers do not say.
pub(super) fn rights(consumer: &Consumer, topic: &str) -> KafkaResult<Option<Vec<Right>>> {
    describe(consumer, topic, true, |description| {
        // SAFETY: the description is alive during the call, and the list belongs to it.
        let operations =
            unsafe { list(|count| sys::rd_kafka_TopicDescription_authorized_operations(description, count)) };
        let right = |operation: &Operation| match operation {
            Operation::RD_KAFKA_ACL_OPERATION_READ => Some(Right::Read),
            Operation::RD_KAFKA_ACL_OPERATION_WRITE => Some(Right::Write),
            Operation::RD_KAFKA_ACL_OPERATION_DELETE => Some(Right::Delete),
            Operation::RD_KAFKA_ACL_OPERATION_DESCRIBE_CONFIGS => Some(Right::DescribeConfigs),
            _ => None,
        };
        // The topic has just been described, so a list that lacks that right is not the real one.
        let is_real = operations.contains(&Operation::RD_KAFKA_ACL_OPERATION_DESCRIBE);
        is_real.then(|| operations.iter().filter_map(right).collect())
    })
}

fn describe<T>(
    consumer: &Consumer,
    topic: &str,
    with_rights: bool,
    read: impl FnOnce(*const sys::rd_kafka_TopicDescription_t) -> T,
) -> KafkaResult<T> {
    let topic = CString::new(topic)?;
    // SAFETY: each object is owned by a guard that outlives its uses, and all that is read belongs to `event`.
    unsafe {
        let names = sys::rd_kafka_TopicCollection_of_topic_names([topic.as_ptr()].as_mut_ptr(), 1);
        let names = Owned(names, sys::rd_kafka_TopicCollection_destroy);
        let request = Request::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS;
        let event = ask(consumer, request, QUERY_TIMEOUT, |client, options, replies| {
            let error =
                sys::rd_kafka_AdminOptions_set_include_authorized_operations(options, with_rights.into());
            drop(Owned(error, sys::rd_kafka_error_destroy));
            sys::rd_kafka_DescribeTopics(client, names.0, options, replies);
        })?;
        let result = sys::rd_kafka_event_DescribeTopics_result(event.0);
        let description = sole(list(|count| sys::rd_kafka_DescribeTopics_result_topics(result, count)))?;
        check(sys::rd_kafka_error_code(sys::rd_kafka_TopicDescription_error(description)).into())?;
        Ok(read(description))
    }
}

/// The settings of a topic or a broker, with the defaults.
pub(super) fn settings(consumer: &Consumer, resource: Resource<'_>) -> KafkaResult<BTreeMap<String, String>> {
    let (kind, name) = match resource {
        Resource::Topic(name) => (sys::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC, name.to_owned()),
        Resource::Broker(id) => (sys::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_BROKER, id.to_string()),
    };
    let name = CString::new(name)?;
    // SAFETY: as in `describe`. The resource is null only for an empty name, which no topic has.
    unsafe {
        let asked = sys::rd_kafka_ConfigResource_new(kind, name.as_ptr());
        let asked = Owned(asked, sys::rd_kafka_ConfigResource_destroy);
        let request = Request::RD_KAFKA_ADMIN_OP_DESCRIBECONFIGS;
        let event = ask(consumer, request, QUERY_TIMEOUT, |client, options, replies| {
            sys::rd_kafka_DescribeConfigs(client, [asked.0].as_mut_ptr(), 1, options, replies);
        })?;
        let result = sys::rd_kafka_event_DescribeConfigs_result(event.0);
        let found = sole(list(|count| sys::rd_kafka_DescribeConfigs_result_resources(result, count)))?;
        check(sys::rd_kafka_ConfigResource_error(found).into())?;
        let setting = |&entry| {
            Some((
                text(sys::rd_kafka_ConfigEntry_name(entry))?,
                text(sys::rd_kafka_ConfigEntry_value(entry))?,
            ))
        };
        Ok(list(|count| sys::rd_kafka_ConfigResource_configs(found, count))
            .iter()
            .filter_map(setting)
            .collect())
    }
}

/// Creates a topic, or only asks whether it would be. Returns the brokers' objection, with their own words.
pub(super) fn create_topic(
    consumer: &Consumer,
    topic: &NewTopic<'_>,
    validate_only: bool,
) -> KafkaResult<Option<(Code, String)>> {
    let (name, mut complaint) = (CString::new(topic.name)?, [0; 256]);
    let (complaint, room) = (complaint.as_mut_ptr(), complaint.len());
    // SAFETY: as in `describe`. librdkafka copies the texts, and ends a complaint within its room.
    unsafe {
        let new =
            sys::rd_kafka_NewTopic_new(name.as_ptr(), topic.partitions, topic.replication, complaint, room);
        let new = Owned(new, sys::rd_kafka_NewTopic_destroy);
        if new.0.is_null() {
            return Ok(Some((Code::InvalidRequest, text(complaint).unwrap_or_default())));
        }
        for &(name, value) in topic.settings {
            let (name, value) = (CString::new(name)?, CString::new(value)?);
            check(sys::rd_kafka_NewTopic_set_config(new.0, name.as_ptr(), value.as_ptr()).into())?;
        }
        let request = Request::RD_KAFKA_ADMIN_OP_CREATETOPICS;
        let event = ask(consumer, request, CREATION_TIMEOUT, |client, options, replies| {
            let timeout = CREATION_TIMEOUT.as_millis() as i32 / 2;
            sys::rd_kafka_AdminOptions_set_operation_timeout(options, timeout, complaint, room);
            sys::rd_kafka_AdminOptions_set_validate_only(options, validate_only.into(), complaint, room);
            sys::rd_kafka_CreateTopics(client, [new.0].as_mut_ptr(), 1, options, replies);
        })?;
        let result = sys::rd_kafka_event_CreateTopics_result(event.0);
        let outcome = sole(list(|count| sys::rd_kafka_CreateTopics_result_topics(result, count)))?;
        let code = Code::from(sys::rd_kafka_topic_result_error(outcome));
        let words = text(sys::rd_kafka_topic_result_error_string(outcome));
        Ok((code != Code::NoError).then(|| (code, words.unwrap_or_else(|| code.to_string()))))
    }
}

/// Has `send` make one request, and waits for its result.
fn ask(
    consumer: &Consumer,
    request: Request,
    timeout: Duration,
    send: impl FnOnce(*mut sys::rd_kafka_t, *mut sys::rd_kafka_AdminOptions_t, *mut sys::rd_kafka_queue_t),
) -> KafkaResult<Owned<sys::rd_kafka_event_t>> {
    let (client, timeout) = (consumer.client().native_ptr(), timeout.as_millis() as i32);
    // SAFETY: the client is borrowed for the call, and each object is owned by a guard that outlives its uses.
    unsafe {
        let options =
            Owned(sys::rd_kafka_AdminOptions_new(client, request), sys::rd_kafka_AdminOptions_destroy);
        sys::rd_kafka_AdminOptions_set_request_timeout(options.0, timeout, [0; 1].as_mut_ptr(), 1);
        let replies = Owned(sys::rd_kafka_queue_new(client), sys::rd_kafka_queue_destroy);
        send(client, options.0, replies.0);
        let event = Owned(sys::rd_kafka_queue_poll(replies.0, 2 * timeout), sys::rd_kafka_event_destroy);
        check(if event.0.is_null() {
            Code::OperationTimedOut
        } else {
            sys::rd_kafka_event_error(event.0).into()
        })?;
        Ok(event)
    }
}

fn check(code: Code) -> KafkaResult<()> {
    if code == Code::NoError { Ok(()) } else { Err(KafkaError::MetadataFetch(code)) }
}

/// The result for the one thing that was asked about.
fn sole<T: Copy>(results: &[T]) -> KafkaResult<T> {
    results.first().copied().ok_or(KafkaError::MetadataFetch(Code::UnknownTopicOrPartition))
}

/// # Safety
///
/// `get` returns null, or an array that lives for `'a` and whose length it has written.
unsafe fn list<'a, T>(get: impl FnOnce(*mut usize) -> *const T) -> &'a [T] {
    let mut count = 0;
    let first = get(&mut count);
    // SAFETY: the caller vouches for it.
    if first.is_null() || count == 0 { &[] } else { unsafe { slice::from_raw_parts(first, count) } }
}

/// # Safety
///
/// `text` is null or a C string.
unsafe fn text(text: *const c_char) -> Option<String> {
    // SAFETY: the caller vouches for it.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}
