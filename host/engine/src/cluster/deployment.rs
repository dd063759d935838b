//! Which operators a whole pipeline is to run, where many engines each run a part of it.
//!
//! It is the deployment of a pipeline that has no state, so the planner works out a change to it as it does any other.
//! Each change has a higher revision. An engine notes in its checkpoints the revision that each step and slot has
//! seen, and so never goes back to an older one, nor drops state twice for one request.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use anyhow::{Context, Result};
use mullion_model::Timestamp;
use mullion_model::key::KeyHash;
use mullion_model::pipeline::{OperatorSpec, Pipeline};
use mullion_sandbox::Sandbox;
use mullion_state::{Snapshot, StepId};
use serde::{Deserialize, Serialize};

use crate::checkpoint::Manifest;
use crate::deployment::{Assets, DeployedStep, Deployment, Setup, Slot};
use crate::planner::{
    Candidate, Candidates, Cause, Decision, DesiredPipeline, Edit, Obstacle, Occasion, Planner, Proposal,
    check_revision, load_replacement, lookup,
};
use crate::request::{Change, RequestError, SwapReport};
use crate::status::{OperatorStatus, StepStatus};

/// The operators of a whole pipeline, with their components and settings. Cheap to clone.
#[derive(Clone, Default)]
pub struct ClusterDeployment {
    stored: Arc<Stored>,
    assets: Assets,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Stored {
    revision: u64,
    #[serde(rename = "roster")]
    deployment: Deployment,
    /// The revision at which a `STEP` or a `STEP.NAME` last started empty.
    emptied: BTreeMap<String, u64>,
    shadows: Candidates,
}

/// What a change comes to, if every engine can take it.
pub struct Changed {
    /// The step that it is about.
    pub step: String,
    /// What each engine has to [check](crate::Handle::check) against its state.
    pub trial: ClusterDeployment,
    /// What each is then to [follow](crate::Handle::follow). After a dry run or a shadow, that is not the trial.
    pub next: ClusterDeployment,
    /// The answer, but for what only the engines know.
    pub report: SwapReport,
}

/// What it holds.
impl ClusterDeployment {
    /// What a single machine ran at a checkpoint.
    pub fn stored_in(snapshot: &Snapshot) -> Result<Self> {
        let manifest = Manifest::read(snapshot)?;
        let assets = manifest.assets(snapshot)?;
        let none = Self::default();
        Ok(none.next(none.next_revision(), manifest.deployment, &assets, Candidates::new(), Vec::new()))
    }

