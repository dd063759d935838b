//! The one sentence on whether rows come out and, where none do, why.

use std::time::Duration;

use mullion_model::pipeline::WatermarkSpec;
use mullion_model::source::Backlog;
use mullion_model::time::parse_iso;

use crate::status::{Diagnosis, Health, Status, StepStatus, span};

/// What has happened within this span is still happening.
const LATELY: Duration = Duration::from_secs(10);

/// How long ago each thing last happened. `None` is never.
#[derive(Default)]
pub(super) struct Silences {
    pub(super) records: Option<Duration>,
    pub(super) decoded: Option<Duration>,
    pub(super) dead: Option<Duration>,
    pub(super) steps: Vec<StepSilences>,
    /// For each sink that has rows in its queue: since it was last handed any.
    pub(super) sinks: Vec<Option<Duration>>,
}

#[derive(Clone, Default)]
pub(super) struct StepSilences {
    pub(super) taken: Option<Duration>,
    pub(super) emitted: Option<Duration>,
    pub(super) late: Option<Duration>,
    pub(super) dead: Option<Duration>,
}

fn is_recent(silence: Option<Duration>) -> bool {
    silence.is_some_and(|silence| silence < LATELY)
}

pub(super) fn diagnose(status: &Status, silences: &Silences, time: &WatermarkSpec) -> Diagnosis {
    let case = Case { status, silences, time };
    let (health, summary) = (case.blockage().map(|reason| (Health::Blocked, nothing_because(&reason))))
        .or_else(|| case.loss().map(|sentence| (Health::Degraded, sentence)))
        .or_else(|| case.wait())
        .unwrap_or_else(|| (Health::Flowing, "Rows are being emitted.".into()));
    Diagnosis { health, summary }
}

fn nothing_because(reason: &str) -> String {
    format!("Nothing is being emitted because {reason}.")
}

/// Another's message as a part of our sentence.
fn clause(message: &str) -> &str {
    message.lines().next().unwrap_or_default().trim_end_matches('.')
}

