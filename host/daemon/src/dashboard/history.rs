//! The last ten minutes of rates, so that a page which has just been opened shows when the trouble began.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mullion_engine::status::Status;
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
    /// Messages, or a file's bytes.
    backlog: Option<u64>,
    /// How far the watermark is behind the clock.
    lag_seconds: Option<f64>,
    /// The mean over the windows that fired in the last six seconds.
    latency_seconds: Option<f64>,
}

/// The latest rates, a second.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Rates {
    pub records: f64,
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
        let ((windows, seconds), (windows_before, seconds_before)) = (latency(status), latency(oldest));
        let watermark = status.source.watermark.as_deref().and_then(parse_iso);
        let sample = Sample {
            millis: now.as_millis() as u64,
            records_per_second: rates.records,
            rows_per_second: rates.sinks.values().sum(),
            backlog: status.source.backlog.map(|backlog| match backlog {
                Backlog::Bytes { read, total } => total.saturating_sub(read),
                Backlog::Messages(messages) => messages,
            }),
            lag_seconds: parse_iso(&status.time).zip(watermark).map(|(now, at)| (now.0 - at.0) as f64 / 1e3),
            latency_seconds: (windows > windows_before)
                .then(|| (seconds - seconds_before) / (windows - windows_before) as f64),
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
    fn between(old: &Status, new: &Status, span: Duration) -> Self {
        let rate = |old: u64, new: u64| new.saturating_sub(old) as f64 / span.as_secs_f64();
        let steps = old.steps.iter().zip(&new.steps).map(|(old, new)| {
            let (rows_in, rows_out) = (rate(old.rows_in, new.rows_in), rate(old.rows_out, new.rows_out));
            (new.name.clone(), StepRates { rows_in, rows_out })
        });
        // A sink is listed once it is open.
        let sinks = new.sinks.iter().enumerate().map(|(index, sink)| {
            (sink.name.clone(), rate(old.sinks.get(index).map_or(0, |old| old.rows), sink.rows))
        });
        let records = rate(old.records_processed, new.records_processed);
        Self { records, steps: steps.collect(), sinks: sinks.collect() }
    }
}

fn members(status: &Status) -> impl Iterator<Item = &str> {
    status.cluster.iter().flat_map(|cluster| &cluster.members).map(|member| &*member.id)
}

/// How many windows have been timed, and the seconds that they took between them.
fn latency(status: &Status) -> (u64, f64) {
    let each = || status.steps.iter().map(|step| &step.latency);
    (each().map(|latency| latency.count()).sum(), each().map(|latency| latency.seconds).sum())
}

#[cfg(test)]
mod tests {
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
}
