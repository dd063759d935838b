//! What a swap, a promotion or a rollback comes to, on one machine and in a cluster alike.

use mullion_model::Diagnostic;
use mullion_sandbox::{Component, Sandbox};

use super::desired::{Candidate, Cause, DesiredPipeline, Edit};
use super::lookup;
use super::obstacle::Obstacle;
use super::proposal::{Planner, Proposal};
use super::settings::settings_for;
use crate::deployment::built_in_named;
use crate::program::Program;
use crate::request::{Change, Effect, Replacement, RequestError, StateFate, Swap, SwapMode, SwapReport};
use crate::status::{StepStatus, VersionRecord};
use crate::step::ProgramStep;

/// A request that the planner has found nothing against.
pub(crate) struct Decision {
    /// What is to run. After a dry run, that is what ran before, with a note of what was tried.
    pub(crate) next: Proposal,
    /// Present after a dry run or with a new shadow: what would run if that went live.
    pub(crate) trial: Option<Proposal>,
    pub(crate) report: SwapReport,
}

/// Compiles the component that a swap brings, if its target exists. That is slow, and needs no lock.
pub(crate) fn load_replacement(
    running: &Program,
    sandbox: &Sandbox,
    change: &Change,
) -> Result<Option<Component>, RequestError> {
    lookup::slots_named(running, change.target())?;
    let Change::Swap(swap) = change else { return Ok(None) };
    let code = match &swap.replacement {
        Replacement::BuiltIn(name) => Some(built_in_named(name).map_err(RequestError::Refused)?),
        Replacement::Component(bytes) => Some(bytes.clone()),
        Replacement::Running => None,
    };
    code.map(|code| sandbox.load(code)).transpose().map_err(RequestError::Refused)
}

/// Refuses a request that was made for another revision of its step, and says how the step stands.
pub(crate) fn check_revision(step: &StepStatus, expected: Option<&str>) -> Result<(), RequestError> {
    if expected.is_none_or(|expected| expected == step.revision) {
        return Ok(());
    }
    let name = &step.name;
    let mut lines = vec![format!("step `{name}` is not as this request expects, so nothing was done")];
    for entry in &step.operators {
        if let Some(VersionRecord { operator, version, cause, time, .. }) = entry.history.last() {
            lines.push(format!("`{}` runs {operator} {version}, since the {cause} at {time}", entry.name));
        }
        if let Some(shadow) = &entry.shadow {
            lines.push(format!("`{}` has a shadow, since {}", entry.name, shadow.since));
        }
    }
    if step.operators.iter().all(|entry| entry.shadow.is_none()) {
        lines.push("it has no shadow".into());
    }
    let help = "look at the step as it is now, and ask again if this is still what you want";
    Err(RequestError::Conflict(Diagnostic::new(lines.join("\n  ")).help(help)))
}

impl Planner<'_> {
    /// `current` is what `running` runs, with its shadows. A new shadow gets `now` as its time.
    pub(crate) fn decide(
        &self,
        running: &Program,
        mut current: DesiredPipeline,
        change: &Change,
        loaded: Option<&Component>,
        now: u64,
    ) -> Result<Decision, Obstacle> {
        let (index, slots) = lookup::slots_named(running, change.target())?;
        let step = &running.steps[index];
        let shadow = current.shadows.get(step.name()).filter(|it| slots.contains(&it.slot)).cloned();
        let mut warnings = Vec::new();
        let (edit, effect) = match (change, shadow) {
            (Change::Swap(swap), _) => {
                let effect = match swap.mode {
                    SwapMode::Live | SwapMode::ResetState => Effect::Live,
                    SwapMode::DryRun => Effect::Checked,
                    SwapMode::Shadow => Effect::Shadowing,
                };
                (edit_of_swap(running, &mut current, loaded, swap, &mut warnings)?, effect)
            }
            (Change::Promote(_), Some(shadow)) => (shadow.edit(index, Cause::Promote), Effect::Live),
            (Change::Promote(target), None) => {
                let missing = Diagnostic::new(format!("`{target}` has no shadow"));
                return Err(missing.help("start one with `mullion swap --shadow`").into());
            }
            (Change::Rollback(target), None) => (edit_of_rollback(step, index, slots, target)?, Effect::Live),
            (Change::Rollback(_), Some(shadow)) => {
                current.shadows.remove(step.name());
                let version =
                    VersionRecord { sha256: shadow.entry.code, settings: Vec::new(), ..shadow.version };
                let report = report(step, shadow.slot, version, Effect::ShadowDropped);
                return Ok(Decision { next: self.propose(&current)?, trial: None, report });
            }
        };

        if effect != Effect::Live {
            // Its step's shadow stays, unless this replaces it, so the trial must not say that it goes.
            let shadows = std::mem::take(&mut current.shadows);
            let trial = self.propose(&current.with_edits(vec![edit.clone()]))?;
            let (report, version) = report_of(step, &trial, &edit, effect, warnings);
            current.shadows = shadows;
            current.deployment.steps[index].slots[edit.slot].note_tried(edit.entry.clone());
            if effect == Effect::Shadowing {
                let candidate = Candidate { slot: edit.slot, entry: edit.entry, since: now, version };
                current.shadows.insert(step.name().into(), candidate);
            }
            return Ok(Decision { next: self.propose(&current)?, trial: Some(trial), report });
        }
        let next = self.propose(&current.with_edits(vec![edit.clone()]))?;
        let (report, _) = report_of(step, &next, &edit, effect, warnings);
        Ok(Decision { next, trial: None, report })
    }
}

