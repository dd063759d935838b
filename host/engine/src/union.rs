//! A step that puts the rows of several streams into one, with their columns matched by name.
//!
//! Where one stream comes by several ways, the union puts its rows back in the order in which they were read. The
//! steps after it then find the same ties, counts and late rows however the stream was cut into batches.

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

    /// The chunk that its next row was read in, and the row's place in its partition. A window's row has none.
    fn next_origin(&self) -> Option<(u64, u64)> {
        let origins = self.batches.front()?.origins.as_ref()?;
        Some((origins.chunk, origins.locations[self.done]))
    }

    fn next_chunk(&self) -> Option<u64> {
        self.next_origin().map(|(chunk, _)| chunk)
    }

    /// Counts the first batch's rows up to `end` as out. Returns whether that is all of them.
    fn pass(&mut self, end: usize) -> bool {
        let is_all = self.batches.front().is_some_and(|batch| batch.rows.len == end);
        self.done = end;
        if is_all {
            self.batches.pop_front();
            self.done = 0;
        }
        is_all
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
        // A change can give it an input that goes on, after all the earlier ones have ended.
        let goes_on = |port: &Port| port.frontier.watermark < Timestamp::MAX;
        if self.merger.watermark() == Timestamp::MAX && self.ports.iter().any(goes_on) {
            self.merger = WatermarkMerger::new(Timestamp::MIN);
            self.ports.iter().for_each(|_| self.merger.add(Timestamp::MIN));
        }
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

    /// The next rows: those of the port that is furthest behind, with any that other ports have of the same chunk.
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        let waiting = Vec::from_iter((0..self.ports.len()).filter(|&it| !self.ports[it].batches.is_empty()));
        let order = |&index: &usize| (self.ports[index].next_watermark(), self.ports[index].next_origin());
        let Some(first) = waiting.iter().copied().min_by_key(order) else { return Ok(None) };
        let chunk = self.ports[first].next_chunk();
        let (own, others): (Vec<usize>, Vec<usize>) = waiting.iter().partition(|&&index| {
            index == first || (chunk.is_some() && self.ports[index].next_chunk() == chunk)
        });
        let others = others.iter().filter_map(|&index| self.ports[index].next_watermark()).min();
        let others = others.unwrap_or(i64::MAX);
        let batch = if own.len() == 1 { self.take(first, others)? } else { self.interleave(&own, others)? };
        Ok(Some(batch))
    }

    /// Takes rows of one port's first batch. `others` is the least watermark of the rows that wait elsewhere.
    fn take(&mut self, index: usize, others: i64) -> Result<Batch> {
        let port = &mut self.ports[index];
        let batch = port.batches[0].clone();
        let start = port.done;
        let end =
            (start..batch.rows.len).find(|&row| must_wait(&batch, row, others)).unwrap_or(batch.rows.len);
        port.pass(end);
        let mut united = self.part(index, &batch, start..end)?;
        self.merger.restamp(index, &mut united.watermarks);
        self.merge();
        Ok(united)
    }

    /// Takes rows of one chunk from several ports, in the order in which they were read, until one batch is used up.
    fn interleave(&mut self, ports: &[usize], others: i64) -> Result<Batch> {
        let batches = Vec::from_iter(ports.iter().map(|&index| self.ports[index].batches[0].clone()));
        let mut taken =
            Vec::from_iter(ports.iter().map(|&index| self.ports[index].done..self.ports[index].done));
        // For each row that goes out: which of `ports` it is from, and its number among the rows taken there.
        let mut picks = Vec::new();
        let mut watermarks = Vec::new();
        let order = |port: &Port| (port.next_watermark(), port.next_origin());
        while let Some(way) = (0..ports.len()).min_by_key(|&way| order(&self.ports[ports[way]])) {
            let range = &mut taken[way];
            if must_wait(&batches[way], range.end, others) {
                break;
            }
            picks.push((way, range.len()));
            watermarks.push(self.merger.watermark().0);
            range.end += 1;
            let is_used_up = self.ports[ports[way]].pass(range.end);
            self.merge();
            if is_used_up {
                break;
            }
        }

        let mut parts = Vec::new();
        let mut starts = vec![0];
        for (way, range) in taken.into_iter().enumerate() {
            starts.push(starts[way] + range.len());
            parts.push(self.part(ports[way], &batches[way], range)?);
        }
        let all = parts.remove(0).concat(&parts)?;
        let picks = Vec::from_iter(picks.iter().map(|&(way, row)| (starts[way] + row) as u32));
        let mut united = all.descend(all.rows.take(&picks)?, &picks);
        united.watermarks = watermarks;
        Ok(united)
    }

    /// Some rows of a port's batch, with the union's columns.
    fn part(&self, index: usize, batch: &Batch, range: Range<usize>) -> Result<Batch> {
        let picks = Vec::from_iter(range.start as u32..range.end as u32);
        let rows =
            if picks.len() == batch.rows.len { batch.rows.clone() } else { batch.rows.take(&picks)? };
        Ok(batch.descend(self.widen(rows, &self.ports[index].name), &picks))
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

/// A row that is behind its own watermark waits until the other ports' rows up to that watermark are out, so that
/// whether it is late does not depend on where batches are cut.
fn must_wait(batch: &Batch, row: usize, others: i64) -> bool {
    let watermark = batch.watermarks[row];
    batch.times[row] <= watermark && watermark > others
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
        while let Some(batch) = self.next_batch()? {
            output.batches.push(batch);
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
