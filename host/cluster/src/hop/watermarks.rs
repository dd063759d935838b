//! Merges the watermarks of the tasks that send to one partition of a hop. This is a state machine with no I/O.

use std::collections::BTreeSet;

use mullion_engine::watermark::{Activity, WatermarkMerger};
use mullion_model::Timestamp;
use serde::{Deserialize, Serialize};

use super::gaps::GapTimes;

/// How far in time a sender has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) watermark: Timestamp,
    /// Its input is idle, so it holds no time back.
    pub(super) is_idle: bool,
}

impl Progress {
    pub(super) const START: Self = Self { watermark: Timestamp::MIN, is_idle: false };
}

/// The task that sent a message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SenderId {
    pub(crate) stage: String,
    pub(crate) partition: u16,
}

/// The stage that sends to a task under the present pipeline.
pub(crate) struct Upstream {
    pub(crate) stage: String,
    /// The number of its tasks, as far as that is known when the receiving task starts.
    pub(crate) tasks: usize,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub(super) struct SenderWatermarks {
    /// The stage whose tasks the senders are.
    stage: String,
    /// One input for each sender, by its partition.
    merger: WatermarkMerger,
    /// The senders from which no message has come since messages were lost.
    interrupted: BTreeSet<usize>,
}

/// [`SenderWatermarks`] in a checkpoint. This is part of the stored format.
#[derive(Serialize, Deserialize)]
struct Stored {
    stage: String,
    reached: Vec<Progress>,
    watermark: Timestamp,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    interrupted: BTreeSet<usize>,
}

/// The merger as it was just before one message. A worker uses it once it has decoded the message's rows.
pub(super) struct Restamp {
    merger: WatermarkMerger,
    /// Absent where the sender does not move time.
    input: Option<usize>,
}

impl Restamp {
    /// Turns the watermarks that the rows met at their sender into those that they meet here.
    pub(super) fn apply(mut self, watermarks: &mut [i64]) {
        match self.input {
            Some(input) => self.merger.restamp(input, watermarks),
            None => watermarks.fill(self.merger.watermark().0),
        }
    }
}

impl SenderWatermarks {
    pub(super) fn new() -> Self {
        Self {
            stage: String::new(),
            merger: WatermarkMerger::new(Timestamp::MIN),
            interrupted: BTreeSet::new(),
        }
    }

    pub(super) fn watermark(&self) -> Timestamp {
        self.merger.watermark()
    }

    /// Notes that messages of any sender may have been lost.
    pub(super) fn interrupt(&mut self, upstream: &Upstream) {
        self.interrupted.extend(0..upstream.tasks.max(self.merger.inputs().len()));
    }

    /// Up to what time one message says that the stream lacks records. A sender's first message after a loss also
    /// says how far in time the lost ones can reach.
    pub(super) fn lacks_until(
        &mut self,
        sender: &SenderId,
        progress: Progress,
        times: GapTimes,
    ) -> Timestamp {
        if !self.interrupted.remove(&usize::from(sender.partition)) {
            return times.lacks_until;
        }
        times.lacks_until.max(if times.horizon > Timestamp::MIN { times.horizon } else { progress.watermark })
    }

