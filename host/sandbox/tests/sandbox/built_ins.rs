//! The built-in operators, through the real sandbox.

use mullion_model::operator::{AggregateCalls, Kind, Limits, TransformCalls, WindowCalls};
use mullion_model::{Blobs, Bounds, Column};
use mullion_sandbox::{Component, Instance, built_in, built_in_names};
use serde_json::{Value, json};

use crate::rig::{Input, SANDBOX, configure, finish, floats, ints, one_run, windows};

fn load(name: &str) -> Component {
    SANDBOX.load(built_in(name).unwrap().into()).unwrap()
}

fn instance(name: &str, settings: Value) -> Instance {
    configure(&load(name), settings, Limits::default()).unwrap().instance()
}

fn assigned(instance: &mut Instance, times: &[f64]) -> Vec<Bounds> {
    let assignment = instance.assign(Input::new(times).selection()).unwrap();
    let picks = (0..times.len()).flat_map(|row| assignment.of(row));
    picks.map(|&pick| assignment.windows.bounds(pick as usize)).collect()
}

#[test]
fn each_loads_under_its_own_name_and_needs_no_wasi() {
    for name in built_in_names() {
        let component = load(name);
        // A later version of an operator keeps the operator's name.
        assert_eq!(component.manifest().name, name.trim_end_matches("-v2"));
        assert!(component.imports().iter().all(|import| import.starts_with("mullion:operator/")), "{name}");
    }
    let kinds = ["filter", "tumbling", "stats"].map(|name| load(name).kind());
    assert_eq!(kinds, [Kind::Transform, Kind::Window, Kind::Aggregate]);
    assert_eq!(built_in("../stats"), None);
}

#[test]
fn a_missing_setting_is_named() {
    let refusal = configure(&load("tumbling"), json!({}), Limits::default()).unwrap_err();
    assert_eq!(refusal.error.message, "`tumbling` needs the setting `size`");
}

#[test]
fn filter_sees_only_the_selected_rows() {
    let input = Input { picks: vec![3, 0, 2, 3], ..Input::new(&[1.0, 9.0, 5.0, 7.0]) };
    let reply = instance("filter", json!({ "field": "value", "min": 5 })).apply(input.selection()).unwrap();
    assert_eq!(reply.parents, [0, 2, 3]);
}

#[test]
fn windows_slices_and_sessions_are_assigned() {
    let mut tumbling = instance("tumbling", json!({ "size": "1s" }));
    assert_eq!(assigned(&mut tumbling, &[-1.0, 1000.0]), [Bounds::new(-1000, 0), Bounds::new(1000, 2000)]);
    assert_eq!(assigned(&mut tumbling, &[]), []);
    assert_eq!(assigned(&mut instance("session", json!({ "gap": "1s" })), &[5.0]), [Bounds::new(5, 1005)]);

    let mut sliding = instance("sliding", json!({ "size": "2s", "slide": "1s" }));
    assert_eq!(assigned(&mut sliding, &[1500.0]), [Bounds::new(1000, 2000)]);
    assert_eq!(sliding.windows_of_slice(Bounds::new(1000, 2000)), Ok(windows(&[(0, 2000), (1000, 3000)])));
}

#[test]
fn calendar_gets_its_rules_from_the_host() {
    let mut days = instance("calendar", json!({ "unit": "day", "zone": "America/New_York" }));
    // 10 March 2024 began there at 05:00 UTC, and had 23 hours.
    let (start, hour) = (1_710_046_800_000, 3_600_000);
    let assignment = days.assign(Input::new(&[(start + 12 * hour) as f64]).selection()).unwrap();
    assert_eq!(assignment.windows.bounds(0), Bounds::new(start, start + 23 * hour));
    assert_eq!(days.columns(&assignment.windows).unwrap(), [Column::Date(vec![19_792].into())]);

    let settings = json!({ "unit": "day", "zone": "Asia/Seuol" });
    let refusal = configure(&load("calendar"), settings, Limits::default()).unwrap_err();
    assert_eq!(refusal.setting.as_deref(), Some("zone"));
    assert!(refusal.error.message.contains("did you mean `Asia/Seoul`?"), "{refusal}");
}

#[test]
fn stats_adds_merges_and_finishes() {
    let mut stats = instance("stats", json!({ "field": "value" }));
    let input = Input::new(&[2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0]);
    let parts = stats.add(input.selection(), &[0, 0, 0, 0, 2, 2, 2, 2], &Blobs::from_iter([[]; 3])).unwrap();
    let merged = stats.merge(&one_run(parts)).unwrap();
    let mut expected = vec![ints(&[8])];
    expected.extend([40.0, 2.0, 9.0, 5.0, 2.0, 2.0, 9.0].map(|value| floats(&[value])));
    assert_eq!(finish(&mut stats, merged).unwrap(), expected);
}

#[test]
fn a_call_of_another_kind_is_a_fault() {
    let fault = instance("stats", json!({})).apply(Input::new(&[1.0]).selection()).unwrap_err();
    assert_eq!(fault.reason, "is not a transform");
}
