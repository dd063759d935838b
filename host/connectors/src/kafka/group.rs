//! Mirroring checkpointed offsets to a consumer group, for lag tools. They are never read back.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use rdkafka::consumer::{CommitMode, Consumer as _};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};

use super::client::Consumer;
use super::position::Offsets;

const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Brokers forget the offsets of a group with no members, by default after a week.
const RENEW_AFTER: Duration = Duration::from_secs(3600);

/// Commits the latest offsets that arrive, until their sender is gone.
pub(super) fn mirror(consumer: &Consumer, group: &str, updates: &Receiver<Offsets>) {
    let Ok(mut latest) = updates.recv() else { return };
    let mut is_failing = false;
    loop {
        latest = updates.try_iter().last().unwrap_or(latest);
        let outcome = commit(consumer, &latest);
        if let (Err(error), false) = (&outcome, is_failing) {
            // A user with no right at all on a group is not even told its coordinator.
            let hint = match error.rdkafka_error_code() {
                Some(Code::GroupAuthorizationFailed | Code::WaitingForCoordinator) => {
                    "; with ACLs, this user needs Read on the group"
                }
                _ => "",
            };
            tracing::warn!(group, %error, "offsets cannot be committed, so lag tools are out of date{hint}");
        }
        is_failing = outcome.is_err();
        match updates.recv_timeout(if is_failing { RETRY_AFTER } else { RENEW_AFTER }) {
            Ok(offsets) => latest = offsets,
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
