//! Decides which node works next, moves rows and time along the edges, and changes the graph.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use mullion_model::pipeline::Stream;
use mullion_model::{DeadLetter, Diagnostic, Rows, Timestamp};
use mullion_state::StepId;

use super::node::{Node, Port, Role, Upstream};
use crate::batch::Batch;
use crate::step::{Logic, ProgramStep, Step};
use crate::union::UnionLogic;
use crate::watermark::Frontier;
use crate::workers::Workers;

/// A node that has given this many rows and is not done lets the later ones catch up, so that a large firing in the
/// middle of a batch does not pile up between them.
const LONGEST_LEAD: usize = 64 << 10;

/// A stream that comes from outside the graph.
#[derive(Clone)]
struct SourceNode {
    stream: Stream,
    frontier: Frontier,
}

/// What one node gave in one turn. Its readers in the graph have the rows already.
pub(crate) struct Turn {
    /// Absent for the union before a step, whose rows are no stream of their own.
    pub(crate) step: Option<Arc<ProgramStep>>,
    pub(crate) batches: Vec<Arc<Batch>>,
    pub(crate) late: Vec<Rows>,
    pub(crate) dead: Vec<DeadLetter>,
}

/// What becomes of one step in [`Graph::change`]. Afterwards it holds what the step had before.
pub(crate) enum StepChange {
    /// It keeps its state, and goes on with this logic.
    Switch(Box<dyn Logic>),
    /// It is new, or has been restored from a checkpoint.
    Start(Box<dyn Step>),
}

pub(crate) struct Graph {
    sources: Vec<SourceNode>,
    /// In topological order.
    nodes: Vec<Node>,
    /// Processing time. A whole round has one.
    now: Timestamp,
}

impl Graph {
    /// One with no sources and no steps.
    pub(crate) fn new(now: Timestamp) -> Self {
        Self { sources: Vec::new(), nodes: Vec::new(), now }
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.now
    }

    /// One node for each step.
    pub(crate) fn steps(&mut self) -> impl Iterator<Item = &mut Node> {
        self.nodes.iter_mut().filter(|node| node.role == Role::Step)
    }

    pub(crate) fn step(&mut self, id: StepId) -> Option<&mut Node> {
        self.steps().find(|node| node.step.id() == id)
    }

    /// Takes in a source's next rows, and the frontier after them.
    pub(crate) fn push(&mut self, source: &Stream, batches: &[Arc<Batch>], frontier: Frontier) {
        if let Some(index) = self.sources.iter().position(|known| known.stream == *source) {
            self.sources[index].frontier = frontier;
            self.pass_on(Some(Upstream::Source(index)), batches);
        }
    }

    /// Moves processing time on. It never goes back.
    pub(crate) fn tick(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
        self.nodes.iter_mut().for_each(|node| node.machine.tick(self.now));
        self.pass_on(None, &[]);
    }

    /// Whether a step can have work when only the clock has moved.
    pub(crate) fn watches_clock(&self) -> bool {
        self.nodes.iter().any(|node| node.goes_by_clock() || node.machine.watches_clock())
    }

    /// Whether rows are on their way. No checkpoint can be taken then.
    pub(crate) fn has_rows(&self) -> bool {
        self.nodes.iter().any(|node| node.machine.has_rows())
    }

    /// Whether every step has done all that its inputs call for.
    pub(crate) fn is_settled(&self) -> bool {
        self.nodes.iter().all(|node| node.stall.is_none() && node.machine.is_settled())
    }

    /// Why some step can go no further until an operator is swapped.
    pub(crate) fn stall(&self) -> Option<&str> {
        self.nodes.iter().find_map(|node| node.stall.as_deref())
    }

    pub(crate) fn frontier(&self, stream: &Stream) -> Frontier {
        self.upstream(stream).map_or(Frontier::START, |from| self.frontier_of(from))
    }

    /// Has the next node do a bounded amount of work. There is none once the graph is settled or stalled.
    pub(crate) fn turn(&mut self, workers: &Workers) -> Result<Option<Turn>> {
        let Some(index) = self.next_node() else { return Ok(None) };
        let node = &mut self.nodes[index];
        let (batches, output) = node.work(workers)?;
        node.update_frontier();
        let step = (node.role == Role::Step).then(|| node.step.clone());
        self.pass_on(Some(Upstream::Node(index)), &batches);
        Ok(Some(Turn { step, batches, late: output.late, dead: output.dead }))
    }

    /// Rows go first, in topological order. Then time does, and whatever it fires goes through before it fires more,
    /// so that a checkpoint can be taken in the middle of a large firing.
    fn next_node(&mut self) -> Option<usize> {
        let can_take_rows = |node: &Node| node.stall.is_none() && node.machine.has_rows();
        if let Some(last) = self.nodes.iter().rposition(can_take_rows) {
            self.nodes[last].lead = 0;
            return self.nodes.iter().position(|node| node.lead < LONGEST_LEAD && can_take_rows(node));
        }
        if self.stall().is_some() {
            return None;
        }
        self.nodes.iter().position(|node| !node.machine.is_settled())
    }

