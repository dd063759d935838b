//! The one sentence on whether rows come out and, where none do, why.

use std::collections::BTreeSet;
use std::time::Duration;

use mullion_model::operator::Kind;
use mullion_model::source::Backlog;
use mullion_model::time::parse_iso;

use super::pulse::Loss;
use crate::status::{Diagnosis, Health, SourceStatus, Status, StepStatus, span};

/// What has happened within this span is still happening.
const LATELY: Duration = Duration::from_secs(10);
const OVERDUE_SECONDS: f64 = 60.0;

/// How long ago each thing last happened. `None` is never. The lists are in the order of the status.
#[derive(Default)]
pub(super) struct Silences {
    /// Since the steps were given records that they are not done with yet.
    pub(super) round: Option<Duration>,
    pub(super) sources: Vec<SourceSilences>,
    pub(super) steps: Vec<StepSilences>,
    /// For each sink that has work to do: since it last got any done.
    pub(super) sinks: Vec<Option<Duration>>,
}

#[derive(Clone, Default)]
pub(super) struct SourceSilences {
    pub(super) records: Option<Duration>,
    pub(super) decoded: Option<Duration>,
    pub(super) loss: Option<Loss>,
    /// How long a silent partition holds time back.
    pub(super) idle: Option<Duration>,
    /// Its rows go to a sink, or to no step.
    pub(super) gives_results: bool,
}

#[derive(Clone, Default)]
pub(super) struct StepSilences {
    pub(super) taken: Option<Duration>,
    pub(super) emitted: Option<Duration>,
    pub(super) loss: Option<Loss>,
    /// Its windows and timers are in processing time.
    pub(super) goes_by_clock: bool,
    /// Its rows go to a sink, or to no step.
    pub(super) gives_results: bool,
}

fn is_recent(silence: Option<Duration>) -> bool {
    silence.is_some_and(|silence| silence < LATELY)
}

pub(super) fn diagnose(status: &Status, silences: &Silences) -> Diagnosis {
    let case = Case { status, silences };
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
}

type Source<'a> = (&'a SourceStatus, &'a SourceSilences);

