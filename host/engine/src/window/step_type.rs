//! What a window step's rows are like, which of its settings cannot work together, and how its logic is made.

use std::time::Duration;

use anyhow::Result;
use mullion_model::operator::{Description, Fault};
use mullion_model::pipeline::{Emit, StepKind, TimeBase, WindowStep};
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{Blobs, DataType, Diagnostic, Field, Shape};
use mullion_sandbox::{FanOut, Instance};
use mullion_state::{Cell, Snapshot, StateTag, sample_panes, sample_records};

use super::aggregates::Aggregates;
use super::assigner::{Assigners, WindowAssigner};
use super::clock::Timing;
use super::logic::WindowLogic;
use super::step::WindowInstances;
use super::unaligned::KeyWindows;
use crate::operator::Configured;
use crate::step::{Edge, Logic, MIGRATION_SAMPLE, ProgramStep, StepType};

/// What a window operator's bounds measure.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Measure {
    Time,
    Records,
    Nothing,
}

impl Measure {
    fn of(window: &Configured) -> Self {
        match window.description() {
            description if description.ordinals => Self::Records,
            description if description.endless => Self::Nothing,
            _ => Self::Time,
        }
    }

    fn windows(self) -> &'static str {
        match self {
            Self::Time => "time windows",
            Self::Records => "count windows",
            Self::Nothing => "a global window",
        }
    }
}

/// Its first operator is the window operator, and the others are its aggregates.
pub(crate) struct Window;

impl StepType for Window {
    fn output(&self, step: &ProgramStep) -> Result<Edge, Diagnostic> {
        let (window, assigner) =
            (settings(step).map_err(|fault| Diagnostic::new(fault.reason))?, &step.operators[0]);
        let measure = Measure::of(assigner);
        step.require_append_only("has windows")?;
        match measure {
            Measure::Time => step.require_event_time("has time windows")?,
            _ if step.spec.ttl.is_some() => step.require_event_time("has a `ttl`")?,
            Measure::Nothing if step.input.is_endless => check_endless(step, window)?,
            _ => {}
        }
        check_fan_out(step, window)?;
        let bound = if measure == Measure::Records { DataType::Int } else { DataType::Timestamp };
        let bounds = [WINDOW_START, WINDOW_END].map(|name| Field::new(name, bound));
        let takes_late_records = assigner.description().keeps_for > Duration::ZERO
            || window.allowed_lateness > Duration::ZERO && step.spec.time == TimeBase::Event;
        let replaceable = match (window.emit, measure) {
            (Emit::Updates(_) | Emit::Complete(_), _) => true,
            (emit, Measure::Time) => emit == Emit::OnClose && takes_late_records,
            // A key that starts afresh has the same bounds again.
            _ => step.spec.ttl.is_some(),
        };
        let shape = Shape {
            schema: step.with_written(step.key.fields().iter().cloned().chain(bounds))?,
            window_key: Some(step.key.names().map(str::to_owned).collect()),
            replaceable,
            ..Shape::default()
        };
        Ok(Edge {
            way_to_emit_once: replaceable.then(|| way_to_emit_once(step)),
            shows_open_overlaps: window.emit.every().is_some()
                && matches!(assigner.fan_out(), FanOut::Windows(2..)),
            ..step.keyed_output(shape)
        })
    }

    fn logic(&self, step: &ProgramStep, workers: usize) -> Result<Box<dyn Logic>, Fault> {
        let (window, current) = (settings(step)?, &step.operators[0]);
        let timing = match (Measure::of(current), step.spec.time) {
            (Measure::Time, TimeBase::Event) => {
                Timing::for_time_windows(window.emit, window.allowed_lateness)
            }
            // No record is late by the clock.
            (Measure::Time, TimeBase::Processing) => Timing::for_time_windows(window.emit, Duration::ZERO),
            _ => Timing::for_counted_windows(window.emit, step.spec.ttl),
        };
        let assigner = |id, configured: &Configured, instance: Instance| {
            let writes = configured.written(step.prefix(0));
            let description = Description { writes, ..configured.description().clone() };
            WindowAssigner { id, name: configured.name(), calls: Box::new(instance), description }
        };
        let logic = |_| {
            let retired = step.retired.iter().map(|(id, old)| assigner(*id, old, old.operator.instance()));
            Ok(WindowLogic {
                key: step.key.clone(),
                input: step.input.shape.schema.clone(),
                assigners: Assigners {
                    current: assigner(step.deployed.assigner, current, current.started()?),
                    retired: retired.collect(),
                    swap_points: Default::default(),
                    lacks_until: None,
                    timing,
                },
                aggregates: Aggregates::of(step, Configured::started)?,
                policy: step.fault_policy(),
            })
        };
        Ok(Box::new(WindowInstances::new((0..workers).map(logic).collect::<Result<_, Fault>>()?)))
    }

