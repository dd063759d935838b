//! The last ten minutes of rates, so that a page which has just been opened shows when the trouble began.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mullion_engine::status::{Latency, Status};
use mullion_model::source::Backlog;
use mullion_model::time::parse_iso;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::SetOnce;
use tokio::time::MissedTickBehavior;

use crate::running::Running;

const INTERVAL: Duration = Duration::from_secs(1);
const SAMPLES: usize = 600;
/// Windows fire in bursts, so a rate or a latency is the mean over this many intervals.
const SMOOTHING: usize = 6;

/// Cheap to clone.
#[derive(Clone, Default)]
pub struct History(Arc<Mutex<Excerpt>>);

/// The answer to `GET /v1/history`.
#[derive(Default, Serialize, Deserialize)]
pub struct Excerpt {
    samples: VecDeque<Sample>,
    pub rates: Rates,
}

#[derive(Clone, Serialize, Deserialize)]
struct Sample {
    /// Since the pipeline was opened.
    millis: u64,
    records_per_second: f64,
    /// Into all the sinks.
    rows_per_second: f64,
    /// What the sources have still to read.
    backlog: Option<u64>,
    #[serde(default)]
    backlog_unit: Option<Unit>,
    /// How far the slowest source's watermark is behind the clock.
    lag_seconds: Option<f64>,
    /// The mean over the windows that fired in the last six seconds.
    latency_seconds: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Unit {
    Messages,
    Bytes,
}

/// The latest rates, a second.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Rates {
    pub records: f64,
    #[serde(default)]
    pub sources: BTreeMap<String, f64>,
    pub steps: BTreeMap<String, StepRates>,
    pub sinks: BTreeMap<String, f64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct StepRates {
    pub rows_in: f64,
    pub rows_out: f64,
}

impl History {
    /// Takes samples for as long as its runtime lasts.
    pub async fn record(self, engine: Arc<SetOnce<Running>>) {
        let engine = engine.wait().await;
        let (started, mut ticks) = (Instant::now(), tokio::time::interval(INTERVAL));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut readings = VecDeque::new();
        loop {
            ticks.tick().await;
            let status = engine.status();
            // A member that is heard for the first time brings all that it has ever counted.
            readings.retain(|(_, old)| members(&status).all(|id| members(old).any(|known| known == id)));
            readings.push_back((started.elapsed(), status));
            readings.drain(..readings.len().saturating_sub(SMOOTHING + 1));
            self.add(readings.make_contiguous());
        }
    }

    fn add(&self, readings: &[(Duration, Status)]) {
        let [(then, oldest), .., (now, status)] = readings else { return };
        let rates = Rates::between(oldest, status, *now - *then);
        let (backlog, backlog_unit) = backlog(status).unzip();
        let sample = Sample {
            millis: now.as_millis() as u64,
            records_per_second: rates.records,
            rows_per_second: rates.sinks.values().sum(),
            backlog,
            backlog_unit,
            lag_seconds: lag_seconds(status),
            latency_seconds: mean_latency(oldest, status),
        };
        let mut history = self.0.lock();
        if history.samples.len() == SAMPLES {
            history.samples.pop_front();
        }
        history.samples.push_back(sample);
        history.rates = rates;
    }

