use std::collections::BTreeMap;

use mullion_sdk::prelude::*;
use mullion_sdk::testing::{Harness, take_log};

#[derive(Debug, Settings)]
enum Mode {
    Strict,
    BestEffort,
}

#[derive(Debug, Settings)]
struct Range {
    min: f64,
    #[setting(default = -1)]
    r#ref: i32,
}

#[derive(Settings)]
struct Options {
    /// How long to wait,
    /// at most.
    wait: Duration,
    /// What to do.
    #[setting(default = "best_effort")]
    mode: Mode,
    ports: Option<Vec<u16>>,
    rules: Option<BTreeMap<String, Range>>,
}

/// Logs its settings.
struct Probe;

#[operator]
impl WindowOperator for Probe {
    type Settings = Options;
    type Input = ();

    fn configure(Options { wait, mode, ports, rules }: Options, _: &mut Setup) -> Result<Self> {
        let rules: Vec<_> = rules.iter().flatten().map(|(name, rule)| (name, rule.min, rule.r#ref)).collect();
        log(Level::Debug, format_args!("{} {mode:?} {ports:?} {rules:?}", wait.0));
        Ok(Self)
    }

    fn assign(&mut self, (): (), _: &Record, _: &mut Windows) -> Result<()> {
        Ok(())
    }
}

#[test]
fn the_manifest_comes_from_types_and_doc_comments() {
    let settings = Harness::<Probe>::manifest().settings;
    let listed: Vec<_> =
        settings.iter().map(|one| (&*one.name, &*one.data_type, one.required, &*one.summary)).collect();
    assert_eq!(
        listed,
        [
            ("wait", "duration", true, "How long to wait, at most."),
            ("mode", "one of strict, best_effort", false, "What to do. The default is \"best_effort\"."),
            ("ports", "list of int", false, ""),
            ("rules", "table of table", false, ""),
        ]
    );
}

#[test]
fn settings_are_read_with_their_defaults() {
    Harness::<Probe>::new::<()>(r#"{"wait": "2s"}"#).unwrap();
    let all = r#"{"rules": {"\u00e9": {"min": 3}, "b": {"min": 1e-7, "ref": 4}}, "ports": [80], "mode": "strict", "wait": "-1m"}"#;
    Harness::<Probe>::new::<()>(all).unwrap();
    assert_eq!(
        take_log(),
        [
            "debug: 2000 BestEffort None []",
            r#"debug: -60000 Strict Some([80]) [("b", 1e-7, 4), ("é", 3.0, -1)]"#
        ]
    );
}

#[test]
fn an_error_names_the_setting_and_the_place_within_it() {
    let cases = [
        ("{}", "wait", "the setting `wait` (duration) is required"),
        (r#"{"wait": 5}"#, "wait", "expected a duration such as \"10m\", found 5"),
        (r#"{"wait": null}"#, "wait", "a setting cannot be null"),
        (r#"{"wiat": "1s"}"#, "wiat", "there is no such setting; use wait, mode, ports, rules"),
        (r#"{"wait": "1s", "mode": "lax"}"#, "mode", "expected one of strict, best_effort, found \"lax\""),
        (r#"{"wait": "1s", "ports": [1, 70000]}"#, "ports", "item 2: 70000 is not from 0 to 65535"),
        (
            r#"{"wait": "1s", "rules": {"a": {"min": true}}}"#,
            "rules",
            "a: min: expected a number, found true",
        ),
    ];
    for (json, setting, message) in cases {
        assert_eq!(Harness::<Probe>::new::<()>(json).err(), Some(Error::in_setting(setting, message)));
    }
}

#[test]
fn what_is_not_a_json_object_is_refused() {
    for json in ["", "{", "[]", "{} {}", &"[".repeat(100_000)] {
        assert_eq!(Harness::<Probe>::new::<()>(json).err().unwrap().setting(), None);
    }
}
