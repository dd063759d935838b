//! Tells the user how a proposal's steps differ from the running ones, and what becomes of their state.

use mullion_model::Diagnostic;

use super::file::FromFile;
use crate::change_plan::{Action, Consent, Fate, Part, PlannedChange};
use crate::program::Program;
use crate::request::StateFate;
use crate::step::ProgramStep;

/// The changes to steps and their operators, and warnings about them.
pub(crate) fn summarize(running: &Program, read: &FromFile) -> (Vec<PlannedChange>, Vec<String>) {
    let next = &read.proposal.program;
    let (mut changes, mut warnings) = (Vec::new(), read.proposal.warnings.clone());
    for (index, step) in next.steps.iter().enumerate() {
        let empty = step.deployed.has_state().then_some(Fate::StartsEmpty);
        let Some(old) = running.step_named(step.name()) else {
            changes.push(PlannedChange {
                state: empty,
                ..PlannedChange::new(Part::Step, step.name(), Action::Add)
            });
            continue;
        };
        let mut change = PlannedChange::new(Part::Step, step.name(), Action::Change);
        change.settings = old.spec.differences(&step.spec);
        if !old.deployed.is(&step.spec) {
            change.reason = Some("it is another kind of step".into());
            change.state = empty;
            changes.push(if old.deployed.has_state() { dropping(change, Fate::Dropped) } else { change });
            continue;
        }
        let slots = old.deployed.slots_of(&step.spec);
        if !slots.iter().flatten().is_sorted() {
            change.settings.push("aggregate".into());
        }
        if let Some(misfit) = read.misfits.iter().find(|it| it.step == index && it.slot.is_none()) {
            change.reason = Some(in_one_line(&misfit.why));
            changes.push(dropping(change, Fate::NeedsRecompute));
        } else if !change.settings.is_empty() {
            changes.push(PlannedChange { state: empty.and(Some(Fate::Kept)), ..change });
        }
        for (slot, before) in slots.iter().enumerate() {
            changes.extend(operator_change(read, (index, slot), old, *before));
        }
        for slot in (0..old.operators.len()).filter(|slot| !slots.contains(&Some(*slot))) {
            changes.push(dropping(
                PlannedChange::new(Part::Operator, &old.target(slot), Action::Remove),
                Fate::Dropped,
            ));
        }
        warn_of(old, step, &mut warnings);
    }
    for old in running.steps.iter().filter(|old| next.step_named(old.name()).is_none()) {
        let change = PlannedChange::new(Part::Step, old.name(), Action::Remove);
        changes.push(if old.deployed.has_state() { dropping(change, Fate::Dropped) } else { change });
    }
    let known = running.warnings();
    warnings.extend(next.warnings().into_iter().filter(|warning| !known.contains(warning)));
    (changes, warnings)
}

fn dropping(change: PlannedChange, fate: Fate) -> PlannedChange {
    PlannedChange { state: Some(fate), needs: Some(Consent::DropStep(change.name.clone())), ..change }
}

/// `before` is the slot's position in the `old` step, unless it is new.
fn operator_change(
    read: &FromFile,
    (index, slot): (usize, usize),
    old: &ProgramStep,
    before: Option<usize>,
) -> Option<PlannedChange> {
    let step = &read.proposal.program.steps[index];
    let new = &step.deployed.slots[slot];
    let mut change = PlannedChange::new(Part::Operator, &step.target(slot), Action::Change);
    let Some(before) = before else {
        return Some(PlannedChange { action: Action::Add, state: Some(Fate::StartsEmpty), ..change });
    };
    let was = &old.deployed.slots[before];
    let edit = read.proposal.edits.iter().find(|(edit, _)| (edit.step, edit.slot) == (index, slot));
    let fixed = [
        ("use", was.live.entry.code != new.live.entry.code),
        ("name", was.name != new.name && edit.is_none()),
        ("prefix", old.prefix(before) != step.prefix(slot)),
    ];
    change
        .settings
        .extend(fixed.into_iter().filter(|(_, differs)| *differs).map(|(name, _)| name.to_owned()));
    let settings = edit.and(new.history.last()).into_iter().flat_map(|version| &version.settings);
    change.settings.extend(settings.map(|setting| setting.name.clone()));
    if step.id() != old.id() {
        // The step's own line says what becomes of the state.
        return (!change.settings.is_empty()).then_some(change);
    }
    if let Some(misfit) = read.misfits.iter().find(|it| (it.step, it.slot) == (index, Some(slot))) {
        change.reason = Some(in_one_line(&misfit.why));
        return Some(dropping(change, Fate::NeedsRecompute));
    }
    let is_migrated = edit.is_some_and(|(_, fate)| *fate == StateFate::Migrated);
    change.state = step.deployed.has_state().then_some(if is_migrated { Fate::Migrated } else { Fate::Kept });
    (!change.settings.is_empty()).then_some(change)
}

fn warn_of(old: &ProgramStep, new: &ProgramStep, warnings: &mut Vec<String>) {
    let (name, after) = (new.name(), &new.output.shape.schema);
    for field in
        old.output.shape.schema.fields().iter().filter(|&field| after.field(&field.name) != Some(field))
    {
        warnings.push(format!("step `{name}` loses the {} column `{}`", field.data_type, field.name));
    }
    if new.deployed.has_state() && new.id() == old.id() && new.input.timeless_source.is_none() {
        for source in new.input.sources.difference(&old.input.sources) {
            warnings.push(format!(
                "step `{name}` keeps its watermark, so the records of `{source}` that lie behind it will be late"
            ));
        }
    }
}

fn in_one_line(why: &Diagnostic) -> String {
    why.message.replace("\n  ", ": ")
}