    /// On an input with no end, some state never shrinks. That may still be what the user wants.
    fn warning(&self, step: &ProgramStep) -> Option<String> {
        let growth = match (Measure::of(&step.operators[0]), settings(step).ok()?.emit) {
            _ if !step.input.is_endless => return None,
            (Measure::Time, Emit::Complete(_)) => {
                "keeps every window for ever; emit = \"updates\" lets them expire"
            }
            (Measure::Time, _) => return None,
            _ if step.spec.ttl.is_some() || step.key.fields().is_empty() => return None,
            _ => "keeps state for every key that it has ever seen; a `ttl` lets keys go",
        };
        Some(format!("step `{}` {growth}", step.name()))
    }

    /// An open window closes under the operator that opened it, which one of another measure would never let it do.
    fn check_retired(&self, step: &ProgramStep) -> Result<(), Diagnostic> {
        let (name, new) = (step.name(), Measure::of(&step.operators[0]));
        let Some(old) = step.retired.iter().map(|(_, old)| Measure::of(old)).find(|&old| old != new) else {
            return Ok(());
        };
        let message = format!("step `{name}` has {}, and cannot go on with {}", old.windows(), new.windows());
        let help =
            format!("add a step for the new windows, or run with --drop-step {name} to start this one empty");
        Err(Diagnostic::new(message).help(help))
    }

    fn try_migration(&self, step: &ProgramStep, from: StateTag, state: &Snapshot) -> Result<Option<Fault>> {
        let sessions = sample_records::<KeyWindows>(state, step.id(), MIGRATION_SAMPLE)?;
        let cells = sessions.into_iter().flat_map(KeyWindows::into_cells);
        let cells = cells.chain(sample_panes(state, step.id(), MIGRATION_SAMPLE)?);
        let sample: Vec<Cell> = cells.filter(|cell| cell.tag == from && !cell.bytes.is_empty()).collect();
        let mut aggregates = Aggregates::unstarted(step)?;
        let Some(aggregate) = aggregates.0.iter_mut().find(|aggregate| aggregate.tag.slot == from.slot)
        else {
            return Ok(None);
        };
        let at_once =
            if sample.iter().any(|cell| cell.bytes.len() > 64 << 10) { 1 } else { MIGRATION_SAMPLE };
        let mut migrate = |cells: &[Cell]| {
            aggregate.migrate(from.version, &cells.iter().map(|it| &it.bytes).collect::<Blobs>())
        };
        Ok(sample.chunks(at_once).find_map(|cells| migrate(cells).err()))
    }
}

fn settings(step: &ProgramStep) -> Result<&WindowStep, Fault> {
    match &step.spec.kind {
        StepKind::Window(window) => Ok(window),
        _ => Err(Fault::new("it is not a window step")),
    }
}

/// Says how a step whose rows can be replaced would give each only once.
fn way_to_emit_once(step: &ProgramStep) -> String {
    let change = match Measure::of(&step.operators[0]) {
        Measure::Nothing if step.input.is_endless => "a window that ends and `emit = \"final\"`",
        Measure::Records | Measure::Nothing if step.spec.ttl.is_some() => {
            "`emit = \"final\"` and no `ttl`, after which a key has the same windows again"
        }
        _ => "`emit = \"final\"`",
    };
    format!("for each of its rows to come once, give step `{}` {change}", step.name())
}

/// A record that is in too many windows is a dead letter. The operator is tried on made-up records, which is
/// conclusive only where it goes by time alone.
fn check_fan_out(step: &ProgramStep, window: &WindowStep) -> Result<(), Diagnostic> {
    if !step.operators[0].description().reads.is_empty() {
        return Ok(());
    }
    let limit = step.spec.limits.windows;
    let (windows, other_way) = match step.operators[0].fan_out() {
        FanOut::Windows(count) if count > limit as usize => {
            (format!("{count} windows"), format!(", or give the step `limits = {{ windows = {count} }}`"))
        }
        FanOut::Countless => ("more windows than its operator has memory for".into(), String::new()),
        FanOut::Windows(_) | FanOut::Unknown => return Ok(()),
    };
    Err(Diagnostic::new(format!(
        "step `{}` would put a record in {windows}, and `limits.windows` allows {limit}",
        step.name()
    ))
    .at(&window.window.code.place)
    .help(format!("let fewer windows overlap, as a longer `slide` does{other_way}")))
}

/// A global window with no `ttl` never closes while a topic is read.
fn check_endless(step: &ProgramStep, window: &WindowStep) -> Result<(), Diagnostic> {
    let keeps_rows = step.operators.iter().any(|configured| configured.description().whole_window);
    let (problem, help) = match () {
        () if window.emit.every().is_none() => ("would never emit", "add emit = \"updates\", or a `ttl`"),
        () if keeps_rows => ("would keep every record for ever", "use a time window, or add a `ttl`"),
        () => return Ok(()),
    };
    let message =
        format!("step `{}` {problem}, since its window never ends and neither does a topic", step.name());
    Err(Diagnostic::new(message).at(&window.window.code.place).help(help))
}
