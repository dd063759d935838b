//! What a process step's rows are like, and how its logic is made.

use anyhow::Result;
use mullion_model::operator::Fault;
use mullion_model::{Diagnostic, Shape};
use mullion_state::{Snapshot, StateTag, sample_records};

use super::logic::ProcessLogic;
use super::record::KeyRecord;
use super::step::ProcessInstances;
use crate::deployment::OlderState;
use crate::step::{Edge, Logic, MIGRATION_SAMPLE, ProgramStep, StepType};

pub(crate) struct Process;

impl StepType for Process {
    fn output(&self, step: &ProgramStep) -> Result<Edge, Diagnostic> {
        step.require_append_only("has state")?;
        step.require_event_time("has a `process`")?;
        let keeps_columns = step.operators[0].description().keeps_columns;
        let leading = if keeps_columns { &step.input.shape.schema } else { &step.key };
        Ok(step.keyed_output(Shape {
            schema: step.with_written(leading.fields().iter().cloned())?,
            process_key: step.key.names().map(str::to_owned).collect(),
            ..Shape::default()
        }))
    }

    fn logic(&self, step: &ProgramStep, workers: usize) -> Result<Box<dyn Logic>, Fault> {
        Ok(Box::new(ProcessInstances((0..workers).map(|_| logic(step)).collect::<Result<_, _>>()?)))
    }

    fn try_migration(&self, step: &ProgramStep, from: StateTag, state: &Snapshot) -> Result<Option<Fault>> {
        let (mut logic, sample) =
            (logic(step)?, sample_records::<KeyRecord>(state, step.id(), MIGRATION_SAMPLE)?);
        let mut outgoing = sample.into_iter().filter(|record| record.tag == Some(from));
        Ok(outgoing.find_map(|record| logic.migrate(from.version, &mut [record.state]).err()))
    }
}

fn logic(step: &ProgramStep) -> Result<ProcessLogic, Fault> {
    let (configured, state) = (&step.operators[0], step.deployed.slots[0].state.as_ref());
    let state = state.ok_or_else(|| Fault::new("its state has not been set up"))?;
    let migration = |older: &OlderState| {
        Some((older.id.clone(), step.route(0, &older.id)?.map(|newer| Box::new(newer) as _)))
    };
    Ok(ProcessLogic {
        name: configured.name(),
        calls: Box::new(configured.started()?),
        ordered: configured.description().ordered,
        keeps_columns: configured.description().keeps_columns,
        input: step.input.shape.schema.clone(),
        key: step.key.clone(),
        written: step.written(0),
        ttl: step.spec.ttl,
        tag: StateTag { slot: state.slot, version: state.id.version },
        state: state.id.clone(),
        migrations: state.older.iter().filter_map(migration).collect(),
        policy: step.fault_policy(),
        faults: Default::default(),
    })
}
