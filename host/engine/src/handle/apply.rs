//! `plan` and `apply`: all of an edited pipeline file, at one point of the stream.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use crossbeam_channel::bounded;
use mullion_model::Diagnostic;
use mullion_model::pipeline::{Pipeline, SourceSpec};
use mullion_model::service::{Abandoned, Link};
use mullion_model::source::Source;
use sha2::{Digest, Sha256};

use super::carry_out::{Done, Rewiring};
use super::shared::Handle;
use crate::change_plan::{Apply, ChangePlan, Connectors, Consent, Fate, Part, PlannedChange};
use crate::driver::{AttachedSource, Change, Command};
use crate::feed::{NamedSource, Opening, SourceProgress};
use crate::metrics::SourceMonitor;
use crate::planner::{Connections, Occasion, Proposal, Reading, SourceChange, summarize};
use crate::request::RequestError;
use crate::sinks::{Destination, DroppedRows, SinkChange, Undelivered};

/// How long a new source or sink may take to answer.
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);

/// A plan, with what it takes to carry it out.
struct Draft {
    plan: ChangePlan,
    proposal: Proposal,
    sources: Vec<SourceChange>,
    sinks: Vec<SinkChange>,
}

impl Handle {
    /// What [`Handle::apply`] would do with `file`. It changes nothing, and connects to nothing.
    pub fn plan(&self, file: &Pipeline, connectors: &dyn Connectors) -> Result<ChangePlan, RequestError> {
        let Draft { mut plan, sinks, .. } = self.draft(file, connectors, false)?;
        self.assess(sinks, &mut plan)?;
        Ok(plan)
    }

    /// Makes `file` what runs: all of it or, after an error, none. Returns once a checkpoint holds the change.
    pub fn apply(
        &self,
        file: &Pipeline,
        connectors: &dyn Connectors,
        allowed: &Apply,
    ) -> Result<ChangePlan, RequestError> {
        let _changing = self.changing.lock();
        let Draft { mut plan, proposal, sources, mut sinks } = self.draft(file, connectors, true)?;
        if allowed.expect.as_ref().is_some_and(|expected| *expected != plan.digest) {
            let moved = Diagnostic::new(
                "the file or the running pipeline has changed since that plan, so nothing was done",
            );
            return Err(RequestError::Conflict(moved.help("look at the plan again")));
        }
        check_consent(&plan, allowed)?;
        sinks.iter_mut().try_for_each(probe)?;
        let mut sinks = self.assess(sinks, &mut plan)?;
        if plan.changes.iter().any(|change| change.undelivered_rows.is_some()) {
            // A sink that has only just gone down looks well until it has to deliver. The first checkpoint makes it
            // try, and the second waits for that, so that a loss is known while the change can still be refused.
            self.checkpoint(false, None)?;
            self.checkpoint(false, None)?;
            sinks = self.assess(sinks, &mut plan)?;
        }
        check_consent(&plan, allowed)?;

        let mut rewiring =
            Reconnection { handle: self, allowed, sources, sinks, detached: Vec::new(), since: None };
        let Done { changed, doubt } = self.carry_out(proposal, &mut rewiring)?;
        let source_waited = rewiring.since.map(|since| changed.at - since).unwrap_or_default();
        plan.pause_seconds = Some(changed.standstill.max(source_waited).as_secs_f64());
        let is_complete = doubt.is_none();
        plan.warnings.extend(doubt.filter(|_| !plan.changes.is_empty()));
        for change in &mut plan.changes {
            if let Some(undelivered) =
                changed.undelivered.get(&change.name).filter(|_| change.kind == Part::Sink)
            {
                let dropped = changed.dropped.get(&change.name).map_or(0, DroppedRows::count);
                let lost = if is_complete { dropped } else { dropped.max(undelivered.lost) };
                note_undelivered(change, &Undelivered { lost, ..*undelivered });
            }
            if change.state == Some(Fate::NeedsRecompute) {
                change.state = Some(Fate::Dropped);
            }
            let PlannedChange { kind, name, action, state, undelivered_rows, .. } = &*change;
            tracing::info!(
                ?kind,
                name,
                ?action,
                state = state.map(tracing::field::debug),
                undelivered_rows,
                "applied"
            );
        }
        self.run.registry.update(|metrics| metrics.applies += u64::from(!plan.changes.is_empty()));
        Ok(plan)
    }

