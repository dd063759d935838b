//! A pipeline for the unit tests.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use mullion_engine::request::{Replacement, Swap, SwapMode};
use mullion_engine::{Change, ClusterDeployment};
use mullion_model::pipeline::{Environment, Overrides, Pipeline};
use mullion_sandbox::Sandbox;
use serde_json::Value;

pub(super) static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| Sandbox::new(None).unwrap());

const TEXT: &str = r#"name = "p"
cluster = { partitions = 4 }
[source]
type = "kafka"
brokers = "here:9092"
topic = "${TOPIC}"
properties = { "sasl.password" = "hunter2" }
fields = { user = "string", price = "float", time = "timestamp" }
watermark = { field = "time", delay = "1m" }
[steps.sums]
key = ["user"]
window = { use = "tumbling", size = "1m" }
aggregate = { use = "stats", field = "price" }
[sinks.out]
input = "sums"
type = "redis"
url = "redis://:hunter2@here"
key = "{user}"
"#;

struct File(String);

impl Environment for File {
    fn read(&self, _: &Path) -> io::Result<String> {
        Ok(self.0.clone())
    }

    fn variable(&self, _: &str) -> Option<String> {
        Some("events".into())
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

/// With some of its text replaced.
pub(super) fn pipeline(changes: &[(&str, &str)]) -> Pipeline {
    let text = changes.iter().fold(TEXT.to_owned(), |text, (old, new)| {
        assert!(text.contains(old), "{old}");
        text.replace(old, new)
    });
    Pipeline::load(Path::new("p.toml"), &Overrides::default(), &File(text)).unwrap()
}

pub(super) fn deployment() -> ClusterDeployment {
    ClusterDeployment::default().read_file(&pipeline(&[]), &SANDBOX, &[]).unwrap()
}

/// The deployment after a swap of the window's size.
pub(super) fn resized(deployment: &ClusterDeployment, size: &str, mode: SwapMode) -> ClusterDeployment {
    let set = [("size".to_owned(), Value::from(size))].into_iter().collect();
    let swap = Swap { target: "sums".into(), replacement: Replacement::Running, set, mode };
    deployment.change(&pipeline(&[]), &SANDBOX, &Change::Swap(swap), None).unwrap().next
}
