//! The checkpoints of a simulation. Each is frozen, written and installed at three separate points.

use std::cell::Cell;

use mullion_state::{Changes, Header, Snapshot, StepId, Store};

use crate::process::ProcessProgress;
use crate::step::{Frozen, Logic, Progress, Restore, Step, downcast};
use crate::window::{Aggregates, FrozenWindows};

pub(super) struct FrozenStep {
    pub(super) id: StepId,
    pub(super) name: String,
    pub(super) frozen: Box<dyn Frozen>,
    /// Present for a window step.
    pub(super) aggregates: Option<Aggregates>,
}

/// `W` is the simulation's own state, which a crash takes back too.
pub(super) enum Checkpoint<W> {
    Idle,
    Frozen(W, Changes, Vec<FrozenStep>),
    Written(Vec<FrozenStep>),
}

/// The last checkpoint that was written.
pub(super) struct Stored<W> {
    pub(super) world: W,
    pub(super) progress: Progress,
    pub(super) snapshot: Snapshot,
}

/// A store that many seeds share, since opening one takes longer than a simulation.
pub(super) struct Disk {
    store: Store,
    header: Cell<Header>,
    steps: Cell<u32>,
}

impl Disk {
    pub(super) fn new() -> Self {
        let (store, header) = (Store::temporary(1 << 20).unwrap(), Header::fresh().unwrap());
        Self { store, header: Cell::new(header), steps: Cell::new(0) }
    }

    /// An id under which nothing is stored yet.
    pub(super) fn new_step(&self) -> StepId {
        StepId(self.steps.replace(self.steps.get() + 1))
    }

    pub(super) fn write<W>(&self, world: W, changes: Changes, steps: &mut [FrozenStep]) -> Stored<W> {
        let mut header = self.header.get();
        header.checkpoint.0 += 1;
        self.header.set(header);
        let (mut commit, mut progress) = (self.store.begin(header), Progress::default());
        commit.changes = changes;
        for FrozenStep { name, frozen, aggregates, .. } in steps {
            if let Some(aggregates) = aggregates {
                let windows = downcast::<FrozenWindows>(&mut **frozen).unwrap();
                progress.put(name, windows.write_with(aggregates, &mut commit).unwrap()).unwrap();
            } else {
                progress.put(name, downcast::<ProcessProgress>(&mut **frozen).unwrap()).unwrap();
            }
        }
        commit.finish().unwrap();
        Stored { world, progress, snapshot: self.store.snapshot() }
    }
}

pub(super) fn restore(
    logic: Box<dyn Logic>,
    (id, name): (StepId, &str),
    progress: &Progress,
    snapshot: &Snapshot,
    is_swapped: bool,
) -> Box<dyn Step> {
    logic.restore(Restore { id, name, progress, snapshot, is_swapped, is_first_run: false }).unwrap()
}
