//! An operator's share of the host's log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::Level;

use crate::text::plain;

const LINES_PER_PERIOD: u64 = 100;
const PERIOD: Duration = Duration::from_secs(60);

/// One ration of lines for all of an operator's instances, so that a fresh instance earns none.
pub(crate) struct Log {
    operator: String,
    /// When the current period began, and the lines offered since.
    period: Mutex<(Instant, u64)>,
}

impl Log {
    pub fn new(operator: &str) -> Self {
        Self { operator: operator.to_owned(), period: Mutex::new((Instant::now(), 0)) }
    }

    /// A level that this host does not know counts as `info`.
    pub fn write(&self, level: &str, message: &str) {
        macro_rules! write_at {
            ($level:expr) => {
                if tracing::enabled!($level) && self.admits(Instant::now()) {
                    tracing::event!($level, operator = self.operator, "{}", plain(message));
                }
            };
        }
        match level {
            "error" => write_at!(Level::ERROR),
            "warn" => write_at!(Level::WARN),
            "debug" => write_at!(Level::DEBUG),
            _ => write_at!(Level::INFO),
        }
    }

    fn admits(&self, now: Instant) -> bool {
        let (began, lines) = &mut *self.period.lock();
        if now.duration_since(*began) >= PERIOD {
            (*began, *lines) = (now, 0);
        }
        *lines += 1;
        if *lines == LINES_PER_PERIOD + 1 {
            tracing::warn!(
                operator = self.operator,
                "logs over {LINES_PER_PERIOD} lines a minute; dropping the rest"
            );
        }
        *lines <= LINES_PER_PERIOD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_dropped_until_the_next_minute() {
        let log = Log::new("noisy");
        let admitted = |after| {
            let now = Instant::now() + Duration::from_secs(after);
            (0..1000).filter(|_| log.admits(now)).count()
        };
        assert_eq!([admitted(0), admitted(1), admitted(60)], [100, 0, 100]);
    }
}
