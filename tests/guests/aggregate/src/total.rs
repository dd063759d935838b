//! The accumulator. Its bytes hold their state's version, so that one that was not migrated is noticed.

use mischief::Mischief;
use mischief::types::Blobs;

use crate::Settings;

/// One byte more than an accumulator may have by default.
const TOO_MANY_BYTES: usize = (16 << 20) + 1;

#[derive(Clone, Copy)]
pub struct Total {
    pub count: i64,
    pub sum: f64,
    pub max: f64,
}

impl Total {
    pub const EMPTY: Self = Self { count: 0, sum: 0.0, max: f64::NEG_INFINITY };

    pub fn of(value: Option<f64>) -> Self {
        value.map_or(Self { count: 1, ..Self::EMPTY }, |value| Self { count: 1, sum: value, max: value })
    }

    pub fn plus(self, other: Self) -> Self {
        Self { count: self.count + other.count, sum: self.sum + other.sum, max: self.max.max(other.max) }
    }
}

pub fn decode(blobs: &Blobs, version: u32) -> Vec<Total> {
    let unpadded = |span: &[u32]| {
        let bytes = &blobs.bytes[span[0] as usize..span[1] as usize];
        if bytes.is_empty() { bytes } else { &bytes[Settings::get().padding..] }
    };
    let total = |span: &[u32]| match *unpadded(span).as_chunks().0 {
        [] => Total::EMPTY,
        [stored, count, sum, max] if u64::from_le_bytes(stored) == u64::from(version) => Total {
            count: i64::from_le_bytes(count),
            sum: f64::from_le_bytes(sum),
            max: f64::from_le_bytes(max),
        },
        _ => panic!("this accumulator is not of version {version}"),
    };
    blobs.offsets.windows(2).map(total).collect()
}

pub fn encode(totals: &[Total], version: u32, mischief: Option<Mischief>) -> Blobs {
    let (mut offsets, mut bytes) = (vec![0], Vec::new());
    for Total { count, sum, max } in totals.iter().skip(usize::from(mischief == Some(Mischief::Short))) {
        if mischief == Some(Mischief::Huge) && bytes.is_empty() {
            bytes.resize(TOO_MANY_BYTES, 0);
        }
        let words =
            [u64::from(version).to_le_bytes(), count.to_le_bytes(), sum.to_le_bytes(), max.to_le_bytes()];
        bytes.resize(bytes.len() + Settings::get().padding, 0);
        bytes.extend(words.as_flattened());
        offsets.push(bytes.len() as u32);
    }
    if mischief == Some(Mischief::Garbage) {
        offsets[1..].fill(u32::MAX);
    }
    Blobs { offsets, bytes }
}
