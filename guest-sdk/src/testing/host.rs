//! The host's imports, for an operator that runs natively. Each thread, and so each test, has its own.

use std::cell::RefCell;
use std::collections::BTreeMap;

use chrono::{DateTime, Offset, TimeZone};
use chrono_tz::Tz;

use crate::Duration;
use crate::bindings::base::mullion::operator::host::Transition;

thread_local! {
    static LOG: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    static COUNTERS: RefCell<BTreeMap<String, u64>> = const { RefCell::new(BTreeMap::new()) };
}

/// What operators have logged on this thread since the last call, as `level: message`.
pub fn take_log() -> Vec<String> {
    LOG.take()
}

/// What operators have counted on this thread since the last call.
pub fn take_counters() -> BTreeMap<String, u64> {
    COUNTERS.take()
}

pub(crate) fn log(level: &str, message: &str) {
    let line = format!("{level}: {message}");
    eprintln!("{line}");
    LOG.with_borrow_mut(|log| log.push(line));
}

pub(crate) fn count(name: &str, amount: u64) {
    COUNTERS.with_borrow_mut(|counters| {
        let sum = counters.entry(name.to_owned()).or_default();
        *sum = sum.saturating_add(amount);
    });
}

/// chrono-tz tells offsets but not transitions, so this looks at every hour and bisects where they differ.
pub(crate) fn zone_rules(name: &str, start: i64, end: i64) -> Result<Vec<Transition>, String> {
    let zone: Tz = name.parse().map_err(|_| format!("unknown time zone \"{name}\""))?;
    if end.saturating_sub(start) > Duration::days(400).0 {
        return Err("zone rules span 400 days at most".into());
    }
    let offset_at = |millis| {
        let time = DateTime::from_timestamp_millis(millis).unwrap_or_default();
        zone.offset_from_utc_datetime(&time.naive_utc()).fix().local_minus_utc()
    };
    let mut offset_seconds = offset_at(start);
    let mut transitions = vec![Transition { at: start, offset_seconds }];
    let mut before = start;
    while before + 1 < end {
        let mut after = before.saturating_add(Duration::hours(1).0).min(end - 1);
        if offset_at(after) != offset_seconds {
            while after - before > 1 {
                let middle = before.midpoint(after);
                if offset_at(middle) == offset_seconds { before = middle } else { after = middle }
            }
            offset_seconds = offset_at(after);
            transitions.push(Transition { at: after, offset_seconds });
        }
        before = after;
    }
    Ok(transitions)
}
