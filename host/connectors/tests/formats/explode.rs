//! One row for each element of a list.

use serde_json::{Value, json};

use crate::folder::decode_with;

const EXPLODE: &str = "explode = 'body.items'";
const FIELDS: &str = "id = { type = 'string', optional = true }
v = { type = 'int', from = 'body.items.n' }
w = { type = 'string', from = 'body.items.inner.w', optional = true }";

pub fn cells(rows: &[Value]) -> Value {
    rows.iter().map(|row| json!([row["id"], row["v"], row["w"]])).collect()
}

#[test]
fn the_fields_outside_the_list_are_repeated_wherever_they_stand() {
    let lines =
        "{\"id\":\"a\",\"t\":0,\"body\":{\"items\":[{\"n\":1},{\"inner\":{\"w\":\"x\"},\"n\":\"2\"}]}}\r
        {\"id\":\"none\",\"t\":0,\"body\":{\"items\":[ ]}}

        \u{feff}{\"body.items\": [ {\"n\": 3} , {\"n\": 4} ], \"t\": 0}
        {\"body\":{\"items\":[{\"n\":5},{\"n\":6}]},\"t\":0,\"id\":\"é\"}"
            .replace("        \u{feff}", "\u{feff}");
    let read = decode_with(EXPLODE, "in.jsonl", lines, FIELDS);
    let expected = json!([
        ["a", 1, null],
        ["a", 2, "x"],
        [null, 3, null],
        [null, 4, null],
        ["é", 5, null],
        ["é", 6, null]
    ]);
    assert_eq!((cells(&read.rows), &read.lines[..]), (expected, &[1, 1, 4, 4, 5, 5][..]));
    read.assert_dead(&[]);
}

#[test]
fn a_bad_element_costs_its_own_row_and_a_bad_record_all_of_them() {
    let lines = [
        r#"{"id":"a","t":0,"body":{"items":[{"inner":{"w":"spoiled"},"n":"x"},{"n":1},null,{"n":2}]}}"#,
        r#"{"id":"spoiled","body":{"items":[{"n":0},{"n":"x"}]}}"#,
        r#"{"id":"spoiled","t":0,"body":{"items":[{"n":0},"#,
        r#"{"n":0}]}}"#,
        r#"{"t":0,"body":{"items":{"n":0}}}"#,
        r#"{"t":0,"body":{"items":[{"n":0}],"items":[{"n":0}]}}"#,
        r#"{"id":"b","t":0,"body":{"items":[{"n":3}]}}"#,
    ];
    let read = decode_with(EXPLODE, "in.jsonl", lines.join("\n"), FIELDS);
    assert_eq!(cells(&read.rows), json!([["a", 1, null], ["a", 2, null], ["b", 3, null]]));
    read.assert_dead(&[
        (1, r#"element 1 of `body.items`: field `v` (from `body.items.n`): "x" is not a number"#),
        (1, "element 3 of `body.items`: field `v` (from `body.items.n`) is missing"),
        (2, "field `t` is missing"),
        (3, "not valid JSON"),
        (4, "not valid JSON"),
        (5, "`body.items`, which `explode` names, is absent, null or not a list"),
        (6, "more than once"),
    ]);
    assert_eq!(read.dead[1].record, lines[0].as_bytes());
}

pub const NESTED: &str = "explode = 'hosts.scopes.logs'";
pub const IN_NESTED: &str = "id = { type = 'string', from = 'hosts.id' }
v = { type = 'int', from = 'hosts.scopes.logs.n' }
w = { type = 'string', from = 'hosts.scopes.w', optional = true }";

#[test]
fn the_path_may_lead_through_outer_lists_whose_fields_are_repeated() {
    let lines = [
        json!({"hosts": [
            {"scopes": [{"logs": [{"n": 1}, {"n": 2}], "w": "x"}, {"w": "none", "logs": []}, {"logs": [{"n": 3}]}], "id": "a"},
            {"id": "none", "scopes": []},
            {"id": "b", "scopes": {"w": "y", "logs": [{"n": 4}, {"n": 5}]}},
        ], "t": 0}),
        json!({"t": 0, "hosts": []}),
        json!({"t": 0, "hosts": {"id": "c", "scopes": [{"logs": [{"n": 6}]}, {"logs": [{"n": 7}]}]}}),
    ];
    let read = decode_with(NESTED, "in.jsonl", lines.map(|line| line.to_string()).join("\n"), IN_NESTED);
    let expected = json!([
        ["a", 1, "x"],
        ["a", 2, "x"],
        ["a", 3, null],
        ["b", 4, "y"],
        ["b", 5, "y"],
        ["c", 6, null],
        ["c", 7, null]
    ]);
    assert_eq!(cells(&read.rows), expected);
    read.assert_dead(&[]);
}

#[test]
fn a_bad_element_of_an_outer_list_costs_only_its_own_rows() {
    let lines = [
        json!({"t": 0, "hosts": [
            {"scopes": [{"w": "spoiled", "logs": [{"n": 0}]}]},
            {"id": "a", "scopes": [{"w": "spoiled"}, {"logs": [{"n": "x"}, {"n": 1}]}]},
            7,
        ]}),
        json!({"t": 0, "hosts": [], "hosts.id": "spoiled"}),
        json!({"t": 0, "hosts": [{"id": "b", "scopes": [{"logs": [{"n": 2}]}]}]}),
    ];
    let read = decode_with(NESTED, "in.jsonl", lines.map(|line| line.to_string()).join("\n"), IN_NESTED);
    assert_eq!(cells(&read.rows), json!([["a", 1, null], ["b", 2, null]]));
    read.assert_dead(&[
        (1, "element 1 of `hosts`: field `id` (from `hosts.id`) is missing"),
        (1, "element 2 of `hosts`: element 1 of `hosts.scopes`: `hosts.scopes.logs`, which `explode` names"),
        (1, "element 2 of `hosts.scopes`: element 1 of `hosts.scopes.logs`: field `v`"),
        (1, "element 3 of `hosts`"),
        (2, "more than once"),
    ]);
}

const OF_NUMBERS: &str = "v = { type = 'int', from = 'list' }\nid = { type = 'string', optional = true }";

#[test]
fn a_field_may_be_the_element_itself() {
    let read = decode_with(
        "explode = 'list'",
        "in.json",
        r#"[{"t":0,"list":[1,"2"]},{"t":0,"list":[3]}]"#,
        OF_NUMBERS,
    );
    assert_eq!(read.values(), json!([1, 2, 3]));
}

#[test]
fn a_small_record_cannot_become_gigabytes_of_rows_or_dead_letters() {
    let records = [
        json!({"t": 0, "id": "x".repeat(1 << 20), "list": vec![0; 10_000]}),
        json!({"t": 0, "list": vec![0; 1_000_001]}),
        json!({"t": 0, "id": "x".repeat(1 << 20), "list": vec!["x"; 10_000]}),
    ];
    let read = decode_with(
        "explode = 'list'",
        "in.jsonl",
        records.map(|record| record.to_string()).join("\n"),
        OF_NUMBERS,
    );
    read.assert_dead(&[
        (1, "too long to repeat"),
        (2, "limit of 1000000"),
        (3, "9999 later elements are bad too"),
    ]);
    assert!(read.rows.is_empty());
}
