//! How far one worker has come in time, and how a step's settings make that follow the watermark.

use std::time::Duration;

use mullion_model::Timestamp;
use mullion_model::pipeline::Emit;
use mullion_model::time::millis;
use serde::{Deserialize, Serialize};

/// `emit` without `emit_every`, as a checkpoint holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum EmitMode {
    OnClose,
    Final,
    Updates,
    Complete,
}

/// The settings whose change needs work on the stored state.
#[derive(Clone, Copy)]
pub(super) struct Settings {
    pub(super) emit: EmitMode,
    pub(super) ttl: Option<Duration>,
}

/// When a step's windows close and expire.
///
/// With every `emit` but `on-close`, a window closes only as it expires.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub(crate) emit: Emit,
    /// How long a key's count or global window outlives its latest record.
    pub(crate) ttl: Option<Duration>,
    /// The milliseconds by which the watermark must have passed a window for it to close, and to expire.
    to_close: i64,
    to_expiry: i64,
}

impl Timing {
    /// For windows that are spans of time.
    pub(crate) fn for_time_windows(emit: Emit, lateness: Duration) -> Self {
        let to_expiry = if matches!(emit, Emit::Complete(_)) { i64::MAX } else { millis(lateness) };
        Self { emit, ttl: None, to_close: if emit == Emit::OnClose { 0 } else { to_expiry }, to_expiry }
    }

    /// For count and global windows, which no watermark closes.
    pub(crate) fn for_counted_windows(emit: Emit, ttl: Option<Duration>) -> Self {
        Self { emit, ttl, to_close: 0, to_expiry: 0 }
    }

    pub(super) fn watermark_that_closes(self, due: Timestamp) -> Timestamp {
        Timestamp(due.0.saturating_add(self.to_close))
    }

    pub(super) fn mode(self) -> EmitMode {
        match self.emit {
            Emit::OnClose => EmitMode::OnClose,
            Emit::Final => EmitMode::Final,
            Emit::Updates(_) => EmitMode::Updates,
            Emit::Complete(_) => EmitMode::Complete,
        }
    }

    pub(super) fn settings(self) -> Settings {
        Settings { emit: self.mode(), ttl: self.ttl }
    }

    pub(super) fn closes_on_expiry(self) -> bool {
        self.emit != Emit::OnClose
    }

    /// How long a window that has closed stays open to late records.
    pub(super) fn grace(self) -> Duration {
        Duration::from_millis(self.to_expiry.abs_diff(self.to_close))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Clock {
    pub(crate) watermark: Timestamp,
    /// Every window that is due at or before this has fired.
    pub(crate) closed: Timestamp,
    /// Every window that is kept until this or less has expired. It is stored, so that a longer
    /// `allowed_lateness` revives nothing.
    pub(crate) horizon: Timestamp,
}

impl Clock {
    pub(crate) const START: Self =
        Self { watermark: Timestamp::MIN, closed: Timestamp::MIN, horizon: Timestamp::MIN };

    /// The clock once the watermark has reached `watermark`.
    #[inline]
    pub(crate) fn at(self, watermark: Timestamp, timing: Timing) -> Self {
        let watermark = watermark.max(self.watermark);
        let behind = |by| {
            if watermark == Timestamp::MAX { watermark } else { Timestamp(watermark.0.saturating_sub(by)) }
        };
        Self {
            watermark,
            closed: self.closed.max(behind(timing.to_close)),
            horizon: self.horizon.max(behind(timing.to_expiry)),
        }
    }

    /// The clock once everything that is kept until `horizon` has expired too.
    pub(super) fn expired_until(self, horizon: Timestamp) -> Self {
        Self { closed: self.closed.max(horizon), horizon: self.horizon.max(horizon), ..self }
    }

    /// The least of each of the two clocks' times.
    pub(super) fn least(self, other: Self) -> Self {
        Self {
            watermark: self.watermark.min(other.watermark),
            closed: self.closed.min(other.closed),
            horizon: self.horizon.min(other.horizon),
        }
    }
}