struct Case<'a> {
    status: &'a Status,
    silences: &'a Silences,
    time: &'a WatermarkSpec,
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

    /// Where records arrive and come to nothing.
    fn loss(&self) -> Option<String> {
        if is_recent(self.silences.dead) && !is_recent(self.silences.decoded) {
            return Some(nothing_because(
                "the source cannot decode its records, and all become dead letters",
            ));
        }
        self.steps().find_map(|(step, silences)| {
            let name = &step.name;
            let fate = if let Some(reason) = step.set_aside_reason.as_ref().filter(|_| step.set_aside > 0) {
                format!("has set aside {} of its windows until a swap: {}", step.set_aside, clause(reason))
            } else if is_recent(silences.taken) || is_recent(silences.emitted) {
                return None;
            } else if is_recent(silences.dead) {
                "emits nothing because the rows that it gets become dead letters".into()
            } else if is_recent(silences.late) {
                let watermark = clock(step.watermark.as_ref()?);
                format!("emits nothing because its rows come too late: event time is already at {watermark}")
            } else {
                return None;
            };
            Some(format!("Step `{name}` {fate}."))
        })
    }

    /// What the pipeline waits for, where none of its last steps has emitted lately.
    fn wait(&self) -> Option<(Health, String)> {
        let status = self.status;
        let is_last = |step: &StepStatus| status.steps.iter().all(|other| other.input != step.name);
        let mut last_steps = self.steps().filter(|(step, _)| is_last(step));
        if last_steps.any(|(_, silences)| is_recent(silences.emitted))
            || status.steps.is_empty() && is_recent(self.silences.decoded)
        {
            return None;
        }
        let silent = || self.steps().filter(|(_, silences)| !is_recent(silences.emitted));
        let dropping = silent().find(|(step, silences)| step.key.is_none() && is_recent(silences.taken));
        let next = silent()
            .filter_map(|(step, _)| Some((step.next_close.as_ref()?, step)))
            .min_by_key(|next| next.0);
        let (health, reason) = match (dropping, next) {
            (Some((step, _)), _) => {
                (Health::Waiting, format!("step `{}` drops every row that it gets", step.name))
            }
            (None, Some((closes, step))) => self.time_falls_short(step, closes),
            (None, None) if is_recent(self.silences.records) => {
                (Health::Waiting, "no step has a window or a timer that is due".into())
            }
            (None, None) => (Health::Waiting, self.drought()),
        };
        Some((health, nothing_because(&reason)))
    }

    fn time_falls_short(&self, step: &StepStatus, closes: &str) -> (Health, String) {
        let source = &self.status.source;
        let shortfall = step.watermark.as_ref().and_then(|at| Some(parse_iso(closes)?.0 - parse_iso(at)?.0));
        let next = format!("the next window of `{}` closes at {}", step.name, clock(closes));
        let next = match shortfall.filter(|&millis| millis > 0) {
            Some(millis) => format!("{next}, {} ahead of event time", span(millis as f64 / 1e3)),
            None => next,
        };
        let holder =
            source.partitions.iter().find(|partition| Some(&partition.name) == source.held_by.as_ref());
        let holder =
            holder.filter(|holder| source.partitions.iter().any(|other| other.watermark > holder.watermark));
        let is_stalled = source.watermark_still_seconds >= LATELY.as_secs_f64();
        match holder {
            Some(holder) if holder.watermark.is_none() || is_stalled && is_recent(self.silences.records) => {
                let position = holder.watermark.as_ref().map_or_else(
                    || "has had no record, and holds event time back".into(),
                    |watermark| format!("holds event time back at {}", clock(watermark)),
                );
                let end = self.time.idle.map_or_else(
                    || "; set `idle` to go on without a silent partition".into(),
                    |idle| format!(" until it moves on or has been silent for {}", span(idle.as_secs_f64())),
                );
                let is_expected =
                    source.watermark_still_seconds < self.time.idle.unwrap_or(LATELY).as_secs_f64();
                let health = if is_expected { Health::Waiting } else { Health::Degraded };
                (health, format!("partition `{}` {position}{end}", holder.name))
            }
            _ if is_recent(self.silences.records) => (Health::Waiting, next),
            _ => (Health::Waiting, format!("{}, and {next}", self.drought())),
        }
    }

    fn drought(&self) -> String {
        match (self.silences.records, self.status.source.backlog) {
            (None, _) if self.status.source.partitions.is_empty() => "the source has no partition yet".into(),
            (_, Some(Backlog::Messages(waiting @ 1..))) => {
                format!("the source has yet to fetch the {waiting} messages that wait")
            }
            (None, _) => "no record has arrived yet".into(),
            (Some(silence), _) => format!("no record has arrived for {}", span(silence.as_secs_f64())),
        }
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
        let mut silences = Silences { records: NOW, decoded: NOW, dead: None, steps, sinks: vec![None] };
        change(&mut status, &mut silences);
        let (field, delay, idle) = (String::new(), Duration::ZERO, Some(Duration::from_secs(60)));
        let time = WatermarkSpec { field, delay, idle, advance_when_idle: false, max_ahead: None };
        let Diagnosis { health, summary } = diagnose(&status, &silences, &time);
        (health, summary)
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
    fn records_that_come_to_nothing_are_a_degradation() {
        assert_says(Health::Degraded, "cannot decode", |_, silences| {
            (silences.decoded, silences.dead) = (LONG_AGO, NOW);
        });
        assert_says(Health::Degraded, "come too late", |_, silences| {
            silences.steps[0] = StepSilences { late: NOW, ..StepSilences::default() };
        });
        assert_says(Health::Degraded, "`hourly` emits nothing because the rows", |_, silences| {
            silences.steps[0] = StepSilences { dead: NOW, ..StepSilences::default() };
        });
        assert_says(Health::Degraded, "set aside 3 of its windows until a swap: trap.", |status, _| {
            (status.steps[0].set_aside, status.steps[0].set_aside_reason) = (3, Some("trap".into()));
        });
        assert_says(Health::Waiting, "closes at", |_, silences| silences.steps[0].dead = NOW);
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
