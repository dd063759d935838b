//! What a window step's rows are like, and which of its settings cannot work together.

use std::sync::Arc;
use std::time::Duration;

use mullion_model::pipeline::{Emit, Input, Pipeline, Step, TimeBase, WindowStep};
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{DataType, Diagnostic, Field, Schema, Shape};
use mullion_sandbox::FanOut;

use super::{Configured, with_written};

/// What a window operator's bounds measure.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WindowMeasure {
    Time,
    Records,
    Nothing,
}

impl WindowMeasure {
    pub(crate) fn of(window: &Configured) -> Self {
        match window.operator.description() {
            description if description.ordinals => Self::Records,
            description if description.endless => Self::Nothing,
            _ => Self::Time,
        }
    }

    /// Open windows close under the rule that opened them, which a rule of another measure never lets them.
    pub(crate) fn check_swap(self, new: Self, step: &Step) -> Result<(), Diagnostic> {
        let windows = |measure| match measure {
            Self::Time => "time windows",
            Self::Records => "count windows",
            Self::Nothing => "a global window",
        };
        if self == new {
            return Ok(());
        }
        let name = &step.name;
        Err(Diagnostic::new(format!(
            "step `{name}` has {}, and cannot go on with {}",
            windows(self),
            windows(new)
        ))
        .help(format!(
            "add a step for the new windows, or run with --drop-step {name} to start this one empty"
        )))
    }
}

/// `operators` are the window operator and then the aggregates.
pub(super) fn output(
    pipeline: &Pipeline,
    step: &Step,
    window: &WindowStep,
    key: &Schema,
    operators: &[Arc<Configured>],
) -> Result<Shape, Diagnostic> {
    let measure = WindowMeasure::of(&operators[0]);
    if measure == WindowMeasure::Nothing && matches!(pipeline.sources[0].input.value, Input::Kafka { .. }) {
        check_endless(step, window, operators)?;
    }
    check_fan_out(step, window, &operators[0])?;
    let bound = if measure == WindowMeasure::Records { DataType::Int } else { DataType::Timestamp };
    let bounds = [WINDOW_START, WINDOW_END].map(|name| Field::new(name, bound));
    let schema = with_written(step, key.fields().iter().cloned().chain(bounds), operators)?;
    let takes_late_records = operators[0].operator.description().keeps_for > Duration::ZERO
        || window.allowed_lateness > Duration::ZERO && step.time == TimeBase::Event;
    let replaceable = match (window.emit, measure) {
        (Emit::Updates(_) | Emit::Complete(_), _) => true,
        (emit, WindowMeasure::Time) => emit == Emit::OnClose && takes_late_records,
        // A key that starts afresh has the same bounds again.
        _ => step.ttl.is_some(),
    };
    let window_key = Some(key.names().map(str::to_owned).collect());
    Ok(Shape { schema, window_key, replaceable, ..Shape::default() })
}

/// Says how a step whose rows can be replaced would give each only once.
pub(super) fn way_to_emit_once(pipeline: &Pipeline, step: &Step, operator: &Configured) -> String {
    let is_endless = matches!(pipeline.sources[0].input.value, Input::Kafka { .. });
    let change = match WindowMeasure::of(operator) {
        WindowMeasure::Nothing if is_endless => "a window that ends and `emit = \"final\"`",
        WindowMeasure::Records | WindowMeasure::Nothing if step.ttl.is_some() => {
            "`emit = \"final\"` and no `ttl`, after which a key has the same windows again"
        }
        _ => "`emit = \"final\"`",
    };
    format!("for each of its rows to come once, give step `{}` {change}", step.name)
}

/// Says why a step's state would never shrink on an input with no end, where that may still be what the user wants.
pub(super) fn growth(step: &Step, window: &WindowStep, operator: &Configured) -> Option<&'static str> {
    match (WindowMeasure::of(operator), window.emit) {
        (WindowMeasure::Time, Emit::Complete(_)) => {
            Some("keeps every window for ever; emit = \"updates\" lets them expire")
        }
        (WindowMeasure::Time, _) => None,
        _ if step.ttl.is_some() || step.key().is_none_or(<[_]>::is_empty) => None,
        _ => Some("keeps state for every key that it has ever seen; a `ttl` lets keys go"),
    }
}

/// A record that is in too many windows is a dead letter. Made-up records speak for real ones only where the
/// operator goes by time alone.
fn check_fan_out(step: &Step, window: &WindowStep, configured: &Configured) -> Result<(), Diagnostic> {
    if !configured.operator.description().reads.is_empty() {
        return Ok(());
    }
    let limit = step.limits.windows;
    let (windows, other_way) = match configured.fan_out() {
        FanOut::Windows(count) if count > limit as usize => {
            (format!("{count} windows"), format!(", or give the step `limits = {{ windows = {count} }}`"))
        }
        FanOut::Countless => ("more windows than its operator has memory for".into(), String::new()),
        FanOut::Windows(_) | FanOut::Unknown => return Ok(()),
    };
    Err(Diagnostic::new(format!(
        "step `{}` would put a record in {windows}, and `limits.windows` allows {limit}",
        step.name
    ))
    .at(&window.window.code.place)
    .help(format!("let fewer windows overlap, as a longer `slide` does{other_way}")))
}

/// A global window on a topic closes only by its `ttl`.
fn check_endless(step: &Step, window: &WindowStep, operators: &[Arc<Configured>]) -> Result<(), Diagnostic> {
    let keeps_rows = operators.iter().any(|configured| configured.operator.description().whole_window);
    let (problem, help) = match () {
        () if step.ttl.is_some() => return Ok(()),
        () if window.emit.every().is_none() => ("would never emit", "add emit = \"updates\", or a `ttl`"),
        () if keeps_rows => ("would keep every record for ever", "use a time window, or add a `ttl`"),
        () => return Ok(()),
    };
    let message =
        format!("step `{}` {problem}, since its window never ends and neither does a topic", step.name);
    Err(Diagnostic::new(message).at(&window.window.code.place).help(help))
}
