//! Running the binary.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use serde_json::Value;

use crate::{Daemon, holds_in_time, json_lines};

/// A call of the binary, not yet made. It inherits no variables, and its standard streams are pipes.
pub struct Mullion(Command);

impl Mullion {
    pub(crate) fn new(folder: &Path) -> Self {
        // Naming a release's binary shows which tests fail on that release.
        let binary =
            std::env::var_os("MULLION_UNDER_TEST").or_else(|| std::env::var_os("CARGO_BIN_EXE_mullion"));
        let binary = PathBuf::from(binary.expect("cargo runs a test of mullion-host"));
        // One compile cache serves all tests, apart from the user's own.
        let call = Self::bare(&binary, folder).env("XDG_CACHE_HOME", binary.with_file_name("test-cache"));
        // No test listens on, or calls, the address that a real daemon has.
        call.env("HOME", folder).env("MULLION_ADMIN", "127.0.0.1:0")
    }

    fn bare(binary: &Path, folder: &Path) -> Self {
        let mut command = Command::new(binary);
        command
            .env_clear()
            .current_dir(folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        Self(command)
    }

    /// The same arguments, variables and folder for another build of the binary.
    pub fn run_by(self, binary: &Path) -> Self {
        let mut other = Self::bare(binary, self.folder()).args(self.0.get_args());
        other.0.envs(self.0.get_envs().filter_map(|(name, value)| Some((name, value?))));
        other
    }

    fn folder(&self) -> &Path {
        self.0.get_current_dir().expect("it has a working folder")
    }

    /// Adds arguments.
    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.0.args(args);
        self
    }

    /// Sets a variable.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.0.env(name, value);
        self
    }

    /// Takes standard input from elsewhere.
    pub fn stdin(mut self, stdin: impl Into<Stdio>) -> Self {
        self.0.stdin(stdin);
        self
    }

    /// Sends standard output elsewhere.
    pub fn stdout(mut self, stdout: impl Into<Stdio>) -> Self {
        self.0.stdout(stdout);
        self
    }

    /// Starts it.
    pub fn spawn(mut self) -> Running {
        let mut child = self.0.spawn().expect("the binary starts");
        Running { stdout: Capture::of(child.stdout.take()), stderr: Capture::of(child.stderr.take()), child }
    }

    /// Starts a `run` with an admin API on a free port, unless it names an address, and waits until that listens.
    #[track_caller]
    pub fn daemon(self) -> Daemon {
        let folder = self.folder().to_owned();
        let has_address = self.0.get_args().any(|arg| arg == "--admin");
        Daemon::of(if has_address { self } else { self.args(["--admin", "127.0.0.1:0"]) }.spawn(), folder)
    }

    /// Runs it to its end, with nothing on standard input.
    #[track_caller]
    pub fn run(self) -> Ended {
        self.spawn().finish()
    }
}

/// A process, which is killed when this is dropped.
pub struct Running {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

impl Running {
    /// Writes to its standard input.
    #[track_caller]
    pub fn feed(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        let written =
            self.child.stdin.as_mut().expect("standard input is an open pipe").write_all(text.as_ref());
        assert!(written.is_ok(), "it no longer reads its input:\n{}", self.stderr());
        self
    }

    /// What it has written to standard output so far.
    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// What it has written to standard error so far.
    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Whether it is over.
    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().expect("it is our child").is_some()
    }

    /// Sends it a signal, unless it is over.
    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            kill_process(Pid::from_child(&self.child), signal).expect("it is our child");
        }
    }

    /// Returns once `condition` holds, and fails at once where the process ends first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        let mut holds = false;
        holds_in_time(|| {
            let ended = self.has_ended();
            if ended {
                self.drain();
            }
            holds = condition(self);
            holds || ended
        });
        assert!(holds, "gave up waiting for {what} (ended: {}):\n{}", self.has_ended(), self.stderr());
    }

    /// Returns once its standard error holds this text.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        self.wait_until(&format!("{text:?} in the log"), |running| running.stderr().contains(text));
    }

    /// Waits for its end, and leaves its standard input open.
    #[track_caller]
    pub fn wait(&mut self) -> Ended {
        assert!(holds_in_time(|| self.has_ended()), "it does not end:\n{}", self.stderr());
        self.drain();
        let code = self.child.wait().expect("it is our child").code();
        Ended { code, stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Closes its standard input and waits for its end.
    #[track_caller]
    pub fn finish(&mut self) -> Ended {
        self.child.stdin = None;
        self.wait()
    }

    /// Sends it a signal and waits for its end.
    #[track_caller]
    pub fn end_with(&mut self, signal: Signal) -> Ended {
        self.signal(signal);
        self.wait()
    }

    fn drain(&mut self) {
        for reader in
            [&mut self.stdout, &mut self.stderr].into_iter().filter_map(|capture| capture.reader.take())
        {
            reader.join().expect("reading a pipe does not panic");
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A process that is over.
#[derive(Debug)]
#[must_use = "say how it should have ended"]
pub struct Ended {
    /// Its exit code, unless a signal killed it.
    pub code: Option<i32>,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Ended {
    /// Asserts that it exited 0.
    #[track_caller]
    pub fn succeeded(&self) -> &Self {
        self.exited(0, &[])
    }

    /// Asserts its exit code, and that its standard error holds each of these texts.
    #[track_caller]
    pub fn exited(&self, code: i32, texts: &[&str]) -> &Self {
        assert_eq!(self.code, Some(code), "wrong exit code:\n{}", self.stderr);
        for text in texts {
            assert!(self.stderr.contains(text), "no {text:?} in:\n{}", self.stderr);
        }
        self
    }

    /// Its standard output as JSON Lines.
    #[track_caller]
    pub fn rows(&self) -> Vec<Value> {
        json_lines(&self.stdout)
    }
}

/// Empties a pipe as it fills, so that the process never waits for the test.
struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn of(pipe: Option<impl Read + Send + 'static>) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let shared = bytes.clone();
        let reader = pipe.map(|mut pipe| {
            std::thread::spawn(move || {
                let mut buffer = [0; 1 << 16];
                while let Ok(len @ 1..) = pipe.read(&mut buffer) {
                    shared.lock().extend_from_slice(&buffer[..len]);
                }
            })
        });
        Self { bytes, reader }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock()).into()
    }
}
