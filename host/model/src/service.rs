//! What a connector shares with the engine while it waits for a service.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// The run is ending and the service is still unreachable.
#[derive(Debug, thiserror::Error)]
#[error("stopped while waiting: {0}")]
pub struct Abandoned(pub String);

/// A connector's line to the engine: it reports trouble for `status`, and learns when to stop retrying.
#[derive(Clone, Default)]
pub struct Link(Arc<(Mutex<LinkState>, Condvar)>);

#[derive(Default)]
struct LinkState {
    trouble: Option<String>,
    give_up_at: Option<Instant>,
}

impl Link {
    /// Says what the connector is waiting for, or with `None` that all is well. The text holds no secret.
    pub fn report(&self, trouble: Option<String>) {
        self.0.0.lock().trouble = trouble;
    }

    /// What the connector is waiting for.
    pub fn trouble(&self) -> Option<String> {
        self.0.0.lock().trouble.clone()
    }

    /// Makes [`Link::pause`] fail once `grace` has passed.
    pub fn give_up_after(&self, grace: Duration) {
        self.0.0.lock().give_up_at.get_or_insert(Instant::now() + grace);
        self.0.1.notify_all();
    }

    /// Sleeps before a retry, or fails where the run can wait no longer.
    pub fn pause(&self, span: Duration) -> Result<(), Abandoned> {
        let until = Instant::now() + span;
        let mut state = self.0.0.lock();
        loop {
            let now = Instant::now();
            if state.give_up_at.is_some_and(|deadline| deadline <= now) {
                return Err(Abandoned(state.trouble.clone().unwrap_or_else(|| "no answer".into())));
            }
            if until <= now {
                return Ok(());
            }
            let wake = state.give_up_at.map_or(until, |deadline| deadline.min(until));
            self.0.1.wait_until(&mut state, wake);
        }
    }
}
