//! What `check` says of a process step that cannot work.

use crate::rig::folder;

const DEDUPE: &str = "process = { use = \"dedupe\", within = \"1s\" }";

#[test]
fn a_step_that_cannot_work_is_refused_with_its_reason() {
    let replaceable = "input = \"sums\"\n[steps.sums]\nkey = [\"key\"]\nwindow = { use = \"tumbling\", size = \"1s\" }\n\
                       aggregate = { use = \"stats\" }\nallowed_lateness = \"1s\"";
    let cases: [(String, &[&str]); 6] = [
        (DEDUPE.into(), &["needs a `key`"]),
        (format!("key = [\"kye\"]\n{DEDUPE}"), &["`kye`", "`key`"]),
        (
            format!("key = [\"key\"]\n{DEDUPE}\nemit = \"final\""),
            &["a step with a `process` takes no `emit`"],
        ),
        (
            format!("key = [\"key\"]\n{DEDUPE}\n{replaceable}"),
            &["may be replaced or withdrawn", "emit = \"final\""],
        ),
        ("process = { use = \"stats\" }".into(), &["needs the kind process"]),
        ("process = { use = \"burst\", count = 0, within = \"1s\" }".into(), &["`count`", "at least 1"]),
    ];
    for (step, texts) in cases {
        folder(&format!("[steps.wrong]\n{step}"), &[])
            .mullion(["check", "pipeline.toml"])
            .run()
            .exited(2, texts);
    }
}
