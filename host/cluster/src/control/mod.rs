//! How members agree on what they run, and hear of each other. No record of the stream passes through here.
//!
//! The compacted control topic is a [`ledger`] of decrees, each with the pipeline's [`definition`] and its operators.
//! [`admission`] and [`changes`] add to it, and every task follows the latest. On the messages topic ([`post`]) members
//! report their [`share`] of the status, and put questions to each other's tasks ([`asking`]).

mod admission;
mod asking;
mod book;
mod changes;
mod definition;
#[cfg(test)]
mod fixture;
pub(crate) mod fuzzing;
mod ledger;
mod post;
mod roll;
mod share;
mod watch;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mullion_connectors::kafka::access::Consumer;
use mullion_engine::{Lineup, Options};
use mullion_model::pipeline::Pipeline;
use mullion_model::retry::Retry;
use mullion_model::service::Abandoned;
use mullion_model::{Diagnostic, Timestamp};
use mullion_sandbox::Sandbox;
use parking_lot::Mutex;
use rdkafka::consumer::Consumer as _;
use rdkafka::{Message as _, Offset, TopicPartitionList};

use crate::member::{Admitted, Member};
use crate::restore::is_damage;
use crate::topics::TopicSpec;
use asking::Desk;
use book::Book;
use definition::Definition;
use post::{Inbox, Message, Post};
use roll::{REPORT_EVERY, Roll, SILENCE};
use share::Share;

const POLL: Duration = Duration::from_millis(100);
const QUERY_TIMEOUT: Duration = Duration::from_secs(5);

struct Shared {
    member: Member,
    pipeline: Pipeline,
    definition: Definition,
    process: u64,
    started: Timestamp,
    admin: OnceLock<String>,
    is_admitted: AtomicBool,
    book: Book,
    post: Post,
    desk: Desk,
    roll: Mutex<Roll>,
    /// When the messages topic last brought anything.
    last_message: Mutex<Instant>,
    /// How often each member has been heard to knock since it last reported.
    knocks: Mutex<BTreeMap<String, u64>>,
    /// What the tasks that have ended here counted.
    past: Mutex<Share>,
    /// One change at a time from this member.
    changing: Mutex<()>,
}

/// Runs one member of a cluster, and steers the whole cluster from any thread.
#[derive(Clone)]
pub struct Control(Arc<Shared>);

impl Control {
    /// Checks the pipeline and locks the state folder. It connects to nothing.
    pub fn prepare(pipeline: &Pipeline, sandbox: Sandbox, options: Options) -> Result<Self> {
        Ok(Self::of(Member::prepare(pipeline, sandbox, options)?, pipeline)?)
    }

    pub(crate) fn of(member: Member, pipeline: &Pipeline) -> Result<Self, Diagnostic> {
        let endpoint = |purpose| member.brokers().endpoint(&member.brokers().topic(purpose));
        Ok(Self(Arc::new(Shared {
            pipeline: pipeline.clone(),
            definition: Definition::of(pipeline, member.topology())?,
            process: nonce(),
            started: Timestamp::now(),
            admin: OnceLock::new(),
            is_admitted: AtomicBool::new(false),
            book: Book::new(endpoint("control"), member.link().clone()),
            post: Post::new(endpoint("messages")),
            desk: Desk::default(),
            roll: Mutex::new(Roll::new(member.topology().settings.session_timeout)),
            last_message: Mutex::new(Instant::now()),
            knocks: Mutex::default(),
            past: Mutex::default(),
            changing: Mutex::default(),
            member,
        })))
    }

    /// Joins the cluster, and does its share until it is stopped. The others show `admin` as its address. A
    /// [`Diagnostic`] in the error means that the pipeline is at fault.
    pub fn run(&self, admin: Option<String>) -> Result<()> {
        admin.into_iter().for_each(|admin| drop(self.0.admin.set(admin)));
        let standing = match self.connect().and_then(|mut retry| self.admit(&mut retry)) {
            Err(error) if error.is::<Abandoned>() => return Ok(()),
            other => other?,
        };
        self.0.is_admitted.store(true, Ordering::Relaxed);
        let (keeper, reader) = (self.clone(), self.clone());
        let keeper = thread("control").spawn(move || keeper.keep_in_line())?;
        let outcome = self.0.member.run(Admitted {
            first_source_partitions: standing.decree.first_source_partitions,
            lineup: Arc::new(move || reader.lineup_to_follow()),
        });
        self.stop();
        let kept = keeper.join().unwrap_or(Ok(()));
        self.report(true);
        self.0.post.flush();
        kept?;
        outcome
    }

    /// Has every task of this member take a last checkpoint, and [`Control::run`] return.
    pub fn stop(&self) {
        self.0.member.stop();
    }

