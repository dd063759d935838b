//! A source's watermark: each partition's own from its records, when a silent one becomes idle, and the merge of them.
//!
//! This is a state machine with no thread and no clock of its own.

use std::time::{Duration, Instant};

use mullion_model::Timestamp;
use mullion_model::pipeline::WatermarkSpec;

use crate::watermark::{Activity, WatermarkMerger};

/// The time since a partition's last row. Messages that give no row, such as tombstones, do not end it.
#[derive(Clone, Copy, Debug)]
struct Silence {
    since: Instant,
    last_at_end: Instant,
    /// The partition has had more to read, or may have had, since it was last at its end.
    is_interrupted: bool,
    /// It has had messages since then. One that is interrupted without any may be cut off from its broker.
    had_messages: bool,
}

pub(super) struct PartitionWatermarks {
    /// Absent for a source with no event time, whose watermark moves only at its end.
    pub(super) spec: Option<WatermarkSpec>,
    merger: WatermarkMerger,
    /// For each partition.
    silences: Vec<Option<Silence>>,
    /// While all partitions are idle: since when none has spoken, and the watermark as of then.
    drift: Option<(Instant, Timestamp)>,
}

impl PartitionWatermarks {
    pub(super) fn new(spec: Option<WatermarkSpec>, current: Timestamp) -> Self {
        Self { spec, merger: WatermarkMerger::new(current), silences: Vec::new(), drift: None }
    }

    pub(super) fn add_partition(&mut self, watermark: Timestamp) {
        self.merger.add(watermark);
        self.silences.push(None);
        self.drift = None;
    }

    pub(super) fn current(&self) -> Timestamp {
        self.merger.watermark()
    }

    pub(super) fn of(&self, partition: usize) -> Timestamp {
        self.merger.inputs()[partition].0
    }

    pub(super) fn holds_time(&self, partition: usize) -> bool {
        self.merger.inputs()[partition].1 == Activity::Active
    }

    /// Whether no partition holds time back.
    pub(super) fn is_idle(&self) -> bool {
        self.merger.is_idle()
    }

    /// Takes in a partition's next records, and writes the watermark that each of them meets.
    pub(super) fn stamp(
        &mut self,
        partition: usize,
        times: impl Iterator<Item = i64>,
        watermarks: &mut [i64],
    ) {
        let silence = &mut self.silences[partition];
        *silence = silence.filter(|_| watermarks.is_empty()).map(|it| Silence { had_messages: true, ..it });
        let mut own = self.of(partition);
        if let Some(spec) = &self.spec {
            // A record that is exactly `delay` behind the highest is still in time.
            let lag = spec.delay.saturating_add(Duration::from_millis(1));
            for (time, before) in times.zip(&mut *watermarks) {
                *before = own.0;
                own = own.max(Timestamp(time).minus(lag));
            }
        }
        self.adopt(partition, watermarks, own);
    }

    /// Takes rows that carry their partition's own watermarks, after which that is `reached`.
    pub(super) fn adopt(&mut self, partition: usize, watermarks: &mut [i64], reached: Timestamp) {
        self.merger.restamp(partition, watermarks);
        self.merger.advance(partition, reached);
        self.merger.raise(reached.min(self.merger.limit_for(partition)));
    }

    /// The partition has more to read, or may have.
    pub(super) fn busy(&mut self, partition: usize) {
        self.merger.set_activity(partition, Activity::Active);
        if let Some(silence) = &mut self.silences[partition] {
            silence.is_interrupted = true;
        }
    }

    /// The partition is read to its end, and all its records are stamped.
    pub(super) fn caught_up(&mut self, partition: usize, now: Instant) {
        let idle = self.spec.as_ref().and_then(|spec| spec.idle);
        let has_lasted = |since: Instant| idle.is_some_and(|idle| now - since >= idle);
        let goes_on = |it: &Silence| !it.is_interrupted || it.had_messages && !has_lasted(it.last_at_end);
        let since = self.silences[partition].filter(goes_on).map(|silence| silence.since);
        let activity = if since.is_some_and(has_lasted) { Activity::Idle } else { Activity::Active };
        self.merger.set_activity(partition, activity);
        self.silences[partition] = Some(Silence {
            since: since.unwrap_or(now),
            last_at_end: now,
            is_interrupted: false,
            had_messages: false,
        });
        if since.is_none() {
            self.drift = None;
        }
    }

    /// Nothing more will come from the partition, and all its records are stamped.
    pub(super) fn ended(&mut self, partition: usize) {
        self.merger.set_activity(partition, Activity::Ended);
        self.silences[partition] = None;
    }

