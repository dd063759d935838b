//! The members that this one has heard from, and what each said last.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mullion_engine::Lineup;
use mullion_engine::status::{MemberStatus, Phase, TaskStatus};
use mullion_model::Timestamp;
use serde::{Deserialize, Serialize};

use super::share::Share;

pub(super) const REPORT_EVERY: Duration = Duration::from_millis(500);
/// After this long with no report, a member's tasks count as not running.
pub(super) const SILENCE: Duration = Duration::from_secs(5);
/// The processes that are remembered, gone ones included, for what they have counted.
const REMEMBERED: usize = 1024;

/// What a member says of itself.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Report {
    /// Tells one run of a member from the next.
    pub(super) process: u64,
    pub(super) id: String,
    pub(super) admin: Option<String>,
    pub(super) tasks: Vec<TaskStatus>,
    pub(super) share: Share,
    pub(super) is_last: bool,
}

struct Heard {
    report: Report,
    at: Instant,
    time: Timestamp,
}

pub(super) struct Roll {
    /// By process.
    heard: BTreeMap<u64, Heard>,
    /// How long a silent member stays on the list.
    session_timeout: Duration,
}

impl Roll {
    pub(super) fn new(session_timeout: Duration) -> Self {
        Self { heard: BTreeMap::new(), session_timeout }
    }

    pub(super) fn hear(&mut self, report: Report, at: Instant) {
        for earlier in self.heard.values_mut().filter(|heard| heard.report.id == report.id) {
            earlier.report.is_last = true;
        }
        self.heard.insert(report.process, Heard { report, at, time: Timestamp::now() });
        if self.heard.len() > REMEMBERED {
            let oldest = self.heard.values().min_by_key(|heard| heard.at).map(|heard| heard.report.process);
            self.heard.retain(|&process, _| Some(process) != oldest);
        }
    }

    /// The members in the order of their ids. A silent one has no tasks, since others are about to take them.
    pub(super) fn members(&self, now: Instant) -> Vec<MemberStatus> {
        let is_listed =
            |heard: &&Heard| !heard.report.is_last && now - heard.at < SILENCE + self.session_timeout;
        let member = |heard: &Heard| MemberStatus {
            id: heard.report.id.clone(),
            admin: heard.report.admin.clone(),
            last_heard: heard.time.to_string(),
            silent: !heard.is_there(now),
            tasks: if heard.is_there(now) { heard.report.tasks.clone() } else { Vec::new() },
        };
        let mut members = Vec::from_iter(self.heard.values().filter(is_listed).map(member));
        members.sort_by(|one, other| one.id.cmp(&other.id));
        members
    }

    /// The phase of each task that some member has. One that is changing hands has that of its new owner.
    pub(super) fn phases(&self, now: Instant) -> BTreeMap<String, Phase> {
        let reports = self.heard.values().filter(|heard| heard.is_there(now)).map(|heard| &heard.report);
        let mut tasks = Vec::from_iter(reports.flat_map(|report| &report.tasks));
        tasks.sort_by_key(|task| task.phase != Phase::Stopping);
        tasks.into_iter().map(|task| (task.name.clone(), task.phase)).collect()
    }

    /// What all have counted, and how those are doing that are still there.
    pub(super) fn sum(&self, lineup: &Lineup, now: Instant) -> Share {
        let mut sum = Share::default();
        for heard in self.heard.values() {
            let share = heard.report.share.clone();
            let mut share = if heard.is_there(now) { share } else { share.spent() };
            share.bring_up_to(lineup);
            sum.add(share);
        }
        sum
    }
}

impl Heard {
    fn is_there(&self, now: Instant) -> bool {
        !self.report.is_last && now - self.at < SILENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(process: u64, id: &str, phase: Phase) -> Report {
        let tasks = vec![TaskStatus { name: "source/0".into(), phase }];
        Report { process, id: id.into(), tasks, ..Report::default() }
    }

    fn listed(roll: &Roll, now: Instant) -> Vec<(String, bool, usize)> {
        roll.members(now).into_iter().map(|member| (member.id, member.silent, member.tasks.len())).collect()
    }

    #[test]
    fn a_member_falls_silent_then_leaves_the_list_and_may_wake() {
        let (mut roll, start) = (Roll::new(Duration::from_secs(30)), Instant::now());
        let after = |seconds| start + Duration::from_secs(seconds);
        roll.hear(report(1, "a", Phase::Running), start);
        assert_eq!(listed(&roll, after(4)), [("a".into(), false, 1)]);
        assert_eq!(listed(&roll, after(6)), [("a".into(), true, 0)]);
        assert!(roll.phases(after(6)).is_empty() && listed(&roll, after(40)).is_empty());
        roll.hear(report(1, "a", Phase::Running), after(41));
        assert_eq!(listed(&roll, after(41)), [("a".into(), false, 1)]);
    }

    #[test]
    fn a_member_that_restarts_or_says_goodbye_is_listed_once_or_not_at_all() {
        let (mut roll, now) = (Roll::new(Duration::from_secs(30)), Instant::now());
        roll.hear(report(7, "a", Phase::Running), now);
        roll.hear(report(2, "a", Phase::Restoring), now);
        roll.hear(report(3, "b", Phase::Stopping), now);
        assert_eq!(listed(&roll, now), [("a".into(), false, 1), ("b".into(), false, 1)]);
        assert_eq!(roll.phases(now)["source/0"], Phase::Restoring);
        roll.hear(Report { is_last: true, ..report(3, "b", Phase::Stopping) }, now);
        assert_eq!(listed(&roll, now), [("a".into(), false, 1)]);
    }
}
