//! What a running pipeline says of itself. These types are the JSON of `mullion status --json`.

use std::collections::BTreeMap;
use std::fmt;

use mullion_model::Timestamp;
use mullion_model::operator::{Kind, StateId};
use mullion_model::source::Backlog;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

/// A pipeline's condition. Counts are since the process started, and times are ISO 8601 in UTC.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// The pipeline's name.
    pub name: String,
    /// Whether records are being handled.
    pub state: RunState,
    /// Whether rows come out and, where none do, why.
    pub diagnosis: Diagnosis,
    /// When the pipeline was opened.
    pub started: String,
    /// When this was reported.
    pub time: String,
    /// Why it is paused.
    pub pause_reason: Option<String>,
    /// The source records that every step is done with, dead letters included.
    pub records_processed: u64,
    /// The dead letters of the source and of all steps.
    pub dead_letters: u64,
    /// The longest that records have had to wait for a swap, a migration or a checkpoint.
    pub longest_standstill_seconds: f64,
    /// The times that `apply` has changed something.
    #[serde(default)]
    pub applies: u64,
    /// The first of `sources`.
    pub source: SourceStatus,
    /// The sources, in the order of the file.
    #[serde(default)]
    pub sources: Vec<SourceStatus>,
    /// The steps, each after its inputs.
    pub steps: Vec<StepStatus>,
    /// The sinks.
    pub sinks: Vec<SinkStatus>,
    /// The last checkpoint of this process.
    pub checkpoint: Option<CheckpointStatus>,
    /// The completed checkpoints.
    pub checkpoints: u64,
    /// How long a checkpoint has been due and not complete.
    pub checkpoint_overdue_seconds: f64,
    /// Present in a cluster, where all the above is summed over its members.
    #[serde(flatten)]
    pub cluster: Option<ClusterStatus>,
}

/// Who does what in a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClusterStatus {
    /// The member that answers.
    pub member: String,
    /// Those that it has lately heard from, itself included.
    pub members: Vec<MemberStatus>,
    /// The tasks that none of them has.
    pub unowned_tasks: Vec<String>,
}

/// One daemon of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    /// Its name in the consumer group.
    pub id: String,
    /// Where its admin API listens.
    pub admin: Option<String>,
    /// When its last report arrived.
    pub last_heard: String,
    /// It has not reported for five seconds, and so is shown with no tasks.
    pub silent: bool,
    /// What it has been given.
    pub tasks: Vec<TaskStatus>,
}

/// One partition of one stage of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TaskStatus {
    /// `STAGE/PARTITION`.
    pub name: String,
    /// What it is doing.
    pub phase: Phase,
}

/// What a task is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// It reads its state from its changelog.
    Restoring,
    /// It handles records.
    Running,
    /// It takes its last checkpoint here.
    Stopping,
}

/// What someone on call needs to know first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Diagnosis {
    /// Whether anything has to be done.
    pub health: Health,
    /// One sentence, for people. Names stand in backticks.
    pub summary: String,
}

/// Whether anything has to be done about a pipeline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Rows have come out in the last ten seconds.
    Flowing,
    /// None have, and nothing is wrong: it waits for records, or for a window to close.
    #[default]
    Waiting,
    /// It runs, but records come to nothing, one partition holds time back, or a checkpoint is overdue.
    Degraded,
    /// It is paused, or waits for a service.
    Blocked,
}

impl Health {
    /// From best to worst.
    pub const ALL: [Self; 4] = [Self::Flowing, Self::Waiting, Self::Degraded, Self::Blocked];

    /// As JSON has it.
    pub fn name(self) -> &'static str {
        ["flowing", "waiting", "degraded", "blocked"][self as usize]
    }
}

/// Whether records are being handled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RunState {
    /// They are, as they come.
    #[default]
    Running,
    /// An operator keeps failing, and has to be swapped.
    Paused,
}

/// One source's condition.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SourceStatus {
    /// Its name.
    #[serde(default)]
    pub name: String,
    /// `kafka`, `file`, `stdin` or `in-process`.
    pub kind: String,
    /// The topic or the path.
    pub reads: String,
    /// Its share of [`Status::records_processed`].
    #[serde(default)]
    pub records: u64,
    /// It is read to its end.
    #[serde(default)]
    pub ended: bool,
    /// It has no watermark.
    #[serde(default)]
    pub no_event_time: bool,
    /// How long the watermark has stood still, by the clock.
    pub watermark_still_seconds: f64,
    /// The partition that holds time back: the one furthest behind of those that are not idle.
    pub held_by: Option<String>,
    /// Absent until every partition has had a record or is idle.
    pub watermark: Option<String>,
    /// The partitions.
    pub partitions: Vec<PartitionStatus>,
    /// What is still to be read.
    pub backlog: Option<Backlog>,
    /// The records that it gave up.
    pub dead_letters: u64,
    /// The messages with no value.
    pub tombstones: u64,
    /// The gaps in the input that `run --accept-gap` has passed over.
    #[serde(default)]
    pub gaps: u64,
    /// The offsets in those gaps, where they are known.
    #[serde(default)]
    pub gap_offsets: u64,
    /// What it is waiting for.
    pub trouble: Option<String>,
}

