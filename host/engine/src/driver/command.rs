//! What other threads ask of the driver, and what it answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::Sender;
use mullion_state::StepId;
use serde_json::Value;

use crate::checkpoint::{Holdup, Waiter};
use crate::feed::{OpenSource, SourceProgress};
use crate::graph::{Node, StepChange};
use crate::program::Program;
use crate::request::RequestError;
use crate::sinks::{DroppedRows, SinkChange, SinkMonitor, Undelivered};
use crate::step::{Logic, StateMetrics};

pub(crate) enum Command {
    /// Say what a planner has to know. There is no answer but `None` while the sources are being opened.
    Inspect(Sender<Option<Inspection>>),
    /// Say what these changes would do to undelivered rows, and hand them back.
    Assess(Vec<SinkChange>, Sender<Vec<(SinkChange, Undelivered)>>),
    /// Stop reading a source at an exact point, and hand it over. It comes back with a change, or with `Attach`.
    Detach(String, Sender<Result<AttachedSource, RequestError>>),
    Attach(Box<OpenSource>),
    /// Make a change at the next point of the stream that allows it.
    Change(Box<Change>, Sender<Result<Changed, Refusal>>),
    /// Take a checkpoint soon.
    Checkpoint(Waiter),
    /// Show what a step holds for one key.
    Lookup(StepId, Vec<u8>, Sender<Result<Vec<Value>>>),
    /// Finish what has been read, take a checkpoint, and end.
    Stop,
    /// Look at the sinks again.
    Wake,
}

/// How things stand, from the steps and sinks themselves.
pub(crate) struct Inspection {
    pub(crate) program: Arc<Program>,
    pub(crate) state: BTreeMap<StepId, StateMetrics>,
    pub(crate) sources: BTreeMap<String, SourceProgress>,
    pub(crate) sinks: Vec<Arc<SinkMonitor>>,
    /// The sinks that an earlier change has yet to finish with.
    pub(crate) changing_sinks: Vec<String>,
    pub(crate) holdup: Option<Holdup>,
}

/// An open source, and where it stands.
pub(crate) struct AttachedSource {
    pub(crate) name: String,
    pub(crate) source: OpenSource,
    pub(crate) progress: SourceProgress,
}

/// The next program, with all that is slow done already.
pub(crate) struct Change {
    pub(crate) program: Arc<Program>,
    pub(crate) steps: BTreeMap<StepId, StepChange>,
    /// The steps that get another number of workers, and so are restored from a checkpoint.
    pub(crate) reopened: Vec<(StepId, Box<dyn Logic>)>,
    /// Those that are new or were detached.
    pub(crate) sources: Vec<AttachedSource>,
    pub(crate) sinks: Vec<SinkChange>,
    /// The sinks whose undelivered rows may be given up.
    pub(crate) drop_sinks: Vec<String>,
}

impl Change {
    /// One that starts and opens nothing.
    pub(crate) fn new(program: Arc<Program>) -> Self {
        Self {
            program,
            steps: BTreeMap::new(),
            reopened: Vec::new(),
            sources: Vec::new(),
            sinks: Vec::new(),
            drop_sinks: Vec::new(),
        }
    }
}

pub(crate) struct Changed {
    pub(crate) at: Instant,
    /// How long the stream stood still.
    pub(crate) standstill: Duration,
    /// By the name of the sink.
    pub(crate) undelivered: BTreeMap<String, Undelivered>,
    /// The same. It is final once a checkpoint holds the change.
    pub(crate) dropped: BTreeMap<String, DroppedRows>,
    /// What ran before. Freeing it takes time that the stream should not pay.
    pub(super) _old: (Arc<Program>, BTreeMap<StepId, StepChange>, Vec<Node>),
}

/// Nothing has changed.
pub(crate) struct Refusal {
    pub(crate) error: RequestError,
    pub(crate) change: Box<Change>,
}
