//! How far one source has been handled: its part of a checkpoint.

use std::collections::BTreeMap;
use std::time::Duration;

use mullion_model::Timestamp;
use mullion_model::pipeline::SourceSpec;
use mullion_model::source::{Gap, Positions};
use serde::{Deserialize, Serialize};

use super::delivery::Delivery;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SourceProgress {
    pub(crate) positions: Positions,
    pub(crate) partition_watermarks: BTreeMap<String, Timestamp>,
    pub(crate) watermark: Timestamp,
    /// The pipeline's processing time, which does not go back even across a restart.
    pub(crate) now: Timestamp,
    /// The highest event time that was read in each partition.
    #[serde(default)]
    pub(crate) read_up_to: BTreeMap<String, Timestamp>,
    /// The partitions that have had no record since a gap, each with the time at which the gap was accepted. No lost
    /// record is taken to be later than that.
    #[serde(default)]
    open_gaps: BTreeMap<String, Timestamp>,
}

impl Default for SourceProgress {
    fn default() -> Self {
        Self {
            positions: Positions::new(),
            partition_watermarks: BTreeMap::new(),
            watermark: Timestamp::MIN,
            now: Timestamp::MIN,
            read_up_to: BTreeMap::new(),
            open_gaps: BTreeMap::new(),
        }
    }
}

impl SourceProgress {
    /// Notes where partitions start that it has no position for.
    pub(crate) fn start_at(&mut self, starts: Positions) {
        for (partition, position) in starts {
            self.positions.entry(partition).or_insert(position);
        }
    }

    /// The first release stored no `read_up_to`. Its watermarks trail those times by `delay` and a millisecond.
    pub(super) fn infer_times_read(&mut self, delay: Duration) {
        if self.read_up_to.is_empty() {
            let lag = delay.saturating_add(Duration::from_millis(1));
            let begun = self.partition_watermarks.iter().filter(|(_, watermark)| watermark.is_valid());
            self.read_up_to =
                begun.map(|(partition, watermark)| (partition.clone(), watermark.plus(lag))).collect();
        }
    }

    /// Whether some of its positions are in what `source` reads.
    pub(crate) fn is_read_by(&self, source: &SourceSpec) -> bool {
        self.positions.keys().any(|partition| source.reads_partition(partition))
    }

    /// The highest event time that was read, if any record was.
    pub(crate) fn highest_time(&self) -> Option<Timestamp> {
        self.read_up_to.values().copied().max()
    }

    /// Goes on from where the source was opened, if it has such `positions`.
    pub(super) fn stand_at(&mut self, positions: Positions) {
        if !positions.is_empty() {
            self.partition_watermarks.retain(|partition, _| positions.contains_key(partition));
            self.positions = positions;
        }
    }

    pub(super) fn pass_over(&mut self, gaps: &[Gap], now: Timestamp) {
        self.open_gaps.extend(gaps.iter().map(|gap| (gap.partition.clone(), now)));
    }

    /// Notes a chunk. Where it ends a gap, this returns the latest time that a lost record can have had, if none was
    /// more than `delay` out of order.
    pub(crate) fn note_chunk(&mut self, chunk: &Delivery, delay: Duration) -> Option<Timestamp> {
        self.positions.insert(chunk.partition.to_string(), chunk.position.clone());
        self.partition_watermarks.insert(chunk.partition.to_string(), chunk.partition_watermark);
        self.note_read(&chunk.partition, chunk.times?, delay)
    }

    fn note_read(
        &mut self,
        partition: &str,
        (first, highest): (Timestamp, Timestamp),
        delay: Duration,
    ) -> Option<Timestamp> {
        let read = self.read_up_to.entry(partition.to_owned()).or_insert(highest);
        *read = highest.max(*read);
        self.open_gaps.remove(partition).map(|accepted| accepted.min(first.plus(delay)))
    }

    /// How far the watermark has come into gaps that no record has ended, as happens where their partitions are idle.
    pub(crate) fn reach_into_gaps(&mut self) -> Option<Timestamp> {
        let reached = self.open_gaps.values().max()?.min(&self.watermark).to_owned();
        self.open_gaps.retain(|_, accepted| *accepted > reached);
        Some(reached)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELAY: Duration = Duration::from_millis(5);

    fn after_a_gap_at(accepted: i64) -> SourceProgress {
        let gap = Gap { partition: "t/0".into(), offsets: Some(3), cause: String::new() };
        let mut progress = SourceProgress::default();
        progress.pass_over(&[gap], Timestamp(accepted));
        progress
    }

    fn read(progress: &mut SourceProgress, partition: &str, time: i64) -> Option<i64> {
        progress.note_read(partition, (Timestamp(time), Timestamp(time + 50)), DELAY).map(|until| until.0)
    }

    #[test]
    fn a_gap_reaches_as_far_as_its_partition_s_next_record_and_the_delay() {
        let mut progress = after_a_gap_at(1000);
        assert_eq!(read(&mut progress, "t/1", 300), None);
        assert_eq!(read(&mut progress, "t/0", 100), Some(105));
        assert_eq!((read(&mut progress, "t/0", 200), progress.reach_into_gaps()), (None, None));
        assert_eq!(progress.highest_time(), Some(Timestamp(350)));
        assert_eq!(read(&mut after_a_gap_at(1000), "t/0", 5000), Some(1000));
    }

    #[test]
    fn a_gap_that_no_record_ends_grows_with_the_watermark_until_the_time_it_was_accepted() {
        let mut progress = after_a_gap_at(1000);
        let reached = [400, 2000, 3000].map(|watermark| {
            progress.watermark = Timestamp(watermark);
            progress.reach_into_gaps().map(|until| until.0)
        });
        assert_eq!(reached, [Some(400), Some(1000), None]);
    }
}
