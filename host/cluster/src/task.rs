//! Opens one run of one task: takes over its state, and makes its engine, its input and its outputs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_connectors::kafka::access::{Endpoint, partition_source};
use mullion_engine::{ClusterDeployment, Destination, Engine, NamedSink, NamedSource, Options};
use mullion_model::pipeline::{KafkaStart, Output};
use mullion_model::service::Link;

use crate::hop::{HopSink, HopSource, SenderId, Upstream};
use crate::member::Member;
use crate::outputs;
use crate::restore::{Restored, Takeover};
use crate::tasks::OpenTask;
use crate::topology::TaskId;
use crate::transaction::Outbox;

/// Rows reach the next stage only with a commit. The source's stage has no keyed state, so it can commit often.
const SOURCE_COMMIT_EVERY: Duration = Duration::from_millis(250);
const LEAST_MEMORY: u64 = 64 << 10;

/// What the members have agreed on, by the time that this one is admitted.
#[derive(Clone)]
pub(crate) struct Admission {
    /// The source's partitions when the cluster first ran. `start` holds for these, and others are read whole.
    pub(crate) first_source_partitions: usize,
    /// Gives the operators that a task is to start with. It fails once the cluster has adopted another pipeline.
    pub(crate) deployment: Arc<dyn Fn() -> Result<ClusterDeployment> + Send + Sync>,
}

pub(crate) fn takeover<'a>(member: &'a Member, task: TaskId, link: &'a Link) -> Result<Takeover<'a>> {
    Ok(Takeover {
        brokers: &member.brokers,
        stage: &member.topology.stages[task.stage],
        partition: task.partition,
        stores: &member.stores,
        cache_bytes: options_for(member, task).store_cache_bytes(),
        topics: topics_of(member, task.stage)?,
        transaction_timeout: &member.transaction_timeout,
        is_starting: member.tasks.is_starting(task),
        link,
    })
}

/// The topics that a stage's transactions write.
fn topics_of(member: &Member, stage: usize) -> Result<Vec<Endpoint>> {
    let (brokers, stages) = (&member.brokers, &member.topology.stages);
    let downstream = stages.iter().filter(|next| next.hop.as_ref().is_some_and(|hop| hop.from == stage));
    let own = downstream
        .map(|next| brokers.repartition(&next.name))
        .chain([brokers.changelog(&stages[stage].name)]);
    let mut endpoints = Vec::from_iter(own.map(|topic| brokers.endpoint(&topic)));
    for sink in &stages[stage].pipeline.sinks {
        if let Output::Kafka(topic) = &sink.output.value {
            endpoints.push(Endpoint::new(topic)?);
        }
    }
    Ok(endpoints)
}

pub(crate) fn open(member: &Member, task: TaskId, admission: &Admission, link: &Link) -> Result<OpenTask> {
    let (started, stage) = (Instant::now(), &member.topology.stages[task.stage]);
    let Restored { store, folder, outbox, entries, bytes } = takeover(member, task, link)?.restore()?;
    let has_run = store.snapshot().header()?.is_some();
    let deployment = (admission.deployment)()?;
    let options = Options {
        state: Some(folder.clone()),
        cluster: Some(deployment),
        hop: stage.hop.as_ref().map(|hop| hop.input.clone()),
        ..options_for(member, task)
    };
    let engine = Engine::open_on(Some(store), &stage.pipeline, &member.sandbox, options)?;
    let source = match &stage.hop {
        Some(hop) => {
            let endpoint = member.brokers.endpoint(&member.brokers.repartition(&stage.name));
            let upstream = Upstream {
                stage: member.topology.stages[hop.from].name.clone(),
                tasks: member.task_counts()[hop.from],
            };
            let (group, schema) = (member.brokers.topic("hops"), hop.schema.clone());
            NamedSource::hop(Box::new(HopSource::new(endpoint, group, task.partition, upstream, schema)))
        }
        None => {
            let was_added = has_run || task.partition >= admission.first_source_partitions;
            NamedSource::new(
                &stage.pipeline.sources[0].name,
                partition_source(&stage.pipeline, task.partition, was_added.then_some(KafkaStart::Earliest))?,
            )
        }
    };
    let sinks = sinks(member, task, &engine, &outbox)?;
    let (task, seconds) = (member.topology.name_of(task), started.elapsed().as_secs_f64());
    tracing::info!(task, restored_entries = entries, restored_bytes = bytes, seconds, "task started");
    Ok(OpenTask { engine, source, sinks, folder })
}

/// Any member may come to run all tasks, so each has a fixed share of the memory.
fn options_for(member: &Member, task: TaskId) -> Options {
    let (stages, whole) = (&member.topology.stages, &member.options);
    let stage = &stages[task.stage];
    let later_tasks: usize =
        stages.iter().filter_map(|stage| stage.hop.as_ref()).map(|hop| hop.partitions).sum();
    Options {
        workers: 1,
        memory: (whole.memory / later_tasks.max(1) as u64).max(LEAST_MEMORY),
        checkpoint_every: if stage.hop.is_none() {
            whole.checkpoint_every.min(SOURCE_COMMIT_EVERY)
        } else {
            whole.checkpoint_every
        },
        ..whole.clone()
    }
}

/// The pipeline's sinks in the task's stage, and one for each hop that leaves the stage.
fn sinks(member: &Member, task: TaskId, engine: &Engine, outbox: &Outbox) -> Result<Vec<NamedSink>> {
    let stages = &member.topology.stages;
    let stage = &stages[task.stage];
    let task_name = member.topology.name_of(task);
    let mut sinks = Vec::new();
    for spec in &stage.pipeline.sinks {
        let input = spec.input.value.clone();
        let sink = outputs::sink(&stage.pipeline.name, &task_name, spec, &engine.shape(&input), outbox)?;
        sinks.push(NamedSink { name: spec.name.clone(), input, destination: Destination::Sink(sink) });
    }
    for next in stages {
        if let Some(hop) = next.hop.as_ref().filter(|hop| hop.from == task.stage) {
            let topic = member.brokers.repartition(&next.name);
            let sender = SenderId { stage: stage.name.clone(), partition: task.partition as u16 };
            let destination = Destination::Hop(Box::new(HopSink::new(topic, hop, sender, outbox.clone())));
            sinks.push(NamedSink {
                name: format!("hop.{}", next.name),
                input: hop.input.stream.clone(),
                destination,
            });
        }
    }
    Ok(sinks)
}
