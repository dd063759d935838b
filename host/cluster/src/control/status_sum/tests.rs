use mullion_engine::request::{Change, Effect, RequestError, SwapMode};
use mullion_engine::status::PartitionStatus;

use super::*;
use crate::control::fixture::{SANDBOX, deployment, pipeline, resized};

fn at(time: &str) -> Option<String> {
    Some(format!("2024-01-01T{time}:00.000Z"))
}

fn diagnosed(health: Health, summary: &str) -> Status {
    Status {
        diagnosis: Diagnosis { health, summary: summary.into() },
        records_processed: 100,
        ..Status::default()
    }
}

/// A task that reads one partition, and passes it on.
fn reader(partition: usize, time: &str, idle: bool) -> StatusSum {
    let (mut status, name) = (diagnosed(Health::Flowing, "read"), format!("events/{partition}"));
    status.source = SourceStatus {
        watermark: at(time),
        held_by: (!idle).then(|| name.clone()),
        partitions: vec![PartitionStatus { name, watermark: at(time), idle }],
        backlog: Some(Backlog::Messages(7)),
        gaps: 1,
        gap_offsets: 50,
        ..SourceStatus::default()
    };
    StatusSum::of_task("source/0", true, status, &pipeline(&[]), 0)
}

/// A task of the window step, with a shadow if `deployment` has one.
fn holder(deployment: &ClusterDeployment, health: Health, due: &str) -> StatusSum {
    let mut status = Status { steps: deployment.describe(&pipeline(&[]), ""), ..diagnosed(health, due) };
    let step = &mut status.steps[0];
    (step.rows_in, step.accumulators, step.next_close) = (40, 3, at(due));
    step.operators[1].counters.insert("seen".into(), 2);
    step.operators[0].shadow.iter_mut().for_each(|shadow| shadow.equal = 5);
    StatusSum::of_task("keyed/1", false, status, &pipeline(&[]), deployment.revision())
}

fn sum(deployment: &ClusterDeployment, parts: impl IntoIterator<Item = StatusSum>) -> Status {
    let mut sum = StatusSum::default();
    for mut part in parts {
        part.drop_stale_shadows(deployment);
        sum.add(part);
    }
    sum.into_status(Status { steps: deployment.describe(&pipeline(&[]), ""), ..Status::default() })
}

#[test]
fn records_are_counted_at_the_source_alone_and_an_ended_task_keeps_only_its_counts() {
    let deployment = deployment();
    let running = || holder(&deployment, Health::Waiting, "11:00");
    let ended = [
        holder(&deployment, Health::Blocked, "09:00").counters_only(),
        reader(0, "08:00", false).counters_only(),
    ];
    let status = sum(&deployment, ended.into_iter().chain([running(), running(), reader(0, "10:00", false)]));
    let step = &status.steps[0];
    assert_eq!((status.records_processed, step.rows_in, step.operators[1].counters["seen"]), (200, 120, 6));
    assert_eq!((status.source.gaps, status.source.gap_offsets), (2, 100));
    assert_eq!((step.accumulators, &step.next_close), (6, &at("11:00")));
    assert_eq!((status.source.watermark, status.source.partitions.len()), (at("10:00"), 1));
    assert_eq!(status.diagnosis.health, Health::Waiting);
}

#[test]
fn the_slowest_partition_that_is_not_idle_sets_the_watermark() {
    let readers = || [reader(10, "10:05", false), reader(1, "08:00", true), reader(2, "10:01", false)];
    for source in
        [sum(&deployment(), readers()).source, sum(&deployment(), readers().into_iter().rev()).source]
    {
        assert_eq!((source.watermark, source.held_by.as_deref()), (at("10:01"), Some("events/2")));
        assert!(source.partitions.iter().map(|it| &it.name).eq(["events/1", "events/2", "events/10"]));
        assert_eq!(source.backlog, Some(Backlog::Messages(21)));
    }
    let idle = sum(&deployment(), [reader(0, "09:00", true), reader(1, "08:00", true)]).source;
    assert_eq!((idle.watermark, idle.held_by), (at("09:00"), None));
}

#[test]
fn trouble_comes_before_flow_and_passing_rows_on_is_no_flow() {
    let deployment = deployment();
    let summary = |tasks: &[(Health, &str)]| {
        let holders = tasks.iter().map(|(health, due)| holder(&deployment, *health, due));
        sum(&deployment, holders.chain([reader(0, "10:00", false)])).diagnosis.summary
    };
    assert_eq!(summary(&[(Health::Waiting, "12:00"), (Health::Waiting, "11:00")]), "11:00");
    assert_eq!(summary(&[(Health::Waiting, "11:00"), (Health::Flowing, "12:00")]), "12:00");
    assert_eq!(summary(&[(Health::Flowing, "11:00"), (Health::Degraded, "12:00")]), "Task `keyed/1`: 12:00");
}

