//! The consumer groups that assign tasks. They subscribe to the changelogs, which have one partition for each task, and
//! read nothing.
//!
//! A group evens out only the number of tasks, and the stages' tasks are not equally heavy. So each stage has a group
//! of its own, but for those with one task, which share one lest they all go to the same member.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use mullion_connectors::kafka::access::Listener;
use mullion_model::retry::Fault;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer as _, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use crate::member::{Admitted, Member};
use crate::topology::TaskId;

/// After an outage, a member's own stray request can fence it. Only another process does so twice within this span.
const RIVALRY: Duration = Duration::from_secs(30);
/// How long the group waits for a member that is alive and has stopped following it.
const POLL_INTERVAL: Duration = Duration::from_secs(300);

pub(crate) struct Membership {
    consumer: BaseConsumer<Assignee>,
    /// Names the group in messages.
    title: String,
    /// Those whose tasks it assigns.
    stages: Vec<usize>,
    fenced_at: Option<Instant>,
}

struct Assignee {
    listener: Listener,
    member: Member,
    admitted: Admitted,
    /// Of each stage.
    changelogs: Vec<String>,
}

impl Membership {
    pub(crate) fn join_all(member: &Member, admitted: &Admitted) -> Result<Vec<Self>> {
        let stages = &member.topology().stages;
        let is_single = |&stage: &usize| stages[stage].hop.as_ref().is_some_and(|hop| hop.partitions == 1);
        let (single, split): (Vec<_>, Vec<_>) = (0..stages.len()).partition(is_single);
        let teams = split.into_iter().map(|stage| vec![stage]).chain([single]);
        teams.filter(|team| !team.is_empty()).map(|team| Self::join(member, team, admitted.clone())).collect()
    }

    fn join(member: &Member, stages: Vec<usize>, admitted: Admitted) -> Result<Self> {
        let (brokers, topology) = (member.brokers(), member.topology());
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
            ("group.instance.id", member.id()),
            ("client.id", member.id()),
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("session.timeout.ms", &session),
            ("max.poll.interval.ms", &poll_interval),
            ("heartbeat.interval.ms", &heartbeat),
            // That is how it learns of the tasks for new partitions of the source.
            ("topic.metadata.refresh.interval.ms", "3000"),
            ("enable.auto.commit", "false"),
        ];
        let changelogs = Vec::from_iter(topology.stages.iter().map(|stage| brokers.changelog(stage)));
        let topics = Vec::from_iter(stages.iter().map(|&stage| changelogs[stage].clone()));
        let title = format!("Kafka group `{group}`");
        let assignee = |listener| Assignee { listener, member: member.clone(), admitted, changelogs };
        let consumer: BaseConsumer<Assignee> =
            brokers.source().client_with(&[], &fixed, assignee).map_err(|fault| fault.stop(&title))?;
        consumer.subscribe(&Vec::from_iter(topics.iter().map(String::as_str)))?;
        Ok(Self { consumer, title, stages, fenced_at: None })
    }

    /// Starts and stops tasks as the group says, for about this long.
    pub(crate) fn follow(&mut self, span: Duration) -> Result<()> {
        let error = self.consumer.poll(span).and_then(Result::err);
        self.consumer.context().listener.keep_in_touch(self.consumer.client());
        match (self.consumer.client().fatal_error(), error.as_ref().and_then(KafkaError::rdkafka_error_code))
        {
            (Some((Code::FencedInstanceId, _)), _)
                if self.fenced_at.is_none_or(|at| at.elapsed() > RIVALRY) =>
            {
                let Assignee { member, admitted, .. } = &**self.consumer.context();
                tracing::warn!(member = member.id(), "the group has fenced this member, which joins again");
                member.tasks().stop(|task| self.stages.contains(&task.stage));
                let again = Self::join(member, self.stages.clone(), admitted.clone())?;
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

impl Assignee {
    fn tasks_in(&self, list: &TopicPartitionList) -> Vec<TaskId> {
        let task = |entry: &rdkafka::topic_partition_list::TopicPartitionListElem<'_>| {
            let stage = self.changelogs.iter().position(|changelog| changelog == entry.topic())?;
            Some(TaskId { stage, partition: entry.partition() as usize })
        };
        list.elements().iter().filter_map(task).collect()
    }
}

impl ClientContext for Assignee {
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

impl ConsumerContext for Assignee {
    /// The group goes on only when this returns, so a task's next owner finds its last checkpoint.
    fn pre_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Revoke(list) => {
                let revoked = self.tasks_in(list);
                self.member.tasks().stop(|task| revoked.contains(&task));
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
            self.tasks_in(list)
                .into_iter()
                .for_each(|task| self.member.tasks().start(task, &self.member, &self.admitted));
        }
    }
}
