//! Reads a number of messages from the start of a topic and does nothing with them: the yardstick of the Kafka source.
//!
//! `bare_consumer BROKERS TOPIC COUNT`

use std::time::Duration;

use anyhow::{Context, Result, bail};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

const PATIENCE: Duration = Duration::from_secs(30);

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [brokers, topic, count] = &arguments[..] else { bail!("usage: bare_consumer BROKERS TOPIC COUNT") };
    let count: u64 = count.parse().context("COUNT must be a number")?;

    let consumer: BaseConsumer = ClientConfig::new()
        .set("bootstrap.servers", brokers)
        .set("group.id", "bare-consumer")
        .set("enable.auto.commit", "false")
        .set("enable.auto.offset.store", "false")
        // By default a full queue, or a partition that is read to its end, stalls fetching for far longer.
        .set("fetch.queue.backoff.ms", "10")
        .set("fetch.wait.max.ms", "25")
        .create()?;
    let metadata = consumer.fetch_metadata(Some(topic), PATIENCE)?;
    let mut partitions = TopicPartitionList::new();
    for partition in metadata.topics().iter().flat_map(|topic| topic.partitions()) {
        partitions.add_partition_offset(topic, partition.id(), Offset::Beginning)?;
    }
    consumer.assign(&partitions)?;

    let mut bytes = 0;
    for read in 0..count {
        let message =
            consumer.poll(PATIENCE).with_context(|| format!("{topic} has only {read} messages"))??;
        bytes += message.payload().map_or(0, <[u8]>::len);
    }
    println!("{count} messages, {bytes} bytes");
    Ok(())
}
