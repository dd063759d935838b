//! Sources that read bytes: a file, a folder, a pipe or standard input.
//!
//! The preamble says how an input is encoded and laid out. The cutter then cuts whole records off its text,
//! which is all that happens on the source's thread; they are decoded wherever the engine likes.

mod cutter;
mod encoding;
mod file_bytes;
mod files;
mod framing;
pub(crate) mod fuzzing;
mod partition;
mod position;
mod preamble;
mod stream;
mod unpack;

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::pipeline::{Format, Output, SinkSpec, SourceSpec};
use mullion_model::source::Source;

use crate::decode::Fields;
use files::FileSource;
use partition::Partition;
use preamble::Expected;
use stream::StreamSource;

/// JSON Lines from standard input.
pub fn from_stdin(spec: &SourceSpec) -> Result<Box<dyn Source>, Diagnostic> {
    Ok(Box::new(StreamSource::new("stdin".into(), expected(spec)?, || Ok(io::stdin()))))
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
    let paths = if found.is_dir() {
        files_in(path).map_err(placed)?
    } else if found.is_file() {
        vec![path.to_owned()]
    } else {
        let (name, expected, path) = (partition_name(path), expected(path), path.to_owned());
        return Ok(Box::new(StreamSource::new(name, expected, move || File::open(path))));
    };
    check_sinks_stay_out(path, &paths, sinks)?;
    let partitions = paths.iter().map(|path| Partition::new(path, &expected(path)).map_err(placed));
    Ok(Box::new(FileSource::new(partitions.collect::<Result<_, _>>()?)))
}

fn expected(spec: &SourceSpec) -> Result<Expected, Diagnostic> {
    let encoding = spec.encoding.as_ref().map(encoding::named).transpose()?;
    Ok(Expected { format: Format::Json, encoding, fields: Arc::new(Fields::new(spec)?) })
}

fn format_by_extension(path: &Path) -> Format {
    let name = partition_name(path).to_ascii_lowercase();
    match name.rsplit('.').find(|extension| !["gz", "gzip", "zst", "zstd"].contains(extension)) {
        Some("csv" | "tsv") => Format::Csv,
        Some("avro") => Format::Avro,
        _ => Format::Json,
    }
}

fn partition_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or(path.as_os_str());
    name.to_str().map_or_else(|| name.as_bytes().escape_ascii().to_string(), str::to_owned)
}

fn unreadable(path: &Path, error: &io::Error) -> Diagnostic {
    match error.kind() {
        io::ErrorKind::NotFound => Diagnostic::new(format!("the input {} does not exist", path.display()))
            .help("`path` is relative to the pipeline file, and --input to the current folder"),
        _ => Diagnostic::new(format!("cannot read the input {}: {error}", path.display())),
    }
}

/// The folder's files that are not hidden, by name.
fn files_in(folder: &Path) -> Result<Vec<PathBuf>, Diagnostic> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).map_err(|error| unreadable(folder, &error))? {
        let path = entry.map_err(|error| unreadable(folder, &error))?.path();
        if is_hidden(&path) {
            continue;
        }
        if fs::metadata(&path).map_err(|error| unreadable(&path, &error))?.is_file() {
            files.push(path);
        } else {
            tracing::warn!("skipping {path:?}: only the files directly in the input folder are read");
        }
    }
    if files.is_empty() {
        return Err(Diagnostic::new(format!("the input folder {} has no files", folder.display()))
            .help("hidden files and inner folders are not read"));
    }
    files.sort();
    Ok(files)
}

fn is_hidden(path: &Path) -> bool {
    partition_name(path).starts_with('.')
}

/// A sink would empty the input file, or leave its rows in the input folder for the next run to read.
fn check_sinks_stay_out(input: &Path, files: &[PathBuf], sinks: &[SinkSpec]) -> Result<(), Diagnostic> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
    let inputs: Vec<_> = files.iter().map(PathBuf::as_path).chain([input]).filter_map(identity).collect();
    let is_input = |path: &Path| identity(path).is_some_and(|found| inputs.contains(&found));
    for sink in sinks {
        if let Output::File(path) = &sink.output.value
            && (is_input(path)
                || (!is_hidden(path) && Path::new(".").join(path).parent().is_some_and(is_input)))
        {
            let message =
                format!("the output {} would be part of the input {}", path.display(), input.display());
            return Err(Diagnostic::new(message)
                .at(&sink.output.place)
                .help("write the output somewhere else"));
        }
    }
    Ok(())
}