    fn draft(
        &self,
        file: &Pipeline,
        connectors: &dyn Connectors,
        waits: bool,
    ) -> Result<Draft, RequestError> {
        Ok(self.with_planner(waits, |mut planner, now, current| {
            let running = &*now.program;
            self.check_restartless(&running.pipeline, file)?;
            // The file's sinks are made again where they do not fit any more.
            planner.sinks.retain(|sink| running.pipeline.sinks.iter().all(|spec| spec.name != sink.name));
            let read = planner.read_file(current, file, Occasion::Apply)?;
            let next = &read.proposal.program;
            let mut connections = Connections::default();
            connections.compare_sources(running, next, &now.sources, connectors)?;
            let (steps, warnings) = summarize(running, &read);
            connections.summary.extend(steps);
            connections.compare_sinks(running, next, &now.sinks, &now.changing_sinks, connectors)?;

            let Connections { sources, sinks, summary: changes } = connections;
            let mut digest = Sha256::new_with_prefix(format!("{changes:?} {file:?}"));
            for slot in running.steps.iter().chain(&next.steps).flat_map(|step| &step.deployed.slots) {
                digest.update(&slot.live.entry.code);
                digest.update(&slot.live.entry.settings);
            }
            let digest = format!("{:.16x}", digest.finalize());
            let plan = ChangePlan { changes, warnings, digest, pause_seconds: None };
            Ok(Draft { plan, proposal: read.proposal, sources, sinks })
        })?)
    }

    /// Refuses the few changes that need a restart.
    fn check_restartless(&self, running: &Pipeline, file: &Pipeline) -> Result<(), Diagnostic> {
        let (problem, help) = match () {
            () if file.name != running.name => {
                ("the pipeline's `name` cannot change while it runs", "it names the state, so keep it")
            }
            () if file.cluster.is_some() => (
                "a single machine cannot become a cluster while it runs",
                "stop it, and use `mullion state distribute`",
            ),
            () if file.reads_kafka() && self.run.options.state.is_none() => (
                "a Kafka source needs a state folder, and this run has none",
                "stop it, and start it with the new file",
            ),
            () => return Ok(()),
        };
        Err(Diagnostic::new(problem).help(help))
    }

    /// Notes in the plan what becomes of the sinks' undelivered rows.
    fn assess(&self, sinks: Vec<SinkChange>, plan: &mut ChangePlan) -> Result<Vec<SinkChange>, RequestError> {
        let assessed = self.ask(|reply| Command::Assess(sinks, reply))?;
        for (sink, undelivered) in &assessed {
            let is_its =
                |change: &&mut PlannedChange| change.kind == Part::Sink && change.name == sink.name();
            if let Some(change) =
                plan.changes.iter_mut().find(is_its).filter(|_| !matches!(sink, SinkChange::Add(_)))
            {
                note_undelivered(change, undelivered);
            }
        }
        // The files in the state folder follow their steps, and are of interest only where they lose rows.
        plan.changes.retain(|change| {
            change.needs.is_some() || !(change.kind == Part::Sink && change.name.starts_with("state."))
        });
        Ok(assessed.into_iter().map(|(sink, _)| sink).collect())
    }
}

fn note_undelivered(change: &mut PlannedChange, &Undelivered { rows, lost }: &Undelivered) {
    change.needs = (lost > 0).then(|| Consent::DropSink(change.name.clone()));
    change.undelivered_rows = Some(if lost > 0 { lost } else { rows }).filter(|&rows| rows > 0);
    change.state = change.undelivered_rows.map(|_| if lost > 0 { Fate::Dropped } else { Fate::Kept });
}

/// Refuses a plan that gives up anything which `allowed` does not name. A step stands for its entries too.
fn check_consent(plan: &ChangePlan, allowed: &Apply) -> Result<(), RequestError> {
    let is_given = |consent: &Consent| match consent {
        Consent::DropStep(name) => {
            allowed.drop_steps.iter().any(|it| it == name || name.split('.').next() == Some(it))
        }
        Consent::DropSink(name) => allowed.drop_sinks.contains(name),
    };
    let (mut lines, mut flags) = (Vec::new(), Vec::new());
    for change in &plan.changes {
        let Some(consent) = change.needs.as_ref().filter(|consent| !is_given(consent)) else { continue };
        let name = &change.name;
        let loss = match (change.kind, change.undelivered_rows) {
            (Part::Sink, rows) => format!("sink `{name}` has yet to deliver {} rows", rows.unwrap_or(0)),
            (Part::Source, _) => format!("source `{name}` would lose its positions"),
            (Part::Step, _) => format!("step `{name}` would lose its state"),
            (Part::Operator, _) => format!("`{name}` would lose its state"),
        };
        lines.push(change.reason.as_ref().map_or(loss.clone(), |reason| format!("{loss}: {reason}")));
        flags.push(consent.to_string());
    }
    if lines.is_empty() {
        return Ok(());
    }
    let refusal = Diagnostic::new(format!("nothing was changed\n  {}", lines.join("\n  ")));
    Err(RequestError::Refused(refusal.help(format!("to give that up, add {}", flags.join(" ")))))
}

/// Finds out that a new sink would work, before anything depends on it.
fn probe(change: &mut SinkChange) -> Result<(), RequestError> {
    let (SinkChange::Add(sink) | SinkChange::Replace(sink)) = change else { return Ok(()) };
    let Destination::Sink(target) = &mut sink.destination else { return Ok(()) };
    let link = Link::default();
    link.give_up_after(CONNECT_PATIENCE);
    target.probe(link).map_err(|error| cannot_open(&format!("sink `{}`", sink.name), error))
}

