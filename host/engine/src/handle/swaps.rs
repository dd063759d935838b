//! Swaps, promotions and rollbacks, by request or by SIGHUP.

use mullion_model::Timestamp;
use mullion_model::pipeline::Pipeline;

use super::carry_out::{Done, no_rows_to_compare};
use super::shared::Handle;
use crate::planner::{Decision, FromFile, Obstacle, Occasion, check_revision, load_replacement, lookup};
use crate::request::{Change, Effect, RequestError, SwapReport};

impl Handle {
    /// Carries out a change, unless its step is at another revision than `expected`. One that goes live returns once
    /// a checkpoint holds it.
    pub fn change(&self, change: &Change, expected: Option<&str>) -> Result<SwapReport, RequestError> {
        let loaded = load_replacement(&self.run.registry.program(), &self.run.sandbox, change)?;
        let _changing = self.changing.lock();
        let (step, _) = lookup::slots_named(&self.run.registry.program(), change.target())?;
        check_revision(&self.status().steps[step], expected)?;
        let decision = self.with_planner(true, |planner, now, current| {
            let time = Timestamp::now().0.unsigned_abs();
            let decision = planner.decide(&now.program, current, change, loaded.as_ref(), time)?;
            // Before the entry is noted as tried, which would keep the pipeline file from mending a pause with it.
            match now.holdup.as_ref().filter(|_| decision.report.effect == Effect::Shadowing) {
                Some(holdup) => Err(no_rows_to_compare(holdup).into()),
                None => Ok(decision),
            }
        });
        let Decision { next, mut report, .. } = decision.map_err(Obstacle::without_place)?;
        self.check_promotions(&next)?;
        let Done { changed, doubt } = self.carry_out(next, &mut ())?;
        if report.effect == Effect::Live {
            report.pause_seconds = changed.standstill.as_secs_f64();
            report.warnings.extend(doubt.map(|doubt| format!("{doubt}, and a restart would undo it")));
        }
        Ok(report)
    }

    /// Swaps in the entries of the pipeline file that have changed since it was last read. A refusal shows in `status`.
    pub fn reload(&self, file: &Pipeline) -> Result<(), RequestError> {
        let _changing = self.changing.lock();
        for setting in self.run.registry.program().pipeline.differences(file) {
            tracing::warn!("`{setting}` changed. SIGHUP swaps only operators; run `mullion apply`");
        }
        loop {
            let read = self
                .with_planner(true, |planner, _, current| planner.read_file(current, file, Occasion::Reload));
            let FromFile { proposal, waits, .. } = read.map_err(Obstacle::without_place)?;
            let warnings = proposal.warnings.clone();
            let doubt = self.carry_out(proposal, &mut ())?.doubt;
            warnings.iter().chain(&doubt).for_each(|warning| tracing::warn!("{warning}"));
            if !waits {
                return Ok(());
            }
            self.wait_for_sweep()?;
        }
    }
}
