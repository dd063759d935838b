//! Reads a pipeline from disk, gives it the sinks that it implies, and keeps those off the files that it reads.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path, PathBuf};

use encoding_rs::{Encoding, UTF_8};
use mullion_model::Diagnostic;
use mullion_model::pipeline::{
    Code, Environment, Input, Output, Overrides, Pipeline, SinkSpec, SourceSpec, Step, Stream,
};

/// The most that a pipeline file or a `{ file = "…" }` may hold.
const MAX_TEXT_BYTES: u64 = 128 << 20;

/// A pipeline file, with what the command line says about it.
#[derive(Clone, Default)]
pub struct PipelineFile {
    pub path: PathBuf,
    pub overrides: Overrides,
    pub state: Option<PathBuf>,
}

impl PipelineFile {
    /// Reads the pipeline as it is to run.
    pub fn load(&self) -> Result<Pipeline, Diagnostic> {
        self.load_with(|pipeline| self.state_folder(pipeline))
    }

    /// Reads it again for a run that has this state folder, which no edit to the file can change.
    pub fn load_for(&self, state_folder: Option<&Path>) -> Result<Pipeline, Diagnostic> {
        self.load_with(|_| state_folder.map(Path::to_owned))
    }

    fn load_with(&self, state_folder: impl Fn(&Pipeline) -> Option<PathBuf>) -> Result<Pipeline, Diagnostic> {
        let disk = Disk::default();
        let mut pipeline = Pipeline::load(&self.path, &self.overrides, &disk)?;
        if pipeline.sinks.is_empty() {
            pipeline.sinks = pipeline
                .last_streams()
                .map(|rows| SinkSpec::implied("stdout", rows, Output::Stdout))
                .collect();
        }
        if pipeline.cluster.is_some() {
            #[cfg(feature = "kafka")]
            mullion_cluster::keep_leftovers(&mut pipeline);
        } else if let Some(folder) = state_folder(&pipeline) {
            keep_leftovers(&mut pipeline, &folder, &disk)?;
        }
        refuse_overwriting(&pipeline, &disk)?;
        refuse_sharing_a_pipe(&pipeline)?;
        Ok(pipeline)
    }

    /// Where the pipeline keeps its state, unless the run is a trial. One that reads Kafka always does.
    pub fn state_folder(&self, pipeline: &Pipeline) -> Option<PathBuf> {
        let usual = || Path::new(".mullion").join(&pipeline.name);
        self.state.clone().or_else(|| pipeline.reads_kafka().then(usual))
    }
}

/// Sends the late records and dead letters that no sink takes to files in the state folder.
fn keep_leftovers(pipeline: &mut Pipeline, folder: &Path, disk: &Disk) -> Result<(), Diagnostic> {
    let late =
        pipeline.steps.iter().flat_map(Step::streams).filter(|stream| matches!(stream, Stream::Late(_)));
    for stream in late.chain([Stream::DeadLetters]) {
        if pipeline.sinks.iter().any(|sink| sink.input.value == stream) {
            continue;
        }
        let sink = SinkSpec::file_in(folder, "state", stream);
        let file = |sink: &SinkSpec| match &sink.output.value {
            Output::File(path) => Some(disk.canonical(path)),
            _ => None,
        };
        if let Some(other) = pipeline.sinks.iter().find(|other| file(other) == file(&sink)) {
            let message = format!("the state folder keeps `{}` in this file", sink.input.value);
            return Err(Diagnostic::new(message).at(&other.output.place).help("give the sink another file"));
        }
        pipeline.sinks.push(sink);
    }
    Ok(())
}

