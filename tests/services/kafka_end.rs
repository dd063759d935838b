//! A Kafka source with an `end`.

use mullion_harness::wait_until;
use mullion_model::Timestamp;
use mullion_model::source::{Backlog, Read};

use crate::rig::events::{Event, ticks};
use crate::rig::reader::Reader;
use crate::rig::topic::Sender;
use crate::rig::{Cluster, unique};

const NEW_YEAR: i64 = 1_704_067_200_000;

/// Sends one message for each second after New Year 2024, with the second as its value.
fn send_at<'a>(sender: &'a Sender, partition: i32, seconds: &[i64]) -> &'a Sender {
    for &second in seconds {
        let value = Event::new("a", 0, second).json();
        sender.message(partition, Some(value.as_bytes()), Some(NEW_YEAR + second * 1000));
    }
    sender.flush()
}

fn until_second(second: i64) -> String {
    format!("end = '{}'", Timestamp(NEW_YEAR + second * 1000))
}

#[test]
fn latest_is_fixed_at_the_first_start_whatever_the_partitions_end_in() {
    let mut topic = Cluster::shared().topic(4);
    let sender = topic.producer(&[("transactional.id", &unique("sender"))]).init();
    // Partition 0 ends in a marker, and 1 in aborted records. Partition 3 is empty.
    sender.begin().events(0, &ticks(0..2)).events(1, &ticks(2..4)).commit();
    sender.begin().events(1, &ticks(90..93)).abort();
    topic.send(2, &ticks(4..6));
    let first = Reader::new(&[&topic], "end = 'latest'").open(None).positions;

    topic.add_partition();
    (1..5).for_each(|partition| topic.send(partition, &ticks(100..102)));
    let mut reader = Reader::new(&[&topic], "end = 'latest'").open(Some(&first));
    assert_eq!(reader.read_to_end().values(), [0, 1, 2, 3, 4, 5]);
    assert_eq!(reader.source.backlog(), Some(Backlog::Messages(0)));

    // What has ended needs its topic no more, and cannot go on.
    let (last, other) = (reader.positions, Cluster::shared().named("other", 1));
    topic.delete();
    let mut again = Reader::new(&[&topic], "end = 'latest'").open(Some(&last));
    assert!(again.read_to_end().rows.is_empty() && again.positions == last);
    for (topics, settings, change) in [
        (&[&topic][..], "", "`end` was removed"),
        (&[&topic], &until_second(9), "`end` has changed"),
        (&[&topic, &other], "end = 'latest'", "the topic `other` is new"),
    ] {
        let refusal = Reader::new(topics, settings).refusal(&last);
        assert!(refusal.contains(change) && refusal.contains("closed its windows"), "{refusal}");
    }
}

#[test]
fn a_time_ends_before_the_first_committed_message_sent_since() {
    let topic = Cluster::shared().topic(2);
    let sender = topic.producer(&[("transactional.id", &unique("sender"))]).init();
    // The markers bear today's date, and the aborted record is past the end too.
    send_at(sender.begin(), 0, &[0, 1]).commit();
    send_at(sender.begin(), 0, &[99]).abort();
    send_at(sender.begin(), 0, &[4, 5, 3]).commit();
    // This partition has no message as late as the end.
    send_at(&topic.producer(&[]), 1, &[2]);
    assert_eq!(Reader::new(&[&topic], &until_second(5)).open(None).read_to_end().values(), [0, 1, 2, 4]);
}

#[test]
fn an_end_that_is_not_reached_may_be_moved_or_removed() {
    let topic = Cluster::shared().topic(2);
    let sender = topic.producer(&[]);
    send_at(&sender, 0, &[10, 11, 12, 13, 14, 15]);
    send_at(&sender, 1, &[0, 20, 21]);
    let mut first = Reader::new(&[&topic], &until_second(15)).open(None);
    // Partition 1 alone is read, up to the message that ends it.
    let name = first.source.partitions()[1].clone();
    wait_until("partition 1 to end", || match first.source.read(1, 9).unwrap() {
        Read::Chunk(chunk) => first.positions.insert(name.clone(), chunk.position).is_none(),
        read => matches!(read, Read::Ended),
    });
    let stored = Some(&first.positions);

    assert_eq!(Reader::new(&[&topic], &until_second(12)).open(stored).read_to_end().values(), [10, 11]);
    let later = [10, 11, 12, 13, 14, 15, 20];
    assert_eq!(Reader::new(&[&topic], &until_second(21)).open(stored).read_to_end().values(), later);
    let mut endless = Reader::new(&[&topic], "").open(stored);
    send_at(&sender, 1, &[22]);
    assert_eq!(endless.read_rows(9).values(), [10, 11, 12, 13, 14, 15, 20, 21, 22]);

    // Retention may take what lies past a partition's end.
    topic.delete_in(1, 3);
    let mut same = Reader::new(&[&topic], &until_second(15)).open(stored);
    assert_eq!(same.read_to_end().values(), [10, 11, 12, 13, 14]);
}

#[test]
fn a_transaction_that_is_open_at_the_end_is_waited_for() {
    let topic = Cluster::shared().topic(2);
    let sender = topic.producer(&[("transactional.id", &unique("sender"))]).init();
    sender.begin().events(0, &ticks(0..2)).flush();
    topic.send(0, &ticks(2..3));
    topic.send(1, &ticks(3..4));
    let mut reader = Reader::new(&[&topic], "end = 'latest'").open(None);
    reader.read_until("partition 1 to end", |reader| !reader.ended.is_empty());
    assert_eq!((reader.values(), reader.ended.len()), (vec![3], 1));

    sender.events(0, &ticks(90..92)).commit();
    assert_eq!(reader.read_to_end().values(), [0, 1, 2, 3]);
}

#[test]
fn a_time_to_come_is_waited_for_and_then_stays_fixed() {
    let topic = Cluster::shared().topic(2);
    let sender = topic.producer(&[]);
    send_at(&sender, 0, &[0, 1]);
    let end = Timestamp(Timestamp::now().0 + 3000);
    let settings = format!("end = '{end}'");
    let mut reader = Reader::new(&[&topic], &settings).open(None);
    assert_eq!(reader.read_to_end().values(), [0, 1]);
    assert!(Timestamp::now() >= end);

    send_at(&sender, 1, &[2]);
    assert!(Reader::new(&[&topic], &settings).open(Some(&reader.positions)).read_to_end().rows.is_empty());
}
