//! Notices an input of which nothing can be decoded: that is a wrong file or wrong fields, not a few bad records.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use anyhow::{Result, bail};
use mullion_model::pipeline::{Input, SourceSpec};
use mullion_model::service::Link;
use mullion_model::source::{Backlog, Chunk, Decoded, Gap, Positions, Read, Source};
use mullion_model::{DeadLetter, Diagnostic, Timestamp};
use parking_lot::Mutex;

/// A stream has no end at which to fail, so it gets a warning after this many records.
const WARN_AFTER: usize = 100;

/// What has come of decoding so far.
#[derive(Clone, Default)]
pub struct Decoding(Arc<Mutex<Tally>>);

#[derive(Default)]
struct Tally {
    /// A record was decoded, or may have been by the run that this one resumes.
    any_good: bool,
    bad: usize,
    /// The first bad record's chunk, and what was wrong with it.
    first: Option<(u64, String)>,
}

impl Decoding {
    /// The same source, watched.
    pub fn watch(source: Box<dyn Source>, spec: &SourceSpec) -> (Box<dyn Source>, Self) {
        let (decoding, is_file) = (Self::default(), matches!(spec.input.value, Input::File(_)));
        (Box::new(Watched { source, is_file, decoding: decoding.clone(), chunks: 0 }), decoding)
    }

    /// Fails where there were records and none was good.
    pub fn verdict(&self) -> Result<()> {
        match &*self.0.lock() {
            Tally { any_good: false, first: Some((_, cause)), .. } => bail!(
                "no record could be decoded\n  {cause}\n  help: compare the input with its format and [source.fields]"
            ),
            _ => Ok(()),
        }
    }

    fn count(&self, chunk: u64, decoded: &Decoded) {
        let mut tally = self.0.lock();
        tally.any_good |= decoded.rows.len > 0;
        let (false, Some(letter)) = (tally.any_good, decoded.dead.first()) else { return };
        // Workers finish chunks in any order.
        if tally.first.as_ref().is_none_or(|(first, _)| chunk < *first) {
            tally.first = Some((chunk, cause(letter)));
        }
        if tally.bad < WARN_AFTER && tally.bad + decoded.dead.len() >= WARN_AFTER {
            tracing::warn!(cause = cause(letter), "no record has been decoded so far");
        }
        tally.bad += decoded.dead.len();
    }
}

fn cause(letter: &DeadLetter) -> String {
    match &letter.origin {
        Some(origin) => format!("{origin}: {}", letter.reason),
        None => letter.reason.clone(),
    }
}

struct Watched {
    source: Box<dyn Source>,
    is_file: bool,
    decoding: Decoding,
    chunks: u64,
}

#[deny(clippy::missing_trait_methods, reason = "every call must reach the source")]
impl Source for Watched {
    fn accept_gaps(&mut self, read_up_to: &BTreeMap<String, Timestamp>) {
        self.source.accept_gaps(read_up_to);
    }

    fn wake_with(&mut self, waker: Waker) {
        self.source.wake_with(waker);
    }

    fn open(&mut self, resume: Option<&Positions>, link: Link) -> Result<()> {
        // A file's good records may all lie before the place where the last run stopped.
        self.decoding.0.lock().any_good =
            self.is_file && resume.is_some_and(|positions| !positions.is_empty());
        self.source.open(resume, link)
    }

    fn gaps(&self) -> Vec<Gap> {
        self.source.gaps()
    }

    fn read(&mut self, partition: usize, limit: usize) -> Result<Read> {
        Ok(match self.source.read(partition, limit)? {
            Read::Chunk(Chunk { position, decode }) => {
                let (decoding, chunk) = (self.decoding.clone(), self.chunks);
                self.chunks += 1;
                let decode = move || {
                    let decoded = decode();
                    decoding.count(chunk, &decoded);
                    decoded
                };
                Read::Chunk(Chunk { position, decode: Box::new(decode) })
            }
            other => other,
        })
    }

    fn partitions(&self) -> &[String] {
        self.source.partitions()
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        self.source.wait(timeout)
    }

    fn reconfigure(&mut self, spec: &SourceSpec) -> Result<(), Diagnostic> {
        self.source.reconfigure(spec)
    }

    fn start_positions(&self) -> Positions {
        self.source.start_positions()
    }

    fn checkpointed(&mut self, positions: &Positions) {
        self.source.checkpointed(positions);
    }

    fn backlog(&self) -> Option<Backlog> {
        self.source.backlog()
    }
}
