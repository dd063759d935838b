//! Avro container files, written by apache-avro or byte by byte.

use apache_avro::types::Value as Avro;
use apache_avro::{Codec, Decimal, DeflateSettings, Schema, Uuid, Writer, ZstandardSettings};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::explode::{IN_NESTED, NESTED, cells};
use crate::folder::{Folder, TEXT, Yield, assert_says, decode, decode_with};

const MARKER: [u8; 16] = *b"0123456789abcdef";

/// Records have the time `t`, then `v` of this type.
fn schema(v: Value) -> String {
    json!({"type": "record", "name": "R", "fields": [{"name": "t", "type": "long"}, {"name": "v", "type": v}]}).to_string()
}

/// Its blocks hold about 200 bytes.
fn file(v: Value, codec: Codec, values: impl IntoIterator<Item = Avro>) -> Vec<u8> {
    let schema = Schema::parse_str(&schema(v)).unwrap();
    let mut writer = Writer::builder()
        .schema(&schema)
        .writer(Vec::new())
        .codec(codec)
        .block_size(200)
        .marker(MARKER)
        .build();
    for value in values {
        writer.append(Avro::Record(vec![("t".into(), Avro::Long(0)), ("v".into(), value)])).unwrap();
    }
    writer.into_inner().unwrap()
}

fn long(number: i64) -> Vec<u8> {
    apache_avro::to_avro_datum(&Schema::Long, number).unwrap()
}

fn sized(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&long(bytes.as_ref().len() as i64), bytes.as_ref()].concat()
}

/// Each block has a number of records, and its bytes.
fn handmade(schema: &str, codec: &str, blocks: &[(i64, Vec<u8>)]) -> Vec<u8> {
    let header = [sized("avro.schema"), sized(schema), sized("avro.codec"), sized(codec)].concat();
    let blocks = blocks.iter().flat_map(|(records, data)| [long(*records), sized(data), MARKER.into()]);
    [b"Obj\x01\x04".into(), header, vec![0], MARKER.into()].into_iter().chain(blocks).flatten().collect()
}

fn codecs() -> [Codec; 4] {
    [
        Codec::Null,
        Codec::Deflate(DeflateSettings::default()),
        Codec::Snappy,
        Codec::Zstandard(ZstandardSettings::default()),
    ]
}

fn texts(count: usize) -> Vec<String> {
    (0..count).map(|index| format!("é{index}")).collect()
}

pub fn file_of_texts(count: usize, codec: Codec) -> Vec<u8> {
    file(json!("string"), codec, texts(count).into_iter().map(Avro::String))
}

#[test]
fn every_codec_gives_the_same_rows_and_resumes_where_it_stopped() {
    for codec in codecs() {
        let (folder, mut all) = (Folder::with("in.avro", file_of_texts(3000, codec)), Yield::default());
        for rounds in [0, 1, 7, usize::MAX, usize::MAX] {
            let part =
                Yield::of(&mut *folder.open("in.avro", TEXT, Some(&all.positions)).unwrap(), 100, rounds);
            part.assert_dead(&[]);
            all.rows.extend(part.rows);
            all.lines.extend(part.lines);
            all.positions = part.positions;
        }
        assert_eq!((all.values(), all.lines), (json!(texts(3000)), (1..=3000).collect()));
    }
}

/// What one value becomes in a field with these settings, or why it is a dead letter.
fn read(v: Value, value: Avro, settings: &str) -> Result<Value, String> {
    let read = decode("in.avro", file(v, Codec::Null, [value]), &format!("v = {{ {settings} }}"));
    read.rows.first().map(|row| row["v"].clone()).ok_or_else(|| read.dead[0].reason.clone())
}

fn logical(base: &str, name: &str) -> Value {
    json!({"type": base, "logicalType": name})
}

