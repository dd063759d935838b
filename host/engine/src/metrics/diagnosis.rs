//! The one sentence on whether rows come out and, where none do, why.

use std::time::Duration;

use mullion_model::operator::Kind;
use mullion_model::source::Backlog;
use mullion_model::time::parse_iso;

use super::pulse::Loss;
use crate::status::{Diagnosis, Health, Status, StepStatus, span};

/// What has happened within this span is still happening.
const LATELY: Duration = Duration::from_secs(10);
const OVERDUE_SECONDS: f64 = 60.0;

/// How long ago each thing last happened. `None` is never.
#[derive(Default)]
pub(super) struct Silences {
    pub(super) records: Option<Duration>,
    pub(super) decoded: Option<Duration>,
    /// Since the steps were given records that they are not done with yet.
    pub(super) round: Option<Duration>,
    pub(super) loss: Option<Loss>,
    pub(super) steps: Vec<StepSilences>,
    /// For each sink that has rows in its queue: since it was last handed any.
    pub(super) sinks: Vec<Option<Duration>>,
}

#[derive(Clone, Default)]
pub(super) struct StepSilences {
    pub(super) taken: Option<Duration>,
    pub(super) emitted: Option<Duration>,
    pub(super) loss: Option<Loss>,
    /// Its windows and timers are in processing time.
    pub(super) goes_by_clock: bool,
}

fn is_recent(silence: Option<Duration>) -> bool {
    silence.is_some_and(|silence| silence < LATELY)
}

pub(super) fn diagnose(status: &Status, silences: &Silences, idle: Option<Duration>) -> Diagnosis {
    let case = Case { status, silences, idle };
    let is_flowing = status.pause_reason.is_none() && case.is_flowing();
    let because = |reason: &str| match is_flowing {
        true => format!("Rows are held up because {reason}."),
        false => nothing_because(reason),
    };
    let (health, summary) = match (case.blockage(), case.loss(), case.wait()) {
        (Some(reason), ..) => (Health::Blocked, because(&reason)),
        (_, Some(sentence), _) => (Health::Degraded, sentence),
        (.., (Health::Waiting, _)) if is_flowing => (Health::Flowing, "Rows are being emitted.".into()),
        (.., (health, reason)) => (health, because(&reason)),
    };
    Diagnosis { health, summary }
}

fn nothing_because(reason: &str) -> String {
    format!("Nothing is being emitted because {reason}.")
}

/// Such as "its last 3 records became dead letters, 15 s ago".
fn account(Loss { dead, late, silence }: Loss, noun: &str) -> String {
    let fate = match (dead, late) {
        (1, 0) => format!("its last {noun} became a dead letter"),
        (0, 1) => format!("its last {noun} came too late"),
        (_, 0) => format!("its last {dead} {noun}s became dead letters"),
        (0, _) => format!("its last {late} {noun}s came too late"),
        _ => format!(
            "of its last {} {noun}s, {dead} went to the dead letters and {late} came too late",
            dead + late
        ),
    };
    if silence < LATELY { fate } else { format!("{fate}, {} ago", span(silence.as_secs_f64())) }
}

/// Another's message as a part of our sentence.
fn clause(message: &str) -> &str {
    message.lines().next().unwrap_or_default().trim_end_matches('.')
}

struct Case<'a> {
    status: &'a Status,
    silences: &'a Silences,
    idle: Option<Duration>,
}

