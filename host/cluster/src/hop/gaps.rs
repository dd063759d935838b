//! What a message says of lost records, in its Kafka headers. This is part of the stored format.
//!
//! Each header is a time, as 8 bytes big-endian. A message may lack any of them, and a reader passes over those that
//! it does not know.

use mullion_model::Timestamp;
use rdkafka::message::{Header, Headers, OwnedHeaders};

const LACKS_UNTIL: &str = "lacks-until";
const HORIZON: &str = "horizon";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct GapTimes {
    /// The sender's stream lacks records until then.
    pub(super) lacks_until: Timestamp,
    /// The latest time in any earlier message of this sender to this partition. If those are lost, later windows are
    /// still whole.
    pub(super) horizon: Timestamp,
}

impl GapTimes {
    pub(super) const NONE: Self = Self { lacks_until: Timestamp::MIN, horizon: Timestamp::MIN };

    pub(super) fn headers(self) -> OwnedHeaders {
        let mut headers = OwnedHeaders::new_with_capacity(2);
        for (key, time) in [(LACKS_UNTIL, self.lacks_until), (HORIZON, self.horizon)] {
            if time > Timestamp::MIN {
                headers = headers.insert(Header { key, value: Some(&time.0.to_be_bytes()) });
            }
        }
        headers
    }

    pub(super) fn read(headers: &impl Headers) -> Self {
        let time = |key: &str| {
            let value = headers.iter().find(|header| header.key == key).and_then(|header| header.value);
            let bytes = value.and_then(|value| value.try_into().ok());
            bytes.map_or(Timestamp::MIN, |bytes| Timestamp(i64::from_be_bytes(bytes)))
        };
        Self { lacks_until: time(LACKS_UNTIL), horizon: time(HORIZON) }
    }
}