    /// Gives `batches` to the readers of `from`, and then every later node its inputs' frontiers.
    fn pass_on(&mut self, from: Option<Upstream>, batches: &[Arc<Batch>]) {
        let first = if let Some(Upstream::Node(index)) = from { index + 1 } else { 0 };
        for index in first..self.nodes.len() {
            let mut has_news = false;
            for port in 0..self.nodes[index].ports.len() {
                let upstream = self.nodes[index].ports[port].from;
                if Some(upstream) == from && !batches.is_empty() {
                    self.nodes[index].push(port, batches, self.now);
                    has_news = true;
                }
                let frontier = self.frontier_of(upstream);
                has_news |= self.nodes[index].advance(port, frontier, self.now);
            }
            if has_news {
                self.nodes[index].update_frontier();
            }
        }
    }

    /// Tells the shadows that their steps have given all their rows for this round.
    pub(crate) fn end_round(&mut self) {
        for node in &mut self.nodes {
            let frontier = node.input_frontier();
            node.tell_shadow(|shadow| shadow.settle(frontier, self.now));
        }
    }

    /// Says that a source lacks records until `time`, or with a step's stream that the step does. Returns all the
    /// streams that then lack records, each with its time.
    pub(crate) fn lack_until(&mut self, stream: &Stream, time: Timestamp) -> Vec<(Stream, Timestamp)> {
        let Some(origin) = self.upstream(stream) else { return Vec::new() };
        let mut lacking = vec![(origin, time)];
        let mut streams =
            Vec::from_iter(matches!(origin, Upstream::Source(_)).then(|| (stream.clone(), time)));
        for (index, node) in self.nodes.iter_mut().enumerate() {
            let own = Upstream::Node(index);
            let bears_on_it =
                |from: &Upstream| *from == own || node.ports.iter().any(|port| port.from == *from);
            let times = lacking.iter().filter(|(from, _)| bears_on_it(from)).map(|(_, time)| *time);
            let Some(time) = times.max() else { continue };
            let time = if node.goes_by_clock() { self.now } else { time };
            node.machine.lack_until(time);
            node.tell_shadow(|shadow| shadow.lack_until(time));
            lacking.push((own, time));
            if node.role == Role::Step {
                streams.push((Stream::Step(node.step.name().into()), time));
            }
        }
        streams
    }