impl Case<'_> {
    fn steps(&self) -> impl Iterator<Item = (&StepStatus, &StepSilences)> {
        self.status.steps.iter().zip(&self.silences.steps)
    }

    /// What stops the whole pipeline.
    fn blockage(&self) -> Option<String> {
        let status = self.status;
        if let Some(reason) = &status.pause_reason {
            return Some(format!("the pipeline is paused until an operator is swapped: {}", clause(reason)));
        }
        let sink = status.sinks.iter().zip(&self.silences.sinks).find_map(|(sink, silence)| {
            Some(match (&sink.trouble, silence.filter(|&silence| silence >= LATELY)) {
                (Some(trouble), _) => format!("sink `{}` is waiting: {}", sink.name, clause(trouble)),
                (None, silence) => {
                    let silence = span(silence?.as_secs_f64());
                    format!("sink `{}` has not taken the rows that it was handed {silence} ago", sink.name)
                }
            })
        });
        sink.or_else(|| Some(format!("the source is waiting: {}", clause(status.source.trouble.as_ref()?))))
    }

    /// Where records have come to nothing and no good one has followed, or would have to be read again after a crash.
    fn loss(&self) -> Option<String> {
        if self.status.checkpoint_overdue_seconds >= OVERDUE_SECONDS {
            let overdue = span(self.status.checkpoint_overdue_seconds);
            return Some(format!(
                "A checkpoint is {overdue} overdue, so the sinks cannot commit their rows."
            ));
        }
        if let Some(loss) = self.silences.loss.filter(|_| !is_recent(self.silences.decoded)) {
            let reason = format!("source cannot decode what it reads: {}", account(loss, "record"));
            return Some(match self.is_flowing() {
                true => format!("The {reason}."),
                false => nothing_because(&format!("the {reason}")),
            });
        }
        self.steps().find_map(|(step, silences)| {
            let name = &step.name;
            let fate = if let Some(reason) = step.set_aside_reason.as_ref().filter(|_| step.set_aside > 0) {
                format!("has set aside {} of its windows until a swap: {}", step.set_aside, clause(reason))
            } else if is_recent(silences.taken) || is_recent(silences.emitted) {
                return None;
            } else {
                let loss = silences.loss?;
                let watermark = step.watermark.as_ref().filter(|_| loss.late > 0);
                let time = watermark.map(|at| format!("; event time is already at {}", clock(at)));
                format!("emits nothing because {}{}", account(loss, "row"), time.unwrap_or_default())
            };
            Some(format!("Step `{name}` {fate}."))
        })
    }

    fn is_flowing(&self) -> bool {
        let steps = &self.status.steps;
        let mut last_steps =
            self.steps().filter(|(step, _)| steps.iter().all(|other| other.input != step.name));
        last_steps.any(|(_, silences)| is_recent(silences.emitted))
            || steps.is_empty() && is_recent(self.silences.decoded)
    }

    /// What the steps that have not emitted lately wait for.
    fn wait(&self) -> (Health, String) {
        let silent = || self.steps().filter(|(_, silences)| !is_recent(silences.emitted));
        let due =
            || silent().filter_map(|(step, silences)| Some((step.next_close.as_ref()?, step, silences)));
        // No partition can hold back a step that goes by the clock.
        if let Some(hold) = due().find(|(.., silences)| !silences.goes_by_clock).and_then(|_| self.hold()) {
            return hold;
        }
        let dropping = silent().find(|(step, silences)| {
            step.key.is_none()
                && (is_recent(silences.taken) || silences.taken.is_some() && silences.emitted.is_none())
        });
        let reasons = Vec::from_iter(self.drought().into_iter().chain(match dropping {
            Some((step, _)) => Some(format!("step `{}` drops every row that it gets", step.name)),
            None => due().min_by_key(|next| next.0).map(|(due, step, silences)| next_up(step, silences, due)),
        }));
        match reasons.is_empty() {
            true => (Health::Waiting, "the records so far complete no window and set off no rule".into()),
            false => (Health::Waiting, reasons.join(", and ")),
        }
    }

    /// Where one partition keeps event time from following the others.
    fn hold(&self) -> Option<(Health, String)> {
        let source = &self.status.source;
        let holder = source.partitions.iter().find(|it| Some(&it.name) == source.held_by.as_ref())?;
        source.partitions.iter().find(|other| other.watermark > holder.watermark)?;
        let still = Duration::from_secs_f64(source.watermark_still_seconds);
        let position = match &holder.watermark {
            None => "has had no record, and holds event time back".into(),
            Some(_) if still < LATELY || !is_recent(self.silences.records) => return None,
            Some(watermark) => format!("holds event time back at {}", clock(watermark)),
        };
        let end = self.idle.map_or_else(
            || "; set `idle` to go on without a silent partition".into(),
            |idle| format!(" until it moves on or has been silent for {}", span(idle.as_secs_f64())),
        );
        let is_expected = still < self.idle.unwrap_or_default().saturating_add(LATELY);
        let health = if is_expected { Health::Waiting } else { Health::Degraded };
        Some((health, format!("partition `{}` {position}{end}", holder.name)))
    }

    /// Why the steps have not had any rows lately, where that is so.
    fn drought(&self) -> Option<String> {
        let (source, silences) = (&self.status.source, self.silences);
        if let Some(round) = silences.round.filter(|_| !is_recent(silences.records)) {
            return Some(format!(
                "the steps have been at work on one batch for {}",
                span(round.as_secs_f64())
            ));
        }
        if is_recent(silences.records) {
            let has_only_tombstones = source.tombstones > 0 && !is_recent(silences.decoded);
            return has_only_tombstones
                .then(|| "the messages that arrive are tombstones, with no value".into());
        }
        Some(match (silences.records, source.backlog) {
            (None, _) if source.partitions.is_empty() => "the source has no partition yet".into(),
            (_, Some(Backlog::Messages(waiting @ 1..))) => {
                format!("the source has yet to fetch the {waiting} messages that wait")
            }
            (None, _) => "no record has arrived yet".into(),
            (Some(silence), _) => format!("no record has arrived for {}", span(silence.as_secs_f64())),
        })
    }
}

