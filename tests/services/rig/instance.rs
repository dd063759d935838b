//! Services of a test's own, which it may stop, starve or lock.

use std::path::PathBuf;
use std::process::Command;

use mullion_harness::{Scratch, Signal, in_repository};
use rustix::process::{Pid, kill_process};

use super::Cluster;

/// A private instance of `scripts/services`. Dropping it takes it down.
pub struct Instance {
    pub folder: Scratch,
    pub exports: String,
}

impl Instance {
    /// Starts one. The arguments may name one service, `--secure`, and settings with `--set`.
    pub fn up(args: &[&str]) -> Self {
        let mut instance = Self { folder: Scratch::new(), exports: String::new() };
        instance.exports = instance.run(&[&["up"], args].concat());
        instance
    }

    /// Calls the script on it, and returns the standard output.
    pub fn run(&self, args: &[&str]) -> String {
        let output = self.script().args(args).output().unwrap();
        assert!(output.status.success(), "services {args:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Freezes a service or wakes it. Frozen, it keeps its connections and answers nothing.
    pub fn freeze(&self, service: &str, is_frozen: bool) {
        let pid = Pid::from_raw(self.folder.read(format!("{service}/pid")).trim().parse().unwrap()).unwrap();
        kill_process(pid, if is_frozen { Signal::STOP } else { Signal::CONT }).unwrap();
    }

    pub fn cluster(&self) -> Cluster {
        Cluster { brokers: self.exported("KAFKA_BROKERS"), properties: Vec::new() }
    }

    pub fn redis_url(&self) -> String {
        self.exported("REDIS_URL")
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path("cert.pem")
    }

    pub fn password(&self) -> String {
        self.folder.read("password").trim().into()
    }

    fn exported(&self, variable: &str) -> String {
        let prefix = format!("export {variable}=");
        self.exports.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().into()
    }

    fn script(&self) -> Command {
        let mut command = Command::new(in_repository("scripts/services"));
        command.arg("--dir").arg(self.folder.path(""));
        command
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        _ = self.script().arg("down").status();
    }
}
