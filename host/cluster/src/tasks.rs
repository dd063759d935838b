//! The tasks that a member has been given, each on a thread that keeps it running.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mullion_engine::Handle;
use mullion_engine::status::{Phase, Status};
use mullion_model::service::Link;
use parking_lot::{Condvar, Mutex};

use crate::member::{Admitted, Member};
use crate::task::Ready;
use crate::topology::TaskId;
use crate::transaction::Lost;

/// A task that fails may have been taken away. This is time enough to hear of that.
const SECOND_THOUGHTS: Duration = Duration::from_secs(3);
/// How long a task may take over its last checkpoint. Its next owner does not depend on that.
const FAREWELL: Duration = Duration::from_secs(30);
/// A run may take this many checkpoints without getting anywhere: one as it opens, and one to confirm that.
const OPENING_CHECKPOINTS: u64 = 2;
/// The tasks that a member is given within this span of its first are part of its start.
const STARTING: Duration = Duration::from_secs(30);
const STACK_BYTES: usize = 8 << 20;

struct Entry {
    link: Link,
    handle: Option<Handle>,
    folder: Option<PathBuf>,
    is_wanted: bool,
    /// It was given back while it was still stopping.
    is_wanted_again: bool,
}

/// A run of a task, and its last status.
type Ended = (TaskId, Status);

#[derive(Default)]
struct Roll {
    entries: BTreeMap<TaskId, Entry>,
    ended: Vec<Ended>,
    failure: Option<anyhow::Error>,
    /// When the member was given its first task.
    joined_at: Option<Instant>,
}

impl Roll {
    fn running(&self) -> Vec<(TaskId, Handle)> {
        self.entries.iter().filter_map(|(&task, entry)| Some((task, entry.handle.clone()?))).collect()
    }
}

#[derive(Clone, Default)]
pub(crate) struct Tasks(Arc<(Mutex<Roll>, Condvar)>);

impl Tasks {
    pub(crate) fn running(&self) -> Vec<(TaskId, Handle)> {
        self.0.0.lock().running()
    }

    /// Each task, with what it waits for while it is restored.
    pub(crate) fn phases(&self) -> Vec<(TaskId, Phase, Option<String>)> {
        let phase = |entry: &Entry| match entry.handle {
            _ if !entry.is_wanted => Phase::Stopping,
            None => Phase::Restoring,
            Some(_) => Phase::Running,
        };
        self.0
            .0
            .lock()
            .entries
            .iter()
            .map(|(&task, entry)| (task, phase(entry), entry.link.trouble()))
            .collect()
    }

    /// Also takes the last status of each run that has ended since the last call. No run is in both, or in neither.
    pub(crate) fn running_and_ended(&self) -> (Vec<(TaskId, Handle)>, Vec<Ended>) {
        let mut roll = self.0.0.lock();
        (roll.running(), std::mem::take(&mut roll.ended))
    }

    /// Whether a task is using this local store, or may be about to.
    pub(crate) fn may_use(&self, folder: &Path) -> bool {
        self.0.0.lock().entries.values().any(|entry| entry.folder.as_ref().is_none_or(|own| own == folder))
    }

    /// Whether the task's first run is part of the member's start, and is still to come.
    pub(crate) fn is_starting(&self, task: TaskId) -> bool {
        let roll = self.0.0.lock();
        let has_run = roll.entries.get(&task).is_some_and(|entry| entry.folder.is_some());
        !has_run && roll.joined_at.is_none_or(|at| at.elapsed() < STARTING)
    }

    /// Why the member cannot go on.
    pub(crate) fn failure(&self) -> Option<anyhow::Error> {
        self.0.0.lock().failure.take()
    }