#[test]
fn a_middle_step_or_the_source_counts_as_flowing_where_it_feeds_a_sink() {
    let health = |sink_input: &str, reads_source: bool| {
        let input = format!("input = \"{sink_input}\"");
        let last = "[steps.last]\ninput = \"sums\"\ntransform = { use = \"filter\", field = \"count\", min = 1 }\n[sinks.out]";
        let pipeline = pipeline(&[("input = \"sums\"", &input), ("[sinks.out]", last)]);
        let mut status = diagnosed(Health::Flowing, "");
        status
            .steps
            .extend((!reads_source).then(|| StepStatus { name: "sums".into(), ..StepStatus::default() }));
        StatusSum::of_task("t", reads_source, status, &pipeline, 0)
            .into_status(Status::default())
            .diagnosis
            .health
    };
    assert_eq!([health("sums", false), health("source", true)], [Health::Flowing; 2]);
    assert_eq!([health("last", false), health("last", true)], [Health::Waiting; 2]);
}

#[test]
fn the_fields_that_the_first_release_does_not_send_are_filled_in_or_left_unknown() {
    let deployment = deployment();
    let empty = || Status {
        source: SourceStatus { name: "events".into(), ..SourceStatus::default() },
        steps: deployment.describe(&pipeline(&[]), ""),
        sinks: vec![SinkStatus { name: "out".into(), ..SinkStatus::default() }],
        ..Status::default()
    };
    let task = |time: &str| {
        let mut status = Status { records_processed: 100, ..empty() };
        status.steps[0].watermark = at("12:00");
        status.steps[0].final_until = at(time);
        status.sinks[0].undelivered = 4;
        StatusSum::of_task("t", true, status, &pipeline(&[]), 0)
    };
    let mut sum = task("11:00");
    sum.add(task("10:00"));
    sum.add(task("09:00").counters_only());
    let status = sum.clone().into_status(empty());
    assert_eq!((&status.steps[0].final_until, status.sinks[0].undelivered), (&at("10:00"), 8));

    let mut old = serde_json::to_value(task("08:00")).unwrap();
    let added = [
        ("/status", &["applies", "sources"][..]),
        ("/status/source", &["name", "records", "ended", "no_event_time"]),
        ("/status/steps/0", &["inputs", "final_until"]),
        ("/status/sinks/0", &["undelivered"]),
    ];
    for (path, fields) in added {
        let object = old.pointer_mut(path).unwrap().as_object_mut().unwrap();
        fields.iter().for_each(|field| drop(object.remove(*field).unwrap()));
    }
    sum.add(serde_json::from_value(old).unwrap());
    let status = sum.into_status(empty());
    assert_eq!((&*status.sources[0].name, status.sources[0].records), ("events", 400));
    assert_eq!((&status.steps[0].inputs, &status.steps[0].final_until), (&vec!["source".to_owned()], &None));
}

#[test]
fn a_shadows_counts_follow_it_across_owners_and_end_with_it() {
    let first = resized(&deployment(), "2m", SwapMode::Shadow);
    let second = resized(&first, "3m", SwapMode::Shadow);
    let equal = |deployment: &ClusterDeployment| {
        let parts = [
            holder(&first, Health::Flowing, "11:00").counters_only(),
            holder(deployment, Health::Flowing, "11:00"),
        ];
        sum(deployment, parts).steps[0].operators[0].shadow.as_ref().map(|shadow| shadow.equal)
    };
    assert_eq!(equal(&resized(&first, "9m", SwapMode::DryRun)), Some(10));
    assert_eq!(equal(&second), Some(5));
    assert_eq!(equal(&resized(&first, "9m", SwapMode::Live)), None);
}

#[test]
fn the_shadow_that_is_shown_is_the_one_that_its_revision_lets_a_request_reach() {
    let first = resized(&deployment(), "2m", SwapMode::Shadow);
    let second = resized(&first, "3m", SwapMode::Shadow);
    // It reports under the second deployment, and has yet to follow that.
    let behind = StatusSum { revision: second.revision(), ..holder(&first, Health::Flowing, "11:00") };
    let shown = sum(&second, [behind]).steps.remove(0);
    let shadow = shown.operators[0].shadow.as_ref().unwrap();
    assert_eq!((shadow.equal, shadow.settings[0].to_string()), (0, r#"size: "1m" → "3m""#.into()));

    let drop = Change::Rollback("sums".into());
    let dropped = |deployment: &ClusterDeployment| {
        deployment.change(&pipeline(&[]), &SANDBOX, &drop, Some(&shown.revision))
    };
    let done = dropped(&second).unwrap();
    assert_eq!(done.report.effect, Effect::ShadowDropped);
    for other in [&first, &done.next] {
        assert!(matches!(dropped(other), Err(RequestError::Conflict(_))));
    }
}
