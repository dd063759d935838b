//! Sees to it that a run which is told to stop does not wait for a sink for ever.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::queue::SinkQueue;

const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Starts the sinks' grace from any thread, also while the driver is waiting for them to close.
#[derive(Clone, Default)]
pub(crate) struct SinkShutdown(Arc<Mutex<Watched>>);

#[derive(Default)]
struct Watched {
    queues: Vec<Weak<SinkQueue>>,
    is_stopping: bool,
}

impl SinkShutdown {
    pub(super) fn watch(&self, queue: &Arc<SinkQueue>) {
        let mut watched = self.0.lock();
        watched.queues.retain(|queue| queue.strong_count() > 0);
        watched.queues.push(Arc::downgrade(queue));
        if watched.is_stopping {
            start_grace(queue);
        }
    }

    /// Gives each sink its grace, also one that is added later. After that it is given up as soon as it is stuck.
    pub(crate) fn stop(&self) {
        let mut watched = self.0.lock();
        if !std::mem::replace(&mut watched.is_stopping, true) {
            watched.queues.iter().filter_map(Weak::upgrade).for_each(|queue| start_grace(&queue));
        }
    }
}

fn start_grace(queue: &Arc<SinkQueue>) {
    queue.stop();
    let queue = queue.clone();
    let watch = move || {
        while !queue.state().has_ended() {
            std::thread::sleep(LOOK_EVERY);
            queue.give_up_if_overdue();
        }
    };
    if let Err(error) = std::thread::Builder::new().name("sink-grace".into()).spawn(watch) {
        tracing::warn!(%error, "cannot start a thread, so a blocked sink would hold up the stop");
    }
}
