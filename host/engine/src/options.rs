//! The settings of a run that are not in the pipeline file.

use std::path::PathBuf;
use std::time::Duration;

use mullion_model::key::KeyGroup;

use crate::lineup::Lineup;
use crate::wall_clock::WallClock;

/// How to run a pipeline.
#[derive(Clone, Debug)]
pub struct Options {
    /// The worker threads, from 1 to 256.
    pub workers: usize,
    /// The most records in a batch.
    pub batch_size: usize,
    /// The memory for state. What does not fit lives on disk.
    pub memory: u64,
    /// The time between checkpoints.
    pub checkpoint_every: Duration,
    /// The state folder. Without one, nothing outlives the run.
    pub state: Option<PathBuf>,
    /// The steps whose stored state is to be dropped, where it no longer fits the pipeline.
    pub drop_steps: Vec<String>,
    /// Whether to go on where records that were never read are gone from the source.
    pub accept_gap: bool,
    /// Whether the source is told of each checkpoint, so that it can show others how far the pipeline has come.
    pub tells_source: bool,
    /// In a cluster, says which operators run and which steps are dropped, in place of the file and `drop_steps`.
    pub lineup: Option<Lineup>,
    /// Whether somebody can swap an operator that keeps failing. Otherwise the run ends there.
    pub can_pause: bool,
    /// Gives processing time.
    pub clock: WallClock,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            workers: std::thread::available_parallelism().map_or(1, usize::from).min(KeyGroup::COUNT),
            batch_size: 8192,
            memory: 1 << 30,
            checkpoint_every: Duration::from_secs(5),
            state: None,
            drop_steps: Vec::new(),
            accept_gap: false,
            tells_source: true,
            lineup: None,
            can_pause: false,
            clock: WallClock::default(),
        }
    }
}

/// How `memory` is shared out. What is changed and what is being written take a sixth each. The store holds on to a
/// checkpoint's pages, rewritten ones too, until it is complete, which takes most of the rest.
impl Options {
    pub(crate) fn unwritten_limit(&self) -> u64 {
        // A table counts its keys' bytes in 32 bits.
        (self.memory / 6).min(2 << 30)
    }

    /// It includes the changed sessions.
    pub(crate) fn record_cache_bytes(&self) -> usize {
        (self.memory / 2) as usize
    }

    /// The store's own cache.
    pub fn store_cache_bytes(&self) -> u64 {
        self.memory / 8
    }

    pub(crate) fn shadow_bytes(&self) -> usize {
        (self.memory / 4).max(16 << 20) as usize
    }
}
