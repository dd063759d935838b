//! A row whenever a key falls silent.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// How long a key must have had no record. One that comes exactly this long after the last is in time.
    after: Duration,
}

/// A key's records since it was last silent.
#[derive(Default, Row, State)]
struct Activity {
    last_time: Timestamp,
    count: i64,
}

struct Inactivity {
    after: Duration,
}

#[operator(name = "inactivity")]
impl ProcessOperator for Inactivity {
    type Settings = Options;
    type State = Activity;
    type Input = ();
    type Output = Activity;

    fn configure(Options { after }: Options, _: &mut Setup) -> Result<Self> {
        Ok(Self { after: after.positive().blame("after")? })
    }

    fn ordered(&self) -> bool {
        true
    }

    /// A key has one timer, which moves on when it fires too soon. That spares each record a change of timers.
    fn on_row(
        &mut self,
        activity: &mut Activity,
        (): (),
        record: &Record,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        if activity.count == 0 {
            context.set_timer(Timer::event(record.time() + self.after));
        }
        *activity = Activity { last_time: record.time(), count: activity.count + 1 };
        Ok(())
    }

    fn on_timer(
        &mut self,
        activity: &mut Activity,
        timer: Timer,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        let deadline = activity.last_time + self.after;
        if deadline > timer.time {
            context.set_timer(Timer::event(deadline));
        } else {
            context.emit(std::mem::take(activity));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
