//! Mirroring checkpointed offsets to a consumer group, for lag tools. They are never read back.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use mullion_model::pipeline::DEFAULT_SOURCE;
use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::client::{Consumer, Listened};
use super::position::Offsets;
use super::survey::Surveyor;

const OUT_OF_DATE: &str = "offsets cannot be committed, so lag tools are out of date";
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Brokers forget the offsets of a group with no members, by default after a week.
const RENEW_AFTER: Duration = Duration::from_secs(3600);

/// Offsets that a checkpoint holds, and the group that is to show them.
pub(super) struct Commit {
    pub(super) group: String,
    pub(super) offsets: Offsets,
}

/// Each source has a group of its own, since two may read one topic. No name has a dot, so this is never the group of
/// a sink, which is `mullion-NAME.SINK.TOPIC`.
pub(super) fn group_of(pipeline: &str, source: &str) -> String {
    if source == DEFAULT_SOURCE {
        format!("mullion-{pipeline}")
    } else {
        format!("mullion-{pipeline}.{source}")
    }
}

/// Commits the latest offsets that arrive, until their sender is gone. `client` was made for `group`.
pub(super) fn mirror(mut client: Surveyor, mut group: String, updates: &Receiver<Commit>) {
    let Ok(mut latest) = updates.recv() else { return };
    let (mut is_failing, mut was_renamed) = (false, false);
    loop {
        latest = updates.try_iter().last().unwrap_or(latest);
        // The source was renamed, and a client cannot change its group.
        if latest.group != group {
            group.clone_from(&latest.group);
            was_renamed = true;
            client = match Surveyor::new(&client.endpoint, &group) {
                Ok(client) => client,
                Err(fault) => return tracing::warn!(group, error = fault.reason(), "{OUT_OF_DATE}"),
            };
        }
        // The events of the first client are served by the surveys.
        if was_renamed {
            client.consumer.serve_events();
        }
        let outcome = commit(&client.consumer, &latest.offsets);
        if let (Err(error), false) = (&outcome, is_failing) {
            // A user with no right at all on a group is not even told its coordinator.
            let hint = match error.rdkafka_error_code() {
                Some(Code::GroupAuthorizationFailed | Code::WaitingForCoordinator) => {
                    "; with ACLs, this user needs Read on the group"
                }
                _ => "",
            };
            tracing::warn!(group, %error, "{OUT_OF_DATE}{hint}");
        }
        is_failing = outcome.is_err();
        match updates.recv_timeout(if is_failing { RETRY_AFTER } else { RENEW_AFTER }) {
            Ok(commit) => latest = commit,
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn commit(consumer: &Consumer, offsets: &Offsets) -> KafkaResult<()> {
    let mut list = TopicPartitionList::with_capacity(offsets.next.len());
    for (&partition, next) in &offsets.next {
        list.add_partition(&offsets.topic, partition as i32).set_offset(Offset::Offset(next.offset))?;
    }
    consumer.commit(&list, CommitMode::Sync)
}
