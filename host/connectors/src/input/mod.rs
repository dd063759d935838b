//! Sources that read bytes: a file, a folder, a pipe or standard input.
//!
//! The preamble says how an input is encoded and laid out. The cutter then cuts whole records off its text,
//! which is all that happens on the source's thread; they are decoded wherever the engine likes.

mod cutter;
mod encoding;
mod file_bytes;
mod files;
mod folder;
mod framing;
pub(crate) mod fuzzing;
mod partition;
mod pipe;
mod position;
mod preamble;
mod stream;
mod unpack;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::pipeline::{Format, STDIN_PARTITION, SinkSpec, SourceSpec, partition_of_file};
use mullion_model::source::Source;

use crate::decode::Fields;
use files::FileSource;
use folder::Listing;
use partition::Partition;
use pipe::PipeId;
use preamble::Expected;
use stream::StreamSource;

/// JSON Lines from standard input.
pub fn from_stdin(spec: &SourceSpec) -> Result<Box<dyn Source>, Diagnostic> {
    Ok(Box::new(StreamSource::new(STDIN_PARTITION.into(), PipeId::of_stdin(), expected(spec)?, || {
        Ok(io::stdin())
    })))
}

/// Whatever is at `path`. The start of every file is checked now.
pub fn from_path(path: &Path, spec: &SourceSpec, sinks: &[SinkSpec]) -> Result<Box<dyn Source>, Diagnostic> {
    let any_file = expected(spec)?;
    let placed = |error: Diagnostic| error.at(&spec.input.place);
    let expected = |path: &Path| Expected {
        format: spec.format.unwrap_or_else(|| format_by_extension(path)),
        ..any_file.clone()
    };
    let found = fs::metadata(path).map_err(|error| placed(unreadable(path, &error)))?;
    let Listing { files, markers } = if found.is_dir() {
        Listing::of(path, sinks).map_err(placed)?
    } else if found.is_file() {
        Listing { files: vec![path.to_owned()], ..Listing::default() }
    } else {
        let (name, expected, path) = (file_name(path), expected(path), path.to_owned());
        return Ok(Box::new(StreamSource::new(name, PipeId::of(&found), expected, move || File::open(path))));
    };
    folder::check_sinks_stay_out(path, &files, sinks)?;
    let partition = |file: &PathBuf| {
        let within = file.strip_prefix(path).ok().filter(|_| found.is_dir());
        Partition::new(within.map_or_else(|| file_name(file), partition_of_file), file, &expected(file))
            .map_err(placed)
    };
    let partitions = files.iter().map(partition).collect::<Result<_, _>>()?;
    Ok(Box::new(FileSource::new(partitions, markers.iter().flat_map(partition).collect())))
}

fn expected(spec: &SourceSpec) -> Result<Expected, Diagnostic> {
    let encoding = spec.encoding.as_ref().map(encoding::named).transpose()?;
    Ok(Expected { format: Format::Json, encoding, fields: Arc::new(Fields::new(spec)?) })
}

fn format_by_extension(path: &Path) -> Format {
    let name = file_name(path).to_ascii_lowercase();
    match name.rsplit('.').find(|extension| !["gz", "gzip", "zst", "zstd"].contains(extension)) {
        Some("csv" | "tsv") => Format::Csv,
        Some("avro") => Format::Avro,
        _ => Format::Json,
    }
}

fn file_name(path: &Path) -> String {
    partition_of_file(path.file_name().map_or(path, Path::new))
}

fn unreadable(path: &Path, error: &io::Error) -> Diagnostic {
    match error.kind() {
        io::ErrorKind::NotFound => Diagnostic::new(format!("the input {} does not exist", path.display()))
            .help("`path` is relative to the pipeline file, and --input to the current folder"),
        _ => Diagnostic::new(format!("cannot read the input {}: {error}", path.display())),
    }
}