    /// The highest time that the rows of any of `streams` can have had so far, given that of each source that has had
    /// a record.
    pub(crate) fn read_up_to<'a>(
        &self,
        streams: impl Iterator<Item = &'a Stream>,
        of_source: impl Fn(&Stream) -> Option<Timestamp>,
    ) -> Option<Timestamp> {
        let mut of_nodes: Vec<Option<Timestamp>> = Vec::new();
        let of = |from: Upstream, of_nodes: &[Option<Timestamp>]| match from {
            Upstream::Source(index) => of_source(&self.sources[index].stream),
            Upstream::Node(index) => of_nodes[index],
        };
        for node in &self.nodes {
            let time = node.ports.iter().filter_map(|port| of(port.from, &of_nodes)).max();
            let time = time.map(|time| if node.goes_by_clock() { self.now } else { time });
            // While a source is idle, windows can close that end after its last record. A step in the middle of a
            // firing has given some rows beyond its own watermark.
            let reached = node.frontier.watermark.max(node.input_frontier().watermark);
            let closed = if node.step.deployed.has_state() { reached } else { Timestamp::MIN };
            of_nodes.push(time.map(|time| if node.role == Role::Step { time.max(closed) } else { time }));
        }
        streams.filter_map(|stream| of(self.upstream(stream)?, &of_nodes)).max()
    }

    /// Goes on with these sources and steps, all at once or, after an error, not at all. A step that is not among
    /// `changes` goes on as it is. Returns the nodes that are gone, for another thread to drop.
    pub(crate) fn change(
        &mut self,
        sources: &[(Stream, Frontier)],
        steps: &[Arc<ProgramStep>],
        changes: &mut BTreeMap<StepId, StepChange>,
    ) -> Result<Vec<Node>> {
        self.check_ended_steps(sources, steps, changes)?;
        self.prepare_change(steps, changes)?;
        let resumes = !changes.is_empty();
        let source = |(stream, frontier): &(Stream, Frontier)| SourceNode {
            stream: stream.clone(),
            frontier: *frontier,
        };
        self.sources = sources.iter().map(source).collect();
        let mut old = std::mem::take(&mut self.nodes);
        for step in steps {
            for &role in Role::of(step) {
                let kept = old.iter().position(|node| node.step.id() == step.id() && node.role == role);
                let mut node = changed(kept.map(|index| old.remove(index)), step, role, changes)?;
                let inputs = match self.nodes.last() {
                    Some(union) if union.role == Role::Union => vec![Upstream::Node(self.nodes.len() - 1)],
                    _ => step.spec.inputs.iter().filter_map(|input| self.upstream(&input.value)).collect(),
                };
                node.ports = inputs.into_iter().map(|from| Port { from, frontier: None }).collect();
                node.stall.take_if(|_| resumes);
                node.machine.tick(self.now);
                self.nodes.push(node);
            }
        }
        self.pass_on(None, &[]);
        Ok(old)
    }

    /// Refuses to give a source that goes on to a step whose time has ended, since every row would be late there.
    fn check_ended_steps(
        &self,
        sources: &[(Stream, Frontier)],
        steps: &[Arc<ProgramStep>],
        changes: &BTreeMap<StepId, StepChange>,
    ) -> Result<()> {
        for step in steps.iter().filter(|step| step.deployed.has_state()) {
            let kept = self.nodes.iter().find(|node| node.role == Role::Step && node.step.id() == step.id());
            let watermark = match (changes.get(&step.id()), kept) {
                (Some(StepChange::Start(machine)), _) => machine.frontier().watermark,
                (_, Some(node)) => node.frontier.watermark.max(node.input_frontier().watermark),
                _ => continue,
            };
            let goes_on = |name: &&String| {
                let stream = Stream::Source(name.to_string());
                sources
                    .iter()
                    .any(|(known, frontier)| *known == stream && frontier.watermark < Timestamp::MAX)
            };
            if watermark == Timestamp::MAX
                && let Some(source) = step.input.sources.iter().find(goes_on)
            {
                let name = step.name();
                let error = Diagnostic::new(format!(
                    "step `{name}` has reached the end of its input, so every record of `{source}` would be late for it"
                ));
                bail!(
                    error
                        .at(&step.spec.place)
                        .help(format!("give the step another name, and pass --drop-step {name}"))
                );
            }
        }
        Ok(())
    }

    /// All of a change that can fail.
    fn prepare_change(
        &self,
        steps: &[Arc<ProgramStep>],
        changes: &mut BTreeMap<StepId, StepChange>,
    ) -> Result<()> {
        for node in &self.nodes {
            let Some(next) = steps.iter().find(|step| step.id() == node.step.id()) else { continue };
            // Rows that wait have the columns that the running operators gave them.
            let takes_other_rows = next.input.shape != node.step.input.shape
                || node.step.spec.is_union && next.spec.input_names() != node.step.spec.input_names();
            if takes_other_rows && node.machine.has_rows() {
                let (state, help) = match self.stall() {
                    Some(_) => ("paused", "first swap the operator that fails"),
                    None => ("held up", "first point the sink that is stalled elsewhere"),
                };
                bail!(
                    "the pipeline is {state} with rows on their way into step `{}`, whose columns would change\n  help: {help}",
                    next.name()
                );
            }
            if let (Role::Step, Some(StepChange::Switch(logic))) = (node.role, changes.get_mut(&next.id())) {
                node.machine.prepare_switch(&mut **logic)?;
            }
        }
        Ok(())
    }

    fn upstream(&self, stream: &Stream) -> Option<Upstream> {
        let source = self.sources.iter().position(|source| source.stream == *stream);
        let makes_it = |node: &Node| {
            node.role == Role::Step && matches!(stream, Stream::Step(name) if name == node.step.name())
        };
        source.map(Upstream::Source).or_else(|| self.nodes.iter().position(makes_it).map(Upstream::Node))
    }

    fn frontier_of(&self, from: Upstream) -> Frontier {
        match from {
            Upstream::Source(index) => self.sources[index].frontier,
            Upstream::Node(index) => self.nodes[index].frontier,
        }
    }
}

/// The node that takes the place of `kept`.
fn changed(
    kept: Option<Node>,
    step: &Arc<ProgramStep>,
    role: Role,
    changes: &mut BTreeMap<StepId, StepChange>,
) -> Result<Node> {
    let Some(mut node) = kept else {
        let machine = match role {
            Role::Union => Some(UnionLogic::of(step).start()),
            Role::Step => match changes.remove(&step.id()) {
                Some(StepChange::Start(machine)) => Some(machine),
                _ => None,
            },
        };
        return Ok(Node::new(step.clone(), role, machine.context("a new step was not started")?));
    };
    match (role, changes.get_mut(&step.id())) {
        (_, None) => {}
        (Role::Union, Some(_)) => node.machine.switch(&mut UnionLogic::of(step)),
        (Role::Step, Some(StepChange::Switch(logic))) => node.machine.switch(&mut **logic),
        (Role::Step, Some(StepChange::Start(machine))) => std::mem::swap(&mut node.machine, machine),
    }
    node.metrics.switch_to(step.clone());
    node.step = step.clone();
    Ok(node)
}
