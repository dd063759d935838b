//! A status as Prometheus's metrics. Each name gets the prefix `mullion_`.

use mullion_engine::status::{
    Health, Latency, OperatorStatus, RunState, SinkStatus, SourceStatus, Status, StepStatus,
};
use mullion_model::pipeline::DEFAULT_SOURCE;
use mullion_model::source::Backlog;
use mullion_model::time::parse_iso;

use super::exposition::{Exposition, Labels};

type Samples<'a> = Vec<(Labels<'a>, f64)>;

/// While the state is being restored there is no status, and only the build is reported.
pub(super) fn render(status: Option<&Status>) -> String {
    let mut scrape = Exposition::default();
    scrape.gauge("build_info", "Always 1.", [(vec![("version", env!("CARGO_PKG_VERSION"))], 1.0)]);
    if let Some(status) = status {
        scrape.common.push(("pipeline", &status.name));
        for section in [pipeline, sources, steps, windows, operators, sinks, checkpoints] {
            section(&mut scrape, status);
        }
    }
    scrape.text
}

/// A sample with no labels of its own, where there is a value.
fn lone(value: impl Into<Option<f64>>) -> Option<(Labels<'static>, f64)> {
    Some((Vec::new(), value.into()?))
}

fn flag(is_set: bool) -> f64 {
    f64::from(u8::from(is_set))
}

fn unix_seconds(time: Option<&String>) -> Option<f64> {
    Some(parse_iso(time?)?.0 as f64 / 1e3)
}

fn pipeline(scrape: &mut Exposition<'_>, status: &Status) {
    let healths =
        Health::ALL.map(|health| (vec![("health", health.name())], flag(status.diagnosis.health == health)));
    scrape.gauge("health", "1 for the condition that the pipeline is in.", healths);
    scrape.gauge("paused", "1 while it waits for a swap.", lone(flag(status.state == RunState::Paused)));
    scrape.gauge(
        "start_time_seconds",
        "When the pipeline was opened.",
        lone(unix_seconds(Some(&status.started))),
    );
    let records = lone(status.records_processed as f64);
    scrape.counter("records_processed_total", "Source records that every step is done with.", records);
    let standstill = lone(status.longest_standstill_seconds);
    scrape.gauge("longest_standstill_seconds", "The longest wait for a swap or a checkpoint.", standstill);
    scrape.counter("applies_total", "Applies that have changed the pipeline.", lone(status.applies as f64));
}

/// The series of `[source]` have no label for it, and keep their identity when other sources come and go.
fn source_labels(source: &SourceStatus) -> Labels<'_> {
    if source.name == DEFAULT_SOURCE { Vec::new() } else { vec![("source", &source.name)] }
}

fn sources(scrape: &mut Exposition<'_>, status: &Status) {
    let each = |figure: fn(&SourceStatus) -> Option<f64>| {
        status.sources.iter().filter_map(move |source| Some((source_labels(source), figure(source)?)))
    };
    let records = each(|source| Some(source.records as f64));
    scrape.counter("source_records_total", "A source's records that every step is done with.", records);
    let messages = each(|source| match source.backlog? {
        Backlog::Messages(messages) => Some(messages as f64),
        Backlog::Bytes { .. } => None,
    });
    scrape.gauge("consumer_lag_messages", "Messages that are still to be read.", messages);
    let bytes = each(|source| match source.backlog? {
        Backlog::Bytes { read, total } => Some(total.saturating_sub(read) as f64),
        Backlog::Messages(_) => None,
    });
    scrape.gauge("source_unread_bytes", "Bytes of the input files that are still to be read.", bytes);
    let up = each(|source| Some(flag(source.trouble.is_none())));
    scrape.gauge("source_up", "0 while a source waits for its service.", up);
    let tombstones = each(|source| Some(source.tombstones as f64));
    scrape.counter("tombstones_total", "Messages with no value.", tombstones);
    let gaps = each(|source| Some(source.gaps as f64));
    scrape.counter("source_gaps_total", "Gaps in the input that were accepted.", gaps);
    let offsets = each(|source| Some(source.gap_offsets as f64));
    scrape.counter("source_gap_offsets_total", "Offsets in those gaps, where they are known.", offsets);
    // A watermark that is not meant to move must not set off an alert.
    let still = each(|source| {
        Some(if source.ended || source.no_event_time { 0.0 } else { source.watermark_still_seconds })
    });
    scrape.gauge("watermark_stalled_seconds", "Clock time since a source's watermark moved.", still);

    let partitions = || {
        status.sources.iter().flat_map(|source| {
            source.partitions.iter().map(move |partition| {
                let mut labels = source_labels(source);
                labels.push(("partition", &partition.name));
                (labels, partition)
            })
        })
    };
    let watermarks = partitions()
        .filter_map(|(labels, partition)| Some((labels, unix_seconds(partition.watermark.as_ref())?)));
    scrape.gauge("partition_watermark_timestamp_seconds", "A partition's watermark.", watermarks);
    let idle = partitions().map(|(labels, partition)| (labels, flag(partition.idle)));
    scrape.gauge("partition_idle", "1 while a partition does not hold time back.", idle);
}

