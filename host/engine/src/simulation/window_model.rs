//! The rules of a window step in their plainest form: one record at a time, and every window keeps its records.

use std::collections::BTreeMap;

use mullion_model::Bounds;
use mullion_model::pipeline::Emit;

use super::fakes::Assigner;
use super::records::{Quality, Record};

/// The settings that decide what is in a window.
#[derive(Clone, Copy, Debug)]
pub(super) struct WindowSettings {
    pub(super) assigner: Assigner,
    pub(super) emit: Emit,
    pub(super) lateness: i64,
    pub(super) ttl: Option<i64>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    /// Indices into [`WindowModel::taken`].
    pub(super) records: Vec<usize>,
    /// It takes no more records.
    pub(super) has_expired: bool,
    pub(super) must_be_partial: bool,
}

/// The number of a key's records, and the latest time among them.
#[derive(Clone, Copy)]
struct Counter {
    records: i64,
    latest: i64,
}

#[derive(Clone)]
pub(super) struct WindowModel {
    pub(super) settings: WindowSettings,
    pub(super) watermark: i64,
    /// Windows whose last millisecond is this or less have expired.
    horizon: i64,
    /// Records up to this time may be missing.
    pub(super) lacks_until: Option<i64>,
    counters: BTreeMap<i64, Counter>,
    /// By key and bounds.
    pub(super) windows: BTreeMap<(i64, Bounds), Window>,
    pub(super) taken: Vec<Record>,
    /// The values of the late records, and of those that are dead letters.
    pub(super) late: Vec<i64>,
    pub(super) dead: Vec<i64>,
}

impl WindowModel {
    pub(super) fn new(settings: WindowSettings) -> Self {
        Self {
            settings,
            watermark: i64::MIN,
            horizon: i64::MIN,
            lacks_until: None,
            counters: BTreeMap::new(),
            windows: BTreeMap::new(),
            taken: Vec::new(),
            late: Vec::new(),
            dead: Vec::new(),
        }
    }

    fn is_complete(&self) -> bool {
        matches!(self.settings.emit, Emit::Complete(_))
    }

    pub(super) fn advance(&mut self, watermark: i64) {
        self.watermark = self.watermark.max(watermark);
        let (watermark, ttl) = (self.watermark, self.settings.ttl);
        if watermark == i64::MAX {
            self.horizon = watermark;
        } else if !self.is_complete() {
            self.horizon = self.horizon.max(watermark.saturating_sub(self.settings.lateness));
        }
        self.counters.retain(|_, counter| watermark < ttl.map_or(i64::MAX, |ttl| counter.latest + ttl));
        for ((key, bounds), window) in self.windows.iter_mut().filter(|(_, window)| !window.has_expired) {
            window.has_expired = if self.settings.assigner.is_counted() {
                !self.counters.contains_key(key)
            } else {
                bounds.last().0 <= self.horizon
            };
            if window.has_expired && matches!(self.settings.assigner, Assigner::Count { .. }) {
                window.must_be_partial |= (window.records.len() as i64) < bounds.end.0 - bounds.start.0;
            }
        }
    }

    pub(super) fn take(&mut self, record: Record) {
        self.advance(record.watermark);
        let (assigner, key) = (self.settings.assigner, record.key);
        let ordinal = self.counters.get(&key).map_or(0, |counter| counter.records);
        let mut windows = assigner.windows(if assigner.is_counted() { ordinal } else { record.time });
        let mut merged = Vec::new();
        if let Assigner::Session { .. } = assigner {
            let open = self.windows.iter().filter(|(id, window)| id.0 == key && !window.has_expired);
            merged.extend(open.map(|(id, _)| id.1).filter(|session| session.touches(windows[0])));
            windows[0] = merged.iter().copied().fold(windows[0], Bounds::cover);
        }
        if !assigner.is_counted() && !windows.is_empty() {
            windows.retain(|bounds| bounds.last().0 > self.horizon);
            if windows.is_empty() {
                return self.late.push(record.value);
            }
        }
        // No aggregate sees a record that is in no window.
        if record.quality != Quality::Good && !windows.is_empty() {
            return self.dead.push(record.value);
        }
        if assigner.is_counted() {
            let counter = self.counters.entry(key).or_insert(Counter { records: 0, latest: i64::MIN });
            counter.records += 1;
            counter.latest = counter.latest.max(record.time).max(self.watermark + 1);
        }
        self.taken.push(record);
        for bounds in windows {
            // A key that starts afresh after its `ttl` replaces its earlier rows.
            let mut window =
                self.windows.remove(&(key, bounds)).filter(|it| !it.has_expired).unwrap_or_default();
            for session in merged.iter().filter_map(|&session| self.windows.remove(&(key, session))) {
                window.records.extend(session.records);
                window.must_be_partial |= session.must_be_partial;
            }
            window.records.push(self.taken.len() - 1);
            window.must_be_partial |= record.partial || self.lacks_records(key, bounds, &window);
            let is_full = matches!(assigner, Assigner::Count { .. }) && bounds.end.0 == ordinal + 1;
            window.has_expired = is_full && !self.is_complete();
            self.windows.insert((key, bounds), window);
        }
    }

    /// Whether a time window began before some records were lost, or one of its records went to another assigner.
    fn lacks_records(&self, key: i64, bounds: Bounds, window: &Window) -> bool {
        let went_elsewhere = |(index, record): (usize, &Record)| {
            let belongs = record.key == key && (bounds.start.0..bounds.end.0).contains(&record.time);
            belongs && record.watermark < bounds.last().0 && !window.records.contains(&index)
        };
        match self.settings.assigner {
            Assigner::Count { .. } | Assigner::Global => false,
            _ if self.lacks_until.is_some_and(|until| bounds.start.0 <= until) => true,
            Assigner::Session { .. } => false,
            Assigner::Sliding { .. } => self.taken.iter().enumerate().any(went_elsewhere),
        }
    }

    /// The sum of a window's values, from the record with the index `first` on.
    pub(super) fn sum(&self, window: &Window, first: usize) -> i64 {
        window.records.iter().filter(|&&index| index >= first).map(|&index| self.taken[index].value).sum()
    }
}
