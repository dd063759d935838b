//! The way in for fuzzing.

use anyhow::Result;
use mullion_engine::hop::TimedRows;

use super::message;
use super::watermarks::{SenderWatermarks, Upstream};

/// Reads a hop's message. Returns its rows, and the message that would pass them on.
pub fn read_hop(bytes: &[u8]) -> Result<(TimedRows, Vec<u8>)> {
    let (header, body) = message::open(bytes)?;
    let (sender, progress) = (header.sender.clone(), header.progress);
    let rows = message::decode(header, body)?;
    let upstream = Upstream { stage: sender.stage.clone(), tasks: 1 };
    SenderWatermarks::new().receive(&upstream, &sender, progress).apply(&mut rows.watermarks.clone());
    let again = message::encode(&sender, progress, std::slice::from_ref(&rows));
    Ok((rows, again.expect("what was read can be written")))
}