    /// Makes the two topics, and starts to read them.
    fn connect(&self) -> Result<Retry> {
        // It soon tells of brokers that do not answer, and a mistyped source leaves no topics behind.
        self.count_source_partitions()?;
        let (control, messages) = (&self.0.book.endpoint, &self.0.post.endpoint);
        let mut retry = Retry::new(control.title(), self.0.member.link().clone()).starting(true);
        let talk = TopicSpec {
            required: &[("cleanup.policy", "delete")],
            advised: &[("retention.ms", "600000"), ("segment.ms", "600000")],
            ..TopicSpec::compacted(messages.topic.clone(), 1)
        };
        self.0
            .member
            .brokers()
            .ensure(&[TopicSpec::compacted(control.topic.clone(), 1), talk], self.0.member.link())?;
        retry.until(|| self.0.post.open())?;
        let fixed = [
            // A consumer needs a group's name even if it never joins.
            ("group.id", control.topic.as_str()),
            ("enable.auto.commit", "false"),
            ("enable.partition.eof", "false"),
            ("auto.offset.reset", "earliest"),
            ("fetch.min.bytes", "1"),
            ("check.crcs", "true"),
            ("fetch.wait.max.ms", "100"),
        ];
        let consumer: Consumer = retry.until(|| control.client(&[], &fixed))?;
        let mut both = TopicPartitionList::new();
        both.add_partition_offset(&control.topic, 0, Offset::Beginning)?;
        both.add_partition_offset(&messages.topic, 0, Offset::End)?;
        consumer.assign(&both)?;
        let listener = self.clone();
        thread("listen").spawn(move || listener.listen(&consumer))?;
        Ok(retry)
    }

    fn count_source_partitions(&self) -> Result<usize> {
        let brokers = self.0.member.brokers();
        brokers.count_source_partitions(self.0.member.link())
    }

    fn listen(&self, consumer: &Consumer) {
        let (control, mut inbox, mut next) = (&self.0.book.endpoint.topic, Inbox::default(), 0);
        while !self.0.member.is_stopping() {
            consumer.context().keep_in_touch(consumer.client());
            let record = match consumer.poll(POLL) {
                Some(Ok(record)) => record,
                // The error names no topic. A message may be lost, but not a record of the control topic.
                Some(Err(error)) if is_damage(&error) => {
                    if !consumer.fetch_watermarks(control, 0, QUERY_TIMEOUT).is_ok_and(|(_, end)| end <= next)
                    {
                        return self.0.book.break_off(next);
                    }
                    continue;
                }
                // The client mends its own connections, and whoever waits for a record notices if it does not.
                _ => continue,
            };
            let key = String::from_utf8_lossy(record.key().unwrap_or_default()).into_owned();
            let value = record.payload().map(<[u8]>::to_vec);
            if record.topic() == control {
                next = record.offset() + 1;
                self.0.book.read((key, value));
            } else if let Some(message) = inbox.receive(&key, value.unwrap_or_default()) {
                self.hear(message);
            }
        }
    }

    fn hear(&self, message: Message) {
        *self.0.last_message.lock() = Instant::now();
        match message {
            Message::Knock(id) => *self.0.knocks.lock().entry(id).or_default() += 1,
            Message::Report(report) if report.id == self.0.member.id() => {}
            Message::Report(report) => {
                self.0.knocks.lock().remove(&report.id);
                self.0.roll.lock().hear(*report, Instant::now());
            }
            Message::Ask(ask) => self.answer(ask),
            Message::Answer(answer) => self.0.desk.deliver(answer),
        }
    }

    /// Reports, and has the tasks follow the latest decree.
    fn keep_in_line(&self) -> Result<()> {
        loop {
            let lineup = self.lineup_to_follow().inspect_err(|_| self.stop())?;
            self.0.member.tasks().running().iter().for_each(|(_, task)| task.follow_soon(&lineup));
            self.report(false);
            if self.0.member.link().pause(REPORT_EVERY).is_err() {
                return Ok(());
            }
        }
    }

    /// Fails on a member that was cut off while the cluster adopted another pipeline, or whose release is too old.
    fn lineup_to_follow(&self) -> Result<Lineup> {
        self.0.book.check_readable()?;
        let standing = self.0.book.last_readable().context("the cluster has no decree")?;
        admission::refuse_differences(&self.0.definition.differing_settings(&standing.decree.definition))?;
        Ok(standing.lineup)
    }

    fn is_admitted(&self) -> bool {
        self.0.is_admitted.load(Ordering::Relaxed)
    }

    fn hears_itself(&self) -> bool {
        self.0.last_message.lock().elapsed() < SILENCE
    }
}

/// With the stack that a guest needs.
fn thread(name: &str) -> std::thread::Builder {
    std::thread::Builder::new().name(name.into()).stack_size(8 << 20)
}

/// A number that no other member picks.
fn nonce() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), Instant::now())
}