fn edit_of_swap(
    running: &Program,
    current: &mut DesiredPipeline,
    loaded: Option<&Component>,
    swap: &Swap,
    warnings: &mut Vec<String>,
) -> Result<Edit, Obstacle> {
    let (step, slot) = match loaded {
        Some(component) => lookup::slot_for(running, &swap.target, component.kind())?,
        None => lookup::slot_with(running, &swap.target, &swap.set)?,
    };
    let component = loaded.unwrap_or_else(|| running.steps[step].operators[slot].operator.component());
    let (settings, mut left_out) = settings_for(running, step, slot, component, swap.set.clone())?;
    warnings.append(&mut left_out);
    let entry = current.assets.add_entry(component.bytes().clone(), &settings);
    Ok(Edit { step, slot, entry, cause: Cause::Swap, reset_state: swap.mode == SwapMode::ResetState })
}

/// Back to the previous version of that one of `slots` which was swapped last.
fn edit_of_rollback(
    step: &ProgramStep,
    index: usize,
    slots: Vec<usize>,
    target: &str,
) -> Result<Edit, Diagnostic> {
    let all = &step.deployed.slots;
    let swapped = slots.into_iter().filter_map(|slot| Some((slot, all[slot].previous.clone()?)));
    let latest = swapped.max_by_key(|(slot, _)| all[*slot].history.last().map(|record| &record.time));
    let (slot, entry) =
        latest.ok_or_else(|| Diagnostic::new(format!("`{target}` has no earlier version")))?;
    Ok(Edit { step: index, slot, entry, cause: Cause::Rollback, reset_state: false })
}

fn report(step: &ProgramStep, slot: usize, version: VersionRecord, effect: Effect) -> SwapReport {
    let VersionRecord { operator, version, sha256, settings, .. } = version;
    SwapReport {
        target: step.target(slot),
        effect,
        operator,
        version,
        sha256,
        settings,
        state: StateFate::TakenOver,
        added_columns: Vec::new(),
        warnings: Vec::new(),
        pause_seconds: 0.0,
    }
}

/// Also returns what the history says of the edit once it is live.
fn report_of(
    running: &ProgramStep,
    proposal: &Proposal,
    edit: &Edit,
    effect: Effect,
    warnings: Vec<String>,
) -> (SwapReport, VersionRecord) {
    let next = &proposal.program.steps[edit.step];
    let version = next.deployed.slots[edit.slot].history.last().cloned().unwrap_or_default();
    let (before, after) = (&running.output.shape.schema, &next.output.shape.schema);
    let lost = before.fields().iter().filter(|&field| after.field(&field.name) != Some(field));
    let lost = lost.map(|field| format!("the {} column `{}` goes away", field.data_type, field.name));
    let report = SwapReport {
        state: proposal.edits.first().map_or(StateFate::TakenOver, |(_, fate)| *fate),
        added_columns: after.names().filter(|name| before.field(name).is_none()).map(str::to_owned).collect(),
        warnings: proposal.warnings.iter().cloned().chain(lost).chain(warnings).collect(),
        ..report(next, edit.slot, version.clone(), effect)
    };
    (report, version)
}