    pub(super) fn after(&self, millis: u64) -> Excerpt {
        let history = self.0.lock();
        let samples = history.samples.iter().filter(|sample| sample.millis > millis).cloned().collect();
        Excerpt { samples, rates: history.rates.clone() }
    }
}

impl Rates {
    /// Parts are matched by name, since an apply adds, removes and moves them.
    fn between(old: &Status, new: &Status, span: Duration) -> Self {
        // A part that is new has counted from zero.
        let rate =
            |old: Option<u64>, new: u64| new.saturating_sub(old.unwrap_or(0)) as f64 / span.as_secs_f64();
        let sources = new.sources.iter().map(|source| {
            let before = old.sources.iter().find(|it| it.name == source.name);
            (source.name.clone(), rate(before.map(|it| it.records), source.records))
        });
        let steps = new.steps.iter().map(|step| {
            let before = old.steps.iter().find(|it| it.name == step.name);
            let rows_in = rate(before.map(|it| it.rows_in), step.rows_in);
            let rows_out = rate(before.map(|it| it.rows_out), step.rows_out);
            (step.name.clone(), StepRates { rows_in, rows_out })
        });
        let sinks = new.sinks.iter().map(|sink| {
            let before = old.sinks.iter().find(|it| it.name == sink.name);
            (sink.name.clone(), rate(before.map(|it| it.rows), sink.rows))
        });
        let records = rate(Some(old.records_processed), new.records_processed);
        Self { records, sources: sources.collect(), steps: steps.collect(), sinks: sinks.collect() }
    }
}

fn members(status: &Status) -> impl Iterator<Item = &str> {
    status.cluster.iter().flat_map(|cluster| &cluster.members).map(|member| &*member.id)
}

/// The sources' unread messages or, where none has messages, their unread bytes.
fn backlog(status: &Status) -> Option<(u64, Unit)> {
    let (mut messages, mut bytes) = (None, None);
    for backlog in status.sources.iter().filter_map(|source| source.backlog) {
        match backlog {
            Backlog::Messages(unread) => *messages.get_or_insert(0) += unread,
            Backlog::Bytes { read, total } => *bytes.get_or_insert(0) += total.saturating_sub(read),
        }
    }
    messages.map(|unread| (unread, Unit::Messages)).or(bytes.map(|unread| (unread, Unit::Bytes)))
}

fn lag_seconds(status: &Status) -> Option<f64> {
    let timed = status.sources.iter().filter(|source| !source.ended && !source.no_event_time);
    let slowest = timed.filter_map(|source| parse_iso(source.watermark.as_deref()?)).min()?;
    Some((parse_iso(&status.time)?.0 - slowest.0) as f64 / 1e3)
}

/// Over the windows that fired between the two.
fn mean_latency(old: &Status, new: &Status) -> Option<f64> {
    let (mut windows, mut seconds) = (0, 0.0);
    for step in &new.steps {
        let before = old.steps.iter().find(|it| it.name == step.name).map(|it| &it.latency);
        let count_before = before.map_or(0, Latency::count);
        if step.latency.count() > count_before {
            windows += step.latency.count() - count_before;
            seconds += (step.latency.seconds - before.map_or(0.0, |it| it.seconds)).max(0.0);
        }
    }
    (windows > 0).then(|| seconds / windows as f64)
}

#[cfg(test)]
mod tests {
    use mullion_engine::status::{SourceStatus, StepStatus};

    use super::*;

    #[test]
    fn rates_are_per_second_and_old_samples_go() {
        let (history, reading) = (History::default(), |second: u64| {
            (Duration::from_secs(second), Status { records_processed: second * 250, ..Status::default() })
        });
        history.add(&[reading(0)]);
        assert!(history.after(0).samples.is_empty());
        (4..1000).for_each(|second| history.add(&[reading(second - 4), reading(second)]));
        assert_eq!(history.after(0).samples.len(), SAMPLES);
        let last = history.after(997_000).samples;
        let last = Vec::from_iter(last.iter().map(|sample| (sample.millis, sample.records_per_second)));
        assert_eq!(last, [(998_000, 250.0), (999_000, 250.0)]);
    }

    #[test]
    fn a_step_keeps_its_rate_and_latency_while_others_come_and_go() {
        let status = |steps: &[(&str, u64)]| {
            let step = |&(name, rows): &(&str, u64)| {
                let mut latency = Latency { seconds: rows as f64 / 4.0, ..Latency::default() };
                latency.counts[0] = rows;
                StepStatus { name: name.into(), rows_in: rows, latency, ..StepStatus::default() }
            };
            Status { steps: steps.iter().map(step).collect(), ..Status::default() }
        };
        let (old, new) = (status(&[("gone", 9000), ("kept", 100)]), status(&[("kept", 120), ("new", 6)]));
        let rates = Rates::between(&old, &new, Duration::from_secs(2));
        let rates = Vec::from_iter(rates.steps.iter().map(|(name, rates)| (&**name, rates.rows_in)));
        assert_eq!(rates, [("kept", 10.0), ("new", 3.0)]);
        assert_eq!(mean_latency(&old, &new), Some(0.25));
    }

    #[test]
    fn messages_and_bytes_are_not_added_up() {
        let status = |backlogs: &[Backlog]| {
            let source =
                |&backlog: &Backlog| SourceStatus { backlog: Some(backlog), ..SourceStatus::default() };
            Status { sources: backlogs.iter().map(source).collect(), ..Status::default() }
        };
        let (file, topic) = (Backlog::Bytes { read: 10, total: 510 }, Backlog::Messages(3));
        assert_eq!(backlog(&status(&[topic, file, topic])), Some((6, Unit::Messages)));
        assert_eq!(backlog(&status(&[file, file])), Some((1000, Unit::Bytes)));
    }
}
