//! The ways in for fuzzing.

use anyhow::Result;

use crate::changelog::{Bookmark, Reader};
pub use crate::control::fuzzing::read_control;
pub use crate::hop::fuzzing::read_hop;

/// Restores from a changelog's messages, and then removes each entry again.
pub fn read_changelog(messages: &[(&[u8], Option<&[u8]>)]) -> Result<()> {
    let mut reader = Reader::from(Bookmark::at_start());
    messages.iter().try_for_each(|&(key, value)| reader.read(key, value, |_, _| Ok(())))?;
    messages.iter().try_for_each(|(key, _)| reader.bookmark.messages(&key[1..], None, |_, _| Ok(())))
}
