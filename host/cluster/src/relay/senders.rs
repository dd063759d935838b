//! What one task knows of the time of the tasks that feed it. This is a state machine with no I/O.

use std::collections::BTreeSet;

use mullion_model::Timestamp;
use serde::{Deserialize, Serialize};

use super::gaps::GapTimes;

/// How far in time a sender has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Reached {
    pub(super) watermark: Timestamp,
    /// Its partition of the source is idle, and so holds no time back.
    pub(super) is_idle: bool,
}

impl Reached {
    pub(super) const NOTHING: Self = Self { watermark: Timestamp::MIN, is_idle: false };
}

/// The task that sent a message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sender {
    pub(crate) stage: String,
    pub(crate) partition: u16,
}

/// The stage that feeds a task under the present pipeline.
pub(crate) struct Feeder {
    pub(crate) stage: String,
    /// As far as is known at the task's start.
    pub(crate) tasks: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Senders {
    /// The stage whose tasks these are.
    stage: String,
    reached: Vec<Reached>,
    /// It never falls.
    pub(super) watermark: Timestamp,
    /// Those that have not been heard since messages were lost.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    interrupted: BTreeSet<usize>,
}

/// Turns the watermarks that a message's rows met at their sender into those that they meet here.
pub(super) struct Restamp {
    floor: Timestamp,
    others: Timestamp,
}

impl Restamp {
    pub(super) fn apply(&self, watermarks: &mut [i64]) {
        let mut current = self.floor.0;
        for watermark in watermarks {
            current = current.max(self.others.0.min(*watermark));
            *watermark = current;
        }
    }
}

impl Senders {
    pub(super) fn new() -> Self {
        Self {
            stage: String::new(),
            reached: Vec::new(),
            watermark: Timestamp::MIN,
            interrupted: BTreeSet::new(),
        }
    }

    /// Learns that messages of any of them may have been lost.
    pub(super) fn interrupt(&mut self, feeder: &Feeder) {
        self.interrupted.extend(0..feeder.tasks.max(self.reached.len()));
    }

    /// Until when the stream lacks records, by one message. A sender's first after a loss tells how far that reaches.
    pub(super) fn lacks_until(&mut self, sender: &Sender, reached: Reached, times: GapTimes) -> Timestamp {
        if !self.interrupted.remove(&usize::from(sender.partition)) {
            return times.lacks_until;
        }
        times.lacks_until.max(if times.horizon > Timestamp::MIN { times.horizon } else { reached.watermark })
    }

    /// One that has not been heard yet holds time back.
    fn expect(&mut self, count: usize) {
        self.reached.resize(self.reached.len().max(count), Reached::NOTHING);
    }

    /// Takes in one message.
    pub(super) fn hear(&mut self, feeder: &Feeder, sender: &Sender, reached: Reached) -> Restamp {
        // A changed pipeline can have another stage feed this one. The tasks of the last will never speak again, so
        // they neither hold time back nor move it.
        if sender.stage != feeder.stage {
            return Restamp { floor: self.watermark, others: Timestamp::MIN };
        }
        if self.stage != feeder.stage {
            (self.stage, self.reached) = (feeder.stage.clone(), Vec::new());
        }
        let sender = usize::from(sender.partition);
        self.expect(feeder.tasks.max(sender + 1));
        let holding =
            self.reached.iter().enumerate().filter(|&(other, state)| other != sender && !state.is_idle);
        let others = holding.map(|(_, state)| state.watermark).min();
        let restamp = Restamp { floor: self.watermark, others: others.unwrap_or(Timestamp::MAX) };

        let own = self.reached[sender].watermark.max(reached.watermark);
        self.reached[sender] = Reached { watermark: own, ..reached };
        let least = others.into_iter().chain((!reached.is_idle).then_some(own)).min();
        let highest = || self.reached.iter().map(|state| state.watermark).max();
        self.watermark = self.watermark.max(least.or_else(highest).unwrap_or(Timestamp::MIN));
        restamp
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hear(
        senders: &mut Senders,
        partition: u16,
        mut rows: Vec<i64>,
        watermark: i64,
        is_idle: bool,
    ) -> (Vec<i64>, i64) {
        let (feeder, sender) =
            (Feeder { stage: "source".into(), tasks: 2 }, Sender { stage: "source".into(), partition });
        senders.hear(&feeder, &sender, Reached { watermark: Timestamp(watermark), is_idle }).apply(&mut rows);
        (rows, senders.watermark.0)
    }

    #[test]
    fn the_slowest_sender_holds_time_until_it_is_idle() {
        let mut senders = Senders::new();
        assert_eq!(hear(&mut senders, 0, vec![10, 90], 100, false), (vec![i64::MIN; 2], i64::MIN));
        assert_eq!(hear(&mut senders, 1, vec![5, 40, 120], 130, false), (vec![5, 40, 100], 100));
        assert_eq!(hear(&mut senders, 0, vec![], 100, true), (vec![], 130));
        // It wakes behind the watermark, which stays where it is.
        assert_eq!(hear(&mut senders, 0, vec![100], 110, false), (vec![130], 130));
        assert_eq!(hear(&mut senders, 1, vec![], 500, true), (vec![], 130));
        assert_eq!(hear(&mut senders, 0, vec![], 110, true), (vec![], 500));
    }

    #[test]
    fn a_loss_reaches_as_far_as_each_senders_next_message_says() {
        let stored = r#"{"stage":"source","reached":[],"watermark":5}"#;
        let mut senders: Senders = serde_json::from_str(stored).unwrap();
        senders.interrupt(&Feeder { stage: "source".into(), tasks: 2 });
        let mut senders: Senders = serde_json::from_value(serde_json::to_value(senders).unwrap()).unwrap();
        let mut hear = |partition, horizon| {
            let (sender, times) =
                (Sender { stage: "source".into(), partition }, GapTimes { horizon, ..GapTimes::NONE });
            senders.lacks_until(&sender, Reached { watermark: Timestamp(40), is_idle: false }, times)
        };
        assert_eq!(hear(0, Timestamp(50)), Timestamp(50));
        assert_eq!(hear(0, Timestamp(60)), Timestamp::MIN);
        assert_eq!(hear(1, Timestamp::MIN), Timestamp(40));
    }

    #[test]
    fn the_tasks_of_a_stage_that_feeds_it_no_more_neither_hold_time_nor_move_it() {
        let mut senders = Senders::new();
        (0..2).for_each(|partition| drop(hear(&mut senders, partition, vec![], 100, false)));

        let feeder = Feeder { stage: "source.by".into(), tasks: 1 };
        let mut hear_from = |stage: &str, watermark| {
            let (sender, mut rows) = (Sender { stage: stage.into(), partition: 0 }, [watermark]);
            let reached = Reached { watermark: Timestamp(watermark), is_idle: false };
            senders.hear(&feeder, &sender, reached).apply(&mut rows);
            (rows[0], senders.watermark.0)
        };
        assert_eq!(hear_from("source", 900), (100, 100));
        assert_eq!(hear_from("source.by", 200), (200, 200));
        assert_eq!(hear_from("source", 950), (200, 200));
        assert_eq!(hear_from("source.by", 300), (300, 300));
    }
}