    /// All of it but the [assets](Self::assets).
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec(&self.stored)?)
    }

    /// The components and settings that it names, by their SHA-256.
    pub fn assets(&self) -> &BTreeMap<String, Arc<[u8]>> {
        &self.assets.0
    }

    /// Puts one together again.
    pub fn from_bytes(bytes: &[u8], assets: BTreeMap<String, Arc<[u8]>>) -> Result<Self> {
        let stored = serde_json::from_slice(bytes).context("the list of operators is unreadable")?;
        Ok(Self { stored, assets: Assets(assets) })
    }

    /// Rises with each change.
    pub fn revision(&self) -> u64 {
        self.stored.revision
    }

    /// The names of the steps that have state.
    pub fn stateful_steps(&self) -> impl Iterator<Item = &str> {
        self.steps().iter().filter(|step| step.has_state()).map(|step| &*step.name)
    }

    /// Whether the entry at some place among a step's operators is just what runs there.
    pub fn runs(&self, step: &str, slot: usize, spec: &OperatorSpec) -> bool {
        self.slot(step, slot)
            .is_some_and(|slot| Assets::default().add_spec(spec).as_ref() == Ok(&slot.live.entry))
    }

    /// Whether each entry of `pipeline` is as it was when the file was last read, down to a built-in's bytes.
    pub fn has_read(&self, pipeline: &Pipeline) -> bool {
        pipeline.steps.iter().all(|step| {
            step.operators().into_iter().enumerate().all(|(slot, (_, spec))| {
                let slot = self.slot(&step.name, slot);
                slot.is_some_and(|slot| Assets::default().add_spec(spec).as_ref() == Ok(&slot.from_file))
            })
        })
    }

    /// The hash of a step's key, from one value for each of its columns.
    pub fn key_hash(&self, step: &str, key: &[String]) -> Result<KeyHash, RequestError> {
        let step = &self.steps()[lookup::step_named(self.steps().iter().map(|step| &*step.name), step)?];
        Ok(KeyHash::of(&lookup::key_bytes(step, key).map_err(RequestError::Refused)?))
    }

    /// Each step with its operators and its shadow, and with nothing counted but the swaps after the ISO time `since`.
    pub fn describe(&self, pipeline: &Pipeline, since: &str) -> Vec<StepStatus> {
        let operator = |slot: &Slot, shadow: Option<&Candidate>| {
            let mut swaps = BTreeMap::new();
            for record in
                slot.history.iter().filter(|record| record.cause != "start" && *record.time > *since)
            {
                *swaps.entry(record.cause.clone()).or_default() += 1;
            }
            OperatorStatus {
                name: slot.name.clone(),
                kind: slot.kind,
                state: slot.state.as_ref().map(|state| state.id.clone()),
                rows: 0,
                swaps,
                guest_seconds: 0.0,
                counters: BTreeMap::new(),
                history: slot.history.clone(),
                previous: slot.way_back(),
                refusal: slot.refusal.clone(),
                shadow: shadow.map(Candidate::status),
            }
        };
        let steps = self.steps().iter().filter_map(|step| {
            let shadow_in = |slot| self.stored.shadows.get(&step.name).filter(|shadow| shadow.slot == slot);
            let operators =
                step.slots.iter().enumerate().map(|(index, slot)| operator(slot, shadow_in(index)));
            let inputs = pipeline.steps.iter().find(|spec| spec.name == step.name)?.input_names();
            let mut status = StepStatus {
                name: step.name.clone(),
                input: inputs.join(", "),
                inputs,
                key: step.key.as_ref().map(|key| key.names().map(str::to_owned).collect()),
                operators: operators.collect(),
                ..StepStatus::default()
            };
            status.revise();
            Some(status)
        });
        steps.collect()
    }

    /// The revision that started a step's shadow, if it has one.
    pub fn shadowed_since(&self, step: &str) -> Option<u64> {
        self.stored.shadows.get(step).map(|shadow| shadow.since)
    }

    fn steps(&self) -> &[DeployedStep] {
        &self.stored.deployment.steps
    }

    /// By position, since an entry's name follows its file's, which may differ from one engine to the next.
    fn slot(&self, step: &str, slot: usize) -> Option<&Slot> {
        self.steps().iter().find(|known| known.name == step)?.slots.get(slot)
    }
}

/// From one revision to the next.
impl ClusterDeployment {
    /// Those of the `named` steps whose state no longer fits `pipeline`, once the `dropped` ones are gone. It logs
    /// what becomes of each.
    pub fn misfits(
        &self,
        pipeline: &Pipeline,
        sandbox: &Sandbox,
        named: &[String],
        dropped: &[String],
    ) -> Result<Vec<String>> {
        if named.is_empty() {
            return Ok(Vec::new());
        }
        let current = self.without(dropped, pipeline);
        let stored = current.deployment.clone();
        let read = Planner::new(sandbox, None).read_file(
            current,
            pipeline,
            Occasion::Start { drop_steps: named },
        )?;
        Ok(read.dropped_of(named, &stored))
    }

