//! The source's watermark: the least over the partitions that hold time back. It never falls.
//!
//! This is a state machine with no thread and no clock of its own.

use std::time::{Duration, Instant};

use mullion_model::Timestamp;
use mullion_model::pipeline::WatermarkSpec;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Activity {
    /// It has records to read, or may have.
    Busy,
    /// It has been at its end since then, and still holds time back.
    Silent(Instant),
    /// It has been silent since then, for so long that time goes on without it.
    Idle(Instant),
    Ended,
}

#[derive(Clone, Copy, Debug)]
struct Partition {
    watermark: Timestamp,
    activity: Activity,
}

impl Partition {
    fn holds_time(&self) -> bool {
        matches!(self.activity, Activity::Busy | Activity::Silent(_))
    }
}

pub(crate) struct Watermarks {
    /// How far a watermark trails the highest time: the delay and one millisecond.
    lag: Duration,
    idle: Option<Duration>,
    advance_when_idle: bool,
    partitions: Vec<Partition>,
    current: Timestamp,
    /// While all partitions are idle: since when none has spoken, and the watermark as of then.
    drift: Option<(Instant, Timestamp)>,
}

impl Watermarks {
    pub(crate) fn new(spec: &WatermarkSpec, current: Timestamp) -> Self {
        let (lag, partitions) = (spec.delay.saturating_add(Duration::from_millis(1)), Vec::new());
        Self {
            lag,
            idle: spec.idle,
            advance_when_idle: spec.advance_when_idle,
            partitions,
            current,
            drift: None,
        }
    }

    pub(crate) fn add_partition(&mut self, watermark: Timestamp) {
        self.partitions.push(Partition { watermark, activity: Activity::Busy });
        self.drift = None;
    }

    pub(crate) fn current(&self) -> Timestamp {
        self.current
    }

    pub(crate) fn of(&self, partition: usize) -> Timestamp {
        self.partitions[partition].watermark
    }

    pub(crate) fn holds_time(&self, partition: usize) -> bool {
        self.partitions[partition].holds_time()
    }

    /// Takes in a partition's next records, and writes the watermark that each of them meets.
    pub(crate) fn stamp(
        &mut self,
        partition: usize,
        times: impl Iterator<Item = i64>,
        watermarks: &mut [i64],
    ) {
        let others = self
            .partitions
            .iter()
            .enumerate()
            .filter(|&(other, state)| other != partition && state.holds_time());
        let others = others.map(|(_, state)| state.watermark).min().unwrap_or(Timestamp::MAX);
        let own = &mut self.partitions[partition].watermark;
        for (time, met) in times.zip(watermarks) {
            *met = self.current.0;
            *own = (*own).max(Timestamp(time).minus(self.lag));
            self.current = self.current.max(others.min(*own));
        }
    }

    /// Takes the watermark that a partition's rows have brought along.
    pub(crate) fn adopt(&mut self, partition: usize, watermark: Timestamp) {
        self.partitions[partition].watermark = watermark;
        self.current = self.current.max(watermark);
    }

    /// Whether no partition holds time back.
    pub(crate) fn is_idle(&self) -> bool {
        !self.partitions.iter().any(Partition::holds_time)
    }

    /// The partition has more to read, or may have.
    pub(crate) fn busy(&mut self, partition: usize) {
        self.partitions[partition].activity = Activity::Busy;
        self.drift = None;
    }

    /// The partition is read to its end, and all its records are stamped.
    pub(crate) fn caught_up(&mut self, partition: usize, now: Instant) {
        let activity = &mut self.partitions[partition].activity;
        match *activity {
            Activity::Busy => *activity = Activity::Silent(now),
            Activity::Silent(since) if self.idle.is_some_and(|idle| now - since >= idle) => {
                *activity = Activity::Idle(since)
            }
            _ => {}
        }
    }

    /// Nothing more will come from the partition, and all its records are stamped.
    pub(crate) fn ended(&mut self, partition: usize) {
        self.partitions[partition].activity = Activity::Ended;
    }

    /// Moves the watermark past partitions that have ended or are idle. Call it only on fresh news of the idle ones.
    pub(crate) fn review(&mut self, now: Instant) {
        let holding =
            self.partitions.iter().filter(|state| state.holds_time()).map(|state| state.watermark).min();
        let idle_since =
            |state: &Partition| if let Activity::Idle(since) = state.activity { Some(since) } else { None };
        let reached = match (holding, self.partitions.iter().filter_map(idle_since).max()) {
            (Some(least), _) => least,
            (None, None) => Timestamp::MAX,
            (None, Some(since)) => {
                let highest =
                    self.partitions.iter().map(|state| state.watermark).fold(self.current, Timestamp::max);
                let (since, from) = *self.drift.get_or_insert((since, highest));
                if self.advance_when_idle && from > Timestamp::MIN { from.plus(now - since) } else { from }
            }
        };
        self.current = self.current.max(reached);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn two_partitions(advance_when_idle: bool) -> Watermarks {
        let (field, delay) = (String::new(), Duration::from_millis(9));
        let spec =
            WatermarkSpec { field, delay, idle: Some(60 * SECOND), advance_when_idle, max_ahead: None };
        let mut watermarks = Watermarks::new(&spec, Timestamp::MIN);
        (0..2).for_each(|_| watermarks.add_partition(Timestamp::MIN));
        watermarks
    }

    fn stamp(watermarks: &mut Watermarks, partition: usize, times: &[i64]) -> Vec<i64> {
        let mut met = vec![0; times.len()];
        watermarks.busy(partition);
        watermarks.stamp(partition, times.iter().copied(), &mut met);
        met
    }

    fn fall_silent(watermarks: &mut Watermarks, partitions: &[usize], from: Instant, span: Duration) {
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
