//! The consumer groups that assign tasks. They subscribe to the changelogs, which have one partition for each task, and
//! read nothing.
//!
//! A group evens out only the number of tasks, and the stages' tasks are not equally heavy. So each stage has a group
//! of its own. The stages with one task share a group, so that they do not all go to the same member.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use mullion_connectors::kafka::access::Listener;
use mullion_model::retry::Fault;
use mullion_model::service::{Abandoned, Link};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use crate::member::Member;
use crate::task::{self, Admission};
use crate::topology::TaskId;

const POLL: Duration = Duration::from_millis(100);
/// After an outage, a member's own stray request can fence it. Only another process does so twice within this span.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(30);
/// How long the group waits for a member that is alive and has stopped following it.
const POLL_INTERVAL: Duration = Duration::from_secs(300);

/// Joins the groups, and runs the tasks that they assign until the member is stopped or a task fails.
pub(crate) fn run(member: &Arc<Member>, admission: &Admission) -> Result<()> {
    match member.check_brokers().and_then(|()| member.make_topics()) {
        Err(error) if error.is::<Abandoned>() => return Ok(()),
        other => other?,
    }
    let memberships = Membership::join_all(member, admission)?;
    tracing::info!(member = member.id, "joined the cluster");
    let maintained = member.clone();
    std::thread::Builder::new().name("upkeep".into()).spawn(move || maintained.maintain())?;
    let followed = std::thread::scope(|scope| {
        let spawn = |mut membership| scope.spawn(move || (follow(member, &mut membership), membership));
        let threads = Vec::from_iter(memberships.into_iter().map(spawn));
        Result::<Vec<_>, _>::from_iter(threads.into_iter().map(|thread| thread.join()))
    });
    member.tasks.stop(|_| true);
    let (outcomes, memberships): (Vec<_>, Vec<_>) =
        followed.ok().context("a group's thread failed")?.into_iter().unzip();
    // Closing them waits for the brokers, and a static member has nothing to tell them.
    std::thread::Builder::new().spawn(move || drop(memberships))?;
    outcomes.into_iter().collect()
}

/// Follows one group. Whatever ends that stops the member.
fn follow(member: &Member, membership: &mut Membership) -> Result<()> {
    let mut outcome = Ok(());
    while outcome.is_ok() && !member.is_stopping() {
        outcome = membership.poll().and_then(|()| member.tasks.failure().map_or(Ok(()), Err));
    }
    member.stop();
    outcome
}

struct Membership {
    consumer: BaseConsumer<RebalanceListener>,
    /// Names the group in messages.
    title: String,
    /// The stages whose tasks the group assigns.
    stages: Vec<usize>,
    fenced_at: Option<Instant>,
}

struct RebalanceListener {
    listener: Listener,
    member: Arc<Member>,
    admission: Admission,
    /// Each stage's changelog topic.
    changelogs: Vec<String>,
}

impl Membership {
    fn join_all(member: &Arc<Member>, admission: &Admission) -> Result<Vec<Self>> {
        let stages = &member.topology.stages;
        let is_single = |&stage: &usize| stages[stage].hop.as_ref().is_some_and(|hop| hop.partitions == 1);
        let (single, split): (Vec<_>, Vec<_>) = (0..stages.len()).partition(is_single);
        let groups = split.into_iter().map(|stage| vec![stage]).chain([single]);
        groups
            .filter(|group| !group.is_empty())
            .map(|group| Self::join(member, group, admission.clone()))
            .collect()
    }

    fn join(member: &Arc<Member>, stages: Vec<usize>, admission: Admission) -> Result<Self> {
        let (brokers, topology) = (&member.brokers, &member.topology);
        // A static member that comes back with another subscription causes no rebalance, so the name has the stages.
        let group = match Vec::from_iter(stages.iter().map(|&stage| &*topology.stages[stage].name)).join("+")
        {
            _ if stages == [0] => brokers.members_group(),
            names => format!("{}.{names}", brokers.members_group()),
        };
        let session = topology.settings.session_timeout.as_millis();
        // librdkafka refuses one that is shorter than the session's.
        let poll_interval = session.max(POLL_INTERVAL.as_millis()).to_string();
        let (session, heartbeat) = (session.to_string(), (session / 6).min(1000).to_string());
        let fixed = [
            ("group.id", group.as_str()),
            ("group.instance.id", &member.id),
            ("client.id", &member.id),
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("session.timeout.ms", &session),
            ("max.poll.interval.ms", &poll_interval),
            ("heartbeat.interval.ms", &heartbeat),
            // That is how it learns of the tasks for new partitions of the source.
            ("topic.metadata.refresh.interval.ms", "3000"),
            ("enable.auto.commit", "false"),
        ];
        let changelogs = Vec::from_iter(topology.stages.iter().map(|stage| brokers.changelog(&stage.name)));
        let topics = Vec::from_iter(stages.iter().map(|&stage| changelogs[stage].clone()));
        let title = format!("Kafka group `{group}`");
        let rebalance_listener =
            |listener| RebalanceListener { listener, member: member.clone(), admission, changelogs };
        let consumer: BaseConsumer<RebalanceListener> = brokers
            .source()
            .client_with(&[], &fixed, rebalance_listener)
            .map_err(|fault| fault.stop(&title))?;
        consumer.subscribe(&Vec::from_iter(topics.iter().map(String::as_str)))?;
        Ok(Self { consumer, title, stages, fenced_at: None })
    }