    pub(crate) fn start(&self, task: TaskId, member: &Member, admitted: &Admitted) {
        let mut roll = self.0.0.lock();
        roll.joined_at.get_or_insert_with(Instant::now);
        if let Some(entry) = roll.entries.get_mut(&task) {
            entry.is_wanted_again = !entry.is_wanted;
            return;
        }
        let (tasks, member, admitted) = (self.clone(), member.clone(), admitted.clone());
        let thread = std::thread::Builder::new().name("task".into()).stack_size(STACK_BYTES);
        match thread.spawn(move || tasks.keep_running(task, &member, &admitted)) {
            Ok(_) => {
                let entry = Entry {
                    link: Link::default(),
                    handle: None,
                    folder: None,
                    is_wanted: true,
                    is_wanted_again: false,
                };
                roll.entries.insert(task, entry);
            }
            Err(error) => roll.failure = Some(anyhow::Error::from(error).context("cannot start a task")),
        }
    }

    /// Has the chosen tasks take a last checkpoint, and waits for that.
    pub(crate) fn stop(&self, is_chosen: impl Fn(TaskId) -> bool) {
        let (mut roll, deadline) = (self.0.0.lock(), Instant::now() + FAREWELL);
        for (_, entry) in roll.entries.iter_mut().filter(|(task, _)| is_chosen(**task)) {
            (entry.is_wanted, entry.is_wanted_again) = (false, false);
            entry.link.give_up_after(Duration::ZERO);
            entry.handle.iter().for_each(Handle::stop);
        }
        while roll.entries.keys().any(|&task| is_chosen(task))
            && !self.0.1.wait_until(&mut roll, deadline).timed_out()
        {}
    }

    fn with<T>(&self, task: TaskId, change: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.0.0.lock().entries.get_mut(&task).map(change)
    }

    fn keep_running(&self, task: TaskId, member: &Member, admitted: &Admitted) {
        let (name, mut has_failed) = (member.topology().name_of(task), false);
        while let Some(link) = self.with(task, |entry| entry.link.clone()) {
            let run = std::panic::AssertUnwindSafe(|| {
                self.run_once(task, member, admitted, &link, &mut has_failed)
            });
            let outcome = std::panic::catch_unwind(run).ok().context("its thread failed").flatten();
            self.with(task, |entry| entry.handle = None);
            let lost =
                outcome.as_ref().err().and_then(|error| error.chain().find(|cause| cause.is::<Lost>()));
            let lost = lost.map(|reason| reason.to_string().lines().next().unwrap_or_default().to_owned());
            link.report(lost.as_ref().map(|reason| format!("Kafka: {reason}")));
            match outcome {
                Err(error) if link.pause(SECOND_THOUGHTS).is_ok() => {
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
                    self.0.0.lock().failure.get_or_insert(error.context(format!("task `{name}`")));
                }
                Err(error) => tracing::info!(task = name, reason = ?format!("{error:#}"), "task stopped"),
                Ok(()) => tracing::info!(task = name, "task stopped"),
            }
            let mut roll = self.0.0.lock();
            match roll.entries.get_mut(&task).filter(|entry| entry.is_wanted_again) {
                Some(entry) => {
                    (entry.link, entry.is_wanted, entry.is_wanted_again) = (Link::default(), true, false)
                }
                None => {
                    roll.entries.remove(&task);
                    self.0.1.notify_all();
                    return;
                }
            }
        }
    }

    /// A run that gets on with its records clears `has_failed`: whatever ends it is not the last failure again.
    fn run_once(
        &self,
        task: TaskId,
        member: &Member,
        admitted: &Admitted,
        link: &Link,
        has_failed: &mut bool,
    ) -> Result<()> {
        let Ready { engine, source, sinks, folder } = member.ready(task, admitted, link)?;
        let handle = engine.handle();
        let publish = |entry: &mut Entry| {
            (entry.handle, entry.folder) = (Some(handle.clone()), Some(folder));
            entry.is_wanted
        };
        if self.with(task, publish) != Some(true) {
            return Ok(());
        }
        let outcome = engine.run_stage(source, sinks);
        let (status, mut roll) = (handle.status(), self.0.0.lock());
        roll.entries.get_mut(&task).into_iter().for_each(|entry| entry.handle = None);
        *has_failed &= status.records_processed == 0 || status.checkpoints <= OPENING_CHECKPOINTS;
        roll.ended.push((task, status));
        outcome.map(drop)
    }
}
