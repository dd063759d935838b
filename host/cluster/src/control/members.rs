//! The members that this one knows of, and the last report of each.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mullion_engine::ClusterDeployment;
use mullion_engine::status::{MemberStatus, Phase, TaskStatus};
use mullion_model::Timestamp;
use serde::{Deserialize, Serialize};

use super::status_sum::StatusSum;

pub(super) const REPORT_EVERY: Duration = Duration::from_millis(500);
/// After this long with no report, a member's tasks count as not running.
pub(super) const SILENCE: Duration = Duration::from_secs(5);
/// The most processes that are remembered. Those that have ended stay for their counters.
const REMEMBERED: usize = 1024;

/// What a member sends of itself, every [`REPORT_EVERY`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Report {
    /// Tells one run of a member from the next.
    pub(super) process: u64,
    pub(super) id: String,
    pub(super) admin: Option<String>,
    pub(super) tasks: Vec<TaskStatus>,
    #[serde(rename = "share")]
    pub(super) status: StatusSum,
    pub(super) is_last: bool,
}

struct LastReport {
    report: Report,
    at: Instant,
    time: Timestamp,
}

pub(super) struct MemberList {
    /// By process.
    reports: BTreeMap<u64, LastReport>,
    /// How long a silent member stays on the list.
    session_timeout: Duration,
}

impl MemberList {
    pub(super) fn new(session_timeout: Duration) -> Self {
        Self { reports: BTreeMap::new(), session_timeout }
    }

    pub(super) fn record(&mut self, report: Report, at: Instant) {
        for earlier in self.reports.values_mut().filter(|last| last.report.id == report.id) {
            earlier.report.is_last = true;
        }
        self.reports.insert(report.process, LastReport { report, at, time: Timestamp::now() });
        if self.reports.len() > REMEMBERED {
            let oldest = self.reports.values().min_by_key(|last| last.at).map(|last| last.report.process);
            self.reports.retain(|&process, _| Some(process) != oldest);
        }
    }

    /// The members in the order of their ids. A silent one has no tasks, since others are about to take them.
    pub(super) fn list(&self, now: Instant) -> Vec<MemberStatus> {
        let is_listed =
            |last: &&LastReport| !last.report.is_last && now - last.at < SILENCE + self.session_timeout;
        let member = |last: &LastReport| MemberStatus {
            id: last.report.id.clone(),
            admin: last.report.admin.clone(),
            last_heard: last.time.to_string(),
            silent: !last.is_alive(now),
            tasks: if last.is_alive(now) { last.report.tasks.clone() } else { Vec::new() },
        };
        let mut members = Vec::from_iter(self.reports.values().filter(is_listed).map(member));
        members.sort_by(|one, other| one.id.cmp(&other.id));
        members
    }

    /// The phase of each task that some member has. One that is changing hands has that of its new owner.
    pub(super) fn phases(&self, now: Instant) -> BTreeMap<String, Phase> {
        let reports = self.reports.values().filter(|last| last.is_alive(now)).map(|last| &last.report);
        let mut tasks = Vec::from_iter(reports.flat_map(|report| &report.tasks));
        tasks.sort_by_key(|task| task.phase != Phase::Stopping);
        tasks.into_iter().map(|task| (task.name.clone(), task.phase)).collect()
    }

    /// The counters of all processes, and the health and gauges of those that still run.
    pub(super) fn sum(&self, deployment: &ClusterDeployment, now: Instant) -> StatusSum {
        let mut sum = StatusSum::default();
        for last in self.reports.values() {
            let status = last.report.status.clone();
            let mut status = if last.is_alive(now) { status } else { status.counters_only() };
            status.drop_stale_shadows(deployment);
            sum.add(status);
        }
        sum
    }
}

impl LastReport {
    fn is_alive(&self, now: Instant) -> bool {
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

    fn listed(members: &MemberList, now: Instant) -> Vec<(String, bool, usize)> {
        members.list(now).into_iter().map(|member| (member.id, member.silent, member.tasks.len())).collect()
    }

    #[test]
    fn a_member_falls_silent_then_leaves_the_list_and_may_wake() {
        let (mut members, start) = (MemberList::new(Duration::from_secs(30)), Instant::now());
        let after = |seconds| start + Duration::from_secs(seconds);
        members.record(report(1, "a", Phase::Running), start);
        assert_eq!(listed(&members, after(4)), [("a".into(), false, 1)]);
        assert_eq!(listed(&members, after(6)), [("a".into(), true, 0)]);
        assert!(members.phases(after(6)).is_empty() && listed(&members, after(40)).is_empty());
        members.record(report(1, "a", Phase::Running), after(41));
        assert_eq!(listed(&members, after(41)), [("a".into(), false, 1)]);
    }

    #[test]
    fn a_member_that_restarts_or_stops_is_listed_once_or_not_at_all() {
        let (mut members, now) = (MemberList::new(Duration::from_secs(30)), Instant::now());
        members.record(report(7, "a", Phase::Running), now);
        members.record(report(2, "a", Phase::Restoring), now);
        members.record(report(3, "b", Phase::Stopping), now);
        assert_eq!(listed(&members, now), [("a".into(), false, 1), ("b".into(), false, 1)]);
        assert_eq!(members.phases(now)["source/0"], Phase::Restoring);
        members.record(Report { is_last: true, ..report(3, "b", Phase::Stopping) }, now);
        assert_eq!(listed(&members, now), [("a".into(), false, 1)]);
    }
}
