//! The worker threads. They decode chunks whenever no step has work for them.

use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// Waking the workers costs more than this many rows do.
const WORTH_SHARING: usize = 256;
/// Room for a guest's deepest recursion, on top of the host's own frames.
pub(crate) const STACK_BYTES: usize = 8 << 20;

/// The default has no threads, and does all work on the caller's.
#[derive(Default)]
pub(crate) struct Workers(Option<Arc<ThreadPool>>);

impl Workers {
    pub(crate) fn start(count: usize) -> Result<(Self, Arc<ThreadPool>)> {
        let builder = ThreadPoolBuilder::new().num_threads(count).stack_size(STACK_BYTES);
        // Whoever waits for a task that panicked finds its channel closed, and ends the run in good order.
        let pool =
            Arc::new(builder.thread_name(|number| format!("worker-{number}")).panic_handler(drop).build()?);
        Ok((Self(Some(pool.clone())), pool))
    }

    /// Has each worker do `work` on its own share, of which there is one at most for each, and waits for them all.
    pub(crate) fn each<T: Send>(
        &self,
        shares: &mut [T],
        rows: usize,
        work: impl Fn(&mut T) -> Result<()> + Sync,
    ) -> Result<()> {
        match &self.0 {
            Some(pool) if rows >= WORTH_SHARING => {
                let shares: Vec<Mutex<&mut T>> = shares.iter_mut().map(Mutex::new).collect();
                let results = pool.broadcast(|worker| {
                    shares.get(worker.index()).map_or(Ok(()), |share| work(&mut share.lock()))
                });
                results.into_iter().collect()
            }
            _ => shares.iter_mut().try_for_each(work),
        }
    }
}
