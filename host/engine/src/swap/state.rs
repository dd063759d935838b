//! What a swap does with an operator's state: takes it over, migrates it, drops it on request, or is refused.

use mullion_model::operator::{Fault, Kind, StateId};
use mullion_model::{Blobs, Diagnostic};
use mullion_state::{Cell, SlotId, StateTag, sample_panes, sample_records};

use super::{Cause, Edit, Obstacle, Situation};
use crate::plan::{Loader, StepPlan};
use crate::process::KeyRecord;
use crate::program::Program;
use crate::request::StateFate;
use crate::roster::{OlderState, SlotState, StepRoster};
use crate::window::KeyWindows;

/// The accumulators that a migration is tried on, of each layout.
const SAMPLE: usize = 256;

impl Situation<'_> {
    /// Brings a slot's account of its state in line with the operator that is to run there.
    #[expect(
        clippy::too_many_arguments,
        reason = "a slot is known by its place in both the roster and the plan"
    )]
    pub(super) fn carry_state(
        &self,
        index: usize,
        slot: usize,
        step: &mut StepRoster,
        plan: &StepPlan,
        edit: Option<&Edit>,
        loader: &mut Loader<'_>,
        warnings: &mut Vec<String>,
    ) -> Result<StateFate, Obstacle> {
        let (incoming, reset) = (&plan.operators[slot].operator, edit.is_some_and(|edit| edit.reset_state));
        let Some(new) = incoming.description().state.clone() else {
            let help = "swap without --reset-state; open windows close under the rule that opened them";
            let nothing =
                || Diagnostic::new(format!("a {} has no state to reset", step.slots[slot].kind)).help(help);
            return if reset { Err(nothing().into()) } else { Ok(StateFate::TakenOver) };
        };
        let Some(state) = step.slots[slot].state.as_mut().filter(|_| !reset) else {
            step.slots_made += 1;
            let old = step.slots[slot].state.replace(SlotState {
                slot: SlotId(step.slots_made),
                id: new.clone(),
                older: Vec::new(),
            });
            if old.is_some_and(|old| old.id != new) {
                warnings.push("there is no way back: a rollback would find none of its state".into());
            }
            return Ok(if reset { StateFate::Reset } else { StateFate::TakenOver });
        };
        let figures = &self.figures[index];
        if figures.unmigrated() + figures.set_aside() == 0 {
            state.older.clear();
        }
        if state.id == new {
            return Ok(StateFate::TakenOver);
        }

        let owner = self.roster.steps[index].slots[slot].live.clone();
        let is_related = edit.is_some() && state.id.name == new.name && state.id.version != new.version;
        let mut goes_back = || {
            let outgoing = loader.configure(
                incoming.component().kind(),
                owner.clone(),
                &plan.key,
                &self.pipeline.steps[index],
                None,
            );
            outgoing.is_ok_and(|outgoing| outgoing.operator.description().migrates_back_to.contains(&new))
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
            let (name, open) = (&incoming.component().manifest().name, figures.accumulators);
            let dropped =
                if self.running.is_some() { format!("{open} open accumulators") } else { "the state".into() };
            let help = format!("{remedy}, or swap with --reset-state to drop {dropped}");
            return Err(Diagnostic::new(format!("step `{}` cannot take `{name}`\n  {reason}", step.name))
                .help(help)
                .into());
        }
        if forward && !is_rollback && !incoming.description().migrates_back_to.contains(&state.id) {
            warnings.push(format!("there is no way back: it has no `migrate_back` to {}", state.id));
        }
        let outgoing = OlderState { id: std::mem::replace(&mut state.id, new), owner };
        state.older.retain(|older| older.id != state.id);
        state.older.push(outgoing);
        Ok(StateFate::Migrated)
    }

    /// Checks that the new operator can read every version that is still stored. One that takes over the running
    /// version may lack the migration that led there.
    pub(super) fn check_older_states(
        &self,
        program: &Program,
        edit: &Edit,
        warnings: &mut Vec<String>,
    ) -> Result<(), Obstacle> {
        let step = &program.roster.steps[edit.step];
        let Some(state) = &step.slots[edit.slot].state else { return Ok(()) };
        // Stored bytes carry only their version, so two layouts of one cannot be told apart.
        let is_readable = |older: &OlderState| {
            older.id.version != state.id.version && program.can_read(edit.step, edit.slot, older)
        };
        for older in state.older.iter().filter(|older| !is_readable(older)) {
            let is_being_swept = self.running.is_none_or(|it| it.can_read(edit.step, edit.slot, older));
            if is_being_swept && self.figures[edit.step].unmigrated() > 0 {
                return Err(Obstacle::Sweeping);
            }
            if older.id.version == state.id.version {
                let message =
                    format!("step `{}` has set aside state of {} in another layout", step.name, older.id);
                return Err(Diagnostic::new(message).help("give the new state a version of its own").into());
            }
            warnings.push(format!(
                "what was set aside in {} stays so, since there is no migration from it",
                older.id
            ));
        }
        Ok(())
    }

    /// Tries a swap's migration on some of the state.
    pub(super) fn try_migration(&self, program: &Program, edit: &Edit) -> Result<(), Obstacle> {
        let step = &program.roster.steps[edit.step];
        let Some(state) = &step.slots[edit.slot].state else { return Ok(()) };
        let Some(outgoing) = state.older.last() else { return Ok(()) };
        if step.kind() == Some(Kind::Process) {
            return self.try_on_keys(
                program,
                edit.step,
                StateTag { slot: state.slot, version: outgoing.id.version },
            );
        }
        let sample = || -> anyhow::Result<Vec<Cell>> {
            let snapshot = (self.snapshot)()?;
            let sessions = sample_records::<KeyWindows>(&snapshot, step.id, SAMPLE)?;
            Ok(sessions
                .into_iter()
                .flat_map(KeyWindows::into_cells)
                .chain(sample_panes(&snapshot, step.id, SAMPLE)?)
                .collect())
        };
        let is_outgoing = |cell: &Cell| {
            cell.tag.slot == state.slot && cell.tag.version == outgoing.id.version && !cell.bytes.is_empty()
        };
        let sample: Vec<Cell> = sample().map_err(Obstacle::Failed)?.into_iter().filter(is_outgoing).collect();
        let mut aggregates = program.aggregates(edit.step).map_err(|fault| Obstacle::Failed(fault.into()))?;
        let Some(aggregate) = aggregates.0.iter_mut().find(|aggregate| aggregate.tag.slot == state.slot)
        else {
            return Ok(());
        };
        let at_once = if sample.iter().any(|cell| cell.bytes.len() > 64 << 10) { 1 } else { SAMPLE };
        for cells in sample.chunks(at_once) {
            if let Err(fault) = aggregate
                .migrate(outgoing.id.version, &cells.iter().map(|cell| &cell.bytes).collect::<Blobs>())
            {
                return Err(failed_on_sample(&step.name, &aggregate.name, &fault));
            }
        }
        Ok(())
    }

    /// Tries a process operator's migration on some of the keys whose state is `outgoing`.
    fn try_on_keys(&self, program: &Program, index: usize, outgoing: StateTag) -> Result<(), Obstacle> {
        let step = &program.roster.steps[index];
        let sample =
            (self.snapshot)().and_then(|snapshot| sample_records::<KeyRecord>(&snapshot, step.id, SAMPLE));
        let mut logic = program.process_logic(index).map_err(|fault| Obstacle::Failed(fault.into()))?;
        for record in
            sample.map_err(Obstacle::Failed)?.into_iter().filter(|record| record.tag == Some(outgoing))
        {
            let migrated = logic.migrate(outgoing.version, &mut [record.state]);
            migrated.map_err(|fault| failed_on_sample(&step.name, &logic.name, &fault))?;
        }
        Ok(())
    }
}

fn failed_on_sample(step: &str, operator: &str, fault: &Fault) -> Obstacle {
    let message = format!(
        "step `{step}` cannot take `{operator}`\n  its migration failed on a sample of the state: {fault}"
    );
    Diagnostic::new(message).help("mend the migration, or swap with --reset-state to drop the state").into()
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