    /// Takes in one message.
    pub(super) fn receive(&mut self, upstream: &Upstream, sender: &SenderId, progress: Progress) -> Restamp {
        // After a change of the pipeline, another stage may send to this one. The earlier stage's tasks will send
        // nothing more, so their remaining messages neither hold time back nor move it.
        if sender.stage != upstream.stage {
            return Restamp { merger: self.merger.clone(), input: None };
        }
        if self.stage != upstream.stage {
            self.stage = upstream.stage.clone();
            self.merger = WatermarkMerger::new(self.watermark());
        }
        // A sender from which nothing has come yet holds time back.
        let input = usize::from(sender.partition);
        while self.merger.inputs().len() < upstream.tasks.max(input + 1) {
            self.merger.add(Timestamp::MIN);
        }
        let restamp = Restamp { merger: self.merger.clone(), input: Some(input) };
        self.merger.advance(input, progress.watermark);
        self.merger.set_activity(input, activity_of(progress));
        self.merger.merge();
        restamp
    }
}

fn activity_of(progress: Progress) -> Activity {
    if progress.is_idle { Activity::Idle } else { Activity::Active }
}

impl From<Stored> for SenderWatermarks {
    fn from(Stored { stage, reached, watermark, interrupted }: Stored) -> Self {
        let mut merger = WatermarkMerger::new(watermark);
        for (input, progress) in reached.into_iter().enumerate() {
            merger.add(progress.watermark);
            merger.set_activity(input, activity_of(progress));
        }
        Self { stage, merger, interrupted }
    }
}

impl From<SenderWatermarks> for Stored {
    fn from(SenderWatermarks { stage, merger, interrupted }: SenderWatermarks) -> Self {
        let progress = |&(watermark, activity)| Progress { watermark, is_idle: activity != Activity::Active };
        let reached = merger.inputs().iter().map(progress).collect();
        Self { stage, reached, watermark: merger.watermark(), interrupted }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn receive(
        senders: &mut SenderWatermarks,
        partition: u16,
        mut rows: Vec<i64>,
        watermark: i64,
        is_idle: bool,
    ) -> (Vec<i64>, i64) {
        let (upstream, sender) =
            (Upstream { stage: "source".into(), tasks: 2 }, SenderId { stage: "source".into(), partition });
        senders
            .receive(&upstream, &sender, Progress { watermark: Timestamp(watermark), is_idle })
            .apply(&mut rows);
        (rows, senders.watermark().0)
    }

    #[test]
    fn the_slowest_sender_holds_time_until_it_is_idle() {
        let mut senders = SenderWatermarks::new();
        assert_eq!(receive(&mut senders, 0, vec![10, 90], 100, false), (vec![i64::MIN; 2], i64::MIN));
        assert_eq!(receive(&mut senders, 1, vec![5, 40, 120], 130, false), (vec![5, 40, 100], 100));
        assert_eq!(receive(&mut senders, 0, vec![], 100, true), (vec![], 130));
        // It wakes behind the watermark, which stays where it is.
        assert_eq!(receive(&mut senders, 0, vec![100], 110, false), (vec![130], 130));
        assert_eq!(receive(&mut senders, 1, vec![], 500, true), (vec![], 130));
        assert_eq!(receive(&mut senders, 0, vec![], 110, true), (vec![], 500));
    }

    #[test]
    fn what_the_first_release_stored_is_resumed_and_is_stored_in_the_same_form() {
        let stored = |watermark| {
            let reached =
                format!(r#"{{"watermark":{watermark},"is_idle":false}},{{"watermark":3,"is_idle":true}}"#);
            format!(r#"{{"stage":"source","reached":[{reached}],"watermark":{watermark}}}"#)
        };
        let mut senders: SenderWatermarks = serde_json::from_str(&stored(50)).unwrap();
        assert_eq!(receive(&mut senders, 0, vec![40, 60], 70, false), (vec![50, 60], 70));
        assert_eq!(serde_json::to_string(&senders).unwrap(), stored(70));
    }

    #[test]
    fn a_loss_reaches_as_far_as_each_senders_next_message_says() {
        let stored = r#"{"stage":"source","reached":[],"watermark":5}"#;
        let mut senders: SenderWatermarks = serde_json::from_str(stored).unwrap();
        senders.interrupt(&Upstream { stage: "source".into(), tasks: 2 });
        let mut senders: SenderWatermarks =
            serde_json::from_value(serde_json::to_value(senders).unwrap()).unwrap();
        let mut receive = |partition, horizon| {
            let (sender, times) =
                (SenderId { stage: "source".into(), partition }, GapTimes { horizon, ..GapTimes::NONE });
            senders.lacks_until(&sender, Progress { watermark: Timestamp(40), is_idle: false }, times)
        };
        assert_eq!(receive(0, Timestamp(50)), Timestamp(50));
        assert_eq!(receive(0, Timestamp(60)), Timestamp::MIN);
        assert_eq!(receive(1, Timestamp::MIN), Timestamp(40));
    }

    #[test]
    fn the_tasks_of_a_stage_that_sends_to_it_no_more_neither_hold_time_nor_move_it() {
        let mut senders = SenderWatermarks::new();
        (0..2).for_each(|partition| drop(receive(&mut senders, partition, vec![], 100, false)));

        let upstream = Upstream { stage: "source.by".into(), tasks: 1 };
        let mut receive_from = |stage: &str, watermark| {
            let (sender, mut rows) = (SenderId { stage: stage.into(), partition: 0 }, [watermark]);
            let progress = Progress { watermark: Timestamp(watermark), is_idle: false };
            senders.receive(&upstream, &sender, progress).apply(&mut rows);
            (rows[0], senders.watermark().0)
        };
        assert_eq!(receive_from("source", 900), (100, 100));
        assert_eq!(receive_from("source.by", 200), (200, 200));
        assert_eq!(receive_from("source", 950), (200, 200));
        assert_eq!(receive_from("source.by", 300), (300, 300));
    }
}
