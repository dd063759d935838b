//! JSON, as lines and as messages.

use mullion_connectors::decode::{MessageDecoder, Messages};
use mullion_model::dead_letter::Location;
use mullion_model::json::to_value;
use mullion_model::source::MAX_RECORD_BYTES;
use serde_json::json;

use crate::folder::{Folder, TEXT, assert_says, decode};

#[test]
fn a_bad_record_is_a_dead_letter_and_leaves_no_trace_in_the_next_row() {
    let lines: [&[u8]; 10] = [
        br#"{"v":"a","n":1,"t":0}"#,
        br#"{"v":"spoiled","n":"x","t":0}"#,
        br#"{"v":"spoiled"}"#,
        br#"{"v":"spoiled","t":0"#,
        br#"{"v":"spoiled","t":0}{"v":"spoiled","t":0}"#,
        br#"{"v":"spoiled","t":0,"v":"twice"}"#,
        br#"{"v":"spoiled","n":[1],"t":0}"#,
        b"{\"v\":\"caf\xe9\",\"t\":0}",
        b"t,v",
        br#"{"v":"b","n":null,"t":0,"skipped":{"v":[1]}}"#,
    ];
    let read = decode("in.jsonl", lines.join(&b'\n'), "n = { type = 'int', optional = true }\nv = 'string'");
    let time = "1970-01-01T00:00:00.000Z";
    assert_eq!(read.rows, [json!({"t": time, "n": 1, "v": "a"}), json!({"t": time, "n": null, "v": "b"})]);
    assert_eq!(read.lines, [1, 10]);
    read.assert_dead(&[
        (2, r#"field `n`: "x" is not a number"#),
        (3, "field `t` is missing"),
        (4, "not valid JSON: EOF while parsing an object at column 20"),
        (5, r#"trailing characters at column 22, where it reads "{\"v"#),
        (6, "field `v` appears more than once"),
        (7, "field `n` is a list"),
        (8, "not UTF-8 (byte 10 is 0xe9)"),
        (9, r#"set `format = "csv"`"#),
    ]);
    assert_eq!(read.dead.iter().map(|dead| &dead.record[..]).collect::<Vec<_>>(), lines[1..9]);
}

#[test]
fn dots_lead_into_objects_or_name_a_flattened_key() {
    let lines = r#"{"t":0,"a":{"x":1,"b":{"c":"nested"}}}
        {"t":0,"a.b.c":"flat"}
        {"t":0,"a":{"b.c":"half"},"c":"no"}
        {"t":0,"a":null}
        {"t":0,"a":{"b":[{"c":"in a list"}]}}"#;
    let read = decode("in.jsonl", lines, "v = { type = 'string', from = 'a.b.c' }");
    assert_eq!(read.values(), json!(["nested", "flat", "half"]));
    read.assert_dead(&[(4, "field `v` (from `a.b.c`) is missing"), (5, "is missing")]);
}

#[test]
fn escapes_are_resolved_and_an_empty_string_is_a_value() {
    let lines = r#"{"t":0,"\u0076":"\"\n\u00e9\ud83d\ude00"}
        {"t":0,"v":""}
        {"t":0,"v":"\ud83d"}"#;
    let read = decode("in.jsonl", lines, TEXT);
    assert_eq!(read.values(), json!(["\"\né😀", ""]));
    read.assert_dead(&[(3, "surrogate")]);
}

/// Python's `json` writes `NaN` and `Infinity`, and reads them back.
#[test]
fn nan_is_a_missing_value_and_no_number_in_a_skipped_field_costs_a_record() {
    let lines = [
        r#"{"t":0,"v":2,"unused":NaN}"#,
        r#"{"t":0,"v":NaN,"s":NaN}"#,
        r#"{"t":0,"unused":[Infinity, {"a": -Infinity}, nan, +Inf, 007],"v":4,"s":"NaN \" NaN"}"#,
        r#"{"t":0,"v":+.5,"s":007}"#,
        r#"{"t":0,"v":-Infinity}"#,
        r#"{"t":NaN}"#,
        r#"{"t":0,"a":NaN,"b":NaNa}"#,
    ];
    // A byte-order mark leaves the record to serde_json.
    for mark in ["\n", "\n\u{feff}"] {
        let fields = "v = { type = 'float', optional = true }\ns = { type = 'string', optional = true }";
        let read = decode("in.jsonl", lines.join(mark), fields);
        assert_eq!(read.values(), json!([2.0, null, 4.0, 0.5]));
        assert_eq!(
            Vec::from_iter(read.rows.iter().map(|row| row["s"].as_str())),
            [None, None, Some("NaN \" NaN"), Some("007")]
        );
        read.assert_dead(&[
            (5, "not a finite number"),
            (6, "NaN stands for no value"),
            (7, r#"reads "NaNa}""#),
        ]);
    }
}

#[test]
fn nesting_works_up_to_the_limit_and_no_further() {
    let nested = |depth: usize| {
        format!(r#"{{"t":0,"v":"{depth}","x":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1))
    };
    let read = decode("in.jsonl", [128, 129, 1_000_000].map(nested).join("\n"), TEXT);
    assert_eq!(read.values(), json!(["128"]));
    read.assert_dead(&[(2, "limit of 128"), (3, "limit of 128")]);
}

#[test]
fn an_array_or_objects_over_several_lines_give_the_same_rows_with_their_own_lines() {
    let rows = json!([{"t": 0, "v": "],\"{\\", "x": [{}]}, {"t": 0, "v": "b"}]);
    let pretty = |value| serde_json::to_string_pretty(value).unwrap();
    for (content, lines) in [
        (rows.to_string(), [1, 1]),
        (format!("\u{feff}{}\r\n", pretty(&rows).replace('\n', "\r\n")), [2, 9]),
        (format!("{}\n{}", pretty(&rows[0]), pretty(&rows[1])), [1, 8]),
    ] {
        let read = decode("in.json", content, TEXT);
        assert_eq!((read.values(), &read.lines[..]), (json!([rows[0]["v"], "b"]), &lines[..]));
        read.assert_dead(&[]);
    }
    assert!(decode("in.json", "[ ]\n", TEXT).dead.is_empty());
}

#[test]
fn a_bad_item_of_an_array_costs_only_itself() {
    let huge = json!({"t": 0, "v": "]".repeat(MAX_RECORD_BYTES), "x": [{"t": 0, "v": "inside"}]});
    let items = format!(r#"[{{"t":0,"v":"a"}},7,{{"t":0,"v":x}},{huge},{{"t":0,"v":"b"}},{{"t":0,"v":"cut"#);
    let read = decode("in.json", items, TEXT);
    assert_eq!(read.values(), json!(["a", "b"]));
    read.assert_dead(&[
        (1, "not a JSON object"),
        (1, "not valid JSON"),
        (1, "16 MiB"),
        (1, "not valid JSON"),
    ]);
}

#[test]
fn messages_keep_their_offsets_and_times_and_tombstones_are_counted() {
    let decoder = MessageDecoder::new(&Folder::new().pipeline("in", TEXT, "out").sources[0]).unwrap();
    let mut messages = Messages::default();
    messages.push(10, Some(100), Some(b"{\n \"t\": 0,\n \"v\": \"a\"\n}\n"));
    messages.push(11, Some(110), None);
    messages.push(12, Some(120), Some(b""));
    messages.push(13, Some(130), Some(&vec![b' '; MAX_RECORD_BYTES + 1]));
    messages.push(15, None, Some(b"\xef\xbb\xbf{\"t\":0,\"v\":\"b\"}"));
    let decoded = decoder.decode(&"topic/0".into(), &messages);
    assert_eq!([0, 1].map(|row| to_value(&decoded.rows, row)["v"].clone()), ["a", "b"]);
    assert_eq!(
        (decoded.locations, decoded.sent_at, decoded.tombstones),
        (vec![10, 15], vec![100, i64::MAX], 1)
    );
    let offsets: Vec<_> = decoded.dead.iter().map(|dead| dead.origin.as_ref().unwrap().location).collect();
    assert_eq!(offsets, [Location::Offset(12), Location::Offset(13)]);
    assert_says(&decoded.dead[1].reason, "16 MiB");
}
