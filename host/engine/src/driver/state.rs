//! All that the driver owns, and what it tells other threads of that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use mullion_model::Timestamp;
use mullion_model::pipeline::Stream;
use mullion_model::source::Positions;

use super::command::{AttachedSource, Change, Changed, Command, Inspection, Refusal};
use crate::checkpoint::{Checkpointer, Holdup};
use crate::feed::{FeedControl, OpenSource, Order, SourceId, SourcePlan, SourceProgress};
use crate::graph::Graph;
use crate::metrics::{SourceMetrics, StatusRegistry};
use crate::options::Options;
use crate::program::Program;
use crate::request::RequestError;
use crate::sinks::Sinks;
use crate::watermark::Frontier;
use crate::workers::Workers;

/// A sink counts as stalled once it has looked so for this long. A new connector needs a moment to take over.
const STALL_PATIENCE: Duration = Duration::from_secs(1);
const LONGEST_OVERRUN: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// The sources are being opened, and the sinks are not.
    Opening,
    /// The first checkpoint is being taken, so that a crash finds where the sources and the sinks stood.
    Starting,
    Running,
    /// No more records come, and checkpoints are taken until the sinks have delivered all rows.
    Ending,
}

pub(crate) struct SourceState {
    pub(super) stream: Stream,
    /// Absent until it is open.
    pub(super) id: Option<SourceId>,
    /// How far out of order its records may come.
    pub(super) delay: Duration,
    pub(super) progress: SourceProgress,
    pub(super) is_idle: bool,
    pub(super) metrics: SourceMetrics,
}

impl SourceState {
    /// Each of a program's sources, or its hop, before it is opened.
    pub(crate) fn all_of(program: &Program, progress: impl Fn(&str) -> SourceProgress) -> Vec<Self> {
        let new = |stream: Stream, delay: Duration, metrics: SourceMetrics| Self {
            stream,
            id: None,
            delay,
            progress: progress(&metrics.name),
            is_idle: false,
            metrics,
        };
        let sources = program.pipeline.sources.iter().map(|spec| {
            let delay = spec.watermark.as_ref().map_or(Duration::ZERO, |time| time.delay);
            new(spec.stream(), delay, SourceMetrics::of(spec))
        });
        let hop =
            program.hop.iter().map(|hop| new(hop.stream.clone(), hop.delay, SourceMetrics::of_hop(hop)));
        sources.chain(hop).collect()
    }

    pub(super) fn name(&self) -> &str {
        &self.metrics.name
    }

    pub(crate) fn frontier(&self) -> (Stream, Frontier) {
        (self.stream.clone(), Frontier { is_idle: self.is_idle, ..Frontier::at(self.progress.watermark) })
    }

    /// Returns the source, for the feed.
    pub(super) fn attach(&mut self, AttachedSource { source, progress, .. }: AttachedSource) -> OpenSource {
        self.id = Some(source.id);
        self.progress = progress;
        self.metrics.monitor = source.monitor.clone();
        self.metrics.has_ended = source.has_ended;
        source
    }
}

/// The chunks that go through the graph together, with all that their time makes due.
#[derive(Default)]
pub(super) struct Round {
    /// When the feed reached each watermark, for timing the windows that it fires.
    pub(super) passages: Vec<(Timestamp, Instant)>,
    /// The rows that the steps have given since none were last on their way between two of them.
    pub(super) overrun: usize,
}

pub(super) struct PendingChange {
    pub(super) change: Box<Change>,
    pub(super) reply: Sender<Result<Changed, Refusal>>,
    /// Since when the stream waits for the checkpoint from which some steps are reopened.
    pub(super) holding_since: Option<Instant>,
}

pub(crate) struct Driver {
    pub(crate) program: Arc<Program>,
    pub(crate) registry: Arc<StatusRegistry>,
    pub(crate) sinks: Sinks,
    pub(crate) checkpointer: Checkpointer,
    pub(super) options: Options,
    pub(super) workers: Workers,
    pub(super) graph: Graph,
    pub(super) sources: Vec<SourceState>,
    pub(super) feed: FeedControl,
    pub(super) commands: Receiver<Command>,
    pub(super) phase: Phase,
    pub(super) round: Option<Round>,
    pub(super) pending: Option<PendingChange>,
    /// Who waits for the feed to hand over a source.
    pub(super) detaching: Option<Sender<Result<AttachedSource, RequestError>>>,
    /// The sources' positions in the checkpoint that is being written.
    pub(super) checkpointing: Vec<(SourceId, Positions)>,
    pub(super) is_paused: bool,
    pub(super) is_stopping: bool,
    /// Why the feed has stopped, once it has.
    pub(super) feed_outcome: Option<anyhow::Result<()>>,
    pub(super) stalled_since: Option<Instant>,
    pub(super) strays_logged: usize,
}

