//! From a request to an edit, and from what comes of it to a report.

use mullion_model::Diagnostic;
use mullion_sandbox::{Component, Sandbox};

use super::lookup;
use super::settings::settings_for;
use crate::program::Program;
use crate::request::{Change, Effect, Replacement, RequestError, StateFate, Swap, SwapMode, SwapReport};
use crate::roster::{Assets, StepRoster, built_in_named};
use crate::status::{StepStatus, VersionRecord};
use crate::swap::{Cause, Edit, Proposal};

/// Compiles the component that a swap brings, if its target exists.
pub(crate) fn load(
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

/// Also returns the assets of its entry, and warnings.
pub(crate) fn of_swap(
    running: &Program,
    loaded: Option<Component>,
    swap: &Swap,
) -> Result<(Edit, Assets, Vec<String>), RequestError> {
    let (step, slot) = match &loaded {
        Some(component) => lookup::slot_for(running, &swap.target, component.kind())?,
        None => lookup::slot_with(running, &swap.target, &swap.set)?,
    };
    let component =
        loaded.unwrap_or_else(|| running.plan.steps[step].operators[slot].operator.component().clone());
    let (settings, warnings) =
        settings_for(running, step, slot, &component, swap.set.clone()).map_err(RequestError::Refused)?;
    let mut assets = Assets::default();
    let entry = assets.add_entry(component.bytes().clone(), &settings);
    let reset_state = swap.mode == SwapMode::ResetState;
    Ok((Edit { step, slot, entry, cause: Cause::Swap, reset_state }, assets, warnings))
}

/// Back to the previous version: of the entry that was swapped last, where the target names none.
pub(crate) fn of_rollback(running: &Program, target: &str) -> Result<Edit, RequestError> {
    let (step, slots) = lookup::slots_named(running, target)?;
    let roster = &running.roster.steps[step];
    let swapped = slots.into_iter().filter_map(|slot| Some((slot, roster.slots[slot].previous.clone()?)));
    let latest =
        swapped.max_by_key(|(slot, _)| roster.slots[*slot].history.last().map(|record| &record.time));
    let (slot, entry) = latest.ok_or_else(|| {
        RequestError::Refused(Diagnostic::new(format!("`{target}` has no earlier version")))
    })?;
    Ok(Edit { step, slot, entry, cause: Cause::Rollback, reset_state: false })
}

pub(crate) fn no_shadow(target: &str) -> RequestError {
    let missing = Diagnostic::new(format!("`{target}` has no shadow"));
    RequestError::Refused(missing.help("start one with `mullion swap --shadow`"))
}

pub(crate) fn shadow_dropped(
    step: &StepRoster,
    slot: usize,
    operator: String,
    version: String,
    sha256: String,
) -> SwapReport {
    SwapReport {
        target: format!("{}.{}", step.name, step.slots[slot].name),
        effect: Effect::ShadowDropped,
        operator,
        version,
        sha256,
        settings: Vec::new(),
        state: StateFate::TakenOver,
        added_columns: Vec::new(),
        warnings: Vec::new(),
        pause_seconds: 0.0,
    }
}

/// What the history would say of an edit that went live.
pub(crate) fn version(proposal: &Proposal, edit: &Edit) -> VersionRecord {
    proposal.program.roster.steps[edit.step].slots[edit.slot].history.last().cloned().unwrap_or_default()
}

pub(crate) fn report(running: &Program, proposal: &Proposal, edit: &Edit, effect: Effect) -> SwapReport {
    let (roster, plan) = (&proposal.program.roster.steps[edit.step], &proposal.program.plan.steps[edit.step]);
    let (before, after) = (&running.plan.steps[edit.step].output.schema, &plan.output.schema);
    let VersionRecord { operator, version, sha256, settings, .. } = version(proposal, edit);
    let lost = before.fields().iter().filter(|&field| after.field(&field.name) != Some(field));
    let lost = lost.map(|field| format!("the {} column `{}` goes away", field.data_type, field.name));
    SwapReport {
        target: format!("{}.{}", roster.name, roster.slots[edit.slot].name),
        effect,
        operator,
        version,
        sha256,
        settings,
        state: proposal.fates.first().copied().unwrap_or(StateFate::TakenOver),
        added_columns: after.names().filter(|name| before.field(name).is_none()).map(str::to_owned).collect(),
        warnings: proposal.warnings.iter().cloned().chain(lost).collect(),
        pause_seconds: 0.0,
    }
}
