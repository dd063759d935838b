//! Windows as columns, and the collecting of a batch's windows so that each is listed about once.

use std::ops::Range;

use crate::bindings::types::{self, Blobs};
use crate::bindings::window_calls::Assignment;
use crate::blobs::same_bytes;
use crate::{Timestamp, Window};

const SLOT_BITS: u32 = 9;
const SLOTS: usize = 1 << SLOT_BITS;
const VACANT: u32 = u32::MAX;

/// Takes the windows of a row, or of a slice.
pub struct Windows {
    listed: types::Windows,
    picks: Vec<u32>,
    /// Stays empty for as long as every row has had one pick.
    offsets: Vec<u32>,
    /// An open-addressed set of indices into `listed`, emptied whenever it is half full. `None` where windows
    /// seldom repeat.
    recent: Option<Box<[u32; SLOTS]>>,
    /// The times whose one window is the last pick.
    covered: Range<i64>,
}

impl Windows {
    /// Lists a window only if it was not listed recently.
    pub(crate) fn deduplicated(rows: usize) -> Self {
        Self { picks: Vec::with_capacity(rows), recent: Some(Box::new([VACANT; SLOTS])), ..Self::verbatim(0) }
    }

    /// Lists every window that is pushed.
    pub(crate) fn verbatim(rows: usize) -> Self {
        let listed = types::Windows::with_capacity(rows);
        Self { listed, picks: Vec::with_capacity(rows), offsets: Vec::new(), recent: None, covered: 0..0 }
    }

    /// Adds a window.
    #[inline(always)]
    pub fn push(&mut self, window: Window<'_>) {
        if let Some(recent) = &mut self.recent {
            // Fibonacci hashing spreads evenly spaced bounds.
            let bounds = (window.start.0 as u64).wrapping_add((window.end.0 as u64) << 1);
            let mut slot = (bounds.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - SLOT_BITS)) as usize;
            while recent[slot] != VACANT {
                if self.listed.holds_at(recent[slot] as usize, &window) {
                    return self.picks.push(recent[slot]);
                }
                slot = (slot + 1) % SLOTS;
            }
            recent[slot] = self.listed.len() as u32;
            if (self.listed.len() + 1).is_multiple_of(SLOTS / 2) {
                recent.fill(VACANT);
            }
        }
        self.picks.push(self.listed.len() as u32);
        self.listed.push(&window);
    }

    /// Adds a window that is the only one of this row, and of every row whose time it contains. The operator
    /// is then not asked about such rows if they come next, which is several times faster.
    #[inline(always)]
    pub fn push_covering(&mut self, window: Window<'_>) {
        self.push(window);
        self.covered = window.start.0..window.end.0;
    }

    /// If the row before `row` was given a covering window, gives it to those that follow for as long as it
    /// contains them. Returns the first row that is left.
    #[inline]
    pub(crate) fn take_covered(&mut self, times: &[i64], row: usize) -> usize {
        let covered = std::mem::take(&mut self.covered);
        let run = times[row..].iter().take_while(|time| covered.contains(time)).count();
        if run > 0 {
            let picked = self.picks.len();
            self.picks.resize(picked + run, self.picks[picked - 1]);
            if !self.offsets.is_empty() {
                self.offsets.extend(picked as u32 + 1..=self.picks.len() as u32);
            }
        }
        row + run
    }

    /// Notes that all the windows of `row` have been pushed.
    #[inline]
    pub(crate) fn end_row(&mut self, row: usize) {
        if self.offsets.is_empty() {
            if self.picks.len() == row + 1 {
                return;
            }
            self.offsets.extend(0..=row as u32);
        }
        self.offsets.push(self.picks.len() as u32);
    }

    pub(crate) fn into_assignment(self) -> Assignment {
        Assignment { windows: self.listed, picks: self.picks, offsets: self.offsets }
    }
}

impl types::Windows {
    pub(crate) fn with_capacity(windows: usize) -> Self {
        Self {
            starts: Vec::with_capacity(windows),
            ends: Vec::with_capacity(windows),
            keep_until: Vec::new(),
            labels: Blobs::new(),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.starts.len()
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = Window<'_>> {
        let labels = str::from_utf8(&self.labels.bytes).expect("a label is not UTF-8");
        self.starts.iter().zip(&self.ends).enumerate().map(move |(index, (&start, &end))| {
            let label = match self.labels.offsets.get(index..index + 2) {
                Some(&[from, to]) => &labels[from as usize..to as usize],
                _ => "",
            };
            let keep_until = self.keep_until.get(index).copied().unwrap_or(end);
            Window::new(Timestamp(start), Timestamp(end)).labelled(label).kept_until(Timestamp(keep_until))
        })
    }

    #[inline(always)]
    fn holds_at(&self, index: usize, window: &Window<'_>) -> bool {
        let label = if self.labels.offsets.is_empty() { &[] } else { self.labels.get(index) };
        self.starts[index] == window.start.0
            && self.ends[index] == window.end.0
            && *self.keep_until.get(index).unwrap_or(&window.end.0) == window.keep_until.0
            && same_bytes(label, window.label.as_bytes())
    }

    /// `keep_until` and `labels` stay empty until a window needs them.
    #[inline]
    pub(crate) fn push(&mut self, window: &Window<'_>) {
        if window.keep_until != window.end || !self.keep_until.is_empty() {
            self.push_keep_until(window.keep_until);
        }
        if !window.label.is_empty() || !self.labels.offsets.is_empty() {
            self.push_label(window.label);
        }
        self.starts.push(window.start.0);
        self.ends.push(window.end.0);
    }

    fn push_keep_until(&mut self, time: Timestamp) {
        self.keep_until.extend_from_slice(&self.ends[self.keep_until.len()..]);
        self.keep_until.push(time.0);
    }

    fn push_label(&mut self, label: &str) {
        (self.labels.len()..self.len()).for_each(|_| self.labels.push(&[]));
        self.labels.push(label.as_bytes());
    }
}
