//! The tasks that a member has been given, each on a thread that keeps it running.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mullion_engine::status::{Phase, Status};
use mullion_engine::{Engine, Handle, NamedSink, NamedSource};
use mullion_model::service::Link;
use parking_lot::{Condvar, Mutex};

use crate::topology::TaskId;
use crate::transaction::TransactionLost;

/// A task may fail because it has been given to another member. Within this delay the group says so.
const RETRY_DELAY: Duration = Duration::from_secs(3);
/// How long a task may take over its last checkpoint. Its next owner does not depend on that.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// A run may take this many checkpoints without getting anywhere: one as it opens, and one to confirm that.
const OPENING_CHECKPOINTS: u64 = 2;
/// The tasks that a member is given within this span of its first are part of its start.
const STARTING: Duration = Duration::from_secs(30);
const GUEST_STACK_BYTES: usize = 8 << 20;

/// A task whose state is here, and that has not yet read anything.
pub(crate) struct OpenTask {
    pub(crate) engine: Engine,
    pub(crate) source: NamedSource,
    pub(crate) sinks: Vec<NamedSink>,
    pub(crate) folder: PathBuf,
}

/// Opens a run of a task. It is called again after each failure.
type Open = dyn Fn(&Link) -> Result<OpenTask> + Send;

struct Entry {
    link: Link,
    handle: Option<Handle>,
    folder: Option<PathBuf>,
    is_wanted: bool,
    /// It was assigned here again while it was still stopping.
    is_wanted_again: bool,
}

/// A run of a task, and its last status.
type Ended = (TaskId, Status);

#[derive(Default)]
struct Registry {
    entries: BTreeMap<TaskId, Entry>,
    ended: Vec<Ended>,
    failure: Option<anyhow::Error>,
    /// When the member was given its first task.
    joined_at: Option<Instant>,
}

impl Registry {
    fn running(&self) -> Vec<(TaskId, Handle)> {
        self.entries.iter().filter_map(|(&task, entry)| Some((task, entry.handle.clone()?))).collect()
    }
}

#[derive(Clone, Default)]
pub(crate) struct Tasks {
    registry: Arc<Mutex<Registry>>,
    /// Notified when a task has been removed.
    removed: Arc<Condvar>,
}

impl Tasks {
    pub(crate) fn running(&self) -> Vec<(TaskId, Handle)> {
        self.registry.lock().running()
    }

    /// Each task, with what it waits for while it is restored.
    pub(crate) fn phases(&self) -> Vec<(TaskId, Phase, Option<String>)> {
        let phase = |entry: &Entry| match entry.handle {
            _ if !entry.is_wanted => Phase::Stopping,
            None => Phase::Restoring,
            Some(_) => Phase::Running,
        };
        self.registry
            .lock()
            .entries
            .iter()
            .map(|(&task, entry)| (task, phase(entry), entry.link.trouble()))
            .collect()
    }

    /// The running tasks, and the last status of each run that has ended since the last call. Each run is in exactly
    /// one of the two.
    pub(crate) fn running_and_ended(&self) -> (Vec<(TaskId, Handle)>, Vec<Ended>) {
        let mut registry = self.registry.lock();
        (registry.running(), std::mem::take(&mut registry.ended))
    }

    /// Whether a task is using this local store, or may be about to.
    pub(crate) fn may_use(&self, folder: &Path) -> bool {
        self.registry
            .lock()
            .entries
            .values()
            .any(|entry| entry.folder.as_ref().is_none_or(|own| own == folder))
    }

    /// Whether the task's first run is part of the member's start, and is still to come.
    pub(crate) fn is_starting(&self, task: TaskId) -> bool {
        let registry = self.registry.lock();
        let has_run = registry.entries.get(&task).is_some_and(|entry| entry.folder.is_some());
        !has_run && registry.joined_at.is_none_or(|at| at.elapsed() < STARTING)
    }

    /// Why the member cannot go on.
    pub(crate) fn failure(&self) -> Option<anyhow::Error> {
        self.registry.lock().failure.take()
    }

