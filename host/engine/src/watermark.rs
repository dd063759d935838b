//! How far in time a stream has come, and the one way in which several streams' times are merged: the partitions of
//! a source, the inputs of a union, and the senders of a cluster's hop.

use mullion_model::Timestamp;

/// How far in time a stream has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frontier {
    /// A row with this time or an earlier one is behind. [`Timestamp::MAX`] is the end of the stream.
    pub watermark: Timestamp,
    /// No row with this time or an earlier one will be replaced or withdrawn.
    pub final_until: Timestamp,
    /// The stream has fallen silent, and does not hold back the time of those that it meets.
    pub is_idle: bool,
}

impl Frontier {
    /// Before anything is known.
    pub const START: Self = Self::at(Timestamp::MIN);

    /// That of a busy stream whose rows are never replaced.
    pub const fn at(watermark: Timestamp) -> Self {
        Self { watermark, final_until: watermark, is_idle: false }
    }
}

/// Whether an input holds time back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// It does.
    Active,
    /// Time goes on without it, until it wakes.
    Idle,
    /// Nothing more will come from it.
    Ended,
}

/// The least watermark over the active inputs, or the highest of all while none is active. It never falls.
#[derive(Clone, Debug)]
pub struct WatermarkMerger {
    inputs: Vec<(Timestamp, Activity)>,
    merged: Timestamp,
}

impl WatermarkMerger {
    /// One with no inputs yet, that has already reached `merged`.
    pub fn new(merged: Timestamp) -> Self {
        Self { inputs: Vec::new(), merged }
    }

    /// Adds an active input. Inputs are numbered from 0, in the order in which they are added.
    pub fn add(&mut self, watermark: Timestamp) {
        self.inputs.push((watermark, Activity::Active));
    }

    /// The merged watermark.
    pub fn watermark(&self) -> Timestamp {
        self.merged
    }

    /// Each input's own watermark and activity.
    pub fn inputs(&self) -> &[(Timestamp, Activity)] {
        &self.inputs
    }

    /// Whether no input holds time back.
    pub fn is_idle(&self) -> bool {
        self.inputs.iter().all(|(_, activity)| *activity != Activity::Active)
    }

    /// Takes effect at the next [`merge`](Self::merge).
    pub fn set_activity(&mut self, input: usize, activity: Activity) {
        self.inputs[input].1 = activity;
    }

    /// Raises an input's own watermark. It takes effect at the next [`merge`](Self::merge).
    pub fn advance(&mut self, input: usize, watermark: Timestamp) {
        let own = &mut self.inputs[input].0;
        *own = watermark.max(*own);
    }

    /// Brings the merged watermark up to date, and returns it.
    pub fn merge(&mut self) -> Timestamp {
        let reached = match self.least_active(None) {
            Some(least) => least,
            None if self.inputs.iter().all(|(_, activity)| *activity == Activity::Ended) => Timestamp::MAX,
            None => self.inputs.iter().map(|(own, _)| *own).fold(Timestamp::MIN, Ord::max),
        };
        self.raise(reached);
        self.merged
    }

    /// Moves the merged watermark on by other means than the inputs.
    pub fn raise(&mut self, watermark: Timestamp) {
        self.merged = self.merged.max(watermark);
    }

    /// What the other inputs hold the merged watermark to while the rows of `input` pass.
    pub fn limit_for(&self, input: usize) -> Timestamp {
        self.least_active(Some(input)).unwrap_or(Timestamp::MAX)
    }

    /// Takes an input's next rows. `watermarks` come in as the input's own just before each row, and go out as the
    /// merged one.
    pub fn restamp(&mut self, input: usize, watermarks: &mut [i64]) {
        let (limit, mut own, mut merged) = (self.limit_for(input).0, self.inputs[input].0.0, self.merged.0);
        for watermark in watermarks {
            own = own.max(*watermark);
            merged = merged.max(own.min(limit));
            *watermark = merged;
        }
        self.inputs[input].0 = Timestamp(own);
        self.merged = Timestamp(merged);
    }

    fn least_active(&self, except: Option<usize>) -> Option<Timestamp> {
        let inputs = self.inputs.iter().enumerate();
        let active =
            inputs.filter(|&(input, (_, activity))| *activity == Activity::Active && Some(input) != except);
        active.map(|(_, (own, _))| *own).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_inputs() -> WatermarkMerger {
        let mut merger = WatermarkMerger::new(Timestamp::MIN);
        (0..2).for_each(|_| merger.add(Timestamp::MIN));
        merger
    }

    fn restamp<const N: usize>(merger: &mut WatermarkMerger, input: usize, mut rows: [i64; N]) -> [i64; N] {
        merger.restamp(input, &mut rows);
        rows
    }

    #[test]
    fn a_row_meets_the_least_of_its_own_watermark_and_the_others() {
        let mut merger = two_inputs();
        assert_eq!(restamp(&mut merger, 0, [10, 90]), [i64::MIN; 2]);
        assert_eq!(restamp(&mut merger, 1, [5, 40, 120]), [5, 40, 90]);
    }

    #[test]
    fn an_input_that_wakes_behind_the_others_does_not_turn_time_back() {
        let mut merger = two_inputs();
        merger.set_activity(0, Activity::Idle);
        assert_eq!(restamp(&mut merger, 1, [100]), [100]);
        merger.set_activity(0, Activity::Active);
        assert_eq!(restamp(&mut merger, 0, [20]), [100]);
        assert_eq!(restamp(&mut merger, 1, [500]), [100]);
    }

    #[test]
    fn time_ends_only_when_every_input_has_ended() {
        let mut merger = two_inputs();
        merger.advance(0, Timestamp(70));
        merger.advance(1, Timestamp(30));
        merger.set_activity(0, Activity::Ended);
        assert_eq!(merger.merge(), Timestamp(30));
        merger.set_activity(1, Activity::Idle);
        assert_eq!(merger.merge(), Timestamp(70));
        merger.set_activity(1, Activity::Ended);
        assert_eq!(merger.merge(), Timestamp::MAX);
    }
}
