//! Paths into lists and JSON text.

use serde_json::{Value, json};

use crate::folder::{decode, decode_with};

const IN_BODY: &str = "v = { type = 'int', from = 'body.v', optional = true }
w = { type = 'string', from = 'body.list[1].w', optional = true }";

fn cells(rows: &[Value]) -> Value {
    rows.iter().map(|row| json!([row["v"], row["w"]])).collect()
}

fn lines(records: &[Value]) -> String {
    records.iter().map(|record| format!("{record}\n")).collect()
}

#[test]
fn a_path_leads_into_json_text() {
    let inner = json!({"v": 2, "list": json!([0, {"w": "é\""}]).to_string()});
    let bodies = [
        inner.to_string(),
        format!("\n{inner:#}\n"),
        r#"{"v": 3, "other": NaN}"#.into(),
        "[INFO] started".into(),
        r#"{"v": 4, "cut": "sho"#.into(),
        r#"{"v": "x"}"#.into(),
    ];
    let json = lines(&bodies.clone().map(|body| json!({"body": body, "t": 0})));
    let csv = bodies.map(|body| format!("\"{}\",0\n", body.replace('"', "\"\""))).concat();
    for (name, content) in [("in.jsonl", json), ("in.csv", format!("Body,t\n{csv}"))] {
        let read = decode(name, content, IN_BODY);
        assert_eq!(cells(&read.rows), json!([[2, "é\""], [2, "é\""], [3, null], [null, null], [null, null]]));
        read.assert_dead(&[(*read.lines.last().unwrap() + 1, r#"(from `body.v`): "x" is not a number"#)]);
    }
}

#[test]
fn a_flattened_key_wins_over_the_text_that_it_came_from() {
    let body = json!({"v": "x", "list": [0, {"w": "a"}]}).to_string();
    let records = [json!({"t": 0, "body": body, "body.v": 1}), json!({"t": 0, "body.v": 2, "body": body})];
    assert_eq!(cells(&decode("in.jsonl", lines(&records), IN_BODY).rows), json!([[1, "a"], [2, "a"]]));
}

#[test]
fn an_index_names_an_item_of_a_list() {
    let fields = "v = { type = 'float', from = 'values[0]', optional = true }
        w = { type = 'string', from = 'rows[1][0].sku', optional = true }";
    let records = r#"{"t":0,"values": [ 0.5, 0.25 ],"rows":[[{"sku":"no"}], [ {"sku":"x"},{"sku":"no"}]]}
        {"t":0,"values":[],"rows":[[]]}
        {"t":0,"values":7,"rows":{"1":[]}}
        {"t":0,"values[0]":1,"values":[2],"rows[1][0]":{"sku":"flat"}}
        {"t":0,"values":["x"]}"#;
    let read = decode("in.jsonl", records, fields);
    assert_eq!(cells(&read.rows), json!([[0.5, "x"], [null, null], [null, null], [1.0, "flat"]]));
    read.assert_dead(&[(5, "not a number")]);
}

#[test]
fn an_object_or_a_list_is_a_string_as_it_was_written() {
    let records = "{\"t\":0,\"v\":{\"a\": [1, \"\\n\"]}}\n{\"t\":0,\"v\":[]}";
    let read =
        decode("in.jsonl", records, "v = 'string'\nw = { type = 'int', from = 'v.a[0]', optional = true }");
    assert_eq!(cells(&read.rows), json!([[r#"{"a": [1, "\n"]}"#, 1], ["[]", null]]));
}

#[test]
fn the_list_to_explode_and_its_elements_may_be_json_text_or_lists() {
    let fields = "v = { type = 'int', from = 'body.pairs[1]' }\nw = { type = 'string', from = 'body.w' }";
    let records = [
        json!({"t": 0, "body": {"w": "a", "pairs": [[0, 1], "[0, 2]"]}}),
        json!({"t": 0, "body": json!({"pairs": [[0, 3], [0, 4]], "w": "b"}).to_string()}),
        json!({"t": 0, "body": json!({"pairs": [[0, 0]], "w": "c"}).to_string(), "body.pairs": [[0, 5]]}),
    ];
    let read = decode_with("explode = 'body.pairs'", "in.jsonl", lines(&records), fields);
    assert_eq!(cells(&read.rows), json!([[1, "a"], [2, "a"], [3, "b"], [4, "b"], [5, "c"]]));
    read.assert_dead(&[]);
}
