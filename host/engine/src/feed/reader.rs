//! What an engine reads: one of a pipeline's sources, or the receiving end of a hop.

use std::sync::Arc;

use anyhow::Result;
use mullion_model::pipeline::DEFAULT_SOURCE;
use mullion_model::source::{Chunk, Read, Source};

use super::delivery::{Decoder, Delivery};
use crate::hop::HopReceiver;

/// A source that has not been opened yet.
pub struct NamedSource {
    pub(crate) name: String,
    pub(super) reader: Reader,
}

impl NamedSource {
    /// The pipeline's source of this name.
    pub fn new(name: &str, source: Box<dyn Source>) -> Self {
        Self { name: name.into(), reader: Reader::Source(source) }
    }

    /// The stream that [`Options::hop`](crate::Options::hop) declares.
    pub fn hop(receiver: Box<HopReceiver>) -> Self {
        Self { name: DEFAULT_SOURCE.into(), reader: Reader::Hop(receiver) }
    }
}

pub(super) enum Reader {
    Source(Box<dyn Source>),
    Hop(Box<HopReceiver>),
}

/// Makes the same call on either kind of reader.
macro_rules! call {
    ($reader:expr, $($call:tt)*) => {
        match $reader {
            Reader::Source(source) => source.$($call)*,
            Reader::Hop(source) => source.$($call)*,
        }
    };
}
pub(super) use call;

impl Reader {
    pub(super) fn read(
        &mut self,
        index: usize,
        limit: usize,
        partition: &Arc<str>,
        decoder: &Arc<Decoder>,
    ) -> Result<Read<Result<Delivery>>> {
        let (partition, decoder) = (partition.clone(), decoder.clone());
        Ok(match self {
            Self::Source(source) => map(source.read(index, limit)?, move |it| decoder.deliver(partition, it)),
            Self::Hop(hop) => map(hop.read(index, limit)?, move |it| Ok(Delivery::from_hop(partition, it?))),
        })
    }
}

fn map<T: 'static, U>(read: Read<T>, then: impl FnOnce(T) -> U + Send + 'static) -> Read<U> {
    match read {
        Read::Chunk(Chunk { position, decode }) => {
            Read::Chunk(Chunk { position, decode: Box::new(|| then(decode())) })
        }
        Read::Behind => Read::Behind,
        Read::CaughtUp => Read::CaughtUp,
        Read::Ended => Read::Ended,
    }
}