    pub(crate) fn start(&self, task: TaskId, name: String, open: Box<Open>) {
        let mut registry = self.registry.lock();
        registry.joined_at.get_or_insert_with(Instant::now);
        if let Some(entry) = registry.entries.get_mut(&task) {
            entry.is_wanted_again = !entry.is_wanted;
            return;
        }
        let tasks = self.clone();
        match guest_thread("task").spawn(move || tasks.keep_running(task, &name, &open)) {
            Ok(_) => {
                let entry = Entry {
                    link: Link::default(),
                    handle: None,
                    folder: None,
                    is_wanted: true,
                    is_wanted_again: false,
                };
                registry.entries.insert(task, entry);
            }
            Err(error) => registry.failure = Some(anyhow::Error::from(error).context("cannot start a task")),
        }
    }

    /// Has the chosen tasks take a last checkpoint, and waits for that.
    pub(crate) fn stop(&self, is_chosen: impl Fn(TaskId) -> bool) {
        let (mut registry, deadline) = (self.registry.lock(), Instant::now() + STOP_TIMEOUT);
        for (_, entry) in registry.entries.iter_mut().filter(|(task, _)| is_chosen(**task)) {
            entry.is_wanted = false;
            entry.is_wanted_again = false;
            entry.link.give_up_after(Duration::ZERO);
            entry.handle.iter().for_each(Handle::stop);
        }
        while registry.entries.keys().any(|&task| is_chosen(task))
            && !self.removed.wait_until(&mut registry, deadline).timed_out()
        {}
    }

    fn with<T>(&self, task: TaskId, change: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.registry.lock().entries.get_mut(&task).map(change)
    }

    fn keep_running(&self, task: TaskId, name: &str, open: &Open) {
        let mut has_failed = false;
        while let Some(link) = self.with(task, |entry| entry.link.clone()) {
            let run = std::panic::AssertUnwindSafe(|| self.run_once(task, open, &link, &mut has_failed));
            let outcome = std::panic::catch_unwind(run).ok().context("its thread failed").flatten();
            self.with(task, |entry| entry.handle = None);
            let lost = outcome
                .as_ref()
                .err()
                .and_then(|error| error.chain().find(|cause| cause.is::<TransactionLost>()));
            let lost = lost.map(|reason| reason.to_string().lines().next().unwrap_or_default().to_owned());
            link.report(lost.as_ref().map(|reason| format!("Kafka: {reason}")));
            match outcome {
                Err(error) if link.pause(RETRY_DELAY).is_ok() => {
                    link.report(None);
                    if let Some(reason) = lost {
                        tracing::warn!(task = name, ?reason, "task lost its transaction, and starts again");
                        continue;
                    }
                    // A sink can meet another owner's work before the producer learns of that owner.
                    if !std::mem::replace(&mut has_failed, true) {
                        tracing::warn!(task = name, reason = ?format!("{error:#}"), "task failed, and is tried once more");
                        continue;
                    }
                    self.registry.lock().failure.get_or_insert(error.context(format!("task `{name}`")));
                }
                Err(error) => tracing::info!(task = name, reason = ?format!("{error:#}"), "task stopped"),
                Ok(()) => tracing::info!(task = name, "task stopped"),
            }
            let mut registry = self.registry.lock();
            match registry.entries.get_mut(&task).filter(|entry| entry.is_wanted_again) {
                Some(entry) => {
                    entry.link = Link::default();
                    entry.is_wanted = true;
                    entry.is_wanted_again = false;
                }
                None => {
                    registry.entries.remove(&task);
                    self.removed.notify_all();
                    return;
                }
            }
        }
    }

    /// A run that checkpoints further records clears `has_failed`, so that its next failure is retried too.
    fn run_once(&self, task: TaskId, open: &Open, link: &Link, has_failed: &mut bool) -> Result<()> {
        let OpenTask { engine, source, sinks, folder } = open(link)?;
        let handle = engine.handle();
        let publish = |entry: &mut Entry| {
            entry.handle = Some(handle.clone());
            entry.folder = Some(folder);
            entry.is_wanted
        };
        if self.with(task, publish) != Some(true) {
            return Ok(());
        }
        let outcome = engine.run(vec![source], sinks);
        let (status, mut registry) = (handle.status(), self.registry.lock());
        if let Some(entry) = registry.entries.get_mut(&task) {
            entry.handle = None;
        }
        *has_failed &= status.records_processed == 0 || status.checkpoints <= OPENING_CHECKPOINTS;
        registry.ended.push((task, status));
        outcome.map(drop)
    }
}

/// A thread with the stack that a guest needs.
pub(crate) fn guest_thread(name: &str) -> std::thread::Builder {
    std::thread::Builder::new().name(name.into()).stack_size(GUEST_STACK_BYTES)
}
