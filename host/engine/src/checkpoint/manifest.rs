//! All of a checkpoint but the keyed state, the operators' bytes and the sinks' tokens.

use std::collections::BTreeMap;

use anyhow::Result;
use mullion_model::Timestamp;
use mullion_model::pipeline::DEFAULT_SOURCE;
use mullion_state::{Address, Changes, Damaged, Snapshot};
use serde::{Deserialize, Serialize};

use crate::deployment::{Assets, Deployment};
use crate::feed::SourceProgress;
use crate::step::Progress;

/// It is stored as JSON, so that later releases can add to it.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// That of the source named `source`, which is the only one that the first release had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    source: Option<SourceProgress>,
    /// Those of all others, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    sources: BTreeMap<String, SourceProgress>,
    #[serde(rename = "roster")]
    pub(crate) deployment: Deployment,
    pub(crate) progress: Progress,
}

impl Manifest {
    /// The manifest of a snapshot, or that of a pipeline that has not yet run.
    pub(crate) fn read(snapshot: &Snapshot) -> Result<Self> {
        let Some(bytes) = snapshot.bytes(&Address::manifest())? else { return Ok(Self::default()) };
        Ok(serde_json::from_slice(bytes.as_ref())
            .map_err(|error| Damaged::new(format!("its manifest is unreadable ({error})")))?)
    }

    pub(crate) fn write(&self, changes: &mut Changes) -> Result<()> {
        changes.put_bytes(Address::manifest(), serde_json::to_vec(self)?);
        Ok(())
    }

    /// Takes each source's progress out of it.
    pub(crate) fn take_sources(&mut self) -> BTreeMap<String, SourceProgress> {
        let mut sources = std::mem::take(&mut self.sources);
        sources.extend(self.source.take().map(|progress| (DEFAULT_SOURCE.to_owned(), progress)));
        sources
    }

    pub(crate) fn set_sources(&mut self, mut sources: BTreeMap<String, SourceProgress>) {
        self.source = sources.remove(DEFAULT_SOURCE);
        self.sources = sources;
    }

    /// The processing time at which it was taken.
    pub(crate) fn now(&self) -> Timestamp {
        self.source
            .iter()
            .chain(self.sources.values())
            .map(|source| source.now)
            .fold(Timestamp::MIN, Ord::max)
    }

    /// The components and settings that it names.
    pub(crate) fn assets(&self, snapshot: &Snapshot) -> Result<Assets> {
        let mut assets = Assets::default();
        for sha256 in self.deployment.needed_assets() {
            let bytes = snapshot
                .bytes(&Address::asset(sha256))?
                .ok_or_else(|| Damaged::new("an operator is missing"))?;
            assets.0.insert(sha256.to_owned(), bytes.as_ref().into());
        }
        Ok(assets)
    }
}
