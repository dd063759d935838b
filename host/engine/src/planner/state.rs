//! What a change does with a step's state: takes it over, migrates it, drops it on request, or finds that it does not
//! fit.

use mullion_model::operator::{Kind, StateId};
use mullion_model::{Diagnostic, Schema};
use mullion_state::{SlotId, StateTag};

use super::desired::{Cause, DesiredPipeline, Edit};
use super::obstacle::Obstacle;
use super::proposal::Planner;
use crate::deployment::{OlderState, SlotState};
use crate::operator::Loader;
use crate::program::step_type;
use crate::request::StateFate;
use crate::step::ProgramStep;

impl Planner<'_> {
    /// Brings a step's account of its state in line with the operators that are to run, and configures the older ones
    /// that the state still needs. Returns what becomes of each slot's state.
    pub(super) fn carry_state(
        &self,
        desired: &DesiredPipeline,
        index: usize,
        step: &mut ProgramStep,
        loader: &mut Loader<'_>,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<StateFate>, Obstacle> {
        let misfit = |why| Obstacle::misfit(index, None, why);
        check_key_and_time(step).map_err(misfit)?;
        let mut fates = Vec::new();
        for slot in 0..step.operators.len() {
            fates.push(self.carry_slot(desired, (index, slot), step, loader, warnings)?);
        }
        configure_older_operators(step, loader).map_err(misfit)?;
        Ok(fates)
    }

    fn carry_slot(
        &self,
        desired: &DesiredPipeline,
        (index, slot): (usize, usize),
        step: &mut ProgramStep,
        loader: &mut Loader<'_>,
        warnings: &mut Vec<String>,
    ) -> Result<StateFate, Obstacle> {
        let ProgramStep { spec, deployed, key, operators, .. } = step;
        let (edit, incoming, kind) =
            (desired.edit_of(index, slot), &operators[slot], deployed.slots[slot].kind);
        let reset = edit.is_some_and(|edit| edit.reset_state);
        let target = format!("{}.{}", spec.name, deployed.slots[slot].name);
        let Some(new) = incoming.description().state.clone() else {
            let help = "swap without --reset-state; open windows close under the rule that opened them";
            let nothing = || Diagnostic::new(format!("a {kind} has no state to reset")).help(help);
            return if reset { Err(nothing().into()) } else { Ok(StateFate::TakenOver) };
        };
        let Some(state) = deployed.slots[slot].state.as_mut().filter(|_| !reset) else {
            deployed.slots_made += 1;
            let empty = SlotState { slot: SlotId(deployed.slots_made), id: new.clone(), older: Vec::new() };
            if deployed.slots[slot].state.replace(empty).is_some_and(|old| old.id != new) {
                warnings.push(format!(
                    "there is no way back for `{target}`: a rollback would find none of its state"
                ));
            }
            return Ok(if reset { StateFate::Reset } else { StateFate::TakenOver });
        };
        let held = self.state_of(deployed.id);
        if held.unmigrated() + held.set_aside() == 0 {
            state.older.clear();
        }
        if state.id == new {
            return Ok(StateFate::TakenOver);
        }

        let owner = desired.deployment.steps[index].slots[slot].live.clone();
        let is_related = edit.is_some() && state.id.name == new.name && state.id.version != new.version;
        let mut goes_back = || {
            let outgoing = loader.configure(kind, owner.clone(), key, spec, None);
            outgoing.is_ok_and(|outgoing| outgoing.description().migrates_back_to.contains(&new))
        };
        let forward = is_related && incoming.description().migrates_from.contains(&state.id);
        let back = is_related && !forward && goes_back();
        let is_rollback = edit.is_some_and(|edit| edit.cause == Cause::Rollback);
        if !(forward || back && is_rollback) {
            let reason = mismatch(&state.id, &new, &incoming.description().migrates_from, is_rollback);
            let remedy = match () {
                () if back => "use `mullion rollback`",
                () if state.id.name != new.name => "keep the state's name",
                () if state.id.version == new.version => "raise the state's version and implement `migrate`",
                () if is_rollback => "swap to a version that has `migrate_back`",
                () => "implement `migrate`",
            };
            let dropped = match held.accumulators {
                0 => "the state".into(),
                open => format!("{open} open accumulators"),
            };
            let why = Diagnostic::new(format!(
                "step `{}` cannot take `{}`\n  {reason}",
                spec.name,
                incoming.name()
            ))
            .help(format!("{remedy}, or swap with --reset-state to drop {dropped}"));
            return Err(Obstacle::misfit(index, Some(slot), why));
        }
        if forward && !is_rollback && !incoming.description().migrates_back_to.contains(&state.id) {
            warnings.push(format!(
                "there is no way back for `{target}`: it has no `migrate_back` to {}",
                state.id
            ));
        }
        let outgoing = OlderState { id: std::mem::replace(&mut state.id, new), owner };
        state.older.retain(|older| older.id != state.id);
        state.older.push(outgoing);
        Ok(StateFate::Migrated)
    }

    /// Checks that an edit's operator can read every version that is still stored, and tries its migration on some of
    /// the state. An operator that takes over the running version may lack the migration that led there.
    pub(super) fn check_migration(
        &self,
        step: &ProgramStep,
        edit: &Edit,
        fate: StateFate,
        warnings: &mut Vec<String>,
    ) -> Result<(), Obstacle> {
        let Some(state) = &step.deployed.slots[edit.slot].state else { return Ok(()) };
        let misfit = |why| Obstacle::misfit(edit.step, Some(edit.slot), why);
        // Stored bytes carry only their version, so two layouts of one cannot be told apart.
        let is_readable = |older: &&OlderState| {
            older.id.version != state.id.version && step.route(edit.slot, &older.id).is_some()
        };
        for older in state.older.iter().filter(|older| !is_readable(older)) {
            if self.is_being_swept(step, state.slot, older) {
                return Err(Obstacle::Sweeping);
            }
            if older.id.version == state.id.version {
                let message =
                    format!("step `{}` has set aside state of {} in another layout", step.name(), older.id);
                return Err(misfit(Diagnostic::new(message).help("give the new state a version of its own")));
            }
            warnings.push(format!(
                "what was set aside in {} stays so, since there is no migration from it",
                older.id
            ));
        }
        let Some(outgoing) = state.older.last().filter(|_| fate == StateFate::Migrated) else {
            return Ok(());
        };
        let from = StateTag { slot: state.slot, version: outgoing.id.version };
        let tried =
            (self.snapshot)().and_then(|stored| step_type(&step.spec).try_migration(step, from, &stored));
        let Some(fault) = tried.map_err(Obstacle::Failed)? else { return Ok(()) };
        let why = Diagnostic::new(format!(
            "step `{}` cannot take `{}`\n  its migration failed on a sample of the state: {fault}",
            step.name(),
            step.operators[edit.slot].name()
        ));
        Err(misfit(why.help("mend the migration, or swap with --reset-state to drop the state")))
    }

    /// Whether the running operator is on its way to leaving none of an older state.
    fn is_being_swept(&self, step: &ProgramStep, slot: SlotId, older: &OlderState) -> bool {
        let reads_it = |running: &ProgramStep| {
            let mut states = running.deployed.slots.iter().map(|slot| slot.state.as_ref());
            let slot = states.position(|state| state.is_some_and(|state| state.slot == slot));
            slot.is_some_and(|slot| running.route(slot, &older.id).is_some())
        };
        self.state_of(step.id()).unmigrated() > 0
            && self.running.is_none_or(|program| program.step(step.id()).is_some_and(|it| reads_it(it)))
    }
}

