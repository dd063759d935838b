//! Spans of time, alone and as columns.

use serde::{Deserialize, Serialize};

use crate::{Blobs, Timestamp};

/// A half-open span of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Bounds {
    /// Its first millisecond.
    pub start: Timestamp,
    /// The first millisecond after it.
    pub end: Timestamp,
}

impl Bounds {
    /// The span from `start` up to `end`, in milliseconds since the epoch.
    #[inline]
    pub fn new(start: i64, end: i64) -> Self {
        Self { start: Timestamp(start), end: Timestamp(end) }
    }

    /// The watermark at which a window with these bounds fires.
    #[inline]
    pub fn last(self) -> Timestamp {
        self.end.previous()
    }

    /// Whether the two overlap or meet.
    #[inline]
    pub fn touches(self, other: Self) -> bool {
        self.start <= other.end && other.start <= self.end
    }

    /// The shortest span that holds both.
    #[inline]
    pub fn cover(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }
}

/// Windows as columns: the `windows` record of the operator interface.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Windows {
    /// Each window's first millisecond.
    pub starts: Vec<i64>,
    /// The first millisecond after each window.
    pub ends: Vec<i64>,
    /// Empty, or one for each window.
    pub keep_until: Vec<i64>,
    /// No items, or one for each window.
    pub labels: Blobs,
}

impl Windows {
    /// The number of windows.
    #[inline]
    pub fn len(&self) -> usize {
        self.starts.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    /// The bounds of one window.
    #[inline]
    pub fn bounds(&self, index: usize) -> Bounds {
        Bounds::new(self.starts[index], self.ends[index])
    }

    /// The end that counts for one window's expiry, which is never before its own.
    #[inline]
    pub fn kept_until(&self, index: usize) -> Timestamp {
        Timestamp(self.keep_until.get(index).copied().unwrap_or(i64::MIN).max(self.ends[index]))
    }

    /// One window's label, which is empty where it has none.
    #[inline]
    pub fn label(&self, index: usize) -> &[u8] {
        if self.labels.is_empty() { &[] } else { self.labels.get(index) }
    }

    /// Appends a window that is kept until its end.
    #[inline]
    pub fn push(&mut self, bounds: Bounds, label: &[u8]) {
        if !label.is_empty() || !self.labels.is_empty() {
            (self.labels.len()..self.len()).for_each(|_| self.labels.push(&[]));
            self.labels.push(label);
        }
        self.starts.push(bounds.start.0);
        self.ends.push(bounds.end.0);
    }
}