/// A sample for each step that has the figure.
fn by_step(status: &Status, figure: impl Fn(&StepStatus) -> Option<f64>) -> Samples<'_> {
    status.steps.iter().filter_map(|step| Some((vec![("step", &*step.name)], figure(step)?))).collect()
}

fn steps(scrape: &mut Exposition<'_>, status: &Status) {
    let each = |figure: fn(&StepStatus) -> u64| by_step(status, |step| Some(figure(step) as f64));
    // Sources and steps share one set of names, and so one label.
    let of_sources = |figure: fn(&SourceStatus) -> Option<f64>| {
        status.sources.iter().filter_map(move |source| Some((vec![("step", &*source.name)], figure(source)?)))
    };
    scrape.counter("step_rows_in_total", "Rows that a step took.", each(|step| step.rows_in));
    scrape.counter("step_rows_out_total", "Rows that a step emitted.", each(|step| step.rows_out));
    let dead = of_sources(|source| Some(source.dead_letters as f64)).chain(each(|step| step.dead_letters));
    scrape.counter("dead_letters_total", "Records that a source or a step gave up.", dead);
    scrape.counter(
        "guest_faults_total",
        "Rows and windows on which an operator failed.",
        each(|step| step.faults),
    );
    let watermarks = by_step(status, |step| unix_seconds(step.watermark.as_ref()));
    let watermarks = of_sources(|source| unix_seconds(source.watermark.as_ref())).chain(watermarks);
    scrape.gauge(
        "watermark_timestamp_seconds",
        "The watermark of a source or of a step's inputs.",
        watermarks,
    );
    scrape.gauge(
        "final_until_timestamp_seconds",
        "The time up to which a step's rows will not be replaced or withdrawn.",
        by_step(status, |step| unix_seconds(step.final_until.as_ref())),
    );

    // A step that checks finished rows has both, although an operator's counter exists only once it has counted.
    let checked = ["valid_aggregations", "invalid_aggregations"];
    for (name, help) in
        checked.into_iter().zip(["Finished rows that passed.", "Finished rows that were flagged."])
    {
        let totals = by_step(status, |step| {
            let counters = || step.operators.iter().map(|operator| &operator.counters);
            let is_checking =
                counters().any(|counters| checked.iter().any(|name| counters.contains_key(*name)));
            is_checking.then(|| counters().filter_map(|counters| counters.get(name)).sum::<u64>() as f64)
        });
        scrape.counter(&format!("{name}_total"), help, totals);
    }
}

fn windows(scrape: &mut Exposition<'_>, status: &Status) {
    let each = |figure: fn(&StepStatus) -> u64| {
        by_step(status, |step| step.key.as_ref().map(|_| figure(step) as f64))
    };
    scrape.counter(
        "records_aggregated_total",
        "Rows that went into a step's state.",
        each(|step| step.records_aggregated),
    );
    scrape.counter(
        "windows_processed_total",
        "Windows that gave their first row.",
        each(|step| step.windows_processed),
    );
    scrape.counter(
        "late_data_updates_total",
        "Rows that replaced one of a window that had fired.",
        each(|step| step.late_updates),
    );
    scrape.counter("late_records_total", "Rows whose windows had all expired.", each(|step| step.late));
    scrape.gauge("state_accumulators", "Accumulators that a step holds.", each(|step| step.accumulators));
    scrape.gauge(
        "state_unmigrated_accumulators",
        "Those that are yet to be migrated.",
        each(|step| step.unmigrated),
    );
    scrape.gauge(
        "state_unwritten_bytes",
        "Changed state that no checkpoint holds.",
        each(|step| step.unwritten_bytes),
    );
    scrape.gauge("windows_set_aside", "Windows that could not be finished.", each(|step| step.set_aside));
    let keyed = status.steps.iter().filter(|step| step.key.is_some());
    scrape.histogram(
        "window_latency_seconds",
        "Clock time from the watermark passing a window to its row being handed to the sinks.",
        &Latency::BOUNDS,
        keyed.map(|step| (vec![("step", &*step.name)], &step.latency.counts[..], step.latency.seconds)),
    );
}