fn cannot_open(what: &str, error: anyhow::Error) -> RequestError {
    let why = error.downcast_ref().map_or_else(|| format!("{error:#}"), |Abandoned(trouble)| trouble.clone());
    RequestError::Refused(Diagnostic::new(format!(
        "{what} cannot be opened, so nothing was changed\n  {why}"
    )))
}

/// The sources' and sinks' part of an `apply`.
struct Reconnection<'a> {
    handle: &'a Handle,
    allowed: &'a Apply,
    sources: Vec<SourceChange>,
    sinks: Vec<SinkChange>,
    /// The running sources that the feed has handed over. One that was reconfigured is in the change, and has its old
    /// settings here.
    detached: Vec<Detached>,
    /// When the first of them was asked for.
    since: Option<Instant>,
}

enum Detached {
    Replaced(Box<AttachedSource>),
    Reconfigured { name: String, old: Box<SourceSpec> },
}

impl Rewiring for Reconnection<'_> {
    fn add_to(&mut self, change: &mut Change) -> Result<(), RequestError> {
        change.sinks = std::mem::take(&mut self.sinks);
        change.drop_sinks.clone_from(&self.allowed.drop_sinks);
        // A running source stands still from when it is detached, so all that is slow comes before the first of them.
        let (mut successors, mut in_place) = (Vec::new(), Vec::new());
        for SourceChange { spec, reading } in std::mem::take(&mut self.sources) {
            match reading {
                Reading::Afresh(source) => change.sources.push(self.open(&spec, source, None)?),
                Reading::From { old, recent, source, spare } => {
                    successors.push((self.open(&spec, source, recent)?, spec, old, spare));
                }
                Reading::InPlace(old) => in_place.push((spec, old)),
            }
        }
        for (mut successor, spec, old, spare) in successors {
            let old = self.detach(old)?;
            let reached = old.progress.clone();
            self.detached.push(Detached::Replaced(Box::new(old)));
            change.sources.push(match successor.source.take_over(reached.clone()) {
                Some(progress) => AttachedSource { progress, ..successor },
                None => self.open(&spec, spare, Some(reached))?,
            });
        }
        for (spec, old) in in_place {
            let mut attached = self.detach(old.name.clone())?;
            if let Err(refusal) = attached.source.reconfigure(&spec) {
                self.detached.push(Detached::Replaced(Box::new(attached)));
                return Err(RequestError::Refused(refusal));
            }
            self.detached.push(Detached::Reconfigured { name: spec.name.clone(), old });
            change.sources.push(AttachedSource { name: spec.name, ..attached });
        }
        Ok(())
    }

    fn undo(&mut self, mut change: Change) {
        for detached in self.detached.drain(..) {
            let source = match detached {
                Detached::Replaced(attached) => attached.source,
                Detached::Reconfigured { name, old } => {
                    let Some(mut attached) = change.sources.extract_if(.., |it| it.name == name).last()
                    else {
                        continue;
                    };
                    if let Err(error) = attached.source.reconfigure(&old) {
                        tracing::error!(source = name, %error, "cannot put a source back as it was, so the run stops");
                        self.handle.stop();
                        continue;
                    }
                    attached.source
                }
            };
            drop(self.handle.run.commands.send(Command::Attach(Box::new(source))));
        }
    }
}

impl Reconnection<'_> {
    fn detach(&mut self, name: String) -> Result<AttachedSource, RequestError> {
        let detached = self.handle.ask(|reply| Command::Detach(name, reply))??;
        self.since.get_or_insert_with(Instant::now);
        Ok(detached)
    }

    /// Opens a source on another thread, which is left behind if it does not answer in time.
    fn open(
        &self,
        spec: &SourceSpec,
        source: Box<dyn Source>,
        stored: Option<SourceProgress>,
    ) -> Result<AttachedSource, RequestError> {
        let (monitor, run) = (Arc::new(SourceMonitor::default()), self.handle.run.clone());
        let (done, opened) = bounded(1);
        let (own_spec, own_monitor) = (spec.clone(), monitor.clone());
        let open = move || {
            let opening = Opening {
                spec: Some(&own_spec),
                delay: own_spec.watermark.as_ref().map_or(Duration::ZERO, |time| time.delay),
                stored,
                accepts_gaps: false,
                monitor: own_monitor,
                waker: run.waker.clone(),
                clock: run.options.clock.clone(),
            };
            drop(done.send(opening.open(NamedSource::new(&own_spec.name, source))));
        };
        std::thread::Builder::new().name("feed".into()).spawn(open).context("cannot start a thread")?;
        let opened = opened.recv_timeout(CONNECT_PATIENCE).unwrap_or_else(|_| {
            monitor.link.give_up_after(Duration::ZERO);
            Err(Abandoned(monitor.link.trouble().unwrap_or_else(|| "it gives no answer".into())).into())
        });
        let (mut source, progress, _) =
            opened.map_err(|error| cannot_open(&format!("source `{}`", spec.name), error))?;
        source.prefetch();
        Ok(AttachedSource { name: spec.name.clone(), source, progress })
    }
}