/// One partition's condition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartitionStatus {
    /// Its name.
    pub name: String,
    /// Absent until it has had a record.
    pub watermark: Option<String>,
    /// It has ended or fallen silent, and does not hold time back.
    pub idle: bool,
}

/// One step's condition.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StepStatus {
    /// Its name.
    pub name: String,
    /// Its `inputs`, with commas between several.
    pub input: String,
    /// The sources and steps whose rows it takes.
    #[serde(default)]
    pub inputs: Vec<String>,
    /// Its key columns. Absent for a transform, which has no state.
    pub key: Option<Vec<String>>,
    /// The watermark of its input.
    pub watermark: Option<String>,
    /// None of its rows up to this time will be replaced or withdrawn.
    #[serde(default)]
    pub final_until: Option<String>,
    /// The earliest time at which a window can close or a timer go off.
    pub next_close: Option<String>,
    /// The rows that it took.
    pub rows_in: u64,
    /// Those of them that went into its state.
    pub records_aggregated: u64,
    /// The windows that gave their first row.
    pub windows_processed: u64,
    /// The rows that replaced one of a window that had fired.
    pub late_updates: u64,
    /// How long its windows took to come out.
    pub latency: Latency,
    /// The rows that it emitted, replacements and withdrawals included.
    pub rows_out: u64,
    /// The rows that came too late.
    pub late: u64,
    /// The rows that it gave up.
    pub dead_letters: u64,
    /// The rows and windows that a guest's fault was traced to.
    pub faults: u64,
    /// The accumulators that it holds. One window of one key may count several times until its parts are merged.
    pub accumulators: u64,
    /// The changed state that no checkpoint holds yet.
    pub unwritten_bytes: u64,
    /// The stored accumulators that are yet to be migrated.
    pub unmigrated: u64,
    /// The windows that could not be finished, and wait for a swap.
    pub set_aside: u64,
    /// Why the last of them could not.
    pub set_aside_reason: Option<String>,
    /// Its operators.
    pub operators: Vec<OperatorStatus>,
    /// Stands for its operators' versions and its shadow. A request that expects it is refused once they are others.
    #[serde(default)]
    pub revision: String,
}

impl StepStatus {
    /// Sets the revision. It is made from what the status shows, so the two cannot disagree, and from no setting,
    /// since anyone may read it.
    pub(crate) fn revise(&mut self) {
        let mut digest = Sha256::new_with_prefix(&self.name);
        for operator in &self.operators {
            let running = operator.history.last().into_iter().flat_map(|it| [&it.sha256, &it.time]);
            let shadow = operator.shadow.iter().map(|it| &it.since);
            digest.update(format!("/{}", operator.history.len()));
            running.chain(shadow).for_each(|part| digest.update(part));
        }
        self.revision = format!("{:.12x}", digest.finalize());
    }
}

/// A histogram of the clock time from the watermark passing a window to its row being handed to the sinks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    /// The windows up to each of [`Latency::BOUNDS`] and above the one before it, and then those above all.
    pub counts: [u64; Latency::BOUNDS.len() + 1],
    /// The sum over all windows.
    pub seconds: f64,
}

impl Latency {
    /// In seconds.
    pub const BOUNDS: [f64; 14] =
        [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0, 1800.0];

    /// The windows that were timed.
    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub(crate) fn observe(&mut self, seconds: f64, windows: u64) {
        self.counts[Self::BOUNDS.partition_point(|&bound| bound < seconds)] += windows;
        self.seconds += seconds * windows as f64;
    }
}

/// One operator's condition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OperatorStatus {
    /// The entry's name, as in `STEP.NAME`.
    pub name: String,
    /// Its slot.
    pub kind: Kind,
    /// Its state's identity.
    pub state: Option<StateId>,
    /// The rows that its step has taken under the running version.
    pub rows: u64,
    /// The versions that went live, by cause.
    pub swaps: BTreeMap<String, u64>,
    /// The seconds that the running version has spent in calls.
    pub guest_seconds: f64,
    /// The running version's own counters.
    pub counters: BTreeMap<String, u64>,
    /// Its latest versions, oldest first. The last is running.
    pub history: Vec<VersionRecord>,
    /// The version that a rollback brings back, with what that does to the settings.
    #[serde(default)]
    pub previous: Option<VersionRecord>,
    /// Why the pipeline file's entry is not what runs.
    pub refusal: Option<String>,
    /// The candidate that runs beside it.
    pub shadow: Option<ShadowStatus>,
}

