//! A row whenever a key has had so many records within a span. It then counts afresh.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// The number of records that make a burst.
    count: i64,
    /// The most time from the first of them to the last.
    within: Duration,
}

#[derive(Row, Debug, PartialEq)]
struct Alert {
    count: i64,
    first_time: Timestamp,
    last_time: Timestamp,
}

/// The records that may still be part of a burst. The map holds how many there are at each time.
#[derive(Default, State)]
struct Recent {
    count: i64,
    first_time: Timestamp,
    last_time: Timestamp,
    /// The key's one timer.
    timer: Option<Timestamp>,
}

struct Burst(Options);

impl Burst {
    /// Forgets the records before `start`.
    fn forget_before(start: Timestamp, recent: &mut Recent, context: &OperatorContext<Self>) {
        if recent.count == 0 || recent.first_time >= start {
            return;
        }
        for (time, records) in context.map().range(..) {
            if time >= start {
                recent.first_time = time;
                return;
            }
            context.map().remove(&time);
            recent.count -= records;
        }
    }
}

#[operator(name = "burst")]
impl ProcessOperator for Burst {
    type Settings = Options;
    type State = Recent;
    type Name = Timestamp;
    type Entry = i64;
    type Input = ();
    type Output = Alert;

    fn configure(options: Options, _: &mut Setup) -> Result<Self> {
        options.within.positive().blame("within")?;
        if options.count < 1 {
            return Err(Error::in_setting("count", "it must be at least 1"));
        }
        Ok(Self(options))
    }

    fn ordered(&self) -> bool {
        true
    }

    fn on_row(
        &mut self,
        recent: &mut Recent,
        (): (),
        record: &Record,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        let time = record.time();
        Self::forget_before(time - self.0.within, recent, context);
        let first_time = if recent.count == 0 { time } else { recent.first_time };
        if recent.count + 1 >= self.0.count {
            recent.timer.into_iter().for_each(|timer| context.cancel_timer(Timer::event(timer)));
            context.emit(Alert { count: recent.count + 1, first_time, last_time: time });
            context.map().clear();
            *recent = Recent::default();
            return Ok(());
        }
        if recent.timer.is_none() {
            context.set_timer(Timer::event(*recent.timer.insert(time + self.0.within)));
        }
        let at_this_time = if recent.last_time == time { context.map().get(&time) } else { None };
        context.map().put(&time, &(at_this_time.unwrap_or(0) + 1));
        *recent = Recent { count: recent.count + 1, first_time, last_time: time, ..*recent };
        Ok(())
    }

    /// Rows forget for themselves, so timers only have to clear a key that has fallen silent.
    fn on_timer(
        &mut self,
        recent: &mut Recent,
        timer: Timer,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        let expiry = recent.last_time + self.0.within;
        if expiry > timer.time {
            context.set_timer(Timer::event(*recent.timer.insert(expiry)));
        } else {
            context.map().clear();
            *recent = Recent::default();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
