//! How a pipeline file's sources and sinks differ from the running ones.

use std::collections::BTreeMap;
use std::sync::Arc;

use mullion_model::Diagnostic;
use mullion_model::pipeline::{Input, SinkSpec, SourceSpec};
use mullion_model::source::Source;

use super::proposal::check_sink;
use crate::change_plan::{Action, Connectors, Consent, Fate, Part, PlannedChange};
use crate::feed::SourceProgress;
use crate::program::Program;
use crate::sinks::{Destination, NamedSink, SinkChange, SinkMonitor};

/// How a source of the file comes to be read.
pub(crate) enum Reading {
    /// It is opened with no positions.
    Afresh(Box<dyn Source>),
    /// This running source goes on, and decodes by the new settings.
    InPlace(Box<SourceSpec>),
    /// `source` is opened at `recent` positions while the running source named `old` goes on, and then skips to where
    /// that has stopped. If it cannot skip, `spare` is opened there.
    From { old: String, recent: Option<SourceProgress>, source: Box<dyn Source>, spare: Box<dyn Source> },
}

pub(crate) struct SourceChange {
    pub(crate) spec: SourceSpec,
    pub(crate) reading: Reading,
}

/// The connectors that a change needs, made and not yet opened.
#[derive(Default)]
pub(crate) struct Connections {
    pub(crate) sources: Vec<SourceChange>,
    pub(crate) sinks: Vec<SinkChange>,
    pub(crate) summary: Vec<PlannedChange>,
}

impl Connections {
    /// `progress` is that of the running sources.
    pub(crate) fn compare_sources(
        &mut self,
        running: &Program,
        next: &Program,
        progress: &BTreeMap<String, SourceProgress>,
        connectors: &dyn Connectors,
    ) -> Result<(), Diagnostic> {
        let (running, file) = (&running.pipeline, &next.pipeline);
        let mut departed =
            Vec::from_iter(running.sources.iter().filter(|old| file.source(&old.name).is_none()));
        for spec in &file.sources {
            let continues = |old: &SourceSpec| {
                old.reads_the_same(spec) || progress.get(&old.name).is_some_and(|it| it.is_read_by(spec))
            };
            let renamed = || Some(departed.remove(departed.iter().position(|old| continues(old))?));
            let old = running.source(&spec.name).or_else(renamed);
            let mut settings = old.map(|old| old.differences(spec)).unwrap_or_default();
            settings.extend(old.filter(|old| old.name != spec.name).map(|_| "name".to_owned()));
            if old.is_some() && settings.is_empty() {
                continue;
            }
            let source = connectors.source(file, spec)?;
            let mut change = PlannedChange::new(Part::Source, &spec.name, Action::Change);
            change.settings = settings;
            change.state = Some(Fate::Kept);
            let reading = match old {
                None => {
                    change.action = Action::Add;
                    change.state = Some(Fate::StartsEmpty);
                    Reading::Afresh(source)
                }
                Some(old) if old.reads_the_same(spec) => Reading::InPlace(Box::new(old.clone())),
                Some(old) if continues(old) && is_pipe(old) => {
                    let error = Diagnostic::new(format!(
                        "source `{}` reads a pipe, which cannot be opened again",
                        old.name
                    ));
                    return Err(error.at(&spec.place).help("change only its fields and its watermark"));
                }
                Some(old) if continues(old) => Reading::From {
                    old: old.name.clone(),
                    recent: progress.get(&old.name).cloned(),
                    source,
                    spare: connectors.source(file, spec)?,
                },
                Some(_) => {
                    change.state = Some(Fate::Dropped);
                    change.reason =
                        Some("it reads something else, in which its positions mean nothing".into());
                    change.needs = Some(Consent::DropStep(spec.name.clone()));
                    Reading::Afresh(source)
                }
            };
            self.summary.push(change);
            self.sources.push(SourceChange { spec: spec.clone(), reading });
        }
        for old in departed {
            let change = PlannedChange::new(Part::Source, &old.name, Action::Remove);
            self.summary.push(PlannedChange { state: Some(Fate::Dropped), ..change });
        }
        Ok(())
    }

    /// `unfinished` names the sinks that an earlier change has yet to finish with. They are changed again, so that the
    /// user can give up the rows that hold them.
    pub(crate) fn compare_sinks(
        &mut self,
        running: &Program,
        next: &Program,
        monitors: &[Arc<SinkMonitor>],
        unfinished: &[String],
        connectors: &dyn Connectors,
    ) -> Result<(), Diagnostic> {
        let find = |sinks: &'_ [SinkSpec], name: &str| sinks.iter().position(|sink| sink.name == name);
        for spec in &next.pipeline.sinks {
            let (name, input) = (spec.name.clone(), spec.input.value.clone());
            let old = find(&running.pipeline.sinks, &name).map(|index| &running.pipeline.sinks[index]);
            let (before, shape) = (running.shape(&input), next.shape(&input));
            let mut change = PlannedChange::new(Part::Sink, &name, Action::Add);
            if let Some(old) = old {
                let monitor = monitors.iter().find(|monitor| monitor.name == name);
                let is_reshaped = monitor
                    .is_some_and(|monitor| check_sink(monitor, &before, &shape).is_err())
                    || (before.replaceable, &before.process_key) != (shape.replaceable, &shape.process_key);
                change.action = Action::Change;
                change.settings = old.differences(spec);
                change.reason = match () {
                    () if !change.settings.is_empty() => None,
                    () if is_reshaped => Some(format!("the rows of `{input}` change, so it is opened again")),
                    () if unfinished.contains(&name) => {
                        Some("an earlier change to it is not complete".into())
                    }
                    () => continue,
                };
            }
            let destination = Destination::Sink(connectors.sink(&next.pipeline, spec, &shape)?);
            let sink = NamedSink { name, input, destination };
            self.sinks.push(if old.is_some() { SinkChange::Replace(sink) } else { SinkChange::Add(sink) });
            self.summary.push(change);
        }
        let mut gone = Vec::from_iter(running.pipeline.sinks.iter().map(|sink| &sink.name).chain(unfinished));
        gone.retain(|name| find(&next.pipeline.sinks, name).is_none());
        for name in gone {
            self.sinks.push(SinkChange::Remove(name.clone()));
            self.summary.push(PlannedChange::new(Part::Sink, name, Action::Remove));
        }
        Ok(())
    }
}

fn is_pipe(source: &SourceSpec) -> bool {
    match &source.input.value {
        Input::Stdin => true,
        Input::File(path) => path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir()),
        Input::Kafka { .. } => false,
    }
}