impl OperatorStatus {
    /// Takes out what only the holder of the admin token may see: rows and settings.
    pub fn withhold_data(&mut self) {
        self.history.iter_mut().chain(&mut self.previous).for_each(|version| version.settings.clear());
        if let Some(shadow) = &mut self.shadow {
            shadow.samples.clear();
            shadow.settings.clear();
        }
    }
}

/// One version in an operator's history.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionRecord {
    /// The name that the component gives itself.
    pub operator: String,
    /// The version that it gives itself.
    pub version: String,
    /// The component's SHA-256, in hex.
    pub sha256: String,
    /// When it went live.
    pub time: String,
    /// What brought it: `start`, `swap`, `promote`, `rollback` or `file`.
    pub cause: String,
    /// How its settings differ from those of the version before it.
    #[serde(default)]
    pub settings: Vec<SettingChange>,
}

/// A setting that differs between two versions. A value is JSON, `***` for a secret, or the size of a long one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SettingChange {
    /// Its name, in which dots lead into tables and lists.
    pub name: String,
    /// Absent where it was not set.
    pub from: Option<String>,
    /// Absent where it is not set any more.
    pub to: Option<String>,
}

impl fmt::Display for SettingChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = [&self.from, &self.to].map(|value| value.as_deref().unwrap_or("unset"));
        write!(f, "{}: {from} → {to}", self.name)
    }
}

/// How a candidate compares with the running version.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShadowStatus {
    /// The name that the candidate gives itself.
    pub operator: String,
    /// The version that it gives itself.
    pub version: String,
    /// Its SHA-256, in hex.
    pub sha256: String,
    /// When it was started.
    #[serde(default)]
    pub since: String,
    /// How its settings differ from those of the running version.
    #[serde(default)]
    pub settings: Vec<SettingChange>,
    /// The rows that agree in all the columns that both have.
    pub equal: u64,
    /// The rows that have the same identity and differ.
    pub different: u64,
    /// The rows that only the running version gave.
    pub only_live: u64,
    /// The rows that only the candidate gave.
    pub only_shadow: u64,
    /// The first few rows that were not equal.
    pub samples: Vec<Difference>,
    /// Why it no longer runs.
    pub dropped: Option<String>,
}

impl ShadowStatus {
    /// A candidate that has compared nothing yet.
    pub(crate) fn of(candidate: VersionRecord, since: Timestamp) -> Self {
        let VersionRecord { operator, version, sha256, settings, .. } = candidate;
        Self { operator, version, sha256, settings, since: since.to_string(), ..Self::default() }
    }
}

/// A row as each version gave it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Difference {
    /// The running version's row.
    pub live: Option<Value>,
    /// The candidate's row.
    pub shadow: Option<Value>,
}

/// One sink's condition.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SinkStatus {
    /// Its name.
    pub name: String,
    /// Its `type`.
    pub kind: String,
    /// The stream that it takes.
    pub input: String,
    /// The rows that it took.
    pub rows: u64,
    /// The rows that it was sent, and that its target is not known to have.
    #[serde(default)]
    pub undelivered: u64,
    /// What it is waiting for.
    pub trouble: Option<String>,
}

/// A completed checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckpointStatus {
    /// Its number.
    pub number: u64,
    /// When it was complete.
    pub time: String,
    /// How long it took to write.
    pub seconds: f64,
    /// How long the workers stood still for it.
    pub pause_seconds: f64,
    /// The bytes that it wrote, before compression.
    pub bytes: u64,
    /// The size of the store after it.
    pub state_bytes: u64,
}

/// A watermark as `status` shows it. One past the end of the input is the last valid time.
pub(crate) fn shown(watermark: Timestamp) -> Option<String> {
    (watermark > Timestamp::MIN)
        .then(|| watermark.clamp(Timestamp::FIRST_VALID, Timestamp::LAST_VALID).to_string())
}

/// A span of time for people, such as `3.2 ms` or `20 min`.
pub fn span(seconds: f64) -> String {
    const UNITS: [(f64, f64, &str); 6] = [
        (172_800.0, 86_400.0, "d"),
        (7200.0, 3600.0, "h"),
        (120.0, 60.0, "min"),
        (1.0, 1.0, "s"),
        (1e-3, 1e-3, "ms"),
        (1e-6, 1e-6, "µs"),
    ];
    let smallest = if seconds > 0.0 { (0.0, 1e-9, "ns") } else { (0.0, 1.0, "s") };
    let (_, size, unit) = UNITS.into_iter().find(|(from, ..)| seconds >= *from).unwrap_or(smallest);
    let value = seconds / size;
    format!("{} {unit}", if value < 10.0 { (value * 10.0).round() / 10.0 } else { value.round() })
}
