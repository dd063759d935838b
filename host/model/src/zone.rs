//! IANA time zones.
//!
//! The rules built into the binary are the floor. The system's TZif files win when they are newer, so that
//! a change of law needs an upgrade of `tzdata` and no new Mullion. Reading them is this crate's only I/O.

mod database;
mod rules;
#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};

use self::database::Database;
use self::rules::Rules;
use crate::{Diagnostic, Timestamp};

const DAY_SECONDS: i64 = 86_400;

static DATABASE: LazyLock<Database> = LazyLock::new(Database::of_system);

/// The release of the rules in use and where they came from, such as `2025b (built in)`.
pub fn rules_version() -> String {
    DATABASE.version()
}

/// Why a time on a zone's clocks is not just one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ambiguity {
    /// The clocks went back, and showed it twice.
    Repeated,
    /// The clocks went forward, and never showed it.
    Skipped,
}

/// A time zone. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Zone(Arc<Rules>);

impl Zone {
    /// The zone with this IANA name, such as `Asia/Seoul`.
    pub fn named(name: &str) -> Result<Self, Diagnostic> {
        DATABASE.zone(name)
    }

    /// The offset from UTC in seconds at `start`, then each change of it before `end`.
    pub fn transitions(&self, start: Timestamp, end: Timestamp) -> Vec<(Timestamp, i32)> {
        let (mut known, last) = (second(start.0), second(end.previous().0));
        let mut offset = self.0.offset(known);
        let mut found = vec![(start, offset)];
        // The built-in rules do not list their transitions. No zone has gone back to an offset within a day
        // of leaving it, so a look each day misses none.
        while known < last {
            let probe = last.min(known + DAY_SECONDS);
            if self.0.offset(probe) == offset {
                known = probe;
            } else {
                known = self.change_between(known, probe);
                offset = self.0.offset(known);
                found.push((Timestamp(known * 1000), offset));
            }
        }
        found
    }

    /// The instant at which the zone's clocks show a time, given as milliseconds since 1970-01-01T00:00.
    /// A repeated time is its first instant; a skipped one moves forward by the length of the gap.
    pub fn instant(&self, local_millis: i64) -> (Timestamp, Option<Ambiguity>) {
        let local = second(local_millis);
        let (before, after) = (self.0.offset(local - DAY_SECONDS), self.0.offset(local + DAY_SECONDS));
        let holds = |offset: i32| self.0.offset(local - i64::from(offset)) == offset;
        let (offset, ambiguity) = match (before != after).then(|| (holds(before), holds(after))) {
            None | Some((true, false)) => (before, None),
            Some((false, true)) => (after, None),
            Some((true, true)) => (before, Some(Ambiguity::Repeated)),
            Some((false, false)) => (before, Some(Ambiguity::Skipped)),
        };
        (Timestamp(local_millis.saturating_sub(i64::from(offset) * 1000)), ambiguity)
    }

    /// The first second after `before` with another offset, which `after` has.
    fn change_between(&self, mut before: i64, mut after: i64) -> i64 {
        let offset = self.0.offset(before);
        while after - before > 1 {
            let middle = before.midpoint(after);
            if self.0.offset(middle) == offset { before = middle } else { after = middle }
        }
        after
    }
}

/// The second that holds a millisecond. Offsets stand still outside the years that a record may have.
fn second(millis: i64) -> i64 {
    millis.clamp(Timestamp::FIRST_VALID.0, Timestamp::LAST_VALID.0).div_euclid(1000)
}