#[test]
fn logical_types_keep_their_meaning() {
    let (millis, time) = (1_709_647_620_123, json!("2024-03-05T14:07:00.123Z"));
    let cents = json!({"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2});
    let id = "123e4567-e89b-12d3-a456-426614174000";
    let (seconds, seoul) = ("type = 'timestamp', unit = 's'", "type = 'timestamp', zone = 'Asia/Seoul'");
    let cases = [
        (logical("long", "timestamp-millis"), Avro::TimestampMillis(millis), seconds, time.clone()),
        (
            logical("long", "timestamp-micros"),
            Avro::TimestampMicros(millis * 1000 + 999),
            seoul,
            time.clone(),
        ),
        (
            logical("long", "timestamp-nanos"),
            Avro::TimestampNanos(millis * 1_000_000),
            "type = 'string'",
            time.clone(),
        ),
        (
            logical("long", "local-timestamp-millis"),
            Avro::LocalTimestampMillis(millis + 9 * 3_600_000),
            seoul,
            time,
        ),
        (json!("long"), Avro::Long(1_709_647_620), seconds, json!("2024-03-05T14:07:00.000Z")),
        (logical("int", "date"), Avro::Date(19_787), "type = 'date'", json!("2024-03-05")),
        (logical("int", "date"), Avro::Date(-1), "type = 'string'", json!("1969-12-31")),
        (logical("int", "date"), Avro::Date(19_787), seoul, json!("2024-03-04T15:00:00.000Z")),
        (logical("int", "time-millis"), Avro::TimeMillis(1500), "type = 'int'", json!(1500)),
        (cents.clone(), Avro::Decimal(Decimal::from([0x0b, 0xb7])), "type = 'float'", json!(29.99)),
        (cents, Avro::Decimal(Decimal::from([0xfb])), "type = 'string'", json!("-0.05")),
        (logical("string", "uuid"), Avro::Uuid(id.parse().unwrap()), "type = 'string'", json!(id)),
    ];
    for (v, value, settings, expected) in cases {
        assert_eq!(read(v.clone(), value, settings), Ok(expected), "{v}");
    }
    let fixed = schema(json!({"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"}));
    let record = [&[0], &id.parse::<Uuid>().unwrap().as_bytes()[..]].concat();
    assert_eq!(decode("in.avro", handmade(&fixed, "null", &[(1, record)]), TEXT).values(), json!([id]));
}

/// The numbers are what Debezium's documentation gives each type to count.
#[test]
fn the_times_of_debezium_and_kafka_connect_are_known() {
    let (millis, time) = (1_709_647_620_123, "2024-03-05T14:07:00.123Z");
    let (plain, seoul) = ("type = 'timestamp'", "type = 'timestamp', zone = 'Asia/Seoul'");
    for (name, number, settings, expected) in [
        ("io.debezium.time.Date", 19_787, plain, json!("2024-03-05T00:00:00.000Z")),
        ("io.debezium.time.Date", 19_787, "type = 'date'", json!("2024-03-05")),
        ("org.apache.kafka.connect.data.Date", 19_787, "type = 'date'", json!("2024-03-05")),
        ("org.apache.kafka.connect.data.Timestamp", millis, seoul, json!(time)),
        ("io.debezium.time.Timestamp", millis + 9 * 3_600_000, seoul, json!(time)),
        ("io.debezium.time.MicroTimestamp", millis * 1000, plain, json!(time)),
        ("io.debezium.time.NanoTimestamp", millis * 1_000_000, plain, json!(time)),
        ("io.debezium.time.MicroTime", 3_600_000_000, plain, json!("1970-01-01T01:00:00.000Z")),
        ("io.debezium.time.Date", 19_787, "type = 'string'", json!("19787")),
        ("io.debezium.time.Date", 19_787, "type = 'float'", json!(19_787.0)),
        ("com.example.Other", 19_787, "type = 'date', unit = 'd'", json!("2024-03-05")),
    ] {
        let v = schema(json!({"type": "long", "connect.name": name}));
        let content = handmade(&v, "null", &[(1, [long(0), long(number)].concat())]);
        assert_eq!(
            decode("in.avro", content, &format!("v = {{ {settings} }}")).values(),
            json!([expected]),
            "{name}"
        );
    }
}

fn record_of(name: &str, fields: Value) -> Value {
    let fields = fields.as_object().unwrap().iter().map(|(name, kind)| json!({"name": name, "type": kind}));
    json!({"type": "record", "name": name, "fields": Vec::from_iter(fields)})
}

fn array_of(items: Value) -> Value {
    json!({"type": "array", "items": items})
}

/// A file of one record, which apache-avro makes from its JSON.
fn file_from_json(schema: &Value, record: Value) -> Vec<u8> {
    let schema = Schema::parse(schema).unwrap();
    let mut writer = Writer::new(&schema, Vec::new());
    writer.append(Avro::from(record).resolve(&schema).unwrap()).unwrap();
    writer.into_inner().unwrap()
}

#[test]
fn paths_lead_into_arrays_and_json_text_and_a_record_is_a_string_as_json() {
    let item = record_of(
        "I",
        json!({"n": "double", "text": ["null", "string"], "tags": {"type": "map", "values": "long"}}),
    );
    let items =
        json!([{"n": 0.5, "text": null, "tags": {}}, {"n": 2.5, "text": "{\"a\": [7]}", "tags": {"k": 1}}]);
    let content = file_from_json(
        &record_of("R", json!({"v": array_of(item), "t": "long"})),
        json!({"v": items, "t": 0}),
    );
    let fields = "v = 'string'
        n = { type = 'float', from = 'v[0].n' }
        a = { type = 'int', from = 'v[1].text.a[0]' }
        past = { type = 'int', from = 'v[2].n', optional = true }";
    let row = &decode("in.avro", content, fields).rows[0];
    assert_eq!(json!([row["v"], row["n"], row["a"], row["past"]]), json!([items.to_string(), 0.5, 7, null]));

    let endless = [long(0), long(i64::MAX), long(0)].concat();
    let content = handmade(&schema(array_of(json!("null"))), "null", &[(1, endless)]);
    decode("in.avro", content, TEXT).assert_dead(&[(1, "too long as JSON text")]);
}

#[test]
fn the_path_to_explode_may_lead_through_outer_arrays() {
    let scope = record_of(
        "S",
        json!({"w": ["null", "string"], "logs": array_of(record_of("L", json!({"n": "long"})))}),
    );
    let host = record_of("H", json!({"scopes": array_of(scope), "id": ["null", "string"]}));
    let hosts = json!([
        {"id": "a", "scopes": [{"w": "x", "logs": [{"n": 1}, {"n": 2}]}, {"w": null, "logs": [{"n": 3}]}]},
        {"id": null, "scopes": [{"w": "spoiled", "logs": [{"n": 0}]}]},
        {"id": "b", "scopes": [{"w": "none", "logs": []}, {"w": "y", "logs": [{"n": 4}]}]},
    ]);
    let content = file_from_json(
        &record_of("R", json!({"hosts": array_of(host), "t": "long"})),
        json!({"hosts": hosts, "t": 0}),
    );
    let read = decode_with(NESTED, "in.avro", content, IN_NESTED);
    assert_eq!(cells(&read.rows), json!([["a", 1, "x"], ["a", 2, "x"], ["a", 3, null], ["b", 4, "y"]]));
    read.assert_dead(&[(1, "element 2 of `hosts`: field `id`")]);
}

#[test]
fn a_value_of_another_type_means_what_its_text_would() {
    let by_key = json!({"type": "map", "values": "long"});
    let entries = Avro::Map([("a".into(), Avro::Long(1)), ("b".into(), Avro::Long(2))].into());
    let cases = [
        (json!("long"), Avro::Long(i64::MIN), "type = 'string'", Ok(json!("-9223372036854775808"))),
        (json!("double"), Avro::Double(3.0), "type = 'int'", Ok(json!(3))),
        (json!("string"), "1e3".into(), "type = 'float'", Ok(json!(1000.0))),
        (json!("string"), "".into(), "type = 'string'", Ok(json!(""))),
        (json!("boolean"), true.into(), "type = 'bool'", Ok(json!(true))),
        (json!("bytes"), Avro::Bytes(vec![0xff, 0]), "type = 'bytes'", Ok(json!("/wA="))),
        (json!("double"), Avro::Double(f64::NAN), "type = 'float', optional = true", Ok(Value::Null)),
        (by_key.clone(), entries.clone(), "type = 'int', from = 'v.b'", Ok(json!(2))),
        (by_key, entries, "type = 'int'", Err("is a map")),
        (json!("double"), Avro::Double(3.5), "type = 'int'", Err("not a whole number")),
        (json!("double"), Avro::Double(f64::INFINITY), "type = 'float'", Err("not a finite number")),
        (json!("bytes"), Avro::Bytes(vec![0xff]), "type = 'string'", Err("not UTF-8")),
        (json!("long"), Avro::Long(i64::MAX), "type = 'timestamp'", Err("set `unit`")),
        (logical("int", "date"), Avro::Date(i32::MAX), "type = 'date'", Err("years 1 to 9999")),
        (json!(["null", "long"]), Avro::Union(0, Avro::Null.into()), "type = 'int'", Err("is missing")),
    ];
    for (v, value, settings, expected) in cases {
        match (read(v, value, settings), expected) {
            (Err(reason), Err(part)) => assert_says(&reason, part),
            (found, expected) => assert_eq!(found, expected.map_err(String::from)),
        }
    }
}

#[test]
fn a_bad_value_costs_its_record_and_a_damaged_block_only_itself() {
    let record = |text: &str| [vec![0], sized(text)].concat();
    let blocks = [
        (3, [record("1"), record("x"), record("3")].concat()),
        (3, [record("4"), vec![0], long(-7), record("6")].concat()),
        (1, record("damaged")),
        (1, record("8")),
        (1, record("cut short")),
    ];
    let mut content = handmade(&schema(json!("string")), "null", &blocks);
    let size = content.windows(7).position(|bytes| bytes == b"damaged").unwrap() - 3;
    content[size] = 0x7e;
    content.truncate(content.len() - 20);
    let read = decode("in.avro", content, "v = 'int'");
    assert_eq!((read.values(), &read.lines[..]), (json!([1, 3, 4, 8]), &[1, 3, 4, 8][..]));
    read.assert_dead(&[
        (2, "not a number"),
        (5, "length is negative"),
        (7, "size"),
        (9, "the file ends within it"),
    ]);
    assert_eq!(read.dead[0].record, record("x"));
}

#[test]
fn elements_that_take_no_bytes_make_no_rows() {
    // Each record could otherwise claim a row for every byte that is left in its block.
    let records = [long(0), long(3), long(0)].concat().repeat(2);
    let content = handmade(&schema(json!({"type": "array", "items": "null"})), "null", &[(2, records)]);
    let read = decode_with("explode = 'v'", "in.avro", content, "v = { type = 'int', optional = true }");
    assert!(read.rows.is_empty());
    read.assert_dead(&[(1, "holds nothing"), (2, "holds nothing")]);
}

#[test]
fn no_length_count_or_depth_that_a_record_claims_is_believed() {
    let list = json!({"type": "record", "name": "L", "fields": [{"name": "next", "type": ["null", "L"]}]});
    let nested = |depth: usize| [vec![2; depth - 2], vec![0]].concat();
    // Each level doubles, to a record of 2^40 nulls.
    let doubling = (0..40).fold(json!("null"), |inner, level| {
        let again = if level == 0 { "null".into() } else { format!("D{}", level - 1) };
        json!({"type": "record", "name": format!("D{level}"), "fields": [{"name": "a", "type": inner}, {"name": "b", "type": again}]})
    });
    let array = |items| json!({"type": "array", "items": items});
    let cases = [
        (list.clone(), nested(128), None),
        (list.clone(), nested(129), Some("limit of 128")),
        (list, nested(1_000_000), Some("limit of 128")),
        (doubling, vec![], None),
        (array("null"), [long(i64::MAX), long(i64::MIN), long(0), long(0)].concat(), None),
        (array("double"), long(i64::MAX), Some("ends within a value")),
        (array("string"), long(i64::MAX), Some("ends within a value")),
        (json!("string"), long(i64::MAX), Some("ends within a value")),
        (json!("long"), vec![0xff; 11], Some("more than 64 bits")),
        (json!(["null"]), long(-1), Some("does not exist")),
    ];
    for (v, bytes, reason) in cases {
        let read = decode("in.avro", handmade(&schema(v), "null", &[(1, [vec![0], bytes].concat())]), "");
        assert_eq!(read.rows.len(), usize::from(reason.is_none()));
        read.assert_dead(reason.map(|reason| (1, reason)).as_slice());
    }
    let bomb = zstd::encode_all(&vec![0; (64 << 20) + 1][..], 1).unwrap();
    for (codec, data) in [("zstandard", bomb), ("snappy", b"\xff\xff\xff\xff\x0f....".into())] {
        let folder = Folder::with("in.avro", handmade(&schema(json!("long")), codec, &[(1, data)]));
        folder.read("in.avro", "", 1).assert_dead(&[(1, "limit of 64 MiB")]);
    }
}

#[test]
fn a_file_whose_header_cannot_be_used_is_refused_with_the_cause() {
    let good = handmade(&schema(json!("long")), "null", &[]);
    for (content, why) in [
        (handmade(&schema(json!("Elsewhere")), "null", &[]), r#"unknown type "Elsewhere""#),
        (handmade(&schema(json!("long")), "bzip2", &[]), "write it with deflate"),
        (good[..good.len() - 1].into(), "ends within its header"),
        (b"t,v\n".into(), "not an Avro container file"),
    ] {
        assert_says(&Folder::with("in.avro", content).refusal("in.avro", TEXT), why);
    }
    assert!(decode("in.avro", good, TEXT).rows.is_empty());
}

#[test]
fn damage_anywhere_panics_nothing_and_reads_the_same_at_every_chunk_size() {
    let (mut rng, mut rows, mut dead) = (Rng::with_seed(1), 0, 0);
    for codec in codecs() {
        let whole = file_of_texts(200, codec);
        for _ in 0..150 {
            let mut content = whole.clone();
            (0..3).for_each(|_| *rng.choice(&mut content).unwrap() = rng.u8(..));
            if Folder::with("in.avro", &content).source("in.avro", TEXT).is_ok() {
                let read = decode("in.avro", content, TEXT);
                (rows, dead) = (rows + read.rows.len(), dead + read.dead.len());
            }
        }
    }
    assert!(rows > 10_000 && dead > 300, "{rows} rows and {dead} dead letters");
}
