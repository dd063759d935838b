//! A key's value, and the reply that a call builds up.

use mischief::types::Blobs;
use mischief::{Mischief, column};

use crate::Settings;
use crate::bindings::exports::mullion::operator::process_calls::{Effects, TimerChanges};
use crate::bindings::mullion::operator::state_map;

/// The number of a key's rows, and the greatest value among them.
#[derive(Clone, Copy)]
pub struct Tally {
    pub count: u64,
    pub max: f64,
}

impl Tally {
    /// Panics on another version, so that a missed migration shows.
    pub fn decode(bytes: &[u8], version: u8) -> Self {
        let Some((&found, fields)) = bytes.split_first() else { return Self { count: 0, max: f64::MIN } };
        assert_eq!(found, version, "the version of a value");
        let [count, max] = fields.as_chunks().0 else { panic!("a value has two fields") };
        Self { count: u64::from_le_bytes(*count), max: f64::from_le_bytes(*max) }
    }

    pub fn encode(self, version: u8) -> Vec<u8> {
        [&[version][..], &self.count.to_le_bytes(), &self.max.to_le_bytes()].concat()
    }
}

pub fn items(blobs: &Blobs) -> impl Iterator<Item = &[u8]> {
    blobs.offsets.windows(2).map(|span| &blobs.bytes[span[0] as usize..span[1] as usize])
}

pub fn blobs(items: impl IntoIterator<Item = Vec<u8>>) -> Blobs {
    let mut blobs = Blobs { offsets: vec![0], bytes: Vec::new() };
    for item in items {
        blobs.bytes.extend(item);
        blobs.offsets.push(blobs.bytes.len() as u32);
    }
    blobs
}

#[derive(Default)]
pub struct Reply {
    pub values: Vec<Vec<u8>>,
    parents: Vec<u32>,
    rows: Vec<[i64; 5]>,
    timers: Vec<(u32, i64, bool)>,
}

impl Reply {
    pub fn emit(&mut self, key: u32, parent: u32, fired: bool, tally: Tally, time: i64, watermark: i64) {
        self.parents.push(parent);
        self.rows.push([fired.into(), tally.count as i64, state_map::size(key) as i64, time, watermark]);
    }

    pub fn change_timer(&mut self, parent: u32, time: i64, set: bool) {
        self.timers.push((parent, time, set));
    }

    /// The effects, spoiled as the mischief says.
    pub fn effects(self, settings: &Settings, mischief: Option<Mischief>) -> Effects {
        let columns =
            (0..5).map(|field| column(self.rows.iter().map(|row| row[field].to_le_bytes()))).collect();
        let timers = TimerChanges {
            parents: self.timers.iter().map(|timer| timer.0).collect(),
            clocks: vec![settings.by_clock.into(); self.timers.len()],
            times: self.timers.iter().map(|timer| timer.1).collect(),
            sets: self.timers.iter().map(|timer| timer.2.into()).collect(),
        };
        let written = settings.plot.batch(self.parents.len(), columns, mischief);
        Effects { values: blobs(self.values), parents: self.parents, written, timers }
    }
}
