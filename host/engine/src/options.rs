//! The settings of a run that are not in the pipeline file.

use std::path::PathBuf;
use std::time::Duration;

use mullion_model::key::KeyGroup;

use crate::cluster::ClusterDeployment;
use crate::memory::MemoryBudget;
use crate::program::HopInput;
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
    /// Whether to go on where records that were never read are gone from a source.
    pub accept_gap: bool,
    /// Whether the sources are told of each checkpoint, so that they can show others how far the pipeline has come.
    pub tells_source: bool,
    /// In a cluster, says which operators run and which steps are dropped, in place of the file and `drop_steps`.
    pub cluster: Option<ClusterDeployment>,
    /// In a later stage of a cluster, the stream that comes from the stage before, in place of any source.
    pub hop: Option<HopInput>,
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
            cluster: None,
            hop: None,
            can_pause: false,
            clock: WallClock::default(),
        }
    }
}

impl Options {
    pub(crate) fn memory(&self) -> MemoryBudget {
        MemoryBudget(self.memory)
    }

    /// The share of `memory` for the store's own cache.
    pub fn store_cache_bytes(&self) -> u64 {
        self.memory().store_cache()
    }
}
