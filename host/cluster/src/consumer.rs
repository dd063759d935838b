//! Reads one partition of an internal topic, and tells its errors apart.

use std::time::Duration;

use mullion_connectors::kafka::access::{Consumer, Endpoint, Listened, committed_reader};
use mullion_model::retry::Fault;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::KafkaError;
use rdkafka::error::RDKafkaErrorCode::{
    AutoOffsetReset, BadCompression, BadMessage, InvalidMessage, LogTruncation, NotImplemented,
    OffsetOutOfRange,
};
use rdkafka::{Offset, TopicPartitionList};

/// How long to wait for the brokers to answer a query.
pub(crate) const QUERY_TIMEOUT: Duration = Duration::from_secs(5);

/// A consumer of one partition, which sees only what was committed and never skips what is gone.
pub(crate) fn consumer_of(
    endpoint: &Endpoint,
    group: &str,
    partition: usize,
    from: Offset,
    more: &[(&str, &str)],
) -> Result<Consumer, Fault> {
    let defaults = [
        ("queued.max.messages.kbytes", "8192"),
        ("fetch.wait.max.ms", "100"),
        ("fetch.queue.backoff.ms", "10"),
        ("fetch.error.backoff.ms", "100"),
    ];
    let fixed = [
        ("check.crcs", "true"),
        // The greatest, since it must exceed both the topic's largest message and the user's `fetch.max.bytes`.
        ("receive.message.max.bytes", "2147483647"),
    ];
    let consumer: Consumer =
        endpoint.client(&defaults, &[&committed_reader(group)[..], &fixed, more].concat())?;
    let mut list = TopicPartitionList::new();
    (list.add_partition_offset(&endpoint.topic, partition as i32, from))
        .and_then(|()| consumer.assign(&list))
        .map_err(|error| consumer.explain(&error))?;
    Ok(consumer)
}

/// Whether a batch is not as it was written. librdkafka would go on after it.
pub(crate) fn is_damage(error: &KafkaError) -> bool {
    matches!(error.rdkafka_error_code(), Some(BadCompression | BadMessage | InvalidMessage | NotImplemented))
}

/// Whether the brokers no longer have the offset that was asked for.
pub(crate) fn is_gone(error: &KafkaError) -> bool {
    matches!(error.rdkafka_error_code(), Some(AutoOffsetReset | OffsetOutOfRange | LogTruncation))
}
