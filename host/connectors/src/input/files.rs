//! A file, or a folder with one partition for each file.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow};
use mullion_model::Diagnostic;
use mullion_model::pipeline::SourceSpec;
use mullion_model::service::Link;
use mullion_model::source::{Backlog, Positions, Read, Source};

use super::partition::Partition;
use super::position::Position;
use super::preamble::about;
use crate::decode::Fields;

/// Files past this many are opened anew for each read.
const MAX_OPEN_FILES: usize = 32;

/// A finite input.
pub struct FileSource {
    names: Vec<String>,
    partitions: Vec<Partition>,
    /// Files that are skipped for their names, unless a checkpoint holds a position in them.
    markers: Vec<Partition>,
    start: Positions,
    bytes_read: u64,
    total_bytes: u64,
}

impl FileSource {
    pub fn new(partitions: Vec<Partition>, markers: Vec<Partition>) -> Self {
        let names = partitions.iter().map(|partition| partition.name.clone()).collect();
        let total_bytes = partitions.iter().map(|partition| partition.position().size).sum();
        Self { names, partitions, markers, start: Positions::new(), bytes_read: 0, total_bytes }
    }

    /// State from a version that read `_SUCCESS`, and no inner folders, goes on with the files that it knows.
    fn keep_to_stored(&mut self, stored: &Positions, finished: bool) {
        let mut partitions = mem::take(&mut self.partitions);
        partitions.extend(self.markers.drain(..).filter(|marker| stored.contains_key(&marker.name)));
        if finished && !stored.keys().any(|name| name.contains('/')) {
            let inner: Vec<_> = partitions.extract_if(.., |partition| partition.name.contains('/')).collect();
            if let Some(Partition { path, .. }) = inner.first() {
                tracing::warn!(
                    "skipping inner folders, with files such as {path:?}: the end of the other files has closed \
                     all windows; to read them, start again with a new --state folder"
                );
            }
        }
        *self = Self::new(partitions, Vec::new());
    }

    fn resume(&mut self, stored: &Positions) -> Result<()> {
        let all_ended = |text: &String| Position::parse(text).is_some_and(|position| position.ended);
        let finished = !stored.is_empty() && stored.values().all(all_ended);
        self.keep_to_stored(stored, finished);
        let present: BTreeSet<_> = self.names.iter().collect();
        if let Some(name) = stored.keys().find(|name| !present.contains(name)) {
            return Err(refusal(
                name,
                &anyhow!("it is missing from the input, which the state was made from"),
            ));
        }
        for partition in &mut self.partitions {
            let outcome = match stored.get(&partition.name) {
                Some(text) => Position::parse(text)
                    .context("its position is from another kind of source or a newer version, or is damaged")
                    .and_then(|position| partition.resume(position)),
                None if finished => {
                    Err(anyhow!("it is new, and the end of the other files has closed all windows"))
                }
                None => Ok(()),
            };
            outcome.map_err(|cause| refusal(partition.path.display(), &cause))?;
        }
        Ok(())
    }
}

fn refusal(file: impl std::fmt::Display, cause: &Error) -> Error {
    anyhow!(
        "cannot resume {file}: {cause}\n  help: put the input back as it was, or start again with a new --state folder"
    )
}

impl Source for FileSource {
    fn open(&mut self, resume: Option<&Positions>, _: Link) -> Result<()> {
        resume.map_or(Ok(()), |stored| self.resume(stored))?;
        let start = |partition: &Partition| (partition.name.clone(), partition.position().to_string());
        self.start = self.partitions.iter().map(start).collect();
        self.bytes_read = self.partitions.iter().map(Partition::bytes_read).sum();
        Ok(())
    }

    fn partitions(&self) -> &[String] {
        &self.names
    }

    fn read(&mut self, index: usize, limit: usize) -> Result<Read> {
        let partition = &mut self.partitions[index];
        let before = partition.bytes_read();
        let read = partition.read(limit.max(1))?;
        self.bytes_read = self.bytes_read - before + partition.bytes_read();
        if index >= MAX_OPEN_FILES {
            partition.close();
        }
        Ok(read)
    }

    fn wait(&mut self, _: Duration) -> Result<()> {
        Ok(())
    }

    fn reconfigure(&mut self, spec: &SourceSpec) -> Result<(), Diagnostic> {
        let fields = Arc::new(Fields::new(spec)?);
        // Files that are read to their end are checked too, as the next start would check them.
        let refit = |partition: &Partition| {
            let refused = |error| about(partition.path.display(), error).at(&spec.input.place);
            partition.preamble.with_fields(&fields).map_err(refused)
        };
        let preambles = self.partitions.iter().map(refit).collect::<Result<Vec<_>, _>>()?;
        for (partition, preamble) in self.partitions.iter_mut().zip(preambles) {
            partition.preamble = preamble;
        }
        Ok(())
    }

    fn start_positions(&self) -> Positions {
        self.start.clone()
    }

    fn backlog(&self) -> Option<Backlog> {
        Some(Backlog::Bytes { read: self.bytes_read, total: self.total_bytes })
    }
}
