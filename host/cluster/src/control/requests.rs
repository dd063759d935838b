//! Sends a request to tasks, wherever they run. A request is repeated until they respond, so each is idempotent.

use std::collections::BTreeSet;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mullion_engine::request::RequestError;
use mullion_engine::status::Phase;
use mullion_engine::{ClusterDeployment, Handle};
use serde_json::json;

use super::members::SILENCE;
use super::messages::{Message, Query, Request, Response};
use super::revisions::nonce;
use super::state::State;
use super::status;
use crate::tasks::guest_thread;

const REPEAT_EVERY: Duration = Duration::from_secs(1);
/// How long a request waits for a task that does not run. That covers an orderly change of owner.
const OWNER_TIMEOUT: Duration = Duration::from_secs(15);

/// What has come of a request.
pub(super) struct Responses {
    pub(super) received: Vec<Response>,
    /// Why some task did not respond, as a clause.
    pub(super) missing: Option<String>,
}

/// Waits for responses for as long as the remaining tasks run somewhere, or until one refuses or `is_obsolete`.
pub(super) fn send(
    state: &State,
    mut tasks: BTreeSet<String>,
    query: Query,
    is_obsolete: impl Fn() -> bool,
) -> Responses {
    let id = nonce();
    let (sender, inbox) = mpsc::channel();
    state.awaited.lock().insert(id, sender);
    let mut responses = Responses { received: Vec::new(), missing: None };
    let mut last_all_running = Instant::now();
    'sending: while !tasks.is_empty() && responses.missing.is_none() && !is_obsolete() {
        state.messages.send(&Message::Request(Request { id, tasks: tasks.clone(), query: query.clone() }));
        let again = Instant::now() + REPEAT_EVERY;
        while let Ok(response) = inbox.recv_timeout(again.saturating_duration_since(Instant::now())) {
            let is_refusal = response.outcome.is_err();
            responses.received.extend(tasks.remove(&response.task).then_some(response));
            if is_refusal || tasks.is_empty() {
                break 'sending;
            }
        }
        match why_unreachable(state, &tasks) {
            None => last_all_running = Instant::now(),
            reason if last_all_running.elapsed() > OWNER_TIMEOUT || state.member.is_stopping() => {
                responses.missing = reason
            }
            Some(_) => {}
        }
    }
    state.awaited.lock().remove(&id);
    responses
}

/// Hands a response to the thread that waits for it, if that is one of this member's.
pub(super) fn deliver(state: &State, response: Response) {
    if let Some(waiting) = state.awaited.lock().get(&response.request) {
        drop(waiting.send(response));
    }
}

/// Why one of these tasks cannot respond, if that is so.
fn why_unreachable(state: &State, tasks: &BTreeSet<String>) -> Option<String> {
    if state.member.is_stopping() {
        return Some("this member is stopping".into());
    }
    // Its own reports come back while the topic works.
    if state.last_message.lock().elapsed() >= SILENCE {
        return Some(format!("{} does not answer", state.messages.endpoint.title()));
    }
    let phases = state.members.lock().phases(Instant::now());
    tasks.iter().find_map(|task| match phases.get(task) {
        Some(Phase::Running) => None,
        Some(Phase::Restoring) => Some(format!("the task `{task}` is being restored")),
        Some(Phase::Stopping) | None => Some(format!("the task `{task}` has no owner just now")),
    })
}

/// Has those of the request's tasks that run here respond, on other threads.
pub(super) fn serve(state: &Arc<State>, Request { id, tasks, query }: Request) {
    let running = state.member.tasks.running().into_iter();
    let named = running.map(|(task, handle)| (state.member.topology.name_of(task), handle));
    let is_new = |task: &String| tasks.contains(task) && state.serving.lock().insert((id, task.clone()));
    let own = Vec::from_iter(named.filter(|(task, _)| is_new(task)));
    if own.is_empty() {
        return;
    }
    let worker = state.clone();
    let work = move || {
        let deployment = match &query {
            Query::Check(stored) => worker.control_topic.unpack(stored),
            Query::Follow(number) => worker.control_topic.deployment_from(*number),
            Query::Peek { .. } => Some(ClusterDeployment::default()),
        };
        if let Some(deployment) = &deployment {
            std::thread::scope(|scope| {
                for (task, handle) in &own {
                    let work = || respond(&worker, id, task, handle, &query, deployment);
                    drop(guest_thread("respond").spawn_scoped(scope, work));
                }
            });
        }
        let mut serving = worker.serving.lock();
        for (task, _) in own {
            serving.remove(&(id, task));
        }
    };
    if guest_thread("respond").spawn(work).is_err() {
        state.serving.lock().retain(|(request, _)| *request != id);
    }
}

fn respond(
    state: &State,
    request: u64,
    task: &str,
    handle: &Handle,
    query: &Query,
    deployment: &ClusterDeployment,
) {
    let outcome = match query {
        Query::Check(_) => handle.check(deployment).map(|checked| json!(checked)),
        // The report goes first, so that the status shows the change once the request has returned.
        Query::Follow(_) => {
            handle.follow(deployment).map(|done| json!(done)).inspect(|_| status::report(state, false))
        }
        Query::Peek { step, key } => handle.open_windows(step, key).map(|windows| json!(windows)),
    };
    let outcome = match outcome {
        Ok(value) => Ok(value),
        Err(RequestError::NotFound(why) | RequestError::Refused(why) | RequestError::Conflict(why)) => {
            Err((why.message, why.help))
        }
        // The task's next run responds.
        Err(RequestError::Ended | RequestError::Unavailable(_)) => return,
    };
    let member = state.member.id.clone();
    state.messages.send(&Message::Response(Response { request, task: task.into(), member, outcome }));
}
