//! One run of one task, from taking over its state to its last checkpoint.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_connectors::kafka::access::{Endpoint, partition_source};
use mullion_engine::{Destination, Engine, Inlet, NamedSink, Options};
use mullion_model::pipeline::{KafkaStart, Output};
use mullion_model::service::Link;

use crate::member::{Admitted, Member};
use crate::outputs;
use crate::relay::{Feeder, RelaySink, RelaySource, Sender};
use crate::restore::{Restored, Takeover};
use crate::topology::TaskId;
use crate::transaction::Outbox;

/// Rows reach the next stage only with a commit, and the source's stage has no state to put in one.
const SOURCE_COMMIT_EVERY: Duration = Duration::from_millis(250);
const LEAST_MEMORY: u64 = 64 << 10;

/// A task whose state is here, and that has not yet read anything.
pub(crate) struct Ready {
    pub(crate) engine: Engine,
    pub(crate) source: Inlet,
    pub(crate) sinks: Vec<NamedSink>,
    pub(crate) folder: PathBuf,
}

impl Member {
    pub(crate) fn takeover<'a>(&'a self, task: TaskId, link: &'a Link) -> Result<Takeover<'a>> {
        Ok(Takeover {
            brokers: self.brokers(),
            stage: &self.topology().stages[task.stage],
            partition: task.partition,
            stores: self.stores(),
            cache_bytes: self.options_for(task).store_cache_bytes(),
            topics: self.topics_of(task.stage)?,
            transaction_timeout: self.transaction_timeout(),
            is_starting: self.tasks().is_starting(task),
            link,
        })
    }

    /// The topics that a stage's transactions write.
    fn topics_of(&self, stage: usize) -> Result<Vec<Endpoint>> {
        let (brokers, stages) = (self.brokers(), &self.topology().stages);
        let fed = stages.iter().filter(|next| next.hop.as_ref().is_some_and(|hop| hop.from == stage));
        let own = fed.map(|next| brokers.repartition(next)).chain([brokers.changelog(&stages[stage])]);
        let mut endpoints = Vec::from_iter(own.map(|topic| brokers.endpoint(&topic)));
        for sink in &stages[stage].pipeline.sinks {
            if let Output::Kafka(topic) = &sink.output.value {
                endpoints.push(Endpoint::new(topic)?);
            }
        }
        Ok(endpoints)
    }

    pub(crate) fn ready(&self, task: TaskId, admitted: &Admitted, link: &Link) -> Result<Ready> {
        let (started, stage) = (Instant::now(), &self.topology().stages[task.stage]);
        let Restored { store, folder, outbox, entries, bytes } = self.takeover(task, link)?.restore()?;
        let has_run = store.snapshot().header()?.is_some();
        let lineup = Some((admitted.lineup)()?);
        let options = Options { state: Some(folder.clone()), lineup, ..self.options_for(task) };
        let engine = Engine::open_on(Some(store), &stage.pipeline, self.sandbox(), options)?;
        let source = match &stage.hop {
            Some(hop) => {
                let endpoint = self.brokers().endpoint(&self.brokers().repartition(stage));
                let feeder = Feeder {
                    stage: self.topology().stages[hop.from].name.clone(),
                    tasks: self.task_counts()[hop.from],
                };
                let (group, schema) = (self.brokers().topic("hops"), stage.pipeline.sources[0].schema());
                Inlet::Hop(Box::new(RelaySource::new(endpoint, group, task.partition, feeder, schema)))
            }
            None => {
                let was_added = has_run || task.partition >= admitted.first_source_partitions;
                Inlet::Source(partition_source(
                    &stage.pipeline,
                    task.partition,
                    was_added.then_some(KafkaStart::Earliest),
                )?)
            }
        };
        let sinks = self.sinks(task, &engine, &outbox)?;
        let (task, seconds) = (self.topology().name_of(task), started.elapsed().as_secs_f64());
        tracing::info!(task, restored_entries = entries, restored_bytes = bytes, seconds, "task started");
        Ok(Ready { engine, source, sinks, folder })
    }

    /// Any member may come to run all tasks, so each has a fixed share of the memory.
    fn options_for(&self, task: TaskId) -> Options {
        let (stages, whole) = (&self.topology().stages, self.options());
        let stage = &stages[task.stage];
        let holders: usize =
            stages.iter().filter_map(|stage| stage.hop.as_ref()).map(|hop| hop.partitions).sum();
        Options {
            workers: 1,
            memory: (whole.memory / holders.max(1) as u64).max(LEAST_MEMORY),
            checkpoint_every: if stage.hop.is_none() {
                whole.checkpoint_every.min(SOURCE_COMMIT_EVERY)
            } else {
                whole.checkpoint_every
            },
            ..whole.clone()
        }
    }

    fn sinks(&self, task: TaskId, engine: &Engine, outbox: &Outbox) -> Result<Vec<NamedSink>> {
        let (stages, mut sinks) = (&self.topology().stages, Vec::new());
        let (pipeline, name) = (&stages[task.stage].pipeline, self.topology().name_of(task));
        for spec in &pipeline.sinks {
            let sink = outputs::sink(&pipeline.name, &name, spec, &engine.shape(&spec.input.value), outbox)?;
            sinks.push(NamedSink {
                name: spec.name.clone(),
                input: spec.input.value.clone(),
                destination: Destination::Sink(sink),
            });
        }
        for next in stages {
            if let Some(hop) = next.hop.as_ref().filter(|hop| hop.from == task.stage) {
                let (topic, schema) = (self.brokers().repartition(next), next.pipeline.sources[0].schema());
                let sender =
                    Sender { stage: stages[task.stage].name.clone(), partition: task.partition as u16 };
                let sink = Box::new(RelaySink::new(topic, hop, schema, sender, outbox.clone()));
                sinks.push(NamedSink {
                    name: format!("hop.{}", next.name),
                    input: hop.stream.clone(),
                    destination: Destination::Hop(sink),
                });
            }
        }
        Ok(sinks)
    }
}
