//! One daemon of a cluster.
//!
//! Under `cluster/` its state folder has `member`, its id in the group, and `stores/`, the local stores of its tasks.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use mullion_connectors::kafka::access::{CoordinatorLog, Inspector, Right, TransactionTimeout};
use mullion_engine::{Options, Program};
use mullion_model::Diagnostic;
use mullion_model::pipeline::{KafkaTopic, Output, Pipeline};
use mullion_model::retry::Retry;
use mullion_model::service::Link;
use mullion_sandbox::Sandbox;

use crate::brokers::Brokers;
use crate::restore::discard;
use crate::tasks::Tasks;
use crate::topics::TopicSpec;
use crate::topology::Topology;

/// This file in a single machine's state folder says that a cluster has taken over.
pub(crate) const DISTRIBUTED: &str = "distributed";
const MAINTAIN_EVERY: Duration = Duration::from_secs(2);
/// A task that has left may soon come back, and then needs only its changelog's tail.
const KEEP_STORES_FOR: Duration = Duration::from_secs(30 * 60);
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(120);

/// Runs its share of a pipeline's tasks. All its threads share it.
pub(crate) struct Member {
    /// Its name in the group. It lasts as long as its state folder, so a quick restart moves no task.
    pub(crate) id: String,
    _lock: File,
    /// The folder of its tasks' local stores.
    pub(crate) stores: PathBuf,
    pub(crate) topology: Topology,
    pub(crate) brokers: Brokers,
    pub(crate) sandbox: Sandbox,
    pub(crate) options: Options,
    pub(crate) tasks: Tasks,
    /// Says what the member waits for, and ends the wait when it is stopped.
    pub(crate) link: Link,
    is_stopping: AtomicBool,
    source_partitions: AtomicUsize,
    /// One for all tasks, since they share the brokers' quota.
    pub(crate) transaction_timeout: TransactionTimeout,
}

impl Member {
    /// Checks the pipeline and locks the state folder. It connects to nothing.
    pub(crate) fn prepare(pipeline: &Pipeline, sandbox: Sandbox, options: Options) -> Result<Arc<Self>> {
        let folder = options.state.as_deref().context("a member needs a state folder")?;
        if folder.join("format").exists() && !folder.join(DISTRIBUTED).exists() {
            bail!(
                Diagnostic::new(format!("{} holds the state of a single machine", folder.display()))
                    .help("move it into the cluster with `mullion state distribute`, or name another folder with --state")
            );
        }
        Self::in_any_folder(pipeline, sandbox, options)
    }

    /// The same, also in the state folder of a single machine.
    pub(crate) fn in_any_folder(
        pipeline: &Pipeline,
        sandbox: Sandbox,
        options: Options,
    ) -> Result<Arc<Self>> {
        let program = Program::new(pipeline, &sandbox)?;
        let topology = Topology::new(pipeline, &program)?;
        for sink in &pipeline.sinks {
            mullion_connectors::sink(&pipeline.name, sink, &program.shape(&sink.input.value))?;
        }
        mullion_connectors::source(pipeline, &pipeline.sources[0])?;
        let brokers = Brokers::new(&pipeline.name, &topology.source, topology.settings.replication)?;
        let folder = options.state.as_deref().context("a member needs a state folder")?.join("cluster");
        let (id, _lock) = lock_folder(&folder)
            .with_context(|| format!("cannot open the state folder {}", folder.display()))?;
        let (tasks, link, is_stopping, source_partitions) = Default::default();
        let stores = folder.join("stores");
        Ok(Arc::new(Self {
            id,
            _lock,
            stores,
            topology,
            brokers,
            sandbox,
            options,
            tasks,
            link,
            is_stopping,
            source_partitions,
            transaction_timeout: TransactionTimeout::new(TRANSACTION_TIMEOUT),
        }))
    }

    /// Ends every wait, upon which each task takes a last checkpoint.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.link.give_up_after(Duration::ZERO);
    }

    /// Refuses brokers on which no task could ever commit.
    pub(crate) fn check_brokers(&self) -> Result<()> {
        let source = self.brokers.source();
        let mut retry = Retry::new(source.title(), self.link.clone()).starting(true);
        let inspector = retry.until(|| Inspector::new(source))?;
        for log in [CoordinatorLog::GROUPS, CoordinatorLog::TRANSACTIONS] {
            retry.until(|| inspector.check_log(log))?;
        }
        for sink in self.topology.stages.iter().flat_map(|stage| &stage.pipeline.sinks) {
            if let Output::Kafka(KafkaTopic { topic, .. }) = &sink.output.value {
                let mut retry = Retry::new(self.brokers.endpoint(topic).title(), self.link.clone());
                retry.until(|| inspector.check_rights(topic, &[Right::Write]))?;
            }
        }
        Ok(())
    }

    pub(crate) fn make_topics(&self) -> Result<()> {
        let partitions = self.brokers.count_source_partitions(&self.link)?;
        self.source_partitions.fetch_max(partitions, Ordering::Relaxed);
        self.brokers.ensure(&TopicSpec::of_tasks(&self.topology, &self.brokers, partitions), &self.link)
    }

    /// Makes tasks for the source's new partitions, and removes the stores of tasks that are long gone.
    pub(crate) fn maintain(&self) {
        let Ok(inspector) = Inspector::new(self.brokers.source()) else { return };
        let mut retry = Retry::new(self.brokers.source().title(), self.link.clone());
        let mut unused_since = BTreeMap::new();
        let mut source_tasks = self.task_counts()[0];
        while self.link.pause(MAINTAIN_EVERY).is_ok() {
            let described = retry.note(inspector.describe(&self.brokers.source().topic));
            if let Some((_, partitions)) = described.ok().flatten().filter(|found| found.1 > source_tasks) {
                match self.make_topics() {
                    Ok(()) => source_tasks = partitions,
                    Err(error) => {
                        tracing::warn!(reason = ?format!("{error:#}"), "the source's new partitions have no tasks yet")
                    }
                }
            }
            let stores = fs::read_dir(&self.stores).into_iter().flatten().flatten().map(|entry| entry.path());
            let since = |store: &PathBuf| unused_since.get(store).copied().unwrap_or_else(Instant::now);
            unused_since = stores
                .filter(|store| !self.tasks.may_use(store))
                .map(|store| (store.clone(), since(&store)))
                .collect();
            for (store, since) in &unused_since {
                // A task may have come back while the last one was being removed.
                if since.elapsed() > KEEP_STORES_FOR && !self.tasks.may_use(store) {
                    drop(discard(store));
                }
            }
        }
    }

    /// The number of each stage's tasks.
    pub(crate) fn task_counts(&self) -> Vec<usize> {
        self.topology.task_counts(self.source_partitions.load(Ordering::Relaxed))
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }
}

/// Locks the folder, and reads or makes the member's id.
fn lock_folder(folder: &Path) -> Result<(String, File)> {
    fs::create_dir_all(folder)?;
    let mut file = File::options().create(true).read(true).append(true).open(folder.join("member"))?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => {
            bail!(
                "it is in use by another process\n  help: stop that one, or name another folder with --state"
            )
        }
        other => other.context("cannot lock it")?,
    }
    let mut id = String::new();
    file.read_to_string(&mut id)?;
    if id.trim().is_empty() {
        id = format!(
            "member-{:012x}",
            getrandom::u64().map_err(|error| anyhow!("no source of randomness: {error}"))? >> 16
        );
        writeln!(file, "{id}")?;
        file.sync_all()?;
    }
    Ok((id.trim().into(), file))
}
