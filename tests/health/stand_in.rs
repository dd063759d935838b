//! A topic on the real broker, with `registry.py` for its schemas and a pipeline that reads it.

use std::io::{BufRead, BufReader};
use std::process::Child;

use mullion_harness::{Mullion, Scratch};
use serde_json::{Value, json};

use crate::{SEOUL_DAY, example, python};

pub struct Site {
    pub scratch: Scratch,
    pub brokers: String,
    pub topic: String,
    /// The registry's `host:port`.
    pub address: String,
    /// One that refuses connections.
    pub deaf_address: String,
    registry: Child,
}

impl Site {
    /// The registry has these subjects and schemas, with ids from 1.
    pub fn new(schemas: &[(&str, Value)], registry_args: &[&str]) -> Self {
        Self::in_folder(Scratch::new(), schemas, registry_args)
    }

    pub fn in_folder(scratch: Scratch, schemas: &[(&str, Value)], registry_args: &[&str]) -> Self {
        let brokers = std::env::var("KAFKA_BROKERS").expect("eval \"$(scripts/services up)\" first");
        scratch.write("schemas.json", json!(schemas).to_string());
        let mut registry =
            python::command("registry.py", &scratch.path("")).arg(".").args(registry_args).spawn().unwrap();
        let ports = BufReader::new(registry.stdout.take().unwrap())
            .lines()
            .next()
            .expect("the registry starts")
            .unwrap();
        let [address, deaf_address] =
            <[&str; 2]>::from(ports.split_once(' ').unwrap()).map(|port| format!("127.0.0.1:{port}"));
        Self {
            scratch,
            brokers,
            topic: format!("health-{}", fastrand::u64(..)),
            address,
            deaf_address,
            registry,
        }
    }

    pub fn produce(&self, messages: &[Value]) {
        python::run(
            "produce.py",
            &self.scratch.path(""),
            &["topic", &self.brokers, &self.topic],
            Some(&json!(messages)),
        );
    }

    /// A run of the example's `kafka.toml` on this topic, with every step's rows in `out`.
    pub fn run(&self) -> Mullion {
        self.run_with(&format!("\"http://{}\"", self.address))
    }

    /// The same, with this TOML for `registry`.
    pub fn run_with(&self, registry: &str) -> Mullion {
        let Self { brokers, topic, scratch, .. } = self;
        let text = std::fs::read_to_string(example("kafka.toml")).unwrap();
        let changes = [
            ("\"pipeline.toml\"", format!("{:?}\nname = {topic:?}", example("pipeline.toml"))),
            ("\"health-data-raw\"", format!("{topic:?}")),
            ("\"${SCHEMA_REGISTRY_URL:-http://localhost:8081}\"", registry.into()),
        ];
        let changed = changes.iter().fold(text, |text, (old, new)| {
            assert!(text.contains(old), "kafka.toml has no {old}");
            text.replace(old, new)
        });
        scratch.write("kafka.toml", changed);
        scratch
            .mullion(["run", "kafka.toml", "--output", "out", "--checkpoint-every", "100ms"])
            .env("KAFKA_BROKERS", brokers)
    }

    /// The paths that the registry was asked for.
    pub fn requests(&self) -> Vec<String> {
        let log = std::fs::read_to_string(self.scratch.path("requests")).unwrap_or_default();
        log.lines().map(String::from).collect()
    }

    /// The `value` of each sample that was decoded so far.
    pub fn values(&self) -> Vec<f64> {
        self.scratch.rows_so_far("out/zoned.jsonl").iter().map(|row| row["value"].as_f64().unwrap()).collect()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        _ = self.registry.kill();
        _ = self.registry.wait();
    }
}

/// The example's schema.
pub fn upload_schema() -> Value {
    serde_json::from_str(&std::fs::read_to_string(example("upload.avsc")).unwrap()).unwrap()
}

/// A schema as the registry holds it.
pub fn registered(schema: &Value) -> Value {
    json!({"schema": schema.to_string()})
}

/// A record of the example's schema, with one sample of steps for each value.
pub fn upload(values: &[f64]) -> Value {
    let time = mullion_model::Timestamp(SEOUL_DAY).to_string();
    let sample = |value| json!({"type": "steps", "value": value, "unit": "count", "startDate": time});
    json!({"userId": "user-kr-001", "samples": values.iter().map(sample).collect::<Vec<_>>()})
}

/// A message with such a record, which names the schema with this id.
pub fn message(id: u32, values: &[f64]) -> Value {
    json!({"id": id, "schemas": [upload_schema()], "record": upload(values)})
}
