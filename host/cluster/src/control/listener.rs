//! The thread that reads the control topic and the messages topic.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_connectors::kafka::access::Consumer;
use mullion_model::retry::Retry;
use rdkafka::consumer::Consumer as _;
use rdkafka::{Message as _, Offset, TopicPartitionList};

use super::messages::{Message, Reassembler};
use super::requests;
use super::state::State;
use crate::consumer::{QUERY_TIMEOUT, is_damage};
use crate::tasks::guest_thread;
use crate::topics::TopicSpec;

const POLL: Duration = Duration::from_millis(100);

/// Makes the two topics, and starts to read them.
pub(super) fn connect(state: &Arc<State>) -> Result<Retry> {
    let member = &state.member;
    // This comes first, so that unreachable brokers are reported soon and a mistyped source leaves no topics behind.
    member.brokers.count_source_partitions(&member.link)?;
    let (revisions, messages) = (&state.control_topic.endpoint, &state.messages.endpoint);
    let mut retry = Retry::new(revisions.title(), member.link.clone()).starting(true);
    let short_lived = TopicSpec {
        required: &[("cleanup.policy", "delete")],
        advised: &[("retention.ms", "600000"), ("segment.ms", "600000")],
        ..TopicSpec::compacted(messages.topic.clone(), 1)
    };
    member.brokers.ensure(&[TopicSpec::compacted(revisions.topic.clone(), 1), short_lived], &member.link)?;
    retry.until(|| state.messages.open())?;
    let fixed = [
        // A consumer needs a group's name even if it never joins.
        ("group.id", revisions.topic.as_str()),
        ("enable.auto.commit", "false"),
        ("enable.partition.eof", "false"),
        ("auto.offset.reset", "earliest"),
        ("fetch.min.bytes", "1"),
        ("check.crcs", "true"),
        ("fetch.wait.max.ms", "100"),
    ];
    let consumer: Consumer = retry.until(|| revisions.client(&[], &fixed))?;
    let mut both = TopicPartitionList::new();
    both.add_partition_offset(&revisions.topic, 0, Offset::Beginning)?;
    both.add_partition_offset(&messages.topic, 0, Offset::End)?;
    consumer.assign(&both)?;
    let listener = state.clone();
    guest_thread("listen").spawn(move || listen(&listener, &consumer))?;
    Ok(retry)
}

fn listen(state: &Arc<State>, consumer: &Consumer) {
    let topic = &state.control_topic.endpoint.topic;
    let mut reassembler = Reassembler::default();
    let mut next = 0;
    while !state.member.is_stopping() {
        consumer.context().keep_in_touch(consumer.client());
        let record = match consumer.poll(POLL) {
            Some(Ok(record)) => record,
            // The error names no topic. A message may be lost, but not a record of the control topic.
            Some(Err(error)) if is_damage(&error) => {
                if !consumer.fetch_watermarks(topic, 0, QUERY_TIMEOUT).is_ok_and(|(_, end)| end <= next) {
                    return state.control_topic.note_damage(next);
                }
                continue;
            }
            // The client mends its own connections, and whoever waits for a record notices if it does not.
            _ => continue,
        };
        let key = String::from_utf8_lossy(record.key().unwrap_or_default()).into_owned();
        let value = record.payload().map(<[u8]>::to_vec);
        if record.topic() == topic {
            next = record.offset() + 1;
            state.control_topic.read((key, value));
        } else if let Some(message) = reassembler.receive(&key, value.unwrap_or_default()) {
            dispatch(state, message);
        }
    }
}

fn dispatch(state: &Arc<State>, message: Message) {
    *state.last_message.lock() = Instant::now();
    match message {
        Message::Ping(id) => *state.pings.lock().entry(id).or_default() += 1,
        Message::Report(report) if report.id == state.member.id => {}
        Message::Report(report) => {
            state.pings.lock().remove(&report.id);
            state.members.lock().record(*report, Instant::now());
        }
        Message::Request(request) => requests::serve(state, request),
        Message::Response(response) => requests::deliver(state, response),
    }
}