fn check_key_and_time(step: &mut ProgramStep) -> Result<(), Diagnostic> {
    let ProgramStep { spec, deployed, key, .. } = step;
    let name = &spec.name;
    let refusal = |message: String, remedy: &str| {
        let help = format!("{remedy}, or run with --drop-step {name} to start the step empty");
        Err(Diagnostic::new(message).at(&spec.place).help(help))
    };
    if !deployed.has_state() {
        return Ok(());
    }
    if deployed.time != spec.time {
        return refusal(
            format!("step `{name}` has state that goes by another `time`"),
            "keep `time` as it was",
        );
    }
    let stored = deployed.key.get_or_insert_with(|| key.clone());
    if stored == key {
        return Ok(());
    }
    let listed = |key: &Schema| {
        Vec::from_iter(key.fields().iter().map(|field| format!("{}: {}", field.name, field.data_type)))
            .join(", ")
    };
    let (new, stored) = (listed(key), listed(stored));
    refusal(
        format!("the key of step `{name}` would be ({new}), and its state is keyed by ({stored})"),
        "keep the key",
    )
}

/// The retired window operators, and the operators that migrate their own state back after a rollback.
fn configure_older_operators(step: &mut ProgramStep, loader: &mut Loader<'_>) -> Result<(), Diagnostic> {
    for (id, setup) in &step.deployed.retired {
        step.retired.push((*id, loader.configure(Kind::Window, setup.clone(), &step.key, &step.spec, None)?));
    }
    for (index, slot) in step.deployed.slots.iter().enumerate() {
        let Some(state) = &slot.state else { continue };
        let forward = &step.operators[index].description().migrates_from;
        for older in state.older.iter().filter(|older| !forward.contains(&older.id)) {
            let owner = loader.configure(slot.kind, older.owner.clone(), &step.key, &step.spec, None)?;
            if owner.description().migrates_back_to.contains(&state.id) {
                step.migrators.push((index, owner));
            }
        }
    }
    step_type(&step.spec).check_retired(step)
}

/// Why one state is not another.
fn mismatch(running: &StateId, new: &StateId, migrates_from: &[StateId], is_rollback: bool) -> String {
    if running.name != new.name {
        format!("its state is {new}, and the running state is {running}")
    } else if running.version == new.version {
        format!("its state is {new}, like the running one, but has changed shape without a new version")
    } else {
        let has_other_layout =
            migrates_from.iter().any(|from| (&from.name, from.version) == (&running.name, running.version));
        let gap = match (has_other_layout, is_rollback) {
            (true, _) => "its migration expects another layout of that version",
            (false, true) => "the running operator has no `migrate_back` to it",
            (false, false) => "it has no migration",
        };
        format!("its state is {new}, the running state is version {}, and {gap}", running.version)
    }
}
