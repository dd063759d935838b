//! Filling a producer's queue, and waiting for it to empty.

use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseRecord, Producer as _};

use super::client::{BRIEFLY, Producer};

/// How long the brokers may be silent before that needs a reason.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

/// Queues a message, waiting for room where there is none.
pub(super) fn produce(
    producer: &Producer,
    mut record: BaseRecord<'_, [u8], [u8]>,
    mut waits_on: impl FnMut() -> bool,
) -> KafkaResult<()> {
    loop {
        match producer.send(record) {
            Ok(()) => return Ok(()),
            Err((KafkaError::MessageProduction(Code::QueueFull), unsent))
                if producer.in_flight_count() > 0 =>
            {
                drain(producer, producer.in_flight_count() / 2, &mut waits_on)?;
                record = unsent;
            }
            // The queue emptied just now, or is too small for this one message.
            Err((KafkaError::MessageProduction(Code::QueueFull), unsent)) => {
                return producer.send(unsent).map_err(|(error, _)| error);
            }
            Err((error, _)) => return Err(error),
        }
    }
}

/// Waits until at most `left` messages are unanswered, for as long as answers keep coming or `waits_on` says to.
pub(super) fn drain(producer: &Producer, left: i32, mut waits_on: impl FnMut() -> bool) -> KafkaResult<()> {
    let (mut fewest, mut progress_at) = (i32::MAX, Instant::now());
    loop {
        producer.poll(BRIEFLY);
        let waiting = producer.in_flight_count();
        if let Some(code) = producer.context().undelivered() {
            return Err(KafkaError::MessageProduction(code));
        } else if waiting <= left {
            return Ok(());
        } else if waiting < fewest {
            (fewest, progress_at) = (waiting, Instant::now());
        } else if progress_at.elapsed() > PATIENCE {
            if !waits_on() {
                return Err(KafkaError::Flush(Code::OperationTimedOut));
            }
            progress_at = Instant::now();
        }
    }
}