/// Compares files by inode, so that no link or redirection hides that a sink would write what the run reads.
fn refuse_overwriting(pipeline: &Pipeline, disk: &Disk) -> Result<(), Diagnostic> {
    let mut paths = disk.files_read.take();
    let operators = pipeline.steps.iter().flat_map(Step::operators);
    paths.extend(operators.filter_map(|(_, spec)| match &spec.code.value {
        Code::File(path) => Some(path.clone()),
        Code::BuiltIn(_) => None,
    }));
    let mut read: Vec<_> = paths.iter().filter_map(|path| inode(fs::metadata(path))).collect();
    read.extend(pipeline.sources.iter().filter_map(input_of).filter_map(inode));
    for sink in &pipeline.sinks {
        let (name, written) = match &sink.output.value {
            // The sink will make missing folders, after which `new/../in.jsonl` leads somewhere.
            Output::File(path) => (path.display().to_string(), fs::metadata(disk.canonical(path))),
            Output::Stdout => ("standard output".into(), metadata(io::stdout().as_fd())),
            Output::Kafka(_) | Output::Redis { .. } | Output::Iceberg(_) => continue,
        };
        if inode(written).is_some_and(|written| read.contains(&written)) {
            let message = format!("writing {name} would overwrite a file that this run reads");
            return Err(Diagnostic::new(message)
                .at(&sink.output.place)
                .help("send the output somewhere else"));
        }
    }
    Ok(())
}

/// Two readers of one pipe would each get a part of its bytes, cut anywhere.
fn refuse_sharing_a_pipe(pipeline: &Pipeline) -> Result<(), Diagnostic> {
    let mut readers = HashMap::new();
    for source in &pipeline.sources {
        let Some(Ok(input)) = input_of(source) else { continue };
        if (input.file_type().is_fifo() || input.file_type().is_socket())
            && let Some(other) = readers.insert((input.dev(), input.ino()), &source.name)
        {
            let message = format!("the sources `{other}` and `{}` cannot both read one pipe", source.name);
            return Err(Diagnostic::new(message)
                .at(&source.input.place)
                .help("read it with one source, which several steps can name as their `input`"));
        }
    }
    Ok(())
}

/// What a source reads, where that is on this machine.
fn input_of(source: &SourceSpec) -> Option<io::Result<Metadata>> {
    match &source.input.value {
        Input::File(path) => Some(fs::metadata(path)),
        Input::Stdin => Some(metadata(io::stdin().as_fd())),
        Input::Kafka { .. } => None,
    }
}

fn metadata(descriptor: BorrowedFd<'_>) -> io::Result<Metadata> {
    File::from(descriptor.try_clone_to_owned()?).metadata()
}

/// Identifies a regular file. A terminal may well be both read and written.
fn inode(metadata: io::Result<Metadata>) -> Option<(u64, u64)> {
    metadata.ok().filter(Metadata::is_file).map(|file| (file.dev(), file.ino()))
}

/// The text of a pipeline file or a `{ file = "…" }`.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_TEXT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_TEXT_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_TEXT_BYTES >> 20)));
    }
    text_of(bytes)
}

/// UTF-8, or UTF-16 with a byte-order mark, which is what Windows calls Unicode.
fn text_of(bytes: Vec<u8>) -> io::Result<String> {
    if let Some((encoding, mark)) = Encoding::for_bom(&bytes).filter(|(encoding, _)| *encoding != UTF_8) {
        let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
        return text
            .map(String::from)
            .ok_or_else(|| io::Error::other("its UTF-16 is damaged; save it as UTF-8"));
    }
    String::from_utf8(bytes).map_err(|error| {
        let line = 1 + error.as_bytes()[..error.utf8_error().valid_up_to()]
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        io::Error::other(format!("it is not UTF-8 text in line {line}; save it as UTF-8"))
    })
}

#[derive(Default)]
struct Disk {
    files_read: RefCell<Vec<PathBuf>>,
}

impl Environment for Disk {
    fn read(&self, path: &Path) -> io::Result<String> {
        self.files_read.borrow_mut().push(path.into());
        read_text(path)
    }

    fn variable(&self, name: &str) -> Option<String> {
        std::env::var(name).ok()
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.components().fold(std::env::current_dir().unwrap_or_default(), |mut resolved, part| {
            if part == Component::ParentDir {
                resolved.pop();
            } else {
                resolved.push(part);
            }
            resolved.canonicalize().unwrap_or(resolved)
        })
    }
}
