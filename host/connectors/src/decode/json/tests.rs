//! The scanner against serde_json, on random records and on damaged copies of them.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use mullion_model::DataType;
use mullion_model::pipeline::{Input, Placed, SourceField, SourceSpec, TimeUnit, WatermarkSpec};
use mullion_model::source::Decoded;

use super::scanner::Scanner;
use super::*;
use crate::decode::{Fields, MessageDecoder, Messages};

const SEEDS: u64 = 300;

fn spec() -> SourceSpec {
    let fields = [
        ("s", DataType::String),
        ("i", DataType::Int),
        ("f", DataType::Float),
        ("t", DataType::Timestamp),
        ("b", DataType::Bool),
        ("a_name_longer_than_sixteen_bytes", DataType::Float),
        ("o.s", DataType::String),
        ("o.o.i", DataType::Int),
        ("twice", DataType::String),
        ("twice", DataType::Float),
    ];
    let field = |(index, (from, data_type)): (usize, (&str, DataType))| SourceField {
        name: format!("field{index}"),
        data_type,
        from: from.into(),
        optional: index > 0,
        format: None,
        zone: None,
        unit: TimeUnit::Micros,
    };
    let (delay, time) = (Duration::ZERO, "field3".into());
    SourceSpec {
        name: "source".into(),
        place: Default::default(),
        input: Placed { value: Input::Stdin, place: Default::default() },
        format: None,
        explode: None,
        decimal: None,
        encoding: None,
        registry: None,
        fields: fields.into_iter().enumerate().map(field).collect(),
        watermark: Some(WatermarkSpec {
            field: time,
            delay,
            idle: None,
            advance_when_idle: false,
            max_ahead: None,
        }),
    }
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn digits(rng: &mut Rng, most: usize) -> String {
    (rng.u64(..) >> rng.u32(..64)).to_string().chars().take(rng.usize(1..=most)).collect()
}

fn integer(rng: &mut Rng, most: usize) -> String {
    format!("{}{}", pick(rng, &["", "", "-"]), digits(rng, most))
}

fn float(rng: &mut Rng) -> String {
    match rng.u8(..6) {
        0 => integer(rng, 20),
        5 => pick(rng, &["NaN", "-nan", "+1", ".5", "5.", "-007"]).into(),
        1 => format!("{}{}{}", integer(rng, 9), pick(rng, &["e", "e-", "e+", ".5E"]), rng.u8(..)),
        _ => format!("{}.{}{}", integer(rng, 17), pick(rng, &["", "0", "0000000"]), digits(rng, 17)),
    }
}

fn string(rng: &mut Rng) -> String {
    let parts =
        ["a", "user-17", "0123456789", "é", "서울", " ", "{", ",", "\\\"", "\\\\", "\\n", "\\ud83d\\ude00"];
    format!("\"{}\"", (0..rng.usize(..5)).map(|_| pick(rng, &parts)).collect::<String>())
}

fn anything(rng: &mut Rng, depth: usize) -> String {
    match rng.u8(..if depth > 0 { 5 } else { 3 }) {
        0 => string(rng),
        1 => float(rng),
        2 => pick(rng, &["true", "false", "null", "{}", "[ ]", "-Infinity", "inf"]).into(),
        3 => format!("[{}, {}]", anything(rng, depth - 1), anything(rng, depth - 1)),
        _ => format!("{{{} : {},\"s\":1}}", string(rng), anything(rng, depth - 1)),
    }
}

/// A good record. `style` decides its keys' order and spacing, so that equal styles give equal labels.
fn record(rng: &mut Rng, style: u64) -> Vec<u8> {
    let time = match rng.bool() {
        true => integer(rng, 16),
        false => {
            format!("\"2024-02-29{}\"", pick(rng, &["", "T10:00:00", " 23:59:59.123456+09:00", "T01:02Z"]))
        }
    };
    let mut members = vec![
        ("i", if rng.bool() { integer(rng, 18) } else { pick(rng, &["3.0", "\"4\"", "1e3", "null"]).into() }),
        ("f", float(rng)),
        ("t", time),
        ("\\u0062", pick(rng, &["true", "false"]).into()),
        ("a_name_longer_than_sixteen_bytes", float(rng)),
        ("a_name_longer_than_sixteen_bits", anything(rng, 1)),
        ("o", format!("{{\"s\":{},\"o\":{{\"i\":{}}},\"f\":[]}}", string(rng), integer(rng, 9))),
        ("twice", float(rng)),
        ("other", anything(rng, 3)),
    ];
    let mut style = Rng::with_seed(style);
    members.retain(|_| style.u8(..4) > 0);
    members.push(("s", string(rng)));
    style.shuffle(&mut members);
    let mut space = || pick(&mut style, &["", "", "", " ", "\t "]);
    let members: Vec<_> = members
        .iter()
        .map(|(key, value)| format!("{}\"{key}\"{}:{}{value}", space(), space(), space()))
        .collect();
    format!("{}{{{}{}}}{}", space(), members.join(","), space(), space()).into_bytes()
}

fn damage(rng: &mut Rng, record: &mut Vec<u8>) {
    let bytes = b"\"\\{}[],: 019.eE-+ntu\t\n\0\x7f\xc3\xff";
    let (at, byte) = (rng.usize(..record.len()), bytes[rng.usize(..bytes.len())]);
    match rng.u8(..5) {
        0 => record[at] = byte,
        1 => record.insert(at, byte),
        2 => _ = record.remove(at),
        3 => record.truncate(at),
        _ => _ = record.splice(at..at, record[rng.usize(..=at)..at].to_vec()),
    }
}

fn records(seed: u64, damaged: bool) -> Vec<Vec<u8>> {
    let (mut rng, mut style) = (Rng::with_seed(seed), seed);
    let next = |_| {
        style += u64::from(rng.u8(..10) == 0);
        let mut record = record(&mut rng, style);
        if damaged && rng.bool() {
            damage(&mut rng, &mut record);
        }
        record
    };
    (0..200).map(next).collect()
}

fn by_serde<'a>(records: impl Iterator<Item = (Location, &'a [u8])>) -> Decoded {
    let (fields, name) = (Fields::new(&spec()).unwrap(), Arc::from("test"));
    let (paths, mut batch) = (Paths::new(&fields), Batch::new(&fields, &name, 0));
    for (location, record) in records {
        RecordReader::new(record, &paths, &batch).decode_slowly(record, location, &mut batch);
    }
    batch.finish()
}