/// What a [`Driver`] is made of.
pub(crate) struct Parts {
    pub(crate) program: Arc<Program>,
    pub(crate) options: Options,
    pub(crate) workers: Workers,
    pub(crate) graph: Graph,
    pub(crate) sources: Vec<SourceState>,
    pub(crate) sinks: Sinks,
    pub(crate) checkpointer: Checkpointer,
    pub(crate) feed: FeedControl,
    pub(crate) commands: Receiver<Command>,
}

impl Driver {
    pub(crate) fn new(parts: Parts) -> Self {
        let Parts { program, options, workers, graph, sources, sinks, checkpointer, feed, commands } = parts;
        let mut driver = Self {
            registry: Arc::new(StatusRegistry::new(program.clone(), options.checkpoint_every)),
            program,
            sinks,
            checkpointer,
            options,
            workers,
            graph,
            sources,
            feed,
            commands,
            phase: Phase::Opening,
            // A restored checkpoint may have windows yet to fire.
            round: Some(Round::default()),
            pending: None,
            detaching: None,
            checkpointing: Vec::new(),
            is_paused: false,
            is_stopping: false,
            feed_outcome: None,
            stalled_since: None,
            strays_logged: 0,
        };
        driver.publish();
        driver
    }

    /// Whether all input is read, and every step has done all that its end calls for.
    pub(crate) fn has_finished(&self) -> bool {
        self.sources.iter().all(|source| source.progress.watermark == Timestamp::MAX)
            && self.graph.is_settled()
    }

    /// Whether any record has come in this run.
    pub(crate) fn has_read(&self) -> bool {
        self.sources.iter().any(|source| source.metrics.has_read())
    }

    pub(super) fn tell_feed(&self, order: Order) {
        // A feed that has failed says why itself.
        drop(self.feed.orders.send(order));
    }

    /// Has the feed read the sources as the program needs them, with `new` ones among them.
    pub(super) fn plan_feed(&self, new: Vec<OpenSource>) {
        let plan = |source: &SourceState| {
            let group = self.program.sources_aligned_with(source.name());
            let readers =
                self.program.steps.iter().filter(|it| !it.spec.is_union && it.spec.reads(&source.stream));
            Some(SourcePlan {
                id: source.id?,
                group: self.sources.iter().position(|other| group.contains(other.name()))?,
                keys: readers.map(|step| step.key.clone()).filter(|key| !key.fields().is_empty()).collect(),
            })
        };
        self.tell_feed(Order::Plan(self.sources.iter().filter_map(plan).collect(), new));
    }

    /// Each source's part of a checkpoint.
    pub(super) fn source_progress(&self) -> BTreeMap<String, SourceProgress> {
        let with_time = |source: &SourceState| {
            let mut progress = source.progress.clone();
            progress.now = self.graph.now();
            (source.name().to_owned(), progress)
        };
        self.sources.iter().map(with_time).collect()
    }

    /// Whether the steps have to wait for the sinks. Rows that are on their way go through first, so that the stream
    /// stops where a checkpoint or any change is possible. A large firing in the middle of a batch stops where it is.
    pub(super) fn is_held_by_sinks(&self) -> bool {
        let has_overrun = self.round.as_ref().is_some_and(|round| round.overrun > LONGEST_OVERRUN);
        self.sinks.are_full() && (has_overrun || !self.graph.has_rows())
    }

    pub(super) fn holdup(&mut self) -> Option<Holdup> {
        if self.is_paused { Some(Holdup::Paused) } else { self.stalled_sink() }
    }

    /// A sink that has taken no rows for a while. No checkpoint can be complete without it.
    pub(super) fn stalled_sink(&mut self) -> Option<Holdup> {
        let sink = self.sinks.stalled();
        self.stalled_since = sink.as_ref().map(|_| self.stalled_since.unwrap_or_else(Instant::now));
        let has_lasted = self.stalled_since?.elapsed() >= STALL_PATIENCE;
        sink.filter(|_| has_lasted).map(Holdup::StalledSink)
    }

    pub(super) fn inspect(&mut self) -> Inspection {
        Inspection {
            program: self.program.clone(),
            state: self.graph.steps().map(|node| (node.step.id(), node.machine.metrics())).collect(),
            sources: self.source_progress(),
            sinks: self.sinks.monitors(),
            changing_sinks: self.sinks.leavers(),
            holdup: self.holdup(),
        }
    }

    /// Posts the metrics of all sources and steps.
    pub(super) fn publish(&mut self) {
        let now = Instant::now();
        let steps = self.graph.steps().map(|node| node.measure(now)).collect();
        let sources =
            self.sources.iter_mut().map(|it| it.metrics.measure(it.progress.watermark, now)).collect();
        self.registry.update(|metrics| {
            metrics.program = self.program.clone();
            metrics.post(sources, steps);
            metrics.sinks = self.sinks.monitors();
        });
    }

    pub(super) fn note_standstill(&self, span: Duration) {
        self.registry.update(|metrics| metrics.longest_standstill = metrics.longest_standstill.max(span));
    }
}