    /// Starts and stops tasks as the group says, for a moment.
    fn poll(&mut self) -> Result<()> {
        let error = self.consumer.poll(POLL).and_then(Result::err);
        self.consumer.context().listener.keep_in_touch(self.consumer.client());
        match (self.consumer.client().fatal_error(), error.as_ref().and_then(KafkaError::rdkafka_error_code))
        {
            (Some((Code::FencedInstanceId, _)), _)
                if self.fenced_at.is_none_or(|at| at.elapsed() > DUPLICATE_WINDOW) =>
            {
                let RebalanceListener { member, admission, .. } = &**self.consumer.context();
                tracing::warn!(member = member.id, "the group has fenced this member, which joins again");
                member.tasks.stop(|task| self.stages.contains(&task.stage));
                let again = Self::join(member, self.stages.clone(), admission.clone())?;
                *self = Self { fenced_at: Some(Instant::now()), ..again };
                Ok(())
            }
            (Some((Code::FencedInstanceId, _)), _) => bail!(
                "another process has joined as this member\n  help: give each member a state folder of its own, and \
                 copy none"
            ),
            (Some((_, reason)), _) => bail!("this member has left the group: {reason}"),
            (None, Some(Code::InvalidSessionTimeout)) => bail!(
                "the brokers refuse `cluster.session_timeout`\n  help: keep it within their \
                 `group.min.session.timeout.ms` and `group.max.session.timeout.ms`"
            ),
            (
                None,
                Some(
                    code @ (Code::GroupAuthorizationFailed
                    | Code::GroupMaxSizeReached
                    | Code::InconsistentGroupProtocol
                    | Code::InvalidGroupId
                    | Code::UnsupportedVersion),
                ),
            ) => Err(Fault::Refused(format!("this member may not join: {code}")).stop(&self.title)),
            (None, _) => Ok(()),
        }
    }
}

impl RebalanceListener {
    fn tasks_in(&self, list: &TopicPartitionList) -> Vec<TaskId> {
        let task = |entry: &rdkafka::topic_partition_list::TopicPartitionListElem<'_>| {
            let stage = self.changelogs.iter().position(|changelog| changelog == entry.topic())?;
            Some(TaskId { stage, partition: entry.partition() as usize })
        };
        list.elements().iter().filter_map(task).collect()
    }
}

impl ClientContext for RebalanceListener {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.listener.log(level, facility, message);
    }

    fn stats_raw(&self, statistics: &[u8]) {
        self.listener.stats_raw(statistics);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.listener.error(error, reason);
    }
}

impl ConsumerContext for RebalanceListener {
    /// The group goes on only when this returns, so a task's next owner finds its last checkpoint.
    fn pre_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Revoke(list) => {
                let revoked = self.tasks_in(list);
                self.member.tasks.stop(|task| revoked.contains(&task));
            }
            Rebalance::Assign(list) => {
                list.elements().iter_mut().for_each(|entry| drop(entry.set_offset(Offset::End)))
            }
            Rebalance::Error(_) => {}
        }
    }

    fn post_rebalance(&self, consumer: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        if let (Rebalance::Assign(list), false) = (rebalance, self.member.is_stopping()) {
            drop(consumer.pause(list));
            for task in self.tasks_in(list) {
                let (member, admission) = (self.member.clone(), self.admission.clone());
                let open = move |link: &Link| task::open(&member, task, &admission, link);
                self.member.tasks.start(task, self.member.topology.name_of(task), Box::new(open));
            }
        }
    }
}
