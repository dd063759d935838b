//! Writes one checkpoint, on a thread of its own, while the stream goes on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use mullion_model::sink::{CommitId, Prepared};
use mullion_state::{Address, Changes, Header, Snapshot, StepId, Store};

use super::manifest::Manifest;
use crate::feed::SourceProgress;
use crate::process::alarms_of;
use crate::program::Program;
use crate::sinks::Preparing;
use crate::step::{Frozen, ProgramStep};

/// The pipeline's state at one point of the stream.
pub(super) struct FrozenState {
    pub(super) store: Arc<Store>,
    /// The checkpoint before this one.
    pub(super) previous: Snapshot,
    pub(super) program: Arc<Program>,
    pub(super) sources: BTreeMap<String, SourceProgress>,
    pub(super) changes: Changes,
    pub(super) steps: Vec<(Arc<ProgramStep>, Box<dyn Frozen>)>,
}

pub(super) struct Checkpoint {
    pub(super) header: Header,
    pub(super) sinks: Vec<Preparing>,
    /// Absent while a run with no state folder fits in memory. The sinks still commit then.
    pub(super) state: Option<FrozenState>,
}

/// What the checkpoint's thread sends back.
pub(crate) struct Finished {
    /// What the steps froze, since that shares memory with them.
    pub(super) steps: Vec<(Arc<ProgramStep>, Box<dyn Frozen>)>,
    /// The store as of the checkpoint, if it has state, and the bytes that it wrote.
    pub(super) written: Result<Option<(Snapshot, u64)>>,
}

impl Checkpoint {
    /// Makes it durable, and then tells the sinks to commit.
    pub(super) fn write(&mut self) -> Result<Option<(Snapshot, u64)>> {
        let id = CommitId { lineage: self.header.lineage, checkpoint: self.header.checkpoint };
        let mut prepared = Vec::new();
        let mut await_sinks = || -> Result<_> {
            for sink in &self.sinks {
                prepared.extend(sink.token()?.map(|token| (sink, Prepared { id, token })));
            }
            Ok(prepared.iter().map(|(sink, prepared)| (sink.name.clone(), prepared.clone())).collect())
        };
        let written = match &mut self.state {
            Some(state) => Some(state.write(self.header, await_sinks)?),
            None => await_sinks().map(|_| None)?,
        };
        prepared.into_iter().for_each(|(sink, prepared)| sink.commit(prepared));
        Ok(written)
    }
}

impl FrozenState {
    fn write(
        &mut self,
        header: Header,
        await_sinks: impl FnOnce() -> Result<Vec<(String, Prepared)>>,
    ) -> Result<(Snapshot, u64)> {
        let mut commit = self.store.begin(header);
        commit.changes = std::mem::take(&mut self.changes);
        let mut manifest = Manifest::default();
        manifest.deployment = self.program.deployment();
        manifest.set_sources(std::mem::take(&mut self.sources));
        for (step, frozen) in &mut self.steps {
            frozen.write(step, &mut commit, &mut manifest.progress)?;
        }
        manifest.write(&mut commit.changes)?;
        for gone in self.steps_gone()? {
            commit.changes.remove_step(gone, &self.previous)?;
            commit.changes.remove_step(alarms_of(gone), &self.previous)?;
        }

        let mut unneeded: BTreeSet<Address> = BTreeSet::new();
        for prefix in [Address::assets(), Address::sinks()] {
            unneeded.extend(self.previous.addresses_under(prefix).collect::<Result<Vec<_>>>()?);
        }
        for (sha256, bytes) in &self.program.assets.0 {
            if !unneeded.remove(&Address::asset(sha256)) {
                commit.changes.put_bytes(Address::asset(sha256), bytes.to_vec());
            }
        }
        for (sink, prepared) in await_sinks()? {
            unneeded.remove(&Address::sink(&sink));
            commit.changes.put(Address::sink(&sink), &prepared)?;
        }
        unneeded.into_iter().for_each(|address| commit.changes.remove(address));
        let bytes = commit.finish()?;
        Ok((self.store.snapshot(), bytes))
    }

    /// The steps of the previous checkpoint that the program does not have any more.
    fn steps_gone(&self) -> Result<Vec<StepId>> {
        let before = Manifest::read(&self.previous)?.deployment.steps;
        Ok(before.iter().map(|step| step.id).filter(|&id| self.program.step(id).is_none()).collect())
    }
}
