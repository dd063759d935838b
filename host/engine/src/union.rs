//! A step that puts the rows of several streams into one, with their columns matched by name.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::StringArray;
use mullion_model::operator::Fault;
use mullion_model::pipeline::{Placed, Step as StepSpec, Stream};
use mullion_model::schema::INPUT_COLUMN;
use mullion_model::{Column, DataType, Diagnostic, Field, Rows, Schema, Shape, Timestamp};

use crate::batch::Batch;
use crate::output::Output;
use crate::step::{Edge, Logic, ProgramStep, Restore, Step, StepType, downcast};
use crate::watermark::{Activity, Frontier, WatermarkMerger};
use crate::workers::Workers;

/// What the rows are like that come of a step's list of inputs, whose `edges` these are.
pub(crate) fn edge(step: &StepSpec, edges: &[Edge]) -> Result<Edge, Diagnostic> {
    let inputs = || step.inputs.iter().zip(edges);
    let mut fields: Vec<(&Field, &Stream)> = Vec::new();
    for (input, edge) in inputs() {
        for field in edge.shape.schema.fields() {
            match fields.iter().find(|(known, _)| known.name == field.name) {
                _ if field.name == INPUT_COLUMN => return Err(clash(step, input)),
                Some(&(known, first)) if known != field => {
                    return Err(two_types(step, (first, known), (input, field)));
                }
                Some(_) => {}
                None => fields.push((field, &input.value)),
            }
        }
    }
    let fields = fields.into_iter().map(|(field, _)| field.clone());
    let schema = fields.chain([Field::new(INPUT_COLUMN, DataType::String)]).collect();

    let replaceable = inputs().find(|(_, edge)| edge.shape.replaceable);
    let without_identity = inputs().find(|(_, edge)| edge.shape.window_key.is_none());
    if let (Some((changing, edge)), Some((plain, _))) = (replaceable, without_identity) {
        let error = Diagnostic::new(format!(
            "step `{}` cannot unite `{}`, whose rows may be replaced or withdrawn, with `{}`, whose rows are not windows",
            step.name, changing.value, plain.value
        ));
        return Err(Diagnostic { help: edge.way_to_emit_once.clone(), ..error.at(&changing.place) });
    }
    // Two inputs may have the same key and bounds, so a row's stream is a part of its identity.
    let mut identity: Vec<String> = Vec::new();
    for column in edges.iter().flat_map(|edge| edge.shape.window_key.iter().flatten()) {
        if !identity.contains(column) {
            identity.push(column.clone());
        }
    }
    identity.push(INPUT_COLUMN.into());
    let window_key = without_identity.is_none().then_some(identity);
    let process_key = Some(&edges[0].shape.process_key)
        .filter(|key| edges.iter().all(|edge| edge.shape.process_key == **key))
        .cloned();
    Ok(Edge {
        shape: Shape {
            schema,
            window_key,
            process_key: process_key.unwrap_or_default(),
            replaceable: replaceable.is_some(),
        },
        sources: edges.iter().flat_map(|edge| edge.sources.clone()).collect(),
        timeless_source: edges.iter().find_map(|edge| edge.timeless_source.clone()),
        is_endless: edges.iter().any(|edge| edge.is_endless),
        way_to_emit_once: replaceable.and_then(|(_, edge)| edge.way_to_emit_once.clone()),
        shows_open_overlaps: edges.iter().any(|edge| edge.shows_open_overlaps),
    })
}

fn clash(step: &StepSpec, input: &Placed<Stream>) -> Diagnostic {
    Diagnostic::new(format!(
        "step `{}` names each row's stream in `{INPUT_COLUMN}`, and `{}` has such a column already",
        step.name, input.value
    ))
    .at(&input.place)
    .help("give that column another name; if it comes from an earlier union, list that union's inputs here")
}

fn two_types(step: &StepSpec, first: (&Stream, &Field), second: (&Placed<Stream>, &Field)) -> Diagnostic {
    Diagnostic::new(format!(
        "step `{}` cannot unite the column `{}`, which is of the type {} in `{}` and {} in `{}`",
        step.name, first.1.name, first.1.data_type, first.0, second.1.data_type, second.0.value
    ))
    .at(&second.0.place)
    .help("give the two columns one type, or different names")
}

/// The type of a step that has a list of inputs and no operator.
pub(crate) struct Union;

impl StepType for Union {
    fn output(&self, step: &ProgramStep) -> Result<Edge, Diagnostic> {
        Ok(step.input.clone())
    }

    fn logic(&self, step: &ProgramStep, _workers: usize) -> Result<Box<dyn Logic>, Fault> {
        Ok(Box::new(UnionLogic::of(step)))
    }
}

pub(crate) struct UnionLogic {
    inputs: Vec<String>,
    schema: Schema,
}

impl UnionLogic {
    pub(crate) fn of(step: &ProgramStep) -> Self {
        Self { inputs: step.spec.input_names(), schema: step.input.shape.schema.clone() }
    }

    pub(crate) fn start(mut self) -> Box<dyn Step> {
        let mut step = UnionStep {
            schema: Schema::default(),
            ports: Vec::new(),
            merger: WatermarkMerger::new(Timestamp::MIN),
            frontier: Frontier::START,
            has_news: false,
        };
        step.switch(&mut self);
        Box::new(step)
    }
}

