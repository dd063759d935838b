//! A warehouse, runs that write to it, and the Python process that looks at it.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use mullion_harness::{Mullion, Running, SOURCE, Scratch, Signal, events, in_repository};
use parking_lot::Mutex;
use serde_json::{Value, json};

pub const TABLE: &str = "db.rows";
pub const COMMITTED: &str = "committed to Iceberg";
pub const STATE: [&str; 2] = ["--state", "state"];
/// Settings that commit at every checkpoint, and keep each key's last record.
pub const LATEST: &str = "commit_every = '0s'\nprimary_key = 'key'";
/// Settings that commit at every checkpoint, and keep every record.
pub const EVERY: &str = "commit_every = '0s'";

/// Calls a function of `peer/`.
#[track_caller]
pub fn peer(name: &str, arguments: Value) -> Value {
    static PEER: LazyLock<Mutex<(ChildStdin, BufReader<ChildStdout>)>> = LazyLock::new(|| {
        let mut python = Command::new(in_repository("scripts/python"));
        python.arg(in_repository("tests/iceberg/peer")).stdin(Stdio::piped()).stdout(Stdio::piped());
        // No client looks for credentials, or at a cloud's metadata address.
        python.envs([("AWS_ACCESS_KEY_ID", "testing"), ("AWS_SECRET_ACCESS_KEY", "testing")]);
        python.envs([("AWS_EC2_METADATA_DISABLED", "true"), ("AWS_DEFAULT_REGION", "us-east-1")]);
        python.envs([("no_proxy", "127.0.0.1"), ("NO_PROXY", "127.0.0.1")]);
        #[expect(clippy::zombie_processes, reason = "it ends when this process does")]
        let child = python.spawn().unwrap();
        Mutex::new((child.stdin.unwrap(), BufReader::new(child.stdout.unwrap())))
    });
    let mut line = String::new();
    {
        let (calls, answers) = &mut *PEER.lock();
        calls.write_all(format!("{}\n", json!([name, arguments])).as_bytes()).unwrap();
        answers.read_line(&mut line).unwrap();
    }
    let mut answer: Value = serde_json::from_str(&line).expect("the Python process has ended");
    assert!(answer["error"].is_null(), "{name} failed:\n{}", answer["error"].as_str().unwrap());
    answer["result"].take()
}

pub struct Lake {
    pub scratch: Scratch,
    /// The catalog, as PyIceberg is told of it.
    pub catalog: Value,
    /// The catalog, as a sink is told of it.
    pub settings: String,
    pub table: String,
}

impl Lake {
    /// A local warehouse with its own catalog.
    pub fn new() -> Self {
        let scratch = Scratch::new();
        std::fs::create_dir(scratch.path("warehouse")).unwrap();
        let warehouse = scratch.path("warehouse").canonicalize().unwrap().display().to_string();
        let (uri, warehouse) = (format!("sqlite:///{warehouse}/catalog.db"), format!("file://{warehouse}"));
        let catalog = json!({ "name": "default", "uri": uri, "warehouse": warehouse });
        Self { scratch, catalog, settings: "warehouse = 'warehouse'".into(), table: TABLE.into() }
    }

    /// One whose pipeline writes its records with these settings.
    pub fn with(settings: &str) -> Self {
        let lake = Self::new();
        lake.pipeline("", "source", settings);
        lake
    }

    /// Writes a pipeline with these steps, and a sink that has these further settings.
    pub fn pipeline(&self, steps: &str, input: &str, settings: &str) {
        self.scratch.write("pipeline.toml", format!("{SOURCE}{steps}{}", self.sink(input, settings)));
    }

    pub fn sink(&self, input: &str, settings: &str) -> String {
        let (table, catalog) = (&self.table, &self.settings);
        format!(
            "\n[sinks.lake]\ninput = '{input}'\ntype = 'iceberg'\ntable = '{table}'\n{catalog}\n{settings}\n"
        )
    }

    pub fn mullion(&self, args: &[&str]) -> Mullion {
        let mullion = self.scratch.mullion(args).env("MULLION_LOG", "debug");
        mullion.env("AWS_EC2_METADATA_DISABLED", "true")
    }

    /// A run of the pipeline on standard input, with many checkpoints.
    pub fn live(&self) -> Mullion {
        self.mullion(&["run", "pipeline.toml", "--input", "-", "--checkpoint-every", "10ms"])
    }

    /// Writes a pipeline whose records have these further fields, with a sink that has these settings.
    pub fn pipeline_of(&self, fields: &str, settings: &str) {
        let source = SOURCE.replace("value = ", &format!("{fields}\nvalue = "));
        self.scratch.write("pipeline.toml", source + &self.sink("source", settings));
    }

    /// A run of the pipeline on a file of this list of objects.
    pub fn on_rows(&self, rows: Value) -> Mullion {
        self.scratch.write("in.jsonl", lines(rows));
        self.mullion(&["run", "pipeline.toml"])
    }

    /// Leaves a state whose last checkpoint holds these records, which the table does not have.
    pub fn crash_with_waiting(&self, records: String) {
        let mut run = self.live().args(STATE).spawn();
        run.feed(records).wait_until("staged rows", |_| self.files("staging").len() == 1);
        let checkpoints = |log: String| log.matches("checkpoint complete").count();
        let before = checkpoints(run.stderr());
        run.wait_until("their checkpoint", |run| checkpoints(run.stderr()) > before + 1);
        let _ = run.end_with(Signal::KILL);
    }

