//! One worker's instance of a process operator, with its migrations and its account of faults.

use std::collections::BTreeSet;
use std::time::Duration;

use mullion_model::operator::{Fault, StateId};
use mullion_model::process::{KeyState, ProcessCalls};
use mullion_model::{Field, Schema};
use mullion_state::StateTag;

use crate::output::FaultPolicy;
use crate::worklist::Breaker;

/// The faulting rows that are remembered, to tell how close together they lie.
const REMEMBERED_FAULTS: usize = 16 << 10;

/// All of a process step that a switch can change, for one worker.
pub(crate) struct ProcessLogic {
    pub(crate) name: String,
    pub(crate) calls: Box<dyn ProcessCalls>,
    pub(crate) ordered: bool,
    pub(crate) keeps_columns: bool,
    pub(crate) input: Schema,
    pub(crate) key: Schema,
    pub(crate) written: Vec<Field>,
    pub(crate) ttl: Option<Duration>,
    pub(crate) tag: StateTag,
    pub(crate) state: StateId,
    /// The older states that it can read. After a rollback, one comes with the operator whose state it is.
    pub(crate) migrations: Vec<(StateId, Option<Box<dyn ProcessCalls>>)>,
    /// Its breaker counts timers.
    pub(crate) policy: FaultPolicy,
    pub(crate) faults: Faults,
}

/// What decides whether the operator keeps failing.
#[derive(Default)]
pub(crate) struct Faults {
    /// The ordinals of the rows that were blamed.
    rows: BTreeSet<u64>,
    /// Counts the keys that set timers without end. Each is so costly that healthy keys never reset the count.
    pub(super) endless: Breaker,
}

impl ProcessLogic {
    /// Brings states of one older version to the running one, all or none.
    pub(crate) fn migrate(&mut self, version: u32, states: &mut [KeyState]) -> Result<(), Fault> {
        match self.migrations.iter_mut().find(|(from, _)| from.version == version) {
            Some((from, None)) => self.calls.migrate_keys(from, states),
            Some((_, Some(newer))) => newer.migrate_keys_back(&self.state, states),
            None => Err(Fault::new(format!("it has no migration from version {version} of its state"))),
        }
    }

    /// Notes that a row is to blame. Returns why the pipeline must pause, if it must.
    ///
    /// Rows are handled key by key, so one bad key's faults come together however far apart its rows are. The breaker
    /// therefore judges faults by their rows' places in the stream.
    pub(super) fn row_failed(&mut self, ordinal: u64, fault: &Fault) -> Option<String> {
        let (mut breaker, mut next) = (Breaker::default(), ordinal.saturating_sub(u128::BITS.into()));
        let mut stall = None;
        self.faults.rows.insert(ordinal);
        for &blamed in self.faults.rows.range(next..=ordinal) {
            breaker.passed((blamed - next) as usize);
            (stall, next) = (breaker.failed(self.policy.on_error, fault), blamed + 1);
        }
        if self.faults.rows.len() > REMEMBERED_FAULTS {
            self.faults.rows.pop_first();
        }
        stall
    }
}
