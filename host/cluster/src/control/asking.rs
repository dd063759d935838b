//! Puts a question to tasks, wherever they run. Every question can be asked twice.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use mullion_engine::request::RequestError;
use mullion_engine::status::Phase;
use mullion_engine::{Handle, Lineup};
use mullion_model::Diagnostic;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::ledger::Parcel;
use super::post::Message;
use super::{Control, nonce, thread};

const ASK_EVERY: Duration = Duration::from_secs(1);
/// How long a question waits for a task that does not run. That covers an orderly change of owner.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Question {
    /// Could it take this lineup?
    Check(Parcel),
    /// Has it followed the decree with this number?
    Follow(u64),
    /// A key's open windows.
    Peek { step: String, key: Vec<String> },
}

#[derive(Serialize, Deserialize)]
pub(super) struct Ask {
    id: u64,
    tasks: BTreeSet<String>,
    question: Question,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Answer {
    ask: u64,
    pub(super) task: String,
    pub(super) member: String,
    /// A refusal is a message and its help.
    outcome: Result<Value, (String, Option<String>)>,
}

impl Answer {
    pub(super) fn read<T: serde::de::DeserializeOwned>(&self) -> Result<T, Diagnostic> {
        let value = self
            .outcome
            .clone()
            .map_err(|(message, help)| Diagnostic { help, ..Diagnostic::new(message) })?;
        serde_json::from_value(value)
            .map_err(|error| Diagnostic::new(format!("the answer of {} is unreadable: {error}", self.member)))
    }
}

/// What has come of a question.
pub(super) struct Answers {
    pub(super) given: Vec<Answer>,
    /// Why some task gave none, as a clause.
    pub(super) gap: Option<String>,
}

/// The questions that are open.
#[derive(Default)]
pub(super) struct Desk {
    /// This member's own.
    waiting: Mutex<BTreeMap<u64, Sender<Answer>>>,
    /// Those that its tasks are working on.
    busy: Mutex<BTreeSet<(u64, String)>>,
}

impl Desk {
    pub(super) fn deliver(&self, answer: Answer) {
        if let Some(asker) = self.waiting.lock().get(&answer.ask) {
            drop(asker.send(answer));
        }
    }
}

impl Control {
    /// Waits for as long as the tasks that have not answered run somewhere, until one refuses or `is_moot`.
    pub(super) fn ask(
        &self,
        tasks: BTreeSet<String>,
        question: Question,
        is_moot: impl Fn() -> bool,
    ) -> Answers {
        let ((sender, inbox), id) = (mpsc::channel(), nonce());
        self.0.desk.waiting.lock().insert(id, sender);
        let (mut tasks, mut answers) = (tasks, Answers { given: Vec::new(), gap: None });
        let mut last_all_running = Instant::now();
        'asking: while !tasks.is_empty() && answers.gap.is_none() && !is_moot() {
            self.0.post.send(&Message::Ask(Ask { id, tasks: tasks.clone(), question: question.clone() }));
            let again = Instant::now() + ASK_EVERY;
            while let Ok(answer) = inbox.recv_timeout(again.saturating_duration_since(Instant::now())) {
                let is_refusal = answer.outcome.is_err();
                answers.given.extend(tasks.remove(&answer.task).then_some(answer));
                if is_refusal || tasks.is_empty() {
                    break 'asking;
                }
            }
            match self.absence(&tasks) {
                None => last_all_running = Instant::now(),
                gap if last_all_running.elapsed() > PATIENCE || self.0.member.is_stopping() => {
                    answers.gap = gap
                }
                Some(_) => {}
            }
        }
        self.0.desk.waiting.lock().remove(&id);
        answers
    }

    /// Why one of these tasks cannot answer, if that is so.
    fn absence(&self, tasks: &BTreeSet<String>) -> Option<String> {
        if self.0.member.is_stopping() {
            return Some("this member is stopping".into());
        }
        if !self.hears_itself() {
            return Some(format!("{} does not answer", self.0.post.endpoint.title()));
        }
        let phases = self.0.roll.lock().phases(Instant::now());
        tasks.iter().find_map(|task| match phases.get(task) {
            Some(Phase::Running) => None,
            Some(Phase::Restoring) => Some(format!("the task `{task}` is being restored")),
            Some(Phase::Stopping) | None => Some(format!("the task `{task}` has no owner just now")),
        })
    }

    /// Has those of the tasks that run here answer, on other threads.
    pub(super) fn answer(&self, Ask { id, tasks, question }: Ask) {
        let running = self.0.member.tasks().running().into_iter();
        let named = running.map(|(task, handle)| (self.0.member.topology().name_of(task), handle));
        let is_new =
            |task: &String| tasks.contains(task) && self.0.desk.busy.lock().insert((id, task.clone()));
        let (own, control) = (Vec::from_iter(named.filter(|(task, _)| is_new(task))), self.clone());
        let work = move |own: Vec<(String, Handle)>| {
            let lineup = match &question {
                Question::Check(parcel) => control.0.book.unpack(parcel),
                Question::Follow(number) => control.0.book.lineup_from(*number),
                Question::Peek { .. } => Some(Lineup::default()),
            };
            std::thread::scope(|scope| {
                for ((task, handle), lineup) in own.iter().filter_map(|own| Some((own, lineup.as_ref()?))) {
                    let answer = || control.answer_for(id, task, handle, &question, lineup);
                    drop(thread("answer").spawn_scoped(scope, answer));
                }
            });
            control
                .0
                .desk
                .busy
                .lock()
                .retain(|(ask, task)| *ask != id || own.iter().all(|own| own.0 != *task));
        };
        if !own.is_empty() && thread("answer").spawn(move || work(own)).is_err() {
            self.0.desk.busy.lock().retain(|(ask, _)| *ask != id);
        }
    }

    fn answer_for(&self, ask: u64, task: &str, handle: &Handle, question: &Question, lineup: &Lineup) {
        let outcome = match question {
            Question::Check(_) => handle.check(lineup).map(|checked| json!(checked)),
            // Whoever looks at the status next is to see what came of it.
            Question::Follow(_) => {
                handle.follow(lineup).map(|done| json!(done)).inspect(|_| self.report(false))
            }
            Question::Peek { step, key } => handle.open_windows(step, key).map(|windows| json!(windows)),
        };
        let outcome = match outcome {
            Ok(value) => Ok(value),
            Err(RequestError::NotFound(why) | RequestError::Refused(why) | RequestError::Conflict(why)) => {
                Err((why.message, why.help))
            }
            // Its next run answers.
            Err(RequestError::Ended | RequestError::Unavailable(_)) => return,
        };
        let member = self.0.member.id().into();
        self.0.post.send(&Message::Answer(Answer { ask, task: task.into(), member, outcome }));
    }
}
