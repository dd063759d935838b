//! The way in for fuzzing.

use anyhow::Result;
use mullion_engine::hop::TimedRows;

use super::message;
use super::senders::{Feeder, Senders};

/// Reads a relayed message. Returns its rows, and the message that would pass them on.
pub fn read_relayed(bytes: &[u8]) -> Result<(TimedRows, Vec<u8>)> {
    let (head, body) = message::open(bytes)?;
    let (sender, reached) = (head.sender.clone(), head.reached);
    let rows = message::decode(head, body)?;
    let feeder = Feeder { stage: sender.stage.clone(), tasks: 1 };
    Senders::new().hear(&feeder, &sender, reached).apply(&mut rows.watermarks.clone());
    let again = message::encode(&sender, reached, std::slice::from_ref(&rows));
    Ok((rows, again.expect("what was read can be written")))
}