fn next_up(step: &StepStatus, silences: &StepSilences, due: &str) -> String {
    let next = match step.operators.iter().any(|operator| operator.kind == Kind::Process) {
        true => format!("the next timer of `{}` is due at {}", step.name, clock(due)),
        false => format!("the next window of `{}` closes at {}", step.name, clock(due)),
    };
    let shortfall = step.watermark.as_ref().and_then(|at| Some(parse_iso(due)?.0 - parse_iso(at)?.0));
    match shortfall.filter(|&millis| millis > 0) {
        Some(_) if silences.goes_by_clock => format!("{next}, by the clock"),
        Some(millis) => format!("{next}, {} ahead of event time", span(millis as f64 / 1e3)),
        None => next,
    }
}

/// An ISO time, to the second.
fn clock(time: &str) -> String {
    format!("{} UTC", time.split('.').next().unwrap_or(time).replace('T', " "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::status::{PartitionStatus, SinkStatus};

    const NOW: Option<Duration> = Some(Duration::ZERO);
    const LONG_AGO: Option<Duration> = Some(Duration::from_secs(90));

    /// Two partitions feed an hourly window that is twenty minutes from closing.
    fn sentence(change: impl FnOnce(&mut Status, &mut Silences)) -> (Health, String) {
        let at = |time: &str| Some(format!("2024-01-01T{time}:00.000Z"));
        let partition =
            |name: &str, time| PartitionStatus { name: name.into(), watermark: at(time), idle: false };
        let mut status = Status::default();
        status.source.partitions = vec![partition("events/0", "10:45"), partition("events/1", "10:40")];
        status.source.held_by = Some("events/1".into());
        status.sinks = vec![SinkStatus { name: "cache".into(), ..SinkStatus::default() }];
        status.steps = vec![StepStatus {
            name: "hourly".into(),
            key: Some(Vec::new()),
            watermark: at("10:40"),
            next_close: at("11:00"),
            ..StepStatus::default()
        }];
        let steps = vec![StepSilences { taken: NOW, ..StepSilences::default() }];
        let mut silences =
            Silences { records: NOW, decoded: NOW, steps, sinks: vec![None], ..Silences::default() };
        change(&mut status, &mut silences);
        let Diagnosis { health, summary } = diagnose(&status, &silences, Some(Duration::from_secs(60)));
        (health, summary)
    }

    fn lost(dead: u64, late: u64, seconds_ago: u64) -> Option<Loss> {
        Some(Loss { dead, late, silence: Duration::from_secs(seconds_ago) })
    }

    #[track_caller]
    fn assert_says(health: Health, part: &str, change: impl FnOnce(&mut Status, &mut Silences)) {
        let said = sentence(change);
        assert!(said.0 == health && said.1.contains(part), "{said:?}");
    }

    #[test]
    fn a_healthy_pipeline_flows_or_waits() {
        assert_says(Health::Flowing, "Rows are", |_, silences| silences.steps[0].emitted = NOW);
        assert_says(Health::Waiting, "`hourly` closes at 2024-01-01 11:00:00 UTC, 20 min ahead", |_, _| {});
        assert_says(Health::Waiting, "no record has arrived for 90 s, and the next", |status, silences| {
            (status.source.watermark_still_seconds, silences.records) = (90.0, LONG_AGO);
        });
        assert_says(Health::Waiting, "no record has arrived yet", |status, silences| {
            (status.steps[0].next_close, silences.records) = (None, None);
        });
        assert_says(Health::Waiting, "`hourly` drops every row", |status, _| status.steps[0].key = None);
    }

    #[test]
    fn the_partition_that_holds_time_is_named() {
        assert_says(Health::Waiting, "`events/1` has had no record", |status, _| {
            status.source.partitions[1].watermark = None;
        });
        assert_says(Health::Degraded, "`events/1` holds event time back at 2024-01-01 10:40", |status, _| {
            status.source.watermark_still_seconds = 90.0;
        });
    }

    #[test]
    fn another_steps_rows_do_not_hide_a_stall() {
        assert_says(Health::Degraded, "Rows are held up because partition `events/1`", |status, silences| {
            status.source.watermark_still_seconds = 90.0;
            status.steps.push(StepStatus { name: "copy".into(), ..StepStatus::default() });
            silences.steps.push(StepSilences { taken: NOW, emitted: NOW, ..StepSilences::default() });
        });
    }

    #[test]
    fn records_that_come_to_nothing_are_a_degradation() {
        assert_says(Health::Degraded, "cannot decode", |_, silences| {
            (silences.decoded, silences.loss) = (LONG_AGO, lost(2, 0, 0));
        });
        assert_says(
            Health::Degraded,
            "its last 2 rows came too late; event time is already at 2024",
            |_, silences| {
                silences.steps[0] = StepSilences { loss: lost(0, 2, 0), ..StepSilences::default() };
            },
        );
        assert_says(
            Health::Degraded,
            "`hourly` emits nothing because its last row became a dead letter.",
            |_, silences| {
                silences.steps[0] = StepSilences { loss: lost(1, 0, 0), ..StepSilences::default() };
            },
        );
        assert_says(Health::Degraded, "set aside 3 of its windows until a swap: trap.", |status, _| {
            (status.steps[0].set_aside, status.steps[0].set_aside_reason) = (3, Some("trap".into()));
        });
        assert_says(Health::Waiting, "closes at", |_, silences| silences.steps[0].loss = lost(1, 0, 0));
        assert_says(Health::Degraded, "5 min overdue", |status, _| status.checkpoint_overdue_seconds = 300.0);
    }

    #[test]
    fn a_loss_is_named_however_long_ago_it_was() {
        assert_says(Health::Degraded, "its last 56 records became dead letters, 90 s ago.", |_, silences| {
            (silences.records, silences.decoded, silences.loss) = (LONG_AGO, None, lost(56, 0, 90));
        });
        assert_says(
            Health::Degraded,
            "2 went to the dead letters and 3 came too late, 90 s ago;",
            |_, silences| {
                silences.records = LONG_AGO;
                silences.steps[0] =
                    StepSilences { taken: LONG_AGO, loss: lost(2, 3, 90), ..StepSilences::default() };
            },
        );
        assert_says(Health::Waiting, "for 90 s, and step `hourly` drops every row", |status, silences| {
            (status.steps[0].key, status.steps[0].next_close) = (None, None);
            (silences.records, silences.steps[0].taken) = (LONG_AGO, LONG_AGO);
        });
    }

    #[test]
    fn records_that_have_arrived_are_not_said_to_be_missing() {
        assert_says(Health::Waiting, "at work on one batch for 90 s", |_, silences| {
            (silences.records, silences.round) = (None, LONG_AGO);
        });
        assert_says(Health::Waiting, "are tombstones", |status, silences| {
            (status.source.tombstones, silences.decoded) = (5, None);
        });
    }

    #[test]
    fn no_partition_is_blamed_for_a_window_that_goes_by_the_clock() {
        assert_says(
            Health::Waiting,
            "closes at 2024-01-01 11:00:00 UTC, by the clock.",
            |status, silences| {
                (status.source.watermark_still_seconds, silences.steps[0].goes_by_clock) = (90.0, true);
            },
        );
    }

    #[test]
    fn what_stops_everything_comes_first() {
        assert_says(Health::Blocked, "swapped: it trapped.", |status, silences| {
            (status.pause_reason, silences.steps[0].emitted) = (Some("it trapped.\nat 0x1".into()), NOW);
        });
        assert_says(Health::Blocked, "sink `cache` is waiting: refused", |status, _| {
            status.sinks[0].trouble = Some("refused".into());
        });
        assert_says(Health::Blocked, "handed 90 s ago", |_, silences| silences.sinks[0] = LONG_AGO);
        assert_says(Health::Blocked, "source is waiting: down", |status, _| {
            status.source.trouble = Some("down".into());
        });
    }
}
