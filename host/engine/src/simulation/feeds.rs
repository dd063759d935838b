//! The feed's choice of partitions, on sources that lie weeks apart and are often slow to fetch.
//!
//! This one runs the feed's thread and its decoders. What it checks holds for every interleaving of them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use mullion_model::service::Link;
use mullion_model::source::{Chunk, Decoded, Positions, Read, Source};
use mullion_model::{Column, DataType, Field, Rows};

use super::seeds::{for_each_seed, once_in, one_of};
use super::topology::PIPELINE;
use crate::feed::{Event, Feed, NamedSource, Opening, Order, SourcePlan};
use crate::wall_clock::WallClock;
use crate::workers::Workers;

const DAY: i64 = 86_400_000;
const RECORDS: usize = 400;

struct FakeSource {
    rng: Rng,
    names: Vec<String>,
    /// For each partition, the times that it has left. They rise.
    times: Vec<VecDeque<i64>>,
    /// While this is set, its first partition cannot be fetched.
    is_cut_off: Arc<AtomicBool>,
    waker: Waker,
}

impl Source for FakeSource {
    fn wake_with(&mut self, waker: Waker) {
        self.waker = waker;
    }

    fn open(&mut self, _: Option<&Positions>, _: Link) -> Result<()> {
        Ok(())
    }

    fn partitions(&self) -> &[String] {
        &self.names
    }

    fn read(&mut self, partition: usize, limit: usize) -> Result<Read> {
        self.waker.wake_by_ref();
        let left = &mut self.times[partition];
        if partition == 0 && self.is_cut_off.load(Ordering::Relaxed) || once_in(&mut self.rng, 3) {
            return Ok(Read::Behind);
        }
        if left.is_empty() {
            return Ok(Read::Ended);
        }
        let times = Vec::from_iter(left.drain(..self.rng.usize(1..=limit).min(left.len())));
        let (len, schema) = (times.len(), [Field::new("ts", DataType::Timestamp)].into_iter().collect());
        let rows = Rows::new(schema, vec![Column::Timestamp(times.into())], len);
        let decoded =
            Decoded { rows, locations: vec![0; len], sent_at: Vec::new(), dead: Vec::new(), tombstones: 0 };
        Ok(Read::Chunk(Chunk { position: String::new(), decode: Box::new(|| decoded) }))
    }

    fn wait(&mut self, _: Duration) -> Result<()> {
        Ok(())
    }
}

struct Partition {
    name: String,
    group: usize,
    times: Vec<i64>,
    delivered: usize,
}

#[test]
fn the_feed_reads_the_partitions_that_meet_in_step_with_each_other() {
    for_each_seed(0..30, |mut rng, _| {
        let (workers, batch_size) = (rng.usize(1..=2), one_of(&mut rng, &[1, 5]));
        let (feed, control, waker) = Feed::new(batch_size, Workers::start(workers).unwrap().1);
        let (mut partitions, mut plans, mut sources) = (Vec::new(), Vec::new(), Vec::new());
        let is_cut_off = Arc::new(AtomicBool::new(false));
        for number in 0..rng.usize(1..=4) {
            let group = if number == 0 { 0 } else { rng.usize(0..2) };
            let names =
                Vec::from_iter((0..rng.usize(1..=3)).map(|partition| format!("{number}/{partition}")));
            let mut times = Vec::new();
            for name in &names {
                let (start, gap) =
                    (one_of(&mut rng, &[0, DAY, 40 * DAY]), one_of(&mut rng, &[60_000, DAY / 8]));
                let own = Vec::from_iter((0..RECORDS as i64).map(|index| start + index * gap));
                times.push(own.clone().into());
                partitions.push(Partition { name: name.clone(), group, times: own, delivered: 0 });
            }
            let is_cut_off = if number == 0 { is_cut_off.clone() } else { Arc::default() };
            let fake = FakeSource { rng: rng.fork(), names, times, is_cut_off, waker: waker.clone() };
            let opening = Opening {
                spec: Some(&PIPELINE.sources[0]),
                delay: Duration::ZERO,
                stored: None,
                accepts_gaps: false,
                monitor: Arc::default(),
                waker: waker.clone(),
                clock: WallClock::default(),
            };
            let (source, ..) = opening.open(NamedSource::new("source", Box::new(fake))).unwrap();
            plans.push(SourcePlan { id: source.id, group, keys: Vec::new() });
            sources.push(source);
        }
        // A partition that cannot be fetched holds up its own group alone: it comes back once the other is done.
        let other_is_done = |all: &[Partition]| all.iter().all(|it| it.group == 0 || it.delivered == RECORDS);
        is_cut_off.store(!other_is_done(&partitions), Ordering::Relaxed);
        let mut open = sources.len();
        assert!(
            [Order::Plan(plans, sources), Order::Start]
                .into_iter()
                .all(|order| control.orders.send(order).is_ok())
        );
        let thread = std::thread::spawn(|| feed.run());
        while open > 0 {
            match control.events.recv_timeout(Duration::from_secs(60)).expect("the feed is stuck") {
                Event::Advanced(_, Some(delivery), ..) => {
                    let partition = partitions.iter_mut().find(|it| *it.name == *delivery.partition).unwrap();
                    let batch = &delivery.batch;
                    assert_eq!(batch.times, partition.times[partition.delivered..][..batch.rows.len]);
                    assert!(
                        batch.times.iter().zip(&batch.watermarks).all(|(time, watermark)| time > watermark)
                    );
                    partition.delivered += batch.rows.len;
                    let group = partition.group;
                    // Each worker has up to two chunks read ahead, whose times the feed cannot know yet.
                    check_lead(&partitions, group, (2 * workers + 1) * batch_size);
                    is_cut_off.store(!other_is_done(&partitions), Ordering::Relaxed);
                }
                Event::Ended(_) => open -= 1,
                Event::Stopped(outcome) => panic!("the feed stopped: {outcome:?}"),
                Event::Advanced(..) | Event::Found(..) | Event::Detached(_) => {}
            }
        }
        assert!(partitions.iter().all(|partition| partition.delivered == RECORDS));
        drop(control);
        thread.join().unwrap();
    });
}

/// No partition has given more than `most` records that lie ahead of the one that is furthest behind.
fn check_lead(partitions: &[Partition], group: usize, most: usize) {
    let members = || partitions.iter().filter(|partition| partition.group == group);
    let Some(&behind) = members().filter_map(|it| it.times.get(it.delivered)).min() else { return };
    for Partition { name, times, delivered, .. } in members() {
        let ahead = times[..*delivered].iter().filter(|&&time| time > behind).count();
        assert!(ahead <= most, "partition {name} has given {ahead} records ahead of the others");
    }
}
