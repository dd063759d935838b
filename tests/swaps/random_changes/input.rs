//! The records, which are all drawn before the test starts, and the topics that they go to in bursts.

use std::rc::Rc;
use std::time::Duration;

use serde_json::json;

use crate::services::events::Event;
use crate::services::topic::Sender;
use crate::services::{Cluster, Topic};

/// The event time that one burst spans.
pub const BURST_MILLIS: i64 = 1500;
/// Records are shuffled in blocks of half a second, each of which has two of its records twice.
const BLOCK: usize = 52;
const BLOCKS_IN_A_BURST: usize = 3;

/// A stream of records. No two records of any feeds have the same time, unless one repeats the other.
pub struct Feed {
    pub records: Rc<Vec<Event>>,
    /// The settings that name its topics in a source.
    pub settings: String,
    senders: Vec<Sender>,
}

impl Feed {
    /// `number` tells it from the other feeds. It has two partitions, in one topic or in two.
    pub fn new(number: i64, topics: i32, bursts: usize, random: &mut fastrand::Rng) -> Self {
        let mut records = Vec::new();
        for start in (0..bursts as i64 * BURST_MILLIS).step_by(500) {
            let event = |time| Event::new(&format!("k{}", random.u32(..8)), time, random.i64(-1000..1000));
            let mut block = Vec::from_iter((start + number..start + 500).step_by(10).map(event));
            block.extend_from_within(..BLOCK - block.len());
            random.shuffle(&mut block);
            records.append(&mut block);
        }
        let cluster = Cluster::shared();
        let topics: Vec<Topic> = (0..topics).map(|_| cluster.topic(2 / topics)).collect();
        let names = Vec::from_iter(topics.iter().map(|topic| &topic.name));
        Self {
            records: Rc::new(records),
            settings: format!("type = 'kafka'\nbrokers = '{}'\ntopic = {names:?}", cluster.brokers),
            senders: topics.iter().map(|topic| topic.producer(&[("linger.ms", "1")])).collect(),
        }
    }
}

/// Sends each feed's burst of this number from another thread, a few records at a time, while `act` runs.
pub fn during_burst(feeds: &[Feed], number: usize, act: impl FnOnce()) {
    let length = BLOCK * BLOCKS_IN_A_BURST;
    let bursts = feeds.iter().map(|feed| (&feed.records[number * length..][..length], &feed.senders));
    let bursts = Vec::from_iter(bursts);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for at in 0..length {
                for (records, senders) in &bursts {
                    let Event { key, ts, value } = &records[at];
                    let message = json!({ "id": ts, "key": key, "ts": ts, "value": value, "copy": value });
                    let partition = at % 2 / senders.len();
                    senders[at % senders.len()].message(
                        partition as i32,
                        Some(message.to_string().as_bytes()),
                        None,
                    );
                }
                if at % 4 == 0 {
                    std::thread::sleep(Duration::from_millis(1));
                }
            }
            for sender in bursts.iter().flat_map(|(_, senders)| *senders) {
                sender.flush();
            }
        });
        act();
    });
}