fn assert_same(got: &Decoded, expected: &Decoded, seed: u64) {
    assert_eq!(got.dead, expected.dead, "seed {seed}");
    assert_eq!(got.locations, expected.locations, "seed {seed}");
    assert_eq!(got.rows, expected.rows, "seed {seed}");
}

#[test]
fn the_scanner_takes_every_good_record_by_itself_and_reads_what_serde_reads() {
    let (fields, name) = (Fields::new(&spec()).unwrap(), Arc::from("test"));
    let paths = Paths::new(&fields);
    for seed in 0..SEEDS {
        let records = records(seed, false);
        let text = records.join(&b'\n');
        let (mut scanner, mut batch) =
            (Scanner::for_lines(&text, &paths, &fields), Batch::new(&fields, &name, 0));
        let mut start = 0;
        for record in &records {
            let end = scanner.record(start, &mut batch.columns);
            assert_eq!(end, Some(start + record.len()), "{}", String::from_utf8_lossy(record));
            batch.end_row(Location::Line(1)).unwrap();
            start += record.len() + 1;
        }
        assert_same(
            &batch.finish(),
            &by_serde(records.iter().map(|record| (Location::Line(1), &record[..]))),
            seed,
        );
    }
}

#[test]
fn damaged_lines_give_the_rows_and_dead_letters_that_serde_gives() {
    let (fields, name) = (Fields::new(&spec()).unwrap(), Arc::from("test"));
    for seed in 0..SEEDS {
        let text = records(seed, true).join(&b'\n');
        let mut batch = Batch::new(&fields, &name, 0);
        decode_lines(&text, 1, &Paths::new(&fields), &mut batch);
        let lines = (1..).map(Location::Line).zip(text.split(|&byte| byte == b'\n'));
        let expected = by_serde(lines.filter(|(_, line)| !line.trim_ascii().is_empty()));
        assert!(expected.dead.len() > 20 && expected.rows.len > 20);
        assert_same(&batch.finish(), &expected, seed);
    }
}

#[test]
fn damaged_messages_give_the_rows_and_dead_letters_that_serde_gives() {
    let decoder = MessageDecoder::new(&spec()).unwrap();
    for seed in SEEDS..2 * SEEDS {
        let (records, mut messages) = (records(seed, true), Messages::default());
        (0..).zip(&records).for_each(|(offset, record)| messages.push(offset, None, Some(record)));
        let expected = by_serde((0..).map(Location::Offset).zip(records.iter().map(Vec::as_slice)));
        assert_same(&decoder.decode(&"test".into(), &messages), &expected, seed);
    }
}
