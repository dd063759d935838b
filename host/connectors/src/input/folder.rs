//! Which files of an input folder hold records.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use mullion_model::Diagnostic;
use mullion_model::pipeline::{Output, SinkSpec};

use super::{file_name, unreadable};

/// An input folder's files, in the order of their paths.
#[derive(Default)]
pub struct Listing {
    pub files: Vec<PathBuf>,
    /// Those directly in it whose names say that they hold no records. A checkpoint may still name them.
    pub markers: Vec<PathBuf>,
}

impl Listing {
    pub fn of(root: &Path, sinks: &[SinkSpec]) -> Result<Self, Diagnostic> {
        let outputs: Vec<_> = sink_files(sinks).filter_map(|(_, path)| identity(&folder_of(path))).collect();
        let (mut listing, mut folders) = (Self::default(), vec![root.to_owned()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(&folder).map_err(|error| unreadable(&folder, &error))? {
                let path = entry.map_err(|error| unreadable(&folder, &error))?.path();
                if is_hidden(&path) {
                    continue;
                }
                if is_marker(&path) {
                    if folder == root && path.is_file() {
                        listing.markers.push(path);
                    }
                    continue;
                }
                let found = fs::metadata(&path).map_err(|error| unreadable(&path, &error))?;
                if found.is_file() {
                    listing.files.push(path);
                } else if !found.is_dir() {
                    tracing::warn!("skipping {path:?}: it is neither a file nor a folder");
                } else if path.is_symlink() {
                    tracing::warn!("skipping {path:?}: a link to a folder could have files read twice");
                } else if outputs.contains(&(found.dev(), found.ino())) || holds_state(&path) {
                    tracing::warn!("skipping {path:?}: it holds a pipeline's output or state");
                } else {
                    folders.push(path);
                }
            }
        }
        if listing.files.is_empty() {
            return Err(Diagnostic::new(format!("the input folder {} has no files", root.display()))
                .help("names that start with `.` or `_` are skipped"));
        }
        if let Some(path) = listing.markers.iter().find(|path| is_named_like_records(path)) {
            tracing::warn!("skipping {path:?}: names that start with `_` are not read");
        }
        listing.files.sort();
        Ok(listing)
    }
}

fn is_hidden(path: &Path) -> bool {
    file_name(path).starts_with('.')
}

/// What Hadoop, Spark, editors and desktops leave beside the data. As in Spark, `_day=5` is a partition's folder.
fn is_marker(path: &Path) -> bool {
    let name = file_name(path);
    (name.starts_with('_') && !(name.contains('=') && path.is_dir()))
        || name.starts_with("~$")
        || ["~", "._COPYING_", "_$folder$"].iter().any(|end| name.ends_with(end))
        || ["Thumbs.db", "desktop.ini"].iter().any(|known| name.eq_ignore_ascii_case(known))
}

fn is_named_like_records(path: &Path) -> bool {
    let name = file_name(path).to_ascii_lowercase();
    name.starts_with('_')
        && [".json", ".ndjson", ".csv", ".tsv", ".avro"].iter().any(|part| name.contains(part))
}

fn holds_state(folder: &Path) -> bool {
    folder.join("format").is_file() && folder.join("lock").is_file()
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|found| (found.dev(), found.ino()))
}

fn folder_of(file: &Path) -> PathBuf {
    let mut folder = Path::new(".").join(file);
    folder.pop();
    folder
}

fn sink_files(sinks: &[SinkSpec]) -> impl Iterator<Item = (&SinkSpec, &Path)> {
    sinks.iter().filter_map(|sink| match &sink.output.value {
        Output::File(path) => Some((sink, path.as_path())),
        _ => None,
    })
}

/// A sink would empty the input file, or leave its rows in the input folder for the next run to read.
pub fn check_sinks_stay_out(input: &Path, files: &[PathBuf], sinks: &[SinkSpec]) -> Result<(), Diagnostic> {
    let inputs: Vec<_> = files.iter().map(PathBuf::as_path).chain([input]).filter_map(identity).collect();
    let is_input = |path: &Path| identity(path).is_some_and(|found| inputs.contains(&found));
    for (sink, path) in sink_files(sinks) {
        if is_input(path) || (!is_hidden(path) && is_input(&folder_of(path))) {
            let message =
                format!("the output {} would be part of the input {}", path.display(), input.display());
            return Err(Diagnostic::new(message)
                .at(&sink.output.place)
                .help("write the output somewhere else"));
        }
    }
    Ok(())
}