    /// The next revision, once `pipeline` has been read: new steps join, changed entries are swaps, and the `dropped`
    /// steps start empty. No other step that has state may be gone.
    pub fn read_file(&self, pipeline: &Pipeline, sandbox: &Sandbox, dropped: &[String]) -> Result<Self> {
        let current = self.without(dropped, pipeline);
        if let Some(gone) = current.deployment.gone_from(pipeline).find(|step| step.has_state()) {
            return Err(gone.still_has_state(pipeline).into());
        }
        let read =
            Planner::new(sandbox, None).read_file(current, pipeline, Occasion::Start { drop_steps: &[] })?;
        let (before, after) = (&self.stored.deployment, read.proposal.program.deployment());
        after.warn_of_lost_aggregates(before);
        read.proposal.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        // The first revision empties nothing, since its engines may start with a single machine's state.
        let new = after.steps.iter().filter(|step| self.revision() > 0 && before.step(step.id).is_none());
        let emptied = new.map(|step| step.name.clone()).collect();
        let mut shadows = self.stored.shadows.clone();
        shadows.retain(|name, _| setups(&after, name) == setups(before, name));
        Ok(self.next(self.next_revision(), after, &read.proposal.assets, shadows, emptied))
    }

    /// Works out a change, and refuses what no state could take, or what `expected` another revision of its step.
    pub fn change(
        &self,
        pipeline: &Pipeline,
        sandbox: &Sandbox,
        change: &Change,
        expected: Option<&str>,
    ) -> Result<Changed, RequestError> {
        let mut current = self.without(&[], pipeline);
        let running = Planner::new(sandbox, None).propose(&current).map_err(Obstacle::without_place)?.program;
        current.shadows = self.stored.shadows.clone();
        let (index, _) = lookup::slots_named(&running, change.target())?;
        let step = running.steps[index].name().to_owned();
        if let Some(status) = self.describe(pipeline, "").iter().find(|status| status.name == step) {
            check_revision(status, expected)?;
        }
        let (loaded, revision) = (load_replacement(&running, sandbox, change)?, self.next_revision());
        let decision = Planner::new(sandbox, Some(&running)).decide(
            &running,
            current,
            change,
            loaded.as_ref(),
            revision,
        );
        let Decision { next, trial, report } = decision.map_err(Obstacle::without_place)?;
        let revised = |Proposal { program, edits, shadows, assets, .. }: Proposal| {
            let reset = edits.iter().filter(|(edit, _)| edit.reset_state);
            let emptied = reset.map(|(edit, _)| program.steps[edit.step].target(edit.slot)).collect();
            self.next(revision, program.deployment(), &assets, shadows, emptied)
        };
        let next = revised(next);
        Ok(Changed { step, trial: trial.map_or_else(|| next.clone(), revised), next, report })
    }

    /// What it runs, less the `dropped` steps.
    fn without(&self, dropped: &[String], pipeline: &Pipeline) -> DesiredPipeline {
        let mut deployment = self.stored.deployment.clone();
        deployment.steps.retain(|step| !dropped.contains(&step.name));
        DesiredPipeline::new(Arc::new(pipeline.clone()), deployment, self.assets.clone())
    }

    /// By the clock, so that a revision which is lost and made again is newer than any that a checkpoint knows.
    fn next_revision(&self) -> u64 {
        (self.revision() + 1).max(Timestamp::now().0.unsigned_abs())
    }

    fn next(
        &self,
        revision: u64,
        mut deployment: Deployment,
        assets: &Assets,
        shadows: Candidates,
        newly_emptied: Vec<String>,
    ) -> Self {
        // What old operators have left behind is each engine's own affair.
        for step in &mut deployment.steps {
            step.retired.clear();
            step.shadow = None;
            step.slots
                .iter_mut()
                .filter_map(|slot| slot.state.as_mut())
                .for_each(|state| state.older.clear());
        }
        let mut emptied = self.stored.emptied.clone();
        emptied.extend(newly_emptied.into_iter().map(|name| (name, revision)));
        emptied
            .retain(|name, _| deployment.steps.iter().any(|step| name.split('.').next() == Some(&step.name)));
        let of_shadows = shadows.values().flat_map(|shadow| [&*shadow.entry.code, &shadow.entry.settings]);
        let needed = BTreeSet::from_iter(deployment.needed_assets().into_iter().chain(of_shadows));
        let mut assets = assets.clone();
        assets.0.retain(|sha256, _| needed.contains(sha256.as_str()));
        Self { stored: Arc::new(Stored { revision, deployment, emptied, shadows }), assets }
    }
}

