//! A pipeline that reads a topic, whose parts a test may change between runs.

use std::fmt::Write;

use mullion_harness::{Daemon, Ended, Mullion, Running, Scratch, Signal, Table, final_table};
use serde_json::Value;

use super::{Cluster, Topic, unique};

pub struct Job {
    pub scratch: Scratch,
    pub name: String,
    pub input: Topic,
    /// More settings of `[source]`.
    pub source: String,
    /// The settings of `[source.watermark]` besides `field`.
    pub watermark: &'static str,
    /// The step `windows`.
    pub key: &'static str,
    pub window: &'static str,
    pub lateness: &'static str,
    /// Tables besides the step and the files `records`, `windows`, `late` and `dead`.
    pub more: String,
}

impl Job {
    /// Windows of 10 s over a new topic on the shared broker.
    pub fn new(partitions: i32) -> Self {
        Self::reading(Cluster::shared().topic(partitions))
    }

    pub fn reading(input: Topic) -> Self {
        Self {
            scratch: Scratch::new(),
            name: unique("job"),
            input,
            source: String::new(),
            watermark: "delay = '1s'\nidle = 'off'",
            key: "key",
            window: "use = 'tumbling', size = '10s'",
            lateness: "0s",
            more: String::new(),
        }
    }

    /// Adds a sink for a stream.
    pub fn sink(&mut self, name: &str, input: &str, settings: &str) {
        writeln!(self.more, "[sinks.{name}]\ninput = '{input}'\n{settings}").unwrap();
    }

    /// Adds a Kafka sink for a stream, and returns its topic.
    pub fn kafka_sink(&mut self, input: &str, partitions: i32) -> Topic {
        let topic = self.input.cluster.topic(partitions);
        self.sink(&format!("kafka_{input}"), input, &topic.settings());
        topic
    }

    /// Adds a Redis sink for `windows`, and returns the text that its keys start with.
    pub fn redis_sink(&mut self, url: &str, key: &str) -> String {
        let prefix = format!("{}:", self.name);
        self.sink("redis", "windows", &format!("type = 'redis'\nurl = '{url}'\nkey = '{prefix}{key}'"));
        prefix
    }

    /// Writes `pipeline.toml`, and prepares a call that runs it on a state folder.
    pub fn command(&self, state: &str) -> Mullion {
        let Self { name, source, watermark, key, window, lateness, more, .. } = self;
        let mut text = format!(
            "name = '{name}'\n\
             [source]\n{}\n{source}\n\
             [source.fields]\nkey = 'string'\nts = 'timestamp'\nvalue = 'float'\n\
             tag = {{ type = 'string', optional = true }}\n\
             [source.watermark]\nfield = 'ts'\n{watermark}\n\
             [steps.windows]\nkey = ['{key}']\nwindow = {{ {window} }}\nallowed_lateness = '{lateness}'\n\
             aggregate = {{ use = 'stats', field = 'value' }}\n{more}",
            self.input.settings()
        );
        for (file, input) in [
            ("records", "source"),
            ("windows", "windows"),
            ("late", "windows.late"),
            ("dead", "dead-letters"),
        ] {
            writeln!(text, "[sinks.{file}]\ninput = '{input}'\ntype = 'file'\npath = '{file}.jsonl'")
                .unwrap();
        }
        self.scratch.write("pipeline.toml", text);
        self.scratch.mullion(["run", "pipeline.toml", "--state", state])
    }

    pub fn start(&self) -> Running {
        self.start_on("state")
    }

    pub fn start_on(&self, state: &str) -> Running {
        self.command(state).args(["--checkpoint-every", "100ms"]).spawn()
    }

    /// Starts a run whose status can be asked for.
    pub fn daemon(&self) -> Daemon {
        self.command("state").args(["--checkpoint-every", "100ms"]).daemon()
    }

    /// Waits until a checkpoint holds all that the topic has.
    #[track_caller]
    pub fn catch_up(&self, running: &mut Running) {
        let observer = self.input.observer(&format!("mullion-{}", self.name));
        running.wait_until("the group's lag to reach zero", |_| observer.lag() == Some(0));
    }

    /// Lets a run read all that the topic has, and stops it.
    #[track_caller]
    pub fn finish(&self, mut running: Running) -> Ended {
        self.catch_up(&mut running);
        let ended = running.end_with(Signal::TERM);
        ended.succeeded();
        ended
    }

    /// Runs until all that the topic has is read.
    #[track_caller]
    pub fn run(&self) {
        let mut running = self.start();
        running.wait_for_log("running");
        _ = self.finish(running);
    }

    /// The rows of one of its files so far.
    pub fn rows(&self, file: &str) -> Vec<Value> {
        self.scratch.rows_so_far(format!("{file}.jsonl"))
    }

    /// The field `value` of each record that was read, in rising order.
    pub fn values(&self) -> Vec<i64> {
        let mut values: Vec<_> =
            self.rows("records").iter().map(|row| row["value"].as_f64().unwrap() as i64).collect();
        values.sort_unstable();
        values
    }

    pub fn windows(&self) -> Table {
        final_table(&self.rows("windows"), &["key"])
    }
}
