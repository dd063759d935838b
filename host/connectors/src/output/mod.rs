//! Sinks that write text: a file of JSON Lines, and standard output.

mod file;
mod stdout;
mod table;

use std::io;

use mullion_model::Rows;
use mullion_model::json::RowEncoder;

pub use file::FileSink;
pub use stdout::StdoutSink;

/// Small enough to stay in the processor's cache, and large enough that system calls cost little.
const BUFFER_BYTES: usize = 128 << 10;

/// Appends rows to `buffer` as JSON Lines. Whenever it is full, `drain` empties it, between two lines.
fn write_lines(
    rows: &Rows,
    buffer: &mut Vec<u8>,
    mut drain: impl FnMut(&mut Vec<u8>) -> io::Result<()>,
) -> io::Result<()> {
    let encoder = RowEncoder::new(rows);
    for row in 0..rows.len {
        encoder.write(row, buffer);
        buffer.push(b'\n');
        if buffer.len() >= BUFFER_BYTES {
            drain(buffer)?;
        }
    }
    Ok(())
}
