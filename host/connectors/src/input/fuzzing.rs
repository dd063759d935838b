//! The ways in for fuzzing.

use mullion_model::Diagnostic;
use mullion_model::pipeline::{Format, SourceSpec};
use mullion_model::source::Decoded;

use super::position::Position;
use super::preamble::{Expected, Preamble};

/// Decodes a file's content, which arrives `step` bytes at a time, in chunks of at most `limit` records.
pub fn read_file(
    spec: &SourceSpec,
    mut content: &[u8],
    step: usize,
    limit: usize,
) -> Result<Vec<Decoded>, Diagnostic> {
    let expected = Expected { format: spec.format.unwrap_or(Format::Json), ..super::expected(spec)? };
    let preamble = Preamble::read("input", content, true, &expected)?.expect("a whole input needs no more");
    let (mut cutter, mut chunks) = (preamble.cutter(preamble.body), Vec::new());
    while !cutter.is_complete() {
        let arrived;
        (arrived, content) = content.split_at(step.min(content.len()));
        let fill = |buffer: &mut Vec<u8>| {
            buffer.extend_from_slice(arrived);
            Ok(content.is_empty())
        };
        cutter.receive(fill).expect("memory can be read");
        chunks.extend(std::iter::from_fn(|| cutter.cut(limit)).map(|piece| preamble.decode(&piece)));
    }
    assert!(cutter.is_done(), "the end of the input is in no record");
    Ok(chunks)
}

/// Reads a position in a file, and writes it again.
pub fn file_position(text: &str) -> Option<String> {
    Position::parse(text).map(|position| position.to_string())
}
