//! The ways in for fuzzing.

use anyhow::Result;
use mullion_state::fuzzing::read_record;

use crate::checkpoint::Manifest;
use crate::process::KeyRecord;
use crate::window::KeyWindows;

/// Reads what the store holds for one key of a window step.
pub fn read_window_record(timer: &[u8], record: &[u8]) -> Result<()> {
    read_record::<KeyWindows>(timer, record, &[])
}

/// Reads what the store holds for one key of a process step.
pub fn read_process_record(timer: &[u8], record: &[u8], overflow: &[&[u8]]) -> Result<()> {
    read_record::<KeyRecord>(timer, record, overflow)
}

/// Reads a checkpoint's manifest, and writes it again.
pub fn manifest(text: &str) -> Option<String> {
    serde_json::to_string(&serde_json::from_slice::<Manifest>(text.as_bytes()).ok()?).ok()
}
