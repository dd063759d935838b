//! Notices an input of which nothing can be decoded: that is a wrong file or wrong fields, not a few bad records.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use anyhow::{Result, bail};
use mullion_model::pipeline::{DEFAULT_SOURCE, Input, SourceSpec};
use mullion_model::service::Link;
use mullion_model::source::{Backlog, Chunk, Decoded, Gap, Positions, Read, Source};
use mullion_model::{DeadLetter, Diagnostic, Timestamp};
use parking_lot::Mutex;

/// A stream has no end at which to fail, so it gets a warning after this many records.
const WARN_AFTER: usize = 100;

/// What has come of decoding each source that was read to an end, by its table in the file.
#[derive(Clone, Default)]
pub struct Decoding(Arc<Mutex<BTreeMap<String, Arc<Mutex<Tally>>>>>);

impl Decoding {
    /// The same source, watched.
    pub fn watch(&self, source: Box<dyn Source>, spec: &SourceSpec) -> Box<dyn Source> {
        let can_resume = !spec.is_endless() && !matches!(spec.input.value, Input::Stdin);
        let tally = Arc::new(Mutex::new(Tally { table: spec.table(), ..Tally::default() }));
        Box::new(Watched { source, can_resume, tally, decoding: self.clone(), chunks: 0 })
    }

    /// Fails where a source had records and none was good.
    pub fn verdict(&self) -> Result<()> {
        for tally in self.0.lock().values() {
            if let Tally { any_good: false, first: Some((_, cause)), table, .. } = &*tally.lock() {
                let which = if table == DEFAULT_SOURCE { String::new() } else { format!(" in [{table}]") };
                bail!(
                    "no record could be decoded{which}\n  {cause}\n  help: compare the input with its format and [{table}.fields]"
                );
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Tally {
    /// The source's table in the file.
    table: String,
    /// A record was decoded, or may have been by the run that this one resumes.
    any_good: bool,
    bad: usize,
    /// The first bad record's chunk, and what was wrong with it.
    first: Option<(u64, String)>,
}

impl Tally {
    fn count(&mut self, chunk: u64, decoded: &Decoded) {
        self.any_good |= decoded.rows.len > 0;
        let (false, Some(letter)) = (self.any_good, decoded.dead.first()) else { return };
        // Workers finish chunks in any order.
        if self.first.as_ref().is_none_or(|(first, _)| chunk < *first) {
            self.first = Some((chunk, cause(letter)));
        }
        if self.bad < WARN_AFTER && self.bad + decoded.dead.len() >= WARN_AFTER {
            tracing::warn!(source = self.table, cause = cause(letter), "no record has been decoded so far");
        }
        self.bad += decoded.dead.len();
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
    /// It has an end, and a run can go on where an earlier one stopped.
    can_resume: bool,
    tally: Arc<Mutex<Tally>>,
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
        // Its good records may all lie before the place where the last run stopped.
        self.tally.lock().any_good = self.can_resume && resume.is_some_and(|positions| !positions.is_empty());
        self.source.open(resume, link)
    }

    fn prefetch(&mut self) {
        self.source.prefetch();
    }

    fn skip_to(&mut self, positions: &Positions) -> bool {
        self.source.skip_to(positions)
    }

    fn gaps(&self) -> Vec<Gap> {
        self.source.gaps()
    }

    fn read(&mut self, partition: usize, limit: usize) -> Result<Read> {
        Ok(match self.source.read(partition, limit)? {
            Read::Chunk(Chunk { position, decode }) => {
                let tally = self.tally.clone();
                let chunk = self.chunks;
                self.chunks += 1;
                let decode = move || {
                    let decoded = decode();
                    tally.lock().count(chunk, &decoded);
                    decoded
                };
                Read::Chunk(Chunk { position, decode: Box::new(decode) })
            }
            Read::Ended => {
                let table = self.tally.lock().table.clone();
                self.decoding.0.lock().insert(table, self.tally.clone());
                Read::Ended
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
        self.source.reconfigure(spec)?;
        self.tally.lock().table = spec.table();
        Ok(())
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