impl<'a> Case<'a> {
    fn sources(&self) -> impl Iterator<Item = Source<'a>> {
        self.status.sources.iter().zip(&self.silences.sources)
    }

    fn steps(&self) -> impl Iterator<Item = (&'a StepStatus, &'a StepSilences)> {
        self.status.steps.iter().zip(&self.silences.steps)
    }

    /// The sources whose records can reach a step.
    fn sources_of(&self, step: &StepStatus) -> Vec<Source<'a>> {
        let mut upstream = BTreeSet::from_iter(&step.inputs);
        // Each step comes after its inputs.
        for earlier in self.status.steps.iter().rev() {
            if upstream.contains(&earlier.name) {
                upstream.extend(&earlier.inputs);
            }
        }
        // A cluster's later stage has one source, its hop, whatever its steps call that.
        let is_alone = self.status.sources.len() == 1;
        self.sources().filter(|(source, _)| is_alone || upstream.contains(&source.name)).collect()
    }

    /// A source needs its name only where there are several.
    fn called(&self, source: &SourceStatus) -> String {
        if self.status.sources.len() > 1 { format!("source `{}`", source.name) } else { "the source".into() }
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
        sink.or_else(|| {
            let (source, trouble) = status.sources.iter().find_map(|it| Some((it, it.trouble.as_ref()?)))?;
            Some(format!("{} is waiting: {}", self.called(source), clause(trouble)))
        })
    }

    /// Where records have come to nothing and no good one has followed, or would have to be read again after a crash.
    fn loss(&self) -> Option<String> {
        if self.status.checkpoint_overdue_seconds >= OVERDUE_SECONDS {
            let overdue = span(self.status.checkpoint_overdue_seconds);
            return Some(format!(
                "A checkpoint is {overdue} overdue, so the sinks cannot commit their rows."
            ));
        }
        let undecoded = self.sources().find_map(|(source, silences)| {
            // No good record can follow the last line of a source that has ended, while the others go on for ever.
            let is_mended = is_recent(silences.decoded) || source.ended && silences.decoded.is_some();
            Some((source, silences.loss.filter(|_| !is_mended)?))
        });
        if let Some((source, loss)) = undecoded {
            let reason =
                format!("{} cannot decode what it reads: {}", self.called(source), account(loss, "record"));
            return Some(match self.is_flowing() {
                true => format!("{}{}.", reason[..1].to_uppercase(), &reason[1..]),
                false => nothing_because(&reason),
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
        let Silences { sources, steps, .. } = self.silences;
        steps.iter().any(|step| step.gives_results && is_recent(step.emitted))
            || sources.iter().any(|source| source.gives_results && is_recent(source.decoded))
    }

    /// What the steps that have not emitted lately wait for.
    fn wait(&self) -> (Health, String) {
        let silent = || self.steps().filter(|(_, silences)| !is_recent(silences.emitted));
        let due =
            || silent().filter_map(|(step, silences)| Some((step.next_close.as_ref()?, step, silences)));
        // No partition can hold back a step that goes by the clock.
        let holds =
            due().filter(|(.., silences)| !silences.goes_by_clock).filter_map(|(_, step, _)| self.hold(step));
        if let Some(hold) = holds.min_by_key(|(health, _)| *health != Health::Degraded) {
            return hold;
        }
        let dropping = silent().find(|(step, silences)| {
            step.key.is_none()
                && (is_recent(silences.taken) || silences.taken.is_some() && silences.emitted.is_none())
        });
        let reasons =
            Vec::from_iter(
                self.drought().into_iter().chain(match dropping {
                    Some((step, _)) => Some(format!("step `{}` drops every row that it gets", step.name)),
                    None => due()
                        .min_by_key(|next| next.0)
                        .map(|(due, step, silences)| self.next_up(step, silences, due)),
                }),
            );
        match reasons.is_empty() {
            true => (Health::Waiting, "the records so far complete no window and set off no rule".into()),
            false => (Health::Waiting, reasons.join(", and ")),
        }
    }

    /// Of the sources that meet in a step, the one that its event time waits for.
    fn slowest_source(&self, step: &StepStatus) -> Option<Source<'a>> {
        let holds_time = |(source, _): &Source<'_>| {
            !source.ended
                && !source.no_event_time
                && (source.held_by.is_some() || source.partitions.is_empty())
        };
        self.sources_of(step).into_iter().filter(holds_time).min_by_key(|(source, _)| &source.watermark)
    }

    /// Where one partition keeps a step's event time from following the others that meet there.
    fn hold(&self, step: &StepStatus) -> Option<(Health, String)> {
        let (source, silences) = self.slowest_source(step)?;
        let holder = source.partitions.iter().find(|it| Some(&it.name) == source.held_by.as_ref());
        let watermark = holder.and_then(|partition| partition.watermark.as_ref());
        let peers = self.sources_of(step);
        let mut partitions =
            peers.iter().filter(|(peer, _)| !peer.no_event_time).flat_map(|(peer, _)| &peer.partitions);
        partitions.find(|other| other.watermark.as_ref() > watermark)?;

        let still = Duration::from_secs_f64(source.watermark_still_seconds);
        let has_traffic = peers.iter().any(|(_, silences)| is_recent(silences.records));
        let position = match watermark {
            None => "has had no record, and holds event time back".into(),
            Some(_) if still < LATELY || !has_traffic => return None,
            Some(watermark) => format!("holds event time back at {}", clock(watermark)),
        };
        let subject = match holder {
            Some(partition) if self.status.sources.len() == 1 => format!("partition `{}`", partition.name),
            Some(partition) if source.partitions.len() > 1 => {
                format!("partition `{}` of {}", partition.name, self.called(source))
            }
            _ => self.called(source),
        };
        let end = silences.idle.map_or_else(
            || "; set `idle` to go on without a silent partition".into(),
            |idle| format!(" until it moves on or has been silent for {}", span(idle.as_secs_f64())),
        );
        let is_expected = still < silences.idle.unwrap_or_default().saturating_add(LATELY);
        let health = if is_expected { Health::Waiting } else { Health::Degraded };
        Some((health, format!("{subject} {position}{end}")))
    }

    /// Why the steps have not had any rows lately, where that is so.
    fn drought(&self) -> Option<String> {
        let records = self.sources().filter_map(|(_, silences)| silences.records).min();
        if let Some(round) = self.silences.round.filter(|_| !is_recent(records)) {
            return Some(format!(
                "the steps have been at work on one batch for {}",
                span(round.as_secs_f64())
            ));
        }
        if is_recent(records) {
            let mut busy = self.sources().filter(|(_, silences)| is_recent(silences.records));
            let has_only_tombstones =
                busy.all(|(source, silences)| source.tombstones > 0 && !is_recent(silences.decoded));
            return has_only_tombstones
                .then(|| "the messages that arrive are tombstones, with no value".into());
        }
        let cause = self.sources().find_map(|(source, silences)| match source.backlog {
            _ if silences.records.is_none() && source.partitions.is_empty() && !source.ended => {
                Some(format!("{} has no partition yet", self.called(source)))
            }
            Some(Backlog::Messages(waiting @ 1..)) => {
                Some(format!("{} has yet to fetch the {waiting} messages that wait", self.called(source)))
            }
            _ => None,
        });
        Some(cause.unwrap_or_else(|| match records {
            None => "no record has arrived yet".into(),
            Some(silence) => format!("no record has arrived for {}", span(silence.as_secs_f64())),
        }))
    }

    fn next_up(&self, step: &StepStatus, silences: &StepSilences, due: &str) -> String {
        let next = match step.operators.iter().any(|operator| operator.kind == Kind::Process) {
            true => format!("the next timer of `{}` is due at {}", step.name, clock(due)),
            false => format!("the next window of `{}` closes at {}", step.name, clock(due)),
        };
        let shortfall = step.watermark.as_ref().and_then(|at| Some(parse_iso(due)?.0 - parse_iso(at)?.0));
        let slowest = self.slowest_source(step).filter(|_| self.status.sources.len() > 1);
        let whose = slowest.map(|(source, _)| format!(" in {}", self.called(source))).unwrap_or_default();
        match shortfall.filter(|&millis| millis > 0) {
            Some(_) if silences.goes_by_clock => format!("{next}, by the clock"),
            Some(millis) => format!("{next}, {} ahead of event time{whose}", span(millis as f64 / 1e3)),
            None => next,
        }
    }
}

/// An ISO time, to the second.
fn clock(time: &str) -> String {
    format!("{} UTC", time.split('.').next().unwrap_or(time).replace('T', " "))
}

#[cfg(test)]
mod tests;