    /// Moves the watermark past partitions that have ended or are idle. Call it only on fresh news of the idle ones.
    pub(super) fn review(&mut self, now: Instant) {
        let merged = self.merger.merge();
        let drifts = self.merger.is_idle() && self.spec.as_ref().is_some_and(|spec| spec.advance_when_idle);
        let silent_since = self.silences.iter().flatten().map(|silence| silence.since).max();
        if let Some(since) = silent_since.filter(|_| drifts && merged > Timestamp::MIN) {
            let (since, from) = *self.drift.get_or_insert((since, merged));
            self.merger.raise(from.plus(now - since));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn two_partitions(advance_when_idle: bool) -> PartitionWatermarks {
        let (field, delay) = (String::new(), Duration::from_millis(9));
        let spec =
            WatermarkSpec { field, delay, idle: Some(60 * SECOND), advance_when_idle, max_ahead: None };
        let mut watermarks = PartitionWatermarks::new(Some(spec), Timestamp::MIN);
        (0..2).for_each(|_| watermarks.add_partition(Timestamp::MIN));
        watermarks
    }

    fn stamp(watermarks: &mut PartitionWatermarks, partition: usize, times: &[i64]) -> Vec<i64> {
        let mut met = vec![0; times.len()];
        watermarks.busy(partition);
        watermarks.stamp(partition, times.iter().copied(), &mut met);
        met
    }

    fn fall_silent(
        watermarks: &mut PartitionWatermarks,
        partitions: &[usize],
        from: Instant,
        span: Duration,
    ) {
        for now in [from, from + span] {
            partitions.iter().for_each(|&partition| watermarks.caught_up(partition, now));
            watermarks.review(now);
        }
    }

    #[test]
    fn each_record_meets_the_least_watermark_before_it() {
        let mut watermarks = two_partitions(false);
        assert_eq!(stamp(&mut watermarks, 0, &[100, 200]), [i64::MIN; 2]);
        assert_eq!(stamp(&mut watermarks, 1, &[50, 40, 150, 300, 310]), [i64::MIN, 40, 40, 140, 190]);
    }

    #[test]
    fn a_silent_partition_holds_time_until_it_is_idle() {
        let (mut watermarks, start) = (two_partitions(false), Instant::now());
        stamp(&mut watermarks, 0, &[100]);
        fall_silent(&mut watermarks, &[1], start, 59 * SECOND);
        assert_eq!(watermarks.current(), Timestamp::MIN);
        fall_silent(&mut watermarks, &[1], start + 60 * SECOND, Duration::ZERO);
        assert_eq!(watermarks.current(), Timestamp(90));
        // It wakes behind the watermark, which stays where it is until it has caught up.
        assert_eq!(stamp(&mut watermarks, 1, &[20]), [90]);
        assert_eq!(stamp(&mut watermarks, 0, &[500, 600]), [90, 90]);
    }

    #[test]
    fn time_goes_on_only_while_all_are_idle_and_connected() {
        let (mut watermarks, start) = (two_partitions(true), Instant::now());
        stamp(&mut watermarks, 0, &[10]);
        fall_silent(&mut watermarks, &[0, 1], start, 70 * SECOND);
        assert_eq!(watermarks.current(), Timestamp(70_000));
        (0..2).for_each(|partition| watermarks.busy(partition));
        watermarks.review(start + 1000 * SECOND);
        assert_eq!(watermarks.current(), Timestamp(70_000));
        fall_silent(&mut watermarks, &[0, 1], start + 1000 * SECOND, 60 * SECOND);
        assert_eq!(watermarks.current(), Timestamp(130_000));
    }

    #[test]
    fn messages_that_give_no_row_do_not_keep_a_partition_from_going_idle() {
        let (mut watermarks, start) = (two_partitions(true), Instant::now());
        stamp(&mut watermarks, 0, &[10]);
        let mut tombstone_at = |second: u32| {
            stamp(&mut watermarks, 1, &[]);
            fall_silent(&mut watermarks, &[0, 1], start + second * SECOND, Duration::ZERO);
            watermarks.current()
        };
        assert!((0..60).all(|second| tombstone_at(second) == Timestamp::MIN));
        assert_eq!([60, 61, 62].map(&mut tombstone_at), [60_000, 61_000, 62_000].map(Timestamp));
        // After so long away from its end, it may have been cut off, and its producers with it.
        assert_eq!([200, 201].map(&mut tombstone_at), [Timestamp(62_000); 2]);
    }

    #[test]
    fn the_end_of_all_partitions_is_the_end_of_time() {
        let mut watermarks = two_partitions(false);
        stamp(&mut watermarks, 0, &[100]);
        watermarks.ended(1);
        watermarks.review(Instant::now());
        assert_eq!(watermarks.current(), Timestamp(90));
        watermarks.ended(0);
        watermarks.review(Instant::now());
        assert_eq!(watermarks.current(), Timestamp::MAX);
    }
}
