//! Avro that fastavro wrote, on a topic and in files; and Avro that `generate` wrote.

use std::path::{Path, PathBuf};

use mullion_harness::{Scratch, Signal, millis, wait_until};
use mullion_model::json::to_value;
use mullion_model::pipeline::{Environment, Overrides, Pipeline};
use mullion_model::service::Link;
use mullion_model::source::{Backlog, Read, Source};
use serde_json::{Value, json};

use crate::stand_in::{Site, message, registered, upload, upload_schema};
use crate::{SEOUL_DAY, columns, example, python, reasons, run_example, table};

#[test]
fn a_bad_message_is_a_dead_letter_and_a_null_one_a_tombstone_and_the_stream_goes_on() {
    let protobuf = json!({"schemaType": "PROTOBUF", "schema": "syntax = \"proto3\";"});
    let site = Site::new(&[("a", registered(&upload_schema())), ("b", protobuf)], &[]);
    let mut one_bad_sample = message(1, &[4.0, 0.0, 5.0]);
    one_bad_sample["record"]["samples"][1]["startDate"] = "yesterday".into();
    site.produce(&[
        message(1, &[1.0, 2.0]),
        json!({"raw": "{\"userId\": \"a\"}"}),
        json!({"raw": null}),
        json!({"raw": ""}),
        message(1, &[]),
        json!({"raw": "\0\0\0\0\u{1}~a"}),
        message(99, &[0.0]),
        message(2, &[0.0]),
        one_bad_sample,
        message(1, &[6.0]),
    ]);
    let mut daemon = site.run().daemon();
    daemon.wait_until("the last sample", |_| site.values().contains(&6.0));
    daemon.wait_for_status("the tombstone", |status| status["source"]["tombstones"] == 1);
    daemon.end_with(Signal::TERM).succeeded();

    assert_eq!(site.values(), [1.0, 2.0, 4.0, 5.0, 6.0]);
    let expected = [
        (1, r#"not with the magic byte 0x00; if the topic holds JSON, set `format = "json"`"#),
        (3, "no magic byte"),
        (5, "does not fit schema 1: it ends within a value"),
        (6, "names schema 99, but the registry has none"),
        (7, "a PROTOBUF schema"),
        (8, r#"element 2 of `samples`: field `start_date` (from `samples.startDate`): "yesterday""#),
    ];
    let letters = site.scratch.rows("out/dead-letters.jsonl");
    assert_eq!(letters.len(), expected.len(), "{letters:#?}");
    for (letter, (offset, why)) in letters.iter().zip(expected) {
        assert!(letter["offset"] == offset && letter["reason"].as_str().unwrap().contains(why), "{letter}");
    }
    assert_eq!(letters[0]["record"], "{\"userId\": \"a\"}");
}

#[test]
fn writers_may_change_their_schemas_and_each_is_fetched_once() {
    let sample = json!({"type": "record", "name": "Reading", "namespace": "shared", "fields": [
        {"name": "device", "type": {"type": "map", "values": ["null", "long", {"type": "array", "items": "string"}]}},
        {"name": "startDate", "type": {"type": "long", "logicalType": "timestamp-micros"}},
        {"name": "value", "type": ["null", "int", "float"]},
        {"name": "kind", "aliases": ["type"], "type": {"type": "enum", "name": "Kind", "symbols": ["heartRate", "steps"]}},
    ]});
    let second = json!({"type": "record", "name": "Upload", "fields": [
        {"name": "samples", "type": ["null", {"type": "array", "items": "shared.Reading"}]},
        {"name": "userId", "type": "long"},
    ]});
    let mut referring = registered(&second);
    referring["references"] =
        json!([{"name": "shared.Reading", "subject": "shared/reading 1", "version": 1}]);
    let schemas =
        [("a", registered(&upload_schema())), ("shared/reading 1", registered(&sample)), ("a", referring)];
    let site = Site::new(&schemas, &[]);

    let reading = |value| json!({"device": {"a": null, "b": 7, "c": ["x"]}, "startDate": SEOUL_DAY * 1000 + 999, "value": value, "kind": "steps"});
    let record = json!({"samples": [reading(json!(2)), reading(json!(2.5))], "userId": 111});
    let newer = json!({"id": 3, "schemas": [sample, second], "record": record});
    let mut older = message(1, &[1.0]);
    older["record"]["samples"][0]["timezone"] = "Europe/Paris".into();
    site.produce(&[older.clone(), newer.clone(), older, newer]);
    let mut run = site.run().args(["--batch-size", "1"]).spawn();
    run.wait_until("all samples", |_| site.values().len() == 6);
    run.end_with(Signal::TERM).succeeded();

    let rows = site.scratch.rows("out/zoned.jsonl");
    let expected = json!([
        ["user-kr-001", "steps", 1.0, "Europe/Paris"],
        ["111", "steps", 2.0, null],
        ["111", "steps", 2.5, null]
    ]);
    for half in rows.chunks(3) {
        assert_eq!(columns(half, &["user_id", "data_type", "value", "timezone"]), expected);
    }
    assert!(rows.iter().all(|row| millis(&row["start_date"]) == SEOUL_DAY));
    let asked =
        ["/schemas/ids/1", "/schemas/ids/3", "/subjects/shared%2Freading%201/versions/1?deleted=true"];
    assert_eq!(site.requests(), asked);
}

#[test]
fn generate_sends_the_same_samples_to_a_topic_as_it_prints() {
    let site = Site::new(&[], &[]);
    let generate = || site.scratch.mullion(["generate", "health", "--count", "2000"]);
    let registry = format!("http://{}", site.address);
    generate()
        .args(["--brokers", &site.brokers, "--topic", &site.topic, "--registry", &registry])
        .run()
        .succeeded();
    let mut run = site.run().spawn();
    run.wait_until("all samples", |_| site.values().len() == 2000);
    run.end_with(Signal::TERM).succeeded();

    let printed = Scratch::new();
    printed.write("in.jsonl", &generate().run().succeeded().stdout);
    run_example(&printed, "in.jsonl").run().succeeded();
    let samples = |scratch: &Scratch| {
        let mut lines: Vec<_> = scratch.read("out/validated.jsonl").lines().map(String::from).collect();
        lines.sort();
        lines
    };
    assert_eq!((samples(&site.scratch), samples(&printed).len()), (samples(&printed), 2000));
    assert_eq!(site.scratch.read("out/daily.late.jsonl"), "");
}

#[test]
fn a_container_file_gives_the_same_table_with_any_codec() {
    let records: Vec<Value> = (0..1000).map(|value| upload(&[value.into(), 0.5])).collect();
    let content = json!({"schema": upload_schema(), "records": records});
    for codec in ["null", "deflate"] {
        let scratch = Scratch::new();
        python::run("produce.py", &scratch.path(""), &["file", "in.avro", codec], Some(&content));
        scratch
            .mullion(["run", &example("kafka.toml"), "--input", "in.avro", "--output", "out"])
            .run()
            .succeeded();
        let day = columns(&table(&scratch, "daily"), &["aggregation_date", "count", "sum_value"]);
        assert_eq!((day, reasons(&scratch)), (json!([["2025-11-17", 2000, 500_000.0]]), vec![]));
    }
}

struct Text(String);

impl Environment for Text {
    fn read(&self, _: &Path) -> std::io::Result<String> {
        Ok(self.0.clone())
    }

    fn variable(&self, _: &str) -> Option<String> {
        None
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

#[test]
fn new_fields_reach_messages_that_wait_for_their_schema_and_ask_the_registry_nothing() {
    let site = Site::new(&[("a", registered(&upload_schema()))], &[]);
    site.produce(&[message(1, &[1.0]), message(1, &[2.0])]);
    let reading = |from: &str| {
        let Site { brokers, topic, address, .. } = &site;
        let text = format!(
            "name = 'fields'\n[source]\ntype = 'kafka'\nbrokers = '{brokers}'\ntopic = '{topic}'\nformat = 'avro'\n\
             registry = 'http://{address}'\nexplode = 'samples'\nfields.v = {{ type = 'string', from = '{from}' }}\n\
             [sinks.out]\ninput = 'source'\ntype = 'stdout'"
        );
        Pipeline::load(Path::new("pipeline.toml"), &Overrides::default(), &Text(text)).unwrap()
    };
    let next_row = |source: &mut dyn Source| {
        let mut row = Value::Null;
        wait_until("a message", || {
            if let Read::Chunk(chunk) = source.read(0, 1).unwrap() {
                row = to_value(&(chunk.decode)().rows, 0);
            }
            !row.is_null()
        });
        row
    };
    let first = reading("samples.type");
    let mut source = mullion_connectors::source(&first, &first.sources[0]).unwrap();
    source.open(None, Link::default()).unwrap();
    wait_until("the first message to be held back", || {
        assert!(matches!(source.read(0, 1).unwrap(), Read::Behind));
        source.backlog() == Some(Backlog::Messages(1))
    });

    source.reconfigure(&reading("samples.unit").sources[0]).unwrap();
    assert_eq!(next_row(&mut *source), json!({"v": "count"}));
    source.reconfigure(&reading("samples.type").sources[0]).unwrap();
    assert_eq!(next_row(&mut *source), json!({"v": "steps"}));
    assert_eq!(site.requests(), ["/schemas/ids/1"]);
}
