//! A broker with an authorizer, quotas and a topic policy, whose files a test may damage.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, Weak};

use mullion_harness::{Scratch, in_repository};

use super::{Cluster, Instance, Topic};

/// Its rules go by names, so the tests that run at one time share it.
pub struct Strict {
    /// The program in `Strict.java`.
    rules: Mutex<Child>,
    instance: Instance,
}

impl Strict {
    pub fn shared() -> Arc<Self> {
        static RUNNING: Mutex<Weak<Strict>> = Mutex::new(Weak::new());
        let mut running = RUNNING.lock().unwrap();
        let broker = running.upgrade().unwrap_or_else(|| Arc::new(Self::up()));
        *running = Arc::downgrade(&broker);
        broker
    }

    fn up() -> Self {
        let mut instance = Instance { folder: Scratch::new(), exports: String::new() };
        let classpath = instance.run(&["classpath"]);
        let mut javac = Command::new("javac");
        javac.args(["-J-XX:TieredStopAtLevel=1", "-proc:none", "-cp", classpath.trim(), "-d"]);
        javac.arg(instance.folder.path("plugins")).arg(in_repository("tests/services/rig/Strict.java"));
        assert!(javac.status().unwrap().success());
        let settings = [
            "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "allow.everyone.if.no.acl.found=true",
            "create.topic.policy.class.name=Strict",
        ];
        instance.exports =
            instance.run(&[&["up", "kafka"], &settings.map(|it| ["--set", it]).concat()[..]].concat());
        let mut java = Command::new("java");
        java.args(["-XX:TieredStopAtLevel=1", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]);
        java.args(["-cp", classpath.trim(), "Strict", &instance.cluster().brokers]);
        Self { rules: java.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap().into(), instance }
    }

    pub fn cluster(&self) -> Cluster {
        self.instance.cluster()
    }

    /// Denies an operation, such as `write`, on a `topic`, a `group` or a `transactional_id`.
    pub fn deny(&self, kind: &str, name: &str, operation: &str) {
        self.order(&format!("deny {kind} {name} {operation}"));
    }

    /// Takes a denial back.
    pub fn allow(&self, kind: &str, name: &str, operation: &str) {
        self.order(&format!("allow {kind} {name} {operation}"));
    }

    /// Gives the producers with this `client.id` a quota.
    pub fn throttle(&self, client: &str, bytes_per_second: u32) {
        self.order(&format!("throttle {client} {bytes_per_second}"));
    }

    /// Changes the last byte of a text, where a topic's files first have it. Returns the partition.
    pub fn damage(&self, topic: &Topic, text: &str) -> i32 {
        for partition in 0..topic.partitions {
            let path =
                self.instance.folder.path(format!("kafka/data/{}-{partition}/{:020}.log", topic.name, 0));
            let bytes = std::fs::read(&path).unwrap();
            if let Some(start) = bytes.windows(text.len()).position(|window| window == text.as_bytes()) {
                let (file, last) =
                    (std::fs::File::options().write(true).open(path).unwrap(), start + text.len() - 1);
                file.write_all_at(&[bytes[last] ^ 1], last as u64).unwrap();
                return partition;
            }
        }
        panic!("{} has no {text:?}", topic.name);
    }

    fn order(&self, line: &str) {
        let (mut rules, mut answer) = (self.rules.lock().unwrap(), String::new());
        writeln!(rules.stdin.as_mut().unwrap(), "{line}").unwrap();
        BufReader::new(rules.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        assert_eq!(answer, "done\n", "{line}");
    }
}

impl Drop for Strict {
    fn drop(&mut self) {
        if let Ok(rules) = self.rules.get_mut() {
            _ = rules.kill();
            _ = rules.wait();
        }
    }
}
