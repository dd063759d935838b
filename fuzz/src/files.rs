//! Text files: their encodings, headers and framing. Records must not depend on how a file arrives or is cut.

use std::sync::LazyLock;

use mullion_connectors::fuzzing::read_file;
use mullion_model::pipeline::{DecimalMark, Format, Placed, SourceSpec};

use crate::decoded::{Outcome, sources};

static JSON: LazyLock<[SourceSpec; 2]> = LazyLock::new(|| sources(Format::Json));
static CSV: LazyLock<[SourceSpec; 2]> = LazyLock::new(|| {
    let [plain, _] = sources(Format::Csv);
    let encoding = Some(Placed { value: "shift_jis".into(), place: Default::default() });
    [plain.clone(), SourceSpec { encoding, decimal: Some(DecimalMark::Comma), ..plain }]
});

pub fn json(input: &[u8]) {
    JSON.iter().for_each(|source| read_both_ways(source, input));
}

pub fn csv(input: &[u8]) {
    CSV.iter().for_each(|source| read_both_ways(source, input));
}

fn read_both_ways(source: &SourceSpec, content: &[u8]) {
    let read = |step, limit| read_file(source, content, step, limit).map(Outcome::of);
    assert_eq!(read(usize::MAX, usize::MAX), read(1 + content.len() % 16, 1 + content.len() % 3));
}
