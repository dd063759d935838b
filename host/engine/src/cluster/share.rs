//! A part of one engine's checkpoint, as the first checkpoint of another that runs some steps for some keys.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use mullion_model::pipeline::{DEFAULT_SOURCE, Pipeline};
use mullion_model::{Diagnostic, Timestamp};
use mullion_state::{Address, Header, Snapshot, Store};

use crate::checkpoint::Manifest;
use crate::process::{ProcessProgress, alarms_of};
use crate::window::WindowProgress;

/// What the other engine gets.
pub struct Share<'a> {
    /// What it runs.
    pub pipeline: &'a Pipeline,
    /// The key groups that it holds.
    pub groups: Range<usize>,
    /// The partition of the source that it reads.
    pub position: Option<String>,
}

impl Share<'_> {
    /// Checks that no state would be left behind by the shares of `pipeline`, or be given to the wrong one.
    pub fn check(whole: &Snapshot, pipeline: &Pipeline) -> Result<()> {
        let mut manifest = Manifest::read(whole)?;
        let sources = manifest.take_sources();
        ensure!(
            sources.len() <= 1,
            Diagnostic::new("the state has several sources, and a cluster reads one")
                .help("change the pipeline on the single machine first")
        );
        ensure!(
            sources.values().all(|source| source.watermark < Timestamp::MAX),
            Diagnostic::new("the state's source has been read to its end, and all its windows have closed")
                .help("start the members on new state folders, with `start` where they are to go on")
        );
        for stored in manifest.deployment.steps {
            let step = pipeline.steps.iter().find(|step| step.name == stored.name);
            let key = step.map(|step| {
                Vec::from_iter(step.key().unwrap_or_default().iter().map(|column| &*column.value))
            });
            if stored.key.as_ref().is_some_and(|stored| key != Some(stored.names().collect())) {
                bail!(
                    Diagnostic::new(format!(
                        "step `{}` has state, and is gone or has another key",
                        stored.name
                    ))
                    .help("change the pipeline on the single machine first")
                );
            }
        }
        Ok(())
    }

    /// Writes it to an empty store, as one checkpoint.
    pub fn copy(&self, whole: &Snapshot, store: &Store, header: Header) -> Result<()> {
        let mut manifest = Manifest::read(whole)?;
        let runs = |name: &str| self.pipeline.steps.iter().any(|step| step.name == name);
        manifest.deployment.steps.retain(|step| runs(&step.name));
        manifest.progress.retain(runs);
        // Counts are kept for a whole step, so one share takes them all.
        if self.groups.start > 0 {
            manifest.progress.amend(|progress: &mut WindowProgress| progress.sessions = 0)?;
            manifest.progress.amend(|progress: &mut ProcessProgress| {
                progress.keys = 0;
                progress.stuck = 0;
            })?;
        }
        let mut source = manifest.take_sources().into_values().next().unwrap_or_default();
        source.positions.retain(|partition, _| self.position.as_ref() == Some(partition));
        source.partition_watermarks.retain(|partition, _| self.position.as_ref() == Some(partition));
        // A later stage has no source, and keeps its hop's progress under the default name.
        let name = self.pipeline.sources.first().map_or(DEFAULT_SOURCE, |source| &source.name);
        manifest.set_sources([(name.to_owned(), source)].into());

        let mut commit = store.begin(header);
        for id in manifest.deployment.steps.iter().flat_map(|step| [step.id, alarms_of(step.id)]) {
            commit.copy_groups(whole, id, self.groups.clone())?;
        }
        for (sha256, bytes) in manifest.assets(whole)?.0 {
            commit.changes.put_bytes(Address::asset(&sha256), bytes.to_vec());
        }
        manifest.write(&mut commit.changes)?;
        commit.finish().map(drop)
    }
}
