//! What all the threads of a member's control share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Sender;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anyhow::Result;
use mullion_engine::Options;
use mullion_model::pipeline::Pipeline;
use mullion_model::{Diagnostic, Timestamp};
use mullion_sandbox::Sandbox;
use parking_lot::Mutex;

use super::control_topic::ControlTopic;
use super::definition::Definition;
use super::members::MemberList;
use super::messages::{MessageTopic, Response};
use super::revisions::nonce;
use super::status_sum::StatusSum;
use crate::member::Member;

pub(super) struct State {
    pub(super) member: Arc<Member>,
    pub(super) pipeline: Pipeline,
    pub(super) definition: Definition,
    /// Tells this run of the member from its others.
    pub(super) process: u64,
    pub(super) started: Timestamp,
    pub(super) admin: OnceLock<String>,
    pub(super) is_admitted: AtomicBool,
    pub(super) control_topic: ControlTopic,
    pub(super) messages: MessageTopic,
    /// This member's open requests, by id, and where their responses go.
    pub(super) awaited: Mutex<BTreeMap<u64, Sender<Response>>>,
    /// The requests that tasks here are working on: each request's id, and the task.
    pub(super) serving: Mutex<BTreeSet<(u64, String)>>,
    pub(super) members: Mutex<MemberList>,
    /// When the messages topic last brought anything.
    pub(super) last_message: Mutex<Instant>,
    /// The number of each member's pings since its last report.
    pub(super) pings: Mutex<BTreeMap<String, u64>>,
    /// The counters of the tasks that have ended here.
    pub(super) ended: Mutex<StatusSum>,
    /// One change at a time from this member.
    pub(super) changing: Mutex<()>,
}

/// Runs one member of a cluster, and steers the whole cluster from any thread.
#[derive(Clone)]
pub struct Control(pub(super) Arc<State>);

impl Control {
    /// Checks the pipeline and locks the state folder. It connects to nothing.
    pub fn prepare(pipeline: &Pipeline, sandbox: Sandbox, options: Options) -> Result<Self> {
        Ok(Self::of(Member::prepare(pipeline, sandbox, options)?, pipeline)?)
    }

    pub(crate) fn of(member: Arc<Member>, pipeline: &Pipeline) -> Result<Self, Diagnostic> {
        let endpoint = |purpose| member.brokers.endpoint(&member.brokers.topic(purpose));
        Ok(Self(Arc::new(State {
            pipeline: pipeline.clone(),
            definition: Definition::of(pipeline, &member.topology)?,
            process: nonce(),
            started: Timestamp::now(),
            admin: OnceLock::new(),
            is_admitted: AtomicBool::new(false),
            control_topic: ControlTopic::new(endpoint("control"), member.link.clone()),
            messages: MessageTopic::new(endpoint("messages")),
            awaited: Mutex::default(),
            serving: Mutex::default(),
            members: Mutex::new(MemberList::new(member.topology.settings.session_timeout)),
            last_message: Mutex::new(Instant::now()),
            pings: Mutex::default(),
            ended: Mutex::default(),
            changing: Mutex::default(),
            member,
        })))
    }

    /// Has every task of this member take a last checkpoint, and [`Control::run`] return.
    pub fn stop(&self) {
        self.0.member.stop();
    }
}

impl State {
    pub(super) fn is_admitted(&self) -> bool {
        self.is_admitted.load(Ordering::Relaxed)
    }
}
