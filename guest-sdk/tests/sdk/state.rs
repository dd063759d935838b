use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::fmt::Debug;

use mullion_sdk::Fingerprint;
use mullion_sdk::prelude::*;

#[derive(Debug, PartialEq, State)]
enum Shape {
    Dot,
    Line(u16),
    Box { wide: bool },
}

#[derive(Debug, PartialEq, State)]
struct Sample {
    count: i16,
    mean: f32,
    name: String,
    note: Option<u8>,
    shapes: Vec<Shape>,
    by_name: BTreeMap<String, usize>,
    pair: (bool, Date),
    corner: [u8; 2],
}

fn sample() -> Sample {
    Sample {
        count: -2,
        mean: 1.0,
        name: "é".into(),
        note: Some(9),
        shapes: vec![Shape::Dot, Shape::Line(258), Shape::Box { wide: true }],
        by_name: BTreeMap::from([("k".into(), 5)]),
        pair: (false, Date(3)),
        corner: [7, 8],
    }
}

fn encode(state: &impl State) -> Vec<u8> {
    let mut bytes = vec![0; state.size()];
    let mut out = bytes.as_mut_slice();
    state.encode(&mut out);
    assert!(out.is_empty());
    bytes
}

fn assert_survives<S: State + Debug + PartialEq>(state: S) {
    let bytes = encode(&state);
    let mut rest = bytes.as_slice();
    assert_eq!(S::decode(&mut rest), Some(state));
    assert!(rest.is_empty());
}

/// Stored state depends on both. The expected values follow the documentation of `State` and `Fingerprint`.
#[test]
fn the_encoding_and_the_fingerprint_never_change() {
    let fields: [&[u8]; 8] = [
        &[0xFE, 0xFF],
        &[0, 0, 0x80, 0x3F],
        &[2, 0xC3, 0xA9],
        &[1, 9],
        &[3, 0, 1, 2, 1, 2, 1],
        &[1, 1, b'k', 5, 0, 0, 0, 0, 0, 0, 0],
        &[0, 3, 0, 0, 0],
        &[7, 8],
    ];
    assert_eq!(encode(&sample()), fields.concat());
    assert_eq!(encode(&"a".repeat(300))[..3], [0xAC, 0x02, b'a']);
    assert_eq!(Sample::FINGERPRINT, Fingerprint(0x6062_8A2C_2346_3F3D));
}

#[test]
fn every_type_survives_a_round_trip() {
    #[derive(Debug, PartialEq, State)]
    struct Pair<T>(T, T);
    assert_survives(sample());
    assert_survives(Pair((u128::MAX, -1_isize, '二'), (0, isize::MIN, 'a')));
    assert_survives((Timestamp::MIN, Duration(-1), None::<String>, Some(None::<u8>)));
    assert_survives((VecDeque::from([1_u8, 2]), BTreeSet::from([3_i8]), HashSet::from([4_u32, 5])));
    assert_survives(HashMap::from([(1_u64, vec![0.5_f64]), (2, vec![])]));
    for length in [0, 127, 128, 16_383, 16_384] {
        assert_survives("x".repeat(length));
    }
}

#[test]
fn cut_or_impossible_bytes_are_not_decoded() {
    let bytes = encode(&sample());
    for length in 0..bytes.len() {
        assert_eq!(Sample::decode(&mut &bytes[..length]), None);
    }
    assert_eq!(bool::decode(&mut &[2][..]), None);
    assert_eq!(Shape::decode(&mut &[3][..]), None);
    assert_eq!(String::decode(&mut &[1, 0xFF][..]), None);
    assert_eq!(Vec::<u64>::decode(&mut &[0xFF, 0xFF, 0xFF, 0xFF, 0x0F, 1][..]), None);
}

#[test]
fn the_fingerprint_follows_the_fields_and_not_the_types_name() {
    macro_rules! fingerprint {
        ($name:ident { $($field:ident: $type:ty),* }) => {{
            #[derive(State)]
            struct $name { $($field: $type),* }
            $name::FINGERPRINT.0
        }};
    }
    let original = fingerprint!(Totals { a: i64, b: f64 });
    assert_eq!(original, fingerprint!(V1 { a: i64, b: f64 }));
    let changed = [
        original,
        fingerprint!(Totals { a: i64, c: f64 }),
        fingerprint!(Totals { a: u64, b: f64 }),
        fingerprint!(Totals { a: Timestamp, b: f64 }),
        fingerprint!(Totals { b: f64, a: i64 }),
        fingerprint!(Totals { a: i64, b: Option<f64> }),
        fingerprint!(Totals { a: i64, b: [f64; 1] }),
        fingerprint!(Totals { a: i64, b: [f64; 2] }),
        fingerprint!(Totals { a: i64, b: f64, c: bool }),
    ];
    assert_eq!(BTreeSet::from(changed).len(), changed.len());
}
