use mullion_engine::Program;
use mullion_engine::request::SwapMode;

use super::*;
use crate::control::fixture::{SANDBOX, deployment, pipeline, resized};

fn definition(pipeline: &Pipeline) -> Definition {
    Definition::of(pipeline, &Topology::new(pipeline, &Program::new(pipeline, &SANDBOX).unwrap()).unwrap())
        .unwrap()
}

fn differences(changes: &[(&str, &str)], deployment: &ClusterDeployment) -> Vec<String> {
    let (agreed, own) = (definition(&pipeline(&[])), pipeline(changes));
    let defined = definition(&own);
    [defined.differing_settings(&agreed), defined.differing_entries(&own, &agreed, deployment)].concat()
}

#[test]
fn spelling_and_the_way_to_a_service_make_no_difference() {
    let changes = [
        ("hunter2", "other"),
        ("here", "there"),
        ("${TOPIC}", "events"),
        (r#"field = "time", delay = "1m""#, r#"delay = "60s", field = "time""#),
        ("partitions = 4", r#"partitions = 4, session_timeout = "9s""#),
    ];
    assert_eq!(definition(&pipeline(&changes)), definition(&pipeline(&[])));
}

#[test]
fn each_difference_is_named_once() {
    let step = "[steps.more]\ntransform = { use = \"filter\", field = \"price\", min = 1 }\n[sinks.out]";
    let changes = [
        ("${TOPIC}", "orders"),
        (r#"delay = "1m""#, r#"delay = "2m""#),
        (r#"price = "float""#, r#"price = "int""#),
        (r#"key = ["user"]"#, "key = [\"user\"]\nallowed_lateness = \"1s\""),
        (r#"size = "1m""#, r#"size = "5m""#),
        ("[sinks.out]", step),
        ("{user}", "u:{user}"),
    ];
    let expected = [
        "sinks.out.key",
        "source.fields.price",
        "source.topic",
        "source.watermark.delay",
        "steps.more",
        "steps.sums.allowed_lateness",
        "steps.sums.tumbling",
    ];
    assert_eq!(differences(&changes, &deployment()), expected);
}

#[test]
fn an_entry_may_be_what_was_swapped_in_and_not_what_was_only_tried() {
    let edit = [(r#"size = "1m""#, r#"size = "5m""#)];
    let [swapped, tried] = [SwapMode::Live, SwapMode::DryRun].map(|mode| resized(&deployment(), "5m", mode));
    assert!(differences(&edit, &swapped).is_empty() && differences(&[], &swapped).is_empty());
    assert_eq!(differences(&edit, &tried), ["steps.sums.tumbling"]);
}

#[test]
fn digests_are_the_same_in_every_release() {
    let settings = definition(&pipeline(&[])).settings;
    // Each is the start of `printf %s JSON | sha256sum`, of `"earliest"`, `"onclose"`, `"deadletter"`, and
    // `["float","price",false,null,null,"millis"]`.
    for (name, digest) in [
        ("source.start", "a319c63d428904272b120dc15d537b8e"),
        ("steps.sums.emit", "f2b3a6a27977d66bf38afc1b6446a800"),
        ("steps.sums.on_error", "3b0b677dc619c390a8d971403d3979e1"),
        ("source.fields.price", "9fd3b15271754d4f17a55a578a892a7a"),
    ] {
        assert_eq!(settings[name], digest, "{name}");
    }
}