fn operators<'a>(scrape: &mut Exposition<'_>, status: &'a Status) {
    let each = |samples: &dyn Fn(&'a OperatorStatus) -> Samples<'a>| {
        let mut all = Samples::new();
        for step in &status.steps {
            for operator in &step.operators {
                let own = [("step", &*step.name), ("entry", &*operator.name)];
                all.extend(
                    samples(operator)
                        .into_iter()
                        .map(|(labels, value)| ([&own[..], &labels].concat(), value)),
                );
            }
        }
        all
    };
    let named = |label, (name, total): (&'a str, u64)| (vec![(label, name)], total as f64);
    let versions = each(&|operator| {
        Vec::from_iter(operator.history.last().map(|running| {
            (
                vec![
                    ("operator", &*running.operator),
                    ("version", &running.version),
                    ("sha256", &running.sha256),
                ],
                1.0,
            )
        }))
    });
    scrape.gauge("operator_info", "The component that an entry runs. Always 1.", versions);
    let seconds = each(&|operator| vec![(Vec::new(), operator.guest_seconds)]);
    scrape.counter("guest_seconds_total", "Time in calls of the running version.", seconds);
    let counters = each(&|operator| {
        operator.counters.iter().map(|(name, &total)| named("name", (name, total))).collect()
    });
    scrape.counter("guest_events_total", "The running version's own counters.", counters);
    let swaps = each(&|operator| {
        let total = |cause| (cause, operator.swaps.get(cause).copied().unwrap_or(0));
        ["swap", "promote", "rollback", "file"].map(|cause| named("cause", total(cause))).into()
    });
    scrape.counter("swaps_total", "Versions that went live.", swaps);
    let refused = each(&|operator| vec![(Vec::new(), flag(operator.refusal.is_some()))]);
    scrape.gauge("swap_refused", "1 while the pipeline file's entry is not what runs.", refused);
    let compared = each(&|operator| {
        let outcomes = operator.shadow.iter().flat_map(|shadow| {
            [
                ("equal", shadow.equal),
                ("different", shadow.different),
                ("only_live", shadow.only_live),
                ("only_shadow", shadow.only_shadow),
            ]
        });
        outcomes.map(|outcome| named("outcome", outcome)).collect()
    });
    scrape.counter("shadow_rows_total", "Rows that a shadow was compared on.", compared);
}

fn sinks(scrape: &mut Exposition<'_>, status: &Status) {
    let each = |figure: fn(&SinkStatus) -> f64| {
        status.sinks.iter().map(move |sink| (vec![("sink", &*sink.name)], figure(sink)))
    };
    scrape.counter("sink_rows_total", "Rows that a sink took.", each(|sink| sink.rows as f64));
    scrape.gauge(
        "sink_undelivered_rows",
        "Rows that a sink has yet to deliver.",
        each(|sink| sink.undelivered as f64),
    );
    scrape.gauge(
        "sink_up",
        "0 while a sink waits for its service.",
        each(|sink| flag(sink.trouble.is_none())),
    );
}

fn checkpoints(scrape: &mut Exposition<'_>, status: &Status) {
    scrape.counter("checkpoints_total", "Completed checkpoints.", lone(status.checkpoints as f64));
    let overdue = lone(status.checkpoint_overdue_seconds);
    scrape.gauge(
        "checkpoint_overdue_seconds",
        "How long a checkpoint has been due and not complete.",
        overdue,
    );
    let Some(last) = &status.checkpoint else { return };
    scrape.gauge(
        "checkpoint_timestamp_seconds",
        "When the last was complete.",
        lone(unix_seconds(Some(&last.time))),
    );
    scrape.gauge("checkpoint_duration_seconds", "How long the last took to write.", lone(last.seconds));
    scrape.gauge(
        "checkpoint_pause_seconds",
        "How long the stream waited for the last.",
        lone(last.pause_seconds),
    );
    scrape.gauge(
        "checkpoint_written_bytes",
        "What the last wrote, before compression.",
        lone(last.bytes as f64),
    );
    scrape.gauge(
        "state_stored_bytes",
        "The size of the store after the last.",
        lone(last.state_bytes as f64),
    );
}