/// What one engine has to do to be in line.
impl ClusterDeployment {
    /// The steps of an engine's checkpoint that have been dropped since. `part` is what the engine is to run.
    pub(crate) fn dropped_from(&self, stored: &Deployment, part: &Pipeline) -> Vec<String> {
        let is_dropped = |step: &&DeployedStep| {
            let has_left = part.steps.iter().all(|spec| spec.name != step.name);
            has_left && step.revision < self.revision() || self.was_emptied(&step.name, step.revision)
        };
        stored.steps.iter().filter(is_dropped).map(|step| step.name.clone()).collect()
    }

    /// At the start of a run, gives an engine's steps their operators from here, in place of the pipeline file.
    pub(crate) fn propose_at_start(
        &self,
        planner: &Planner<'_>,
        mut current: DesiredPipeline,
        dropped: &[String],
    ) -> Result<Proposal, Obstacle> {
        current.deployment = current.deployment.aligned(&current.pipeline, dropped, &mut current.assets)?;
        current.assets = current.assets.with(&self.assets);
        for step in &mut current.deployment.steps {
            step.revision = step.revision.max(self.revision());
            for (index, slot) in step.slots.iter_mut().enumerate().filter(|(_, it)| it.history.is_empty()) {
                let Some(wanted) = self.slot(&step.name, index) else { continue };
                slot.live.entry = wanted.live.entry.clone();
                slot.revision = self.revision();
            }
        }
        // Else it starts as it was. Following the cluster then waits for the sweep, or says what stands in the way.
        self.propose_for(planner, current.clone())
            .or_else(|obstacle| planner.propose(&current).map_err(|_| obstacle))
    }

    /// The swaps that an engine which runs `current` has yet to make, and the shadows that it is to run.
    pub(crate) fn propose_for(
        &self,
        planner: &Planner<'_>,
        mut current: DesiredPipeline,
    ) -> Result<Proposal, Obstacle> {
        current.assets = current.assets.with(&self.assets);
        // The cluster knows which shadows go, so the planner has nothing to warn of.
        current.shadows.clear();
        for (step, own) in current.deployment.steps.iter_mut().enumerate() {
            for (slot, held) in
                own.slots.iter_mut().enumerate().filter(|(_, it)| it.revision < self.revision())
            {
                let Some(wanted) = self.slot(&own.name, slot) else { continue };
                let is_reset = self.was_emptied(&format!("{}.{}", own.name, wanted.name), held.revision);
                let reset_state = is_reset && wanted.state.is_some();
                if reset_state || wanted.live.entry != held.live.entry {
                    let cause = wanted.history.last().map_or(Cause::File, |last| Cause::named(&last.cause));
                    current.edits.push(Edit {
                        step,
                        slot,
                        entry: wanted.live.entry.clone(),
                        cause,
                        reset_state,
                    });
                    held.revision = self.revision();
                }
            }
        }
        let mut proposal = planner.propose(&current)?;
        proposal.shadows = self.stored.shadows.clone();
        proposal.shadows.retain(|step, _| proposal.program.step_named(step).is_some());
        Ok(proposal)
    }

    fn was_emptied(&self, name: &str, after: u64) -> bool {
        self.stored.emptied.get(name).is_some_and(|&revision| revision > after)
    }
}

/// What a step runs. A shadow is compared with that, and goes when it changes.
fn setups<'a>(deployment: &'a Deployment, step: &str) -> Option<(StepId, Vec<&'a Setup>)> {
    let step = deployment.steps.iter().find(|known| known.name == step)?;
    Some((step.id, step.slots.iter().map(|slot| &slot.live).collect()))
}

impl fmt::Debug for ClusterDeployment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterDeployment").field("revision", &self.revision()).finish_non_exhaustive()
    }
}
