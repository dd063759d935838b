//! Reports how many orders a key made in a row, once it pauses.

use mullion_sdk::prelude::*;

/// What the pipeline file may set.
#[derive(Settings)]
struct Options {
    /// A silence of this length ends a spree.
    pause: Duration,
}

/// The columns that it writes, after those of the key.
#[derive(Row)]
struct Report {
    orders: i64,
}

/// What the host stores for each key.
#[derive(Default, State)]
struct Spree {
    orders: i64,
    ends: Option<Timestamp>,
}

struct Sprees(Options);

#[operator]
impl ProcessOperator for Sprees {
    type Settings = Options;
    type State = Spree;
    type Input = ();
    type Output = Report;

    fn configure(options: Options, _: &mut Setup) -> Result<Self> {
        Ok(Self(options))
    }

    // The host sorts each key's rows by time.
    fn ordered(&self) -> bool {
        true
    }

    fn on_row(
        &mut self,
        spree: &mut Spree,
        (): (),
        _: &Record,
        context: &mut OperatorContext<Self>,
    ) -> Result<()> {
        let ends = context.time() + self.0.pause;
        if let Some(earlier) = spree.ends.replace(ends) {
            context.cancel_timer(Timer::event(earlier));
        }
        context.set_timer(Timer::event(ends));
        spree.orders += 1;
        Ok(())
    }

    fn on_timer(&mut self, spree: &mut Spree, _: Timer, context: &mut OperatorContext<Self>) -> Result<()> {
        context.emit(Report { orders: spree.orders });
        // The host forgets a key whose state is empty.
        *spree = Spree::default();
        Ok(())
    }
}

#[cfg(test)]
mod tests;
