//! What a transform's rows are like, and how its logic is made.

use mullion_model::operator::Fault;
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{Diagnostic, Field, Shape};

use super::step::{TransformInstances, TransformLogic};
use crate::step::{Edge, Logic, ProgramStep, StepType};

pub(crate) struct Transform;

impl StepType for Transform {
    fn output(&self, step: &ProgramStep) -> Result<Edge, Diagnostic> {
        if step.operators[0].description().one_to_many {
            step.require_append_only("may turn one row into many")?;
        }
        let (input, kept) = (&step.input.shape, kept_columns(step));
        let is_kept = |field: &&Field| kept.as_ref().is_none_or(|kept| kept.contains(&field.name));
        let shape = Shape {
            schema: step.with_written(input.schema.fields().iter().filter(is_kept).cloned())?,
            window_key: window_key(step),
            process_key: if kept.is_none() { input.process_key.clone() } else { Vec::new() },
            replaceable: input.replaceable,
        };
        Ok(Edge { shape, ..step.input.clone() })
    }

    fn logic(&self, step: &ProgramStep, workers: usize) -> Result<Box<dyn Logic>, Fault> {
        let logic = |_| {
            Ok(TransformLogic {
                name: step.operators[0].name(),
                calls: Box::new(step.operators[0].started()?),
                kept: kept_columns(step),
                written: step.written(0),
                policy: step.fault_policy(),
            })
        };
        Ok(Box::new(TransformInstances {
            workers: (0..workers).map(logic).collect::<Result<_, Fault>>()?,
            identity: window_key(step).filter(|_| step.input.shape.replaceable),
        }))
    }
}

/// A window's row keeps its identity through a transform, unless it may become several.
fn window_key(step: &ProgramStep) -> Option<Vec<String>> {
    step.input.shape.window_key.clone().filter(|_| !step.operators[0].description().one_to_many)
}

/// The input columns that its rows keep, where that is not all.
fn kept_columns(step: &ProgramStep) -> Option<Vec<String>> {
    let bounds = [WINDOW_START, WINDOW_END].map(str::to_owned);
    let identity = window_key(step).map(|key| key.into_iter().chain(bounds).collect());
    step.operators[0].description().replaces_columns.then(|| identity.unwrap_or_default())
}