impl Logic for UnionLogic {
    fn restore(self: Box<Self>, _: Restore<'_>) -> Result<Box<dyn Step>> {
        Ok(self.start())
    }
}

struct Port {
    name: String,
    batches: VecDeque<Arc<Batch>>,
    /// The rows of the first batch that are out.
    done: usize,
    /// Holds after the last of `batches`.
    frontier: Frontier,
}

impl Port {
    /// The watermark that its next row carries.
    fn next_watermark(&self) -> Option<i64> {
        self.batches.front().map(|batch| batch.watermarks[self.done])
    }
}

struct UnionStep {
    schema: Schema,
    ports: Vec<Port>,
    merger: WatermarkMerger,
    frontier: Frontier,
    /// Some port's frontier has yet to be merged.
    has_news: bool,
}

impl UnionStep {
    /// Merges how far each port has come: to its next row, or else to its frontier.
    fn merge(&mut self) {
        for (index, port) in self.ports.iter().enumerate() {
            let (watermark, activity) = match port.next_watermark() {
                Some(watermark) => (Timestamp(watermark), Activity::Active),
                None if port.frontier.watermark == Timestamp::MAX => (Timestamp::MIN, Activity::Ended),
                None if port.frontier.is_idle => (port.frontier.watermark, Activity::Idle),
                None => (port.frontier.watermark, Activity::Active),
            };
            self.merger.advance(index, watermark);
            self.merger.set_activity(index, activity);
        }
        self.merger.merge();
    }

    /// The port that is furthest behind, and the rows of its first batch that go out next.
    ///
    /// A row that is behind its own watermark waits until the other ports' rows up to that watermark are out. So
    /// where one stream comes by two ways, the same rows are late however its batches are cut.
    fn next_rows(&self) -> Option<(usize, Range<usize>)> {
        let waiting =
            || self.ports.iter().enumerate().filter_map(|(index, it)| Some((it.next_watermark()?, index)));
        let (_, index) = waiting().min()?;
        let Port { batches, done, .. } = &self.ports[index];
        let Batch { times, watermarks, .. } = &**batches.front()?;
        let others = waiting().filter(|&(_, other)| other != index).min();
        let must_wait = |others: i64, row: usize| times[row] <= watermarks[row] && watermarks[row] > others;
        let end = others.and_then(|(others, _)| (*done..times.len()).find(|&row| must_wait(others, row)));
        Some((index, *done..end.unwrap_or(times.len())))
    }

    /// The same rows with the union's columns, of which the last is [`INPUT_COLUMN`].
    fn widen(&self, rows: Rows, input: &str) -> Rows {
        let mut rows = rows.with_schema(&self.schema);
        if let Some(last) = rows.columns.last_mut() {
            *last = Column::String(StringArray::new_repeated(input, rows.len));
        }
        rows
    }
}

impl Step for UnionStep {
    fn push(&mut self, port: usize, batches: &[Arc<Batch>]) {
        self.ports[port].batches.extend(batches.iter().filter(|batch| batch.rows.len > 0).cloned());
    }

    fn advance(&mut self, port: usize, frontier: Frontier) {
        self.ports[port].frontier = frontier;
        self.has_news = true;
    }

    fn has_rows(&self) -> bool {
        self.ports.iter().any(|port| !port.batches.is_empty())
    }

    fn is_settled(&self) -> bool {
        !self.has_news && !self.has_rows()
    }

    fn work(&mut self, _workers: &Workers) -> Result<Output> {
        let mut output = Output::default();
        self.merge();
        while let Some((index, range)) = self.next_rows() {
            let port = &mut self.ports[index];
            let batch = port.batches[0].clone();
            port.done = range.end % batch.rows.len;
            if port.done == 0 {
                port.batches.pop_front();
            }
            let picks = Vec::from_iter(range.start as u32..range.end as u32);
            let rows =
                if picks.len() == batch.rows.len { batch.rows.clone() } else { batch.rows.take(&picks)? };
            let mut united = batch.descend(self.widen(rows, &self.ports[index].name), &picks);
            self.merger.restamp(index, &mut united.watermarks);
            output.batches.push(united);
            self.merge();
        }
        let watermark = self.merger.watermark();
        // An idle input can still wake and correct its rows.
        let final_until = self.ports.iter().map(|port| port.frontier.final_until).fold(watermark, Ord::min);
        self.frontier = Frontier { watermark, final_until, is_idle: self.merger.is_idle() };
        self.has_news = false;
        Ok(output)
    }

    fn frontier(&self) -> Frontier {
        self.frontier
    }

    /// An input that stays keeps its rows and its time. The watermark does not fall for one that joins.
    fn switch(&mut self, logic: &mut dyn Logic) {
        let Ok(logic) = downcast::<UnionLogic>(logic) else { return };
        let mut old = std::mem::take(&mut self.ports);
        self.merger = WatermarkMerger::new(self.merger.watermark());
        for name in &logic.inputs {
            let known = old.iter().position(|port| port.name == *name).map(|index| old.swap_remove(index));
            let new =
                || Port { name: name.clone(), batches: VecDeque::new(), done: 0, frontier: Frontier::START };
            self.ports.push(known.unwrap_or_else(new));
            self.merger.add(Timestamp::MIN);
        }
        self.schema = logic.schema.clone();
        self.has_news = true;
    }
}
