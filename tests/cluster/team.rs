//! The daemons of one pipeline. Each has a name, which is also that of its state folder.

use std::collections::{BTreeMap, BTreeSet};

use mullion_harness::{Daemon, Ended, Mullion, Scratch, Signal, wait_until};
use rdkafka::consumer::{BaseConsumer, Consumer};
use serde_json::Value;

use crate::services::topic::PATIENCE;
use crate::services::{Cluster, Topic, unique};

pub const CLUSTER: &str = "[cluster]\npartitions = 3\nsession_timeout = '6s'\n";

pub struct Team {
    members: BTreeMap<&'static str, Daemon>,
    frozen: BTreeSet<&'static str>,
    pub scratch: Scratch,
    /// The pipeline's.
    pub name: String,
    pub input: Topic,
    pub checkpoint_every: &'static str,
}

impl Team {
    /// One with no pipeline file yet, and a new topic to read.
    pub fn new(partitions: i32) -> Self {
        Self::reading(Cluster::shared().topic(partitions))
    }

    pub fn reading(input: Topic) -> Self {
        let (members, frozen) = Default::default();
        Self {
            members,
            frozen,
            scratch: Scratch::new(),
            name: unique("team"),
            input,
            checkpoint_every: "500ms",
        }
    }

    /// Replaces a text in the pipeline file.
    #[track_caller]
    pub fn edit(&self, old: &str, new: &str) {
        let text = self.scratch.read("pipeline.toml");
        assert!(text.contains(old), "no {old:?} in:\n{text}");
        self.scratch.write("pipeline.toml", text.replace(old, new));
    }

    /// A topic that the cluster makes for itself.
    pub fn internal(&self, suffix: &str, partitions: i32) -> Topic {
        self.input.cluster.named(&format!("mullion-{}.{suffix}", self.name), partitions)
    }

    /// The same once it exists, with the partitions that it has.
    pub fn made(&self, suffix: &str) -> Topic {
        let (topic, client) = (self.internal(suffix, 0), self.input.cluster.client::<BaseConsumer>(&[]));
        let partitions =
            client.fetch_metadata(Some(&topic.name), PATIENCE).unwrap().topics()[0].partitions().len();
        assert!(partitions > 0, "there is no topic {}", topic.name);
        Topic { partitions: partitions as i32, ..topic }
    }

    pub fn command(&self, member: &str) -> Mullion {
        let run = self.scratch.mullion(["run", "pipeline.toml", "--state", member]);
        run.args(["--checkpoint-every", self.checkpoint_every, "--log-format", "json"])
    }

    #[track_caller]
    pub fn start(&mut self, members: &[&'static str]) {
        for member in members {
            self.start_with(member, &[]);
        }
    }

    #[track_caller]
    pub fn start_with(&mut self, member: &'static str, flags: &[&str]) {
        self.members.insert(member, self.command(member).args(flags).daemon());
    }

    #[track_caller]
    pub fn member(&mut self, member: &str) -> &mut Daemon {
        self.members.get_mut(member).unwrap()
    }

    #[track_caller]
    pub fn end(&mut self, member: &str, signal: Signal) -> Ended {
        self.members.remove(member).unwrap().end_with(signal)
    }

    /// Waits for a member to end by itself.
    #[track_caller]
    pub fn await_end(&mut self, member: &str) -> Ended {
        self.members.remove(member).unwrap().wait()
    }

    /// Stops every member, and asserts that each exits 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.members.values_mut().for_each(|daemon| daemon.signal(Signal::TERM));
        while let Some((_, mut daemon)) = self.members.pop_first() {
            daemon.wait().succeeded();
        }
    }

    pub fn freeze(&mut self, member: &'static str) {
        self.member(member).signal(Signal::STOP);
        self.frozen.insert(member);
    }

    pub fn wake(&mut self, member: &'static str) {
        self.member(member).signal(Signal::CONT);
        self.frozen.remove(member);
    }

    /// The entries of a member's log that have this message.
    pub fn logged(&self, member: &str, message: &str) -> Vec<Value> {
        let log = self.members[member].stderr();
        let entries = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        entries.filter(|entry| entry["message"] == message).collect()
    }

    /// The tasks that a member runs, by its own log.
    pub fn tasks(&self, member: &str) -> BTreeSet<String> {
        let mut tasks = BTreeSet::new();
        for line in self.members[member].stderr().lines() {
            let entry: Value = serde_json::from_str(line).unwrap_or_default();
            match (entry["message"].as_str(), entry["task"].as_str()) {
                (Some("task started"), Some(task)) => _ = tasks.insert(task.to_owned()),
                (Some(ending), Some(task)) if ending.starts_with("task ") => {
                    tasks.remove(task);
                }
                _ => {}
            }
        }
        tasks
    }

    /// Waits until the members that are awake run every task between them, and know it. Each has its share of
    /// every stage that is split.
    #[track_caller]
    pub fn settle(&mut self) {
        self.wait_until("the tasks to be shared out", |team| {
            let awake = || team.members.iter().filter(|(member, _)| !team.frozen.contains(*member));
            let shares: BTreeSet<_> = awake().map(|(member, _)| team.tasks(member)).collect();
            let agrees = |daemon: &Daemon| {
                let answer = daemon.request("GET /v1/status", &[""; 0], b"").json();
                answer["unowned_tasks"].as_array().is_some_and(Vec::is_empty) && shares_in(&answer) == shares
            };
            let is_even = |task: &String| {
                let stage = task.trim_end_matches(|character: char| character.is_ascii_digit());
                let count = |(member, _): (&&str, _)| {
                    team.tasks(member).iter().filter(|task| task.starts_with(stage)).count()
                };
                awake().map(count).max() <= awake().map(count).min().map(|least| least + 1)
            };
            shares.iter().all(|share| !share.is_empty() && share.iter().all(is_even))
                && shares.iter().flatten().count() == BTreeSet::from_iter(shares.iter().flatten()).len()
                && awake().all(|(_, daemon)| agrees(daemon))
        });
    }

    /// Waits until a `read_committed` reader sees this many rows.
    #[track_caller]
    pub fn wait_for_rows(&mut self, topic: &Topic, count: usize) {
        self.wait_until(&format!("{count} rows"), |_| topic.committed().len() >= count);
    }

    /// Fails at once where a member ends.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        wait_until(what, || {
            for (member, daemon) in &mut self.members {
                assert!(!daemon.has_ended(), "{member} has ended during the wait for {what}");
            }
            condition(self)
        });
    }
}

impl Drop for Team {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.members.iter().for_each(|(member, daemon)| eprintln!("{member}:\n{}", daemon.stderr()));
        }
    }
}

/// The tasks of each member that a status has heard from. One that is not running has a question mark.
fn shares_in(status: &Value) -> BTreeSet<BTreeSet<String>> {
    let share = |member: &Value| {
        let name = |task: &Value| {
            format!("{}{}", task["name"].as_str().unwrap(), if task["phase"] == "running" { "" } else { "?" })
        };
        member["tasks"].as_array().unwrap().iter().map(name).collect()
    };
    status["members"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|member| member["silent"] == false)
        .map(share)
        .collect()
}
