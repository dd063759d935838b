//! How far one worker has come in event time.

use std::time::Duration;

use mullion_model::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Clock {
    /// Every window whose last millisecond is at or before this has fired.
    pub(crate) watermark: Timestamp,
    /// Every window that is kept until this or less has expired. It is stored, so that a longer
    /// `allowed_lateness` after a restart revives nothing.
    pub(crate) horizon: Timestamp,
}

impl Clock {
    pub(crate) const START: Self = Self { watermark: Timestamp::MIN, horizon: Timestamp::MIN };

    /// The clock once the watermark has reached `watermark`.
    #[inline]
    pub(crate) fn at(self, watermark: Timestamp, lateness: Duration) -> Self {
        let horizon = if watermark == Timestamp::MAX { watermark } else { watermark.minus(lateness) };
        Self { watermark: self.watermark.max(watermark), horizon: self.horizon.max(horizon) }
    }
}
