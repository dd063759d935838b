//! Passes a key's first record, and drops those that repeat it within a span.
//!
//! A record is a repeat when one of its key that was passed lies at most `within` before or after it. It is late
//! when the watermark is `within` past it. So a time that was passed matters until the watermark is twice that far
//! past it, and is then forgotten.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// How far apart in event time a record and its repeat may be.
    within: Duration,
}

struct Dedupe {
    within: Duration,
}

impl Dedupe {
    fn expiry(&self, passed: Timestamp) -> Timestamp {
        passed + self.within + self.within
    }
}

#[operator(name = "dedupe")]
impl ProcessOperator for Dedupe {
    type Settings = Options;
    /// The times of the records that were passed, in rising order. There is seldom more than one.
    type State = Vec<Timestamp>;
    type Input = ();
    type Output = ();

    fn configure(Options { within }: Options, setup: &mut Setup) -> Result<Self> {
        if setup.key().next().is_none() {
            return Err("the step needs a `key`: the columns that make two records the same".into());
        }
        Ok(Self { within: within.positive().blame("within")? })
    }

    fn keeps_columns(&self) -> bool {
        true
    }

    fn on_row(
        &mut self,
        passed: &mut Vec<Timestamp>,
        (): (),
        record: &Record,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        let time = record.time();
        let next = passed.partition_point(|&other| other < time - self.within);
        if time + self.within <= context.watermark() {
            context.mark_late();
        } else if passed.get(next).is_some_and(|&other| other <= time + self.within) {
            count("duplicates", 1);
        } else {
            passed.insert(next, time);
            context.set_timer(Timer::event(self.expiry(time)));
            context.emit(());
        }
        Ok(())
    }

    fn on_timer(
        &mut self,
        passed: &mut Vec<Timestamp>,
        timer: Timer,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        passed.retain(|&time| self.expiry(time) > timer.time);
        // It is set already, unless a swap has changed `within`.
        if let Some(&oldest) = passed.first() {
            context.set_timer(Timer::event(self.expiry(oldest)));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
