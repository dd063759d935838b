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
    /// It is at its end, and still holds time back.
    Silent,
    /// It has been silent for so long that time goes on without it.
    Idle,
    Ended,
}

#[derive(Clone, Copy, Debug)]
struct Partition {
    watermark: Timestamp,
    activity: Activity,
    /// Its last silence, as long as no row has ended that.
    silence: Option<Silence>,
}

/// Messages that give no row, such as tombstones, make a partition busy for a moment. Its silence goes on after them.
#[derive(Clone, Copy, Debug)]
struct Silence {
    since: Instant,
    last_at_end: Instant,
    /// It has had such messages since it was last at its end. One that is busy without any may be cut off.
    had_messages: bool,
}

impl Partition {
    fn holds_time(&self) -> bool {
        matches!(self.activity, Activity::Busy | Activity::Silent)
    }
}

pub(crate) struct Watermarks {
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
        Self {
            lag: Self::lag(spec),
            idle: spec.idle,
            advance_when_idle: spec.advance_when_idle,
            partitions: Vec::new(),
            current,
            drift: None,
        }
    }

    /// How far a watermark trails the highest time: the delay and one millisecond.
    pub(crate) fn lag(spec: &WatermarkSpec) -> Duration {
        spec.delay.saturating_add(Duration::from_millis(1))
    }

    pub(crate) fn add_partition(&mut self, watermark: Timestamp) {
        self.partitions.push(Partition { watermark, activity: Activity::Busy, silence: None });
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
        let Partition { watermark: own, silence, .. } = &mut self.partitions[partition];
        *silence = silence.filter(|_| watermarks.is_empty()).map(|it| Silence { had_messages: true, ..it });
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
    }

    /// The partition is read to its end, and all its records are stamped.
    pub(crate) fn caught_up(&mut self, partition: usize, now: Instant) {
        let Partition { activity, silence, .. } = &mut self.partitions[partition];
        let has_lasted = |since: Instant| self.idle.is_some_and(|idle| now - since >= idle);
        let goes_on =
            |it: &Silence| *activity != Activity::Busy || it.had_messages && !has_lasted(it.last_at_end);
        let since = silence.filter(goes_on).map(|silence| silence.since);
        *activity = match since {
            Some(since) if has_lasted(since) => Activity::Idle,
            _ => Activity::Silent,
        };
        *silence = Some(Silence { since: since.unwrap_or(now), last_at_end: now, had_messages: false });
        if since.is_none() {
            self.drift = None;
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
            |state: &Partition| state.silence.filter(|_| state.activity == Activity::Idle).map(|it| it.since);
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
