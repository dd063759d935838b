//! Writes one checkpoint, on a thread of its own, while the workers go on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use mullion_model::sink::{CommitId, Prepared};
use mullion_state::{Address, Changes, Damaged, Header, PaneFlush, PaneUpdate, Snapshot, Store};
use serde::{Deserialize, Serialize};

use crate::process::ProcessProgress;
use crate::program::Program;
use crate::roster::{Assets, Roster};
use crate::sinks::Preparing;
use crate::source_progress::SourceProgress;
use crate::step::Progress;
use crate::window::WindowProgress;

/// All of a checkpoint but the keyed state, the operators' bytes and the sinks' tokens. It is stored as JSON, so that
/// later releases can add to it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) source: SourceProgress,
    pub(crate) roster: Roster,
    pub(crate) progress: Progress,
}

impl Manifest {
    /// The manifest of a snapshot, or that of a pipeline that has not yet run.
    pub(crate) fn read(snapshot: &Snapshot) -> Result<Self> {
        let Some(bytes) = snapshot.bytes(&Address::manifest())? else { return Ok(Self::default()) };
        Ok(serde_json::from_slice(bytes.as_ref())
            .map_err(|error| Damaged::new(format!("its manifest is unreadable ({error})")))?)
    }

    /// The components and settings that it names.
    pub(crate) fn assets(&self, snapshot: &Snapshot) -> Result<Assets> {
        let mut assets = Assets::default();
        for sha256 in self.roster.needed_assets() {
            let bytes = snapshot
                .bytes(&Address::asset(sha256))?
                .ok_or_else(|| Damaged::new("an operator is missing"))?;
            assets.0.insert(sha256.to_owned(), bytes.as_ref().into());
        }
        Ok(assets)
    }
}

/// What the workers handed over at one point of the stream.
pub(crate) struct Frozen {
    pub(crate) store: Arc<Store>,
    pub(crate) previous: Snapshot,
    pub(crate) program: Arc<Program>,
    pub(crate) source: SourceProgress,
    pub(crate) changes: Changes,
    /// For each window step: its position, its progress, and each worker's panes.
    pub(crate) windows: Vec<(usize, WindowProgress, Vec<PaneFlush>)>,
    /// The progress of each process step, by name.
    pub(crate) processes: BTreeMap<String, ProcessProgress>,
}

pub(crate) struct Checkpoint {
    pub(crate) header: Header,
    pub(crate) sinks: Vec<Preparing>,
    /// Absent while a run with no state folder fits in memory. The sinks still commit then.
    pub(crate) state: Option<Frozen>,
}

/// What the workers get back.
#[derive(Default)]
pub(crate) struct Written {
    pub(crate) snapshot: Snapshot,
    pub(crate) updates: Vec<(usize, Vec<PaneUpdate>)>,
    pub(crate) bytes: u64,
}

impl Checkpoint {
    /// Makes it durable, and then tells the sinks to commit.
    pub(crate) fn write(&mut self) -> Result<Written> {
        let id = CommitId { lineage: self.header.lineage, checkpoint: self.header.checkpoint };
        let sinks = std::mem::take(&mut self.sinks);
        let prepared = || {
            let token = |sink: &Preparing| sink.token().map(Option::unwrap_or_default);
            sinks.iter().map(|sink| Ok(Prepared { id, token: token(sink)? })).collect::<Result<Vec<_>>>()
        };
        let (written, prepared) = match &mut self.state {
            None => (Written::default(), prepared()?),
            Some(state) => state.write(self.header, &sinks, prepared)?,
        };
        for (sink, prepared) in sinks.iter().zip(prepared) {
            sink.commit(prepared);
        }
        Ok(written)
    }
}

impl Frozen {
    fn write(
        &mut self,
        header: Header,
        sinks: &[Preparing],
        prepared: impl FnOnce() -> Result<Vec<Prepared>>,
    ) -> Result<(Written, Vec<Prepared>)> {
        let mut commit = self.store.begin(header);
        commit.changes = std::mem::take(&mut self.changes);
        let (mut updates, mut windows) = (Vec::new(), BTreeMap::new());
        for (step, progress, flushes) in &self.windows {
            let mut guests = self.program.aggregates(*step)?;
            updates.push((
                *step,
                flushes.iter().map(|flush| flush.write(&mut commit, &mut guests)).collect::<Result<_>>()?,
            ));
            windows.insert(self.program.roster.steps[*step].name.clone(), progress.clone());
        }
        let progress = Progress { windows, processes: std::mem::take(&mut self.processes) };
        let manifest =
            Manifest { source: self.source.clone(), roster: self.program.roster.clone(), progress };
        commit.changes.put_bytes(Address::manifest(), serde_json::to_vec(&manifest)?);

        let mut unneeded: BTreeSet<Address> = BTreeSet::new();
        for prefix in [Address::assets(), Address::sinks()] {
            unneeded.extend(self.previous.addresses_under(prefix).collect::<Result<Vec<_>>>()?);
        }
        for (sha256, bytes) in &self.program.assets.0 {
            if !unneeded.remove(&Address::asset(sha256)) {
                commit.changes.put_bytes(Address::asset(sha256), bytes.to_vec());
            }
        }
        let prepared = prepared()?;
        for (sink, prepared) in sinks.iter().zip(&prepared) {
            unneeded.remove(&Address::sink(&sink.name));
            commit.changes.put(Address::sink(&sink.name), prepared)?;
        }
        unneeded.into_iter().for_each(|address| commit.changes.remove(address));
        let bytes = commit.finish()?;
        Ok((Written { snapshot: self.store.snapshot(), updates, bytes }, prepared))
    }
}