    /// Has PyIceberg create the table, with the columns of [`SOURCE`] and then `more`.
    #[track_caller]
    pub fn adopt(&self, more: Value, mut arguments: Value) {
        let usual = [("key", "string"), ("ts", "timestamptz"), ("value", "double")];
        let usual = usual.map(|(name, kind)| json!({ "name": name, "type": kind }));
        arguments["fields"] = usual.iter().chain(more.as_array().unwrap()).cloned().collect();
        self.call("create", arguments);
    }

    /// Has PyIceberg change the table's columns.
    #[track_caller]
    pub fn alter(&self, changes: Value) {
        self.call("alter", json!({ "changes": changes }));
    }

    /// Has Iceberg's Java library act on the table.
    #[track_caller]
    pub fn java(&self, action: &str, arguments: &[&str]) -> Value {
        self.call("java", json!({ "action": action, "arguments": arguments }))
    }

    /// Some of what the manifests say of each data file.
    #[track_caller]
    pub fn data_files(&self, names: &[&str]) -> Value {
        columns(self.call("files_of", json!({})).as_array().unwrap(), names)
    }

    /// Asserts that the last commit was a compaction.
    #[track_caller]
    pub fn assert_compacted(&self) {
        assert_eq!(self.describe()["operations"].as_array().unwrap().last().unwrap(), "replace");
    }

    /// A run of the pipeline on a file of these records.
    pub fn on(&self, records: &[(&str, i64, f64)]) -> Mullion {
        self.scratch.write("in.jsonl", events(records));
        self.mullion(&["run", "pipeline.toml"])
    }

    #[track_caller]
    pub fn call(&self, name: &str, mut arguments: Value) -> Value {
        (arguments["lake"], arguments["table"]) = (self.catalog.clone(), json!(self.table));
        peer(name, arguments)
    }

    /// The rows on which both readers agree. The arguments may name a `snapshot`, or a condition in `where`.
    #[track_caller]
    pub fn read(&self, arguments: Value) -> Vec<Value> {
        let read = self.call("read", arguments);
        assert_eq!(read["pyiceberg"], read["duckdb"], "PyIceberg and DuckDB read different rows");
        read["duckdb"].as_array().unwrap().clone()
    }

    /// Some columns of what DuckDB alone answers, where PyIceberg cannot read the table or would take long.
    #[track_caller]
    pub fn query(&self, sql: &str, names: &[&str]) -> Value {
        let rows = peer("query", json!({ "lake": self.catalog, "sql": sql, "tables": [self.table] }));
        columns(rows.as_array().unwrap(), names)
    }

    /// Some columns as PyIceberg alone reads them. DuckDB aborts where a former partition column has been dropped.
    #[track_caller]
    pub fn scan(&self, names: &[&str]) -> Value {
        columns(self.call("scan", json!({})).as_array().unwrap(), names)
    }

    /// Some columns of every row.
    #[track_caller]
    pub fn columns(&self, names: &[&str]) -> Value {
        columns(&self.read(json!({})), names)
    }

    #[track_caller]
    pub fn describe(&self) -> Value {
        self.call("describe", json!({}))
    }

    #[track_caller]
    pub fn lock_catalog(&self, locked: bool) {
        peer("lock", json!({ "lake": self.catalog, "locked": locked }));
    }

    /// The files in a folder of the table.
    pub fn files(&self, folder: &str) -> Vec<String> {
        let warehouse = self.catalog["warehouse"].as_str().unwrap().strip_prefix("file://").unwrap();
        let (namespace, name) = self.table.rsplit_once('.').unwrap();
        let files = Path::new(warehouse).join(namespace).join(name).join(folder).read_dir();
        files.into_iter().flatten().map(|file| format!("file://{}", file.unwrap().path().display())).collect()
    }

    /// Asserts that the table's folder has every file that the table needs, and no other.
    #[track_caller]
    pub fn assert_tidy(&self) {
        self.assert_has_only(
            ["data", "metadata", "staging"].iter().flat_map(|name| self.files(name)).collect(),
        );
    }

    #[track_caller]
    pub fn assert_has_only(&self, mut files: Vec<String>) {
        files.retain(|file| !file.ends_with("/version-hint.text"));
        files.sort();
        assert_eq!(json!(files), self.describe()["reachable"]);
    }
}

/// Some columns of each row, as a sorted list of lists.
pub fn columns(rows: &[Value], names: &[&str]) -> Value {
    let mut rows: Vec<Value> =
        rows.iter().map(|row| names.iter().map(|name| row[name].clone()).collect()).collect();
    rows.sort_by_key(Value::to_string);
    rows.into()
}

/// A list of objects as records. Those without a `ts` and a `value` get zeros.
pub fn lines(rows: Value) -> String {
    let line = |row: &Value| {
        let mut record = json!({ "ts": 0, "value": 0 });
        record.as_object_mut().unwrap().extend(row.as_object().unwrap().clone());
        format!("{record}\n")
    };
    rows.as_array().unwrap().iter().map(line).collect()
}

/// Sends records in one piece, and waits for the commit that they cause.
#[track_caller]
pub fn commit(run: &mut Running, records: &[(&str, i64, f64)]) {
    let commits = |run: &Running| run.stderr().matches(COMMITTED).count();
    let before = commits(run);
    run.feed(events(records)).wait_until("a commit", |run| commits(run) > before);
}

/// The length of a list.
#[track_caller]
pub fn len(list: &Value) -> usize {
    list.as_array().unwrap().len()
}
