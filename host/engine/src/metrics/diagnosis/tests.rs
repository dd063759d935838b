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
    status.sources.push(SourceStatus {
        name: "source".into(),
        partitions: vec![partition("events/0", "10:45"), partition("events/1", "10:40")],
        held_by: Some("events/1".into()),
        watermark: at("10:40"),
        ..SourceStatus::default()
    });
    status.sinks = vec![SinkStatus { name: "cache".into(), ..SinkStatus::default() }];
    status.steps = vec![StepStatus {
        name: "hourly".into(),
        key: Some(Vec::new()),
        watermark: at("10:40"),
        next_close: at("11:00"),
        ..StepStatus::default()
    }];
    let steps = vec![StepSilences { taken: NOW, gives_results: true, ..StepSilences::default() }];
    let idle = Some(Duration::from_secs(60));
    let sources = vec![SourceSilences { records: NOW, decoded: NOW, idle, ..SourceSilences::default() }];
    let mut silences = Silences { sources, steps, sinks: vec![None], ..Silences::default() };
    change(&mut status, &mut silences);
    let Diagnosis { health, summary } = diagnose(&status, &silences);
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
        (status.sources[0].watermark_still_seconds, silences.sources[0].records) = (90.0, LONG_AGO);
    });
    assert_says(Health::Waiting, "no record has arrived yet", |status, silences| {
        (status.steps[0].next_close, silences.sources[0].records) = (None, None);
    });
    assert_says(Health::Waiting, "`hourly` drops every row", |status, _| status.steps[0].key = None);
}

#[test]
fn the_partition_that_holds_time_is_named() {
    assert_says(Health::Waiting, "`events/1` has had no record", |status, _| {
        status.sources[0].partitions[1].watermark = None;
    });
    assert_says(Health::Degraded, "`events/1` holds event time back at 2024-01-01 10:40", |status, _| {
        status.sources[0].watermark_still_seconds = 90.0;
    });
}

#[test]
fn another_steps_rows_do_not_hide_a_stall() {
    assert_says(Health::Degraded, "Rows are held up because partition `events/1`", |status, silences| {
        status.sources[0].watermark_still_seconds = 90.0;
        status.steps.push(StepStatus { name: "copy".into(), ..StepStatus::default() });
        silences.steps.push(StepSilences {
            taken: NOW,
            emitted: NOW,
            gives_results: true,
            ..StepSilences::default()
        });
    });
}

#[test]
fn records_that_come_to_nothing_are_a_degradation() {
    assert_says(Health::Degraded, "cannot decode", |_, silences| {
        (silences.sources[0].decoded, silences.sources[0].loss) = (LONG_AGO, lost(2, 0, 0));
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
        (silences.sources[0].records, silences.sources[0].decoded, silences.sources[0].loss) =
            (LONG_AGO, None, lost(56, 0, 90));
    });
    assert_says(
        Health::Degraded,
        "2 went to the dead letters and 3 came too late, 90 s ago;",
        |_, silences| {
            silences.sources[0].records = LONG_AGO;
            silences.steps[0] =
                StepSilences { taken: LONG_AGO, loss: lost(2, 3, 90), ..StepSilences::default() };
        },
    );
    assert_says(Health::Waiting, "for 90 s, and step `hourly` drops every row", |status, silences| {
        (status.steps[0].key, status.steps[0].next_close) = (None, None);
        (silences.sources[0].records, silences.steps[0].taken) = (LONG_AGO, LONG_AGO);
    });
}

#[test]
fn records_that_have_arrived_are_not_said_to_be_missing() {
    assert_says(Health::Waiting, "at work on one batch for 90 s", |_, silences| {
        (silences.sources[0].records, silences.round) = (None, LONG_AGO);
    });
    assert_says(Health::Waiting, "are tombstones", |status, silences| {
        (status.sources[0].tombstones, silences.sources[0].decoded) = (5, None);
    });
}

#[test]
fn no_partition_is_blamed_for_a_window_that_goes_by_the_clock() {
    assert_says(Health::Waiting, "closes at 2024-01-01 11:00:00 UTC, by the clock.", |status, silences| {
        (status.sources[0].watermark_still_seconds, silences.steps[0].goes_by_clock) = (90.0, true);
    });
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
        status.sources[0].trouble = Some("down".into());
    });
}

/// Adds a source `refunds` to the window. It is at 10:30, and so behind the first.
fn add_refunds(status: &mut Status, silences: &mut Silences) {
    let watermark = Some("2024-01-01T10:30:00.000Z".to_owned());
    status.sources.push(SourceStatus {
        name: "refunds".into(),
        partitions: vec![PartitionStatus {
            name: "refunds/0".into(),
            watermark: watermark.clone(),
            idle: false,
        }],
        held_by: Some("refunds/0".into()),
        watermark: watermark.clone(),
        ..SourceStatus::default()
    });
    silences.sources.push(SourceSilences { records: NOW, decoded: NOW, ..SourceSilences::default() });
    let inputs = vec!["source".into(), "refunds".into()];
    status.steps.insert(0, StepStatus { name: "all".into(), inputs, ..StepStatus::default() });
    silences.steps.insert(0, StepSilences { taken: NOW, emitted: NOW, ..StepSilences::default() });
    status.steps[1].inputs = vec!["all".into()];
    status.steps[1].watermark = watermark;
}

#[test]
fn the_source_that_holds_a_union_back_is_named() {
    assert_says(Health::Waiting, "30 min ahead of event time in source `refunds`.", add_refunds);
    assert_says(
        Health::Degraded,
        "because source `refunds` holds event time back at 2024-01-01 10:30",
        |status, silences| {
            add_refunds(status, silences);
            status.sources[1].watermark_still_seconds = 90.0;
            silences.sources[1].records = LONG_AGO;
        },
    );
    assert_says(Health::Waiting, "because source `refunds` has had no record", |status, silences| {
        add_refunds(status, silences);
        status.sources[1] = SourceStatus { name: "refunds".into(), ..SourceStatus::default() };
    });
    assert_says(Health::Degraded, "partition `events/1` of source `source` holds", |status, silences| {
        add_refunds(status, silences);
        status.sources[0].watermark_still_seconds = 90.0;
        status.sources[1].ended = true;
    });
}

#[test]
fn a_source_is_not_blamed_for_a_step_that_it_does_not_feed() {
    assert_says(Health::Waiting, "ahead of event time in source `source`.", |status, silences| {
        add_refunds(status, silences);
        status.steps[0].inputs.pop();
        status.sources[1].watermark_still_seconds = 90.0;
    });
}

#[test]
fn the_source_that_is_in_trouble_is_named() {
    assert_says(Health::Blocked, "source `refunds` is waiting: down", |status, silences| {
        add_refunds(status, silences);
        status.sources[1].trouble = Some("down".into());
    });
    let undecodable = |status: &mut Status, silences: &mut Silences| {
        add_refunds(status, silences);
        silences.steps[1].emitted = NOW;
        silences.sources[1].decoded = LONG_AGO;
        silences.sources[1].loss = lost(2, 0, 0);
    };
    assert_says(Health::Degraded, "Source `refunds` cannot decode", undecodable);
    assert_says(Health::Flowing, "Rows are being emitted", |status, silences| {
        undecodable(status, silences);
        status.sources[1].ended = true;
    });
}
