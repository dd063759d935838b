//! One running step, with its place in the graph.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use mullion_model::Timestamp;
use mullion_model::pipeline::{StepKind, TimeBase};

use crate::batch::Batch;
use crate::metrics::StepMetrics;
use crate::output::Output;
use crate::shadow::ShadowInput;
use crate::step::{ProgramStep, Step};
use crate::watermark::Frontier;
use crate::workers::Workers;

/// Where a port's rows come from, by position in the graph.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Upstream {
    Source(usize),
    Node(usize),
}

pub(super) struct Port {
    pub(super) from: Upstream,
    /// What the step was last told, unless it has not been told since the graph changed.
    pub(super) frontier: Option<Frontier>,
}

/// A step with a list of inputs and an operator is two nodes: the union, and then the step itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Union,
    Step,
}

impl Role {
    pub(super) fn of(step: &ProgramStep) -> &'static [Self] {
        let is_two = step.spec.is_union && !matches!(step.spec.kind, StepKind::Union);
        if is_two { &[Self::Union, Self::Step] } else { &[Self::Step] }
    }
}

pub(crate) struct Node {
    pub(crate) step: Arc<ProgramStep>,
    pub(super) role: Role,
    pub(crate) machine: Box<dyn Step>,
    pub(super) ports: Vec<Port>,
    /// The frontier of its output.
    pub(super) frontier: Frontier,
    /// The rows that it has given while both it and a later node had rows left.
    pub(super) lead: usize,
    /// Why it can go no further until an operator is swapped.
    pub(super) stall: Option<String>,
    pub(crate) shadow: Option<ShadowInput>,
    pub(crate) metrics: StepMetrics,
}

impl Node {
    pub(super) fn new(step: Arc<ProgramStep>, role: Role, machine: Box<dyn Step>) -> Self {
        Self {
            metrics: StepMetrics::new(step.clone()),
            step,
            role,
            machine,
            ports: Vec::new(),
            frontier: Frontier::START,
            lead: 0,
            stall: None,
            shadow: None,
        }
    }

    pub(super) fn goes_by_clock(&self) -> bool {
        self.role == Role::Step && self.step.spec.time == TimeBase::Processing
    }

    pub(super) fn push(&mut self, port: usize, batches: &[Arc<Batch>], now: Timestamp) {
        let by_clock = self.goes_by_clock();
        let arriving =
            |batch: &Arc<Batch>| if by_clock { Arc::new(batch.arriving_at(now)) } else { batch.clone() };
        let batches = Vec::from_iter(batches.iter().map(arriving));
        self.metrics.rows_in += batches.iter().map(|batch| batch.rows.len as u64).sum::<u64>();
        self.tell_shadow(|shadow| shadow.push(&batches));
        self.machine.push(port, &batches);
    }

    /// Returns whether that is news.
    pub(super) fn advance(&mut self, port: usize, mut frontier: Frontier, now: Timestamp) -> bool {
        if self.goes_by_clock() && frontier.watermark < Timestamp::MAX {
            frontier = Frontier::at(now.previous());
        }
        let is_news = self.ports[port].frontier.replace(frontier) != Some(frontier);
        if is_news {
            self.machine.advance(port, frontier);
        }
        is_news
    }

    /// Asks the step how far it has come. One that has work left is not idle, whatever its inputs are.
    pub(super) fn update_frontier(&mut self) {
        self.frontier = self.machine.frontier();
        self.frontier.is_idle = self.frontier.is_idle && self.machine.is_settled();
    }

    /// Has the step do a bounded amount of work. Returns its rows, and all else that came of it.
    pub(super) fn work(&mut self, workers: &Workers) -> Result<(Vec<Arc<Batch>>, Output)> {
        let name = self.step.name();
        let mut output = self.machine.work(workers).with_context(|| format!("step `{name}`"))?;
        self.stall = output.stall.take().map(|reason| format!("step `{name}`: {reason}"));
        self.lead = if self.machine.has_rows() { self.lead + output.rows() } else { 0 };
        self.metrics.count(&output);
        let batches = Vec::from_iter(output.batches.drain(..).filter(|it| it.rows.len > 0).map(Arc::new));
        self.tell_shadow(|shadow| shadow.live_output(&batches));
        Ok((batches, output))
    }

    /// The frontier of its input, after the union where it is one.
    pub(crate) fn input_frontier(&self) -> Frontier {
        match &self.ports[..] {
            [port] => port.frontier.unwrap_or(Frontier::START),
            _ => self.frontier,
        }
    }

    /// Its metrics, brought up to date.
    pub(crate) fn measure(&mut self, now: Instant) -> StepMetrics {
        let watermark = self.input_frontier().watermark;
        self.metrics.measure(&*self.machine, watermark, now);
        self.metrics.clone()
    }

    /// Lets go of a shadow that does not listen any more.
    pub(super) fn tell_shadow(&mut self, tell: impl Fn(&ShadowInput) -> bool) {
        self.shadow.take_if(|shadow| !tell(shadow));
    }
}
