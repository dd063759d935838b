//! What a record costs to read, to decode and to write as JSON, on one thread.
//!
//! `cargo bench -p mullion-connectors -- PIPELINE INPUT [BATCH_SIZE]`, with absolute paths.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::json::RowEncoder;
use mullion_model::pipeline::{Environment, Overrides, Pipeline};
use mullion_model::service::Link;
use mullion_model::source::Read;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Disk;

impl Environment for Disk {
    fn read(&self, path: &Path) -> io::Result<String> {
        std::fs::read_to_string(path)
    }

    fn variable(&self, name: &str) -> Option<String> {
        std::env::var(name).ok()
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let outcome = work();
    *total += start.elapsed();
    outcome
}

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let [pipeline, input, rest @ ..] = &arguments[..] else {
        eprintln!("nothing to measure; pass PIPELINE INPUT [BATCH_SIZE]");
        return Ok(());
    };
    let limit = rest.first().map_or(Ok(16_384), |size| size.parse())?;
    let overrides = Overrides { inputs: vec![input.into()], ..Overrides::default() };
    let pipeline = Pipeline::load(pipeline.as_ref(), &overrides, &Disk)?;
    let mut source = mullion_connectors::source(&pipeline, &pipeline.sources[0])?;
    source.open(None, Link::default())?;

    let [mut reading, mut decoding, mut writing] = [Duration::ZERO; 3];
    let (mut rows, mut dead, mut text) = (0, 0, Vec::new());
    for partition in 0..source.partitions().len() {
        while let Read::Chunk(chunk) = timed(&mut reading, || source.read(partition, limit))? {
            let decoded = timed(&mut decoding, chunk.decode);
            timed(&mut writing, || {
                let encoder = RowEncoder::new(&decoded.rows);
                text.clear();
                (0..decoded.rows.len).for_each(|row| encoder.write(row, &mut text));
            });
            (rows, dead) = (rows + decoded.rows.len, dead + decoded.dead.len());
        }
    }
    let [read, decode, write] =
        [reading, decoding, writing].map(|time| time.as_nanos() as f64 / (rows + dead) as f64);
    println!("{rows} rows, {dead} dead; ns a record: read {read:.1}, decode {decode:.1}, write {write:.1}");
    Ok(())
}
