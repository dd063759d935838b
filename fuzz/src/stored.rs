//! What a run reads back: from its state folder, from an export, and from a cluster's topics.

use mullion_cluster::fuzzing::{read_changelog, read_control, read_hop};
use mullion_connectors::fuzzing::{file_position, kafka_position, kafka_receipt, kafka_token};
use mullion_engine::ClusterDeployment;
use mullion_engine::fuzzing::{read_process_record, read_window_record};
use mullion_model::key::{self, Keys};
use mullion_model::{DataType, Field, json};
use mullion_state::Damaged;
use mullion_state::fuzzing::{read_export, read_run};

use crate::parts;

/// What is read and written again must then stay as it is.
fn assert_settles(text: &str, rewrite: fn(&str) -> Option<String>) {
    if let Some(written) = rewrite(text) {
        assert_eq!(rewrite(&written), Some(written));
    }
}

/// A source's position, or a sink's receipt or token.
pub fn position(input: &[u8]) {
    kafka_token(input);
    for rewrite in [file_position, kafka_position, kafka_receipt] {
        assert_settles(&String::from_utf8_lossy(input), rewrite);
    }
}

/// A checkpoint's manifest or a cluster's deployment, and the values of a key to look up in it.
pub fn manifest(input: &[u8]) {
    let Some(texts) = crate::texts(input) else { return };
    assert_settles(texts[0], mullion_engine::fuzzing::manifest);
    if let Ok(deployment) = ClusterDeployment::from_bytes(texts[0].as_bytes(), Default::default()) {
        let key = Vec::from_iter(texts[1..].iter().map(|value| value.to_string()));
        deployment.stateful_steps().for_each(|step| _ = deployment.key_hash(step, &key));
    }
}

/// A byte for the type of each column, and then keys.
pub fn key(input: &[u8]) {
    let parts = parts(input);
    let field = |&byte: &u8| Field::new("column", DataType::ALL[usize::from(byte) % DataType::ALL.len()]);
    let schema = parts[0].iter().map(field).collect();
    let Some(rows) = key::decode(&schema, parts[1..].iter().copied()) else { return };
    let keys = Keys::encode(&Vec::from_iter(&rows.columns), rows.len).bytes;
    let again = key::decode(&schema, keys.iter()).expect("what was written can be read");
    assert_eq!(Keys::encode(&Vec::from_iter(&again.columns), again.len).bytes, keys);
    assert!((0..rows.len).all(|row| json::to_value(&rows, row).is_object()));
}

/// A run's directory entry, and its pages.
pub fn run(input: &[u8]) {
    let parts = parts(input);
    if let Err(error) = read_run(parts[0], &parts[1..]) {
        assert!(error.is::<Damaged>(), "{error:#}");
    }
}

/// A key's timer, its record and the segments of its overflow.
pub fn record(input: &[u8]) {
    let parts = parts(input);
    let [timer, record, ref overflow @ ..] = parts[..] else { return };
    for outcome in [read_window_record(timer, record), read_process_record(timer, record, overflow)] {
        assert!(outcome.as_ref().err().is_none_or(|error| error.is::<Damaged>()), "{outcome:?}");
    }
}

pub fn export(input: &[u8]) {
    _ = read_export(input);
}

pub fn hop(input: &[u8]) {
    let Ok((first, written)) = read_hop(input) else { return };
    let (second, _) = read_hop(&written).expect("what was written can be read");
    assert_eq!([first.times.len(), first.watermarks.len()], [first.rows.len; 2]);
    assert!((0..first.rows.len).all(|row| json::to_value(&first.rows, row).is_object()));
    assert_eq!((first.rows, first.times, first.watermarks), (second.rows, second.times, second.watermarks));
}

pub fn changelog(input: &[u8]) {
    _ = read_changelog(&topic(input));
}

pub fn control(input: &[u8]) {
    read_control(&topic(input));
}

/// Keys and values in turn. A value with no bytes is a tombstone.
fn topic(input: &[u8]) -> Vec<(&[u8], Option<&[u8]>)> {
    let parts = parts(input);
    parts.chunks_exact(2).map(|pair| (pair[0], Some(pair[1]).filter(|value| !value.is_empty()))).collect()
}
