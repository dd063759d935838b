//! Where records come from.
//!
//! A source only fetches. The engine chooses which partition to read, decodes chunks on its workers, and
//! keeps the watermarks.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use anyhow::Result;

use crate::pipeline::SourceSpec;
use crate::service::Link;
use crate::{DeadLetter, Diagnostic, Rows, Timestamp};

/// The most bytes in one record.
pub const MAX_RECORD_BYTES: usize = 16 << 20;
/// The deepest nesting in one record.
pub const MAX_NESTING: usize = 128;

/// Where to go on reading each partition, by its name. The text is the source's own, and is stored in
/// checkpoints.
pub type Positions = BTreeMap<String, String>;

/// A stream of records in one or more partitions, whose chunks decode to a `T`. One thread calls it.
pub trait Source<T = Decoded>: Send {
    /// Before `open`: lets it go on where the positions no longer fit the input. `read_up_to` has the highest event
    /// time that was read in each partition, for an input in which the positions mean nothing.
    fn accept_gaps(&mut self, _read_up_to: &BTreeMap<String, Timestamp>) {}

    /// Before `open`: has it wake `waker`, from any thread, whenever there may be more to read. That is how one
    /// thread waits for several sources.
    fn wake_with(&mut self, _waker: Waker) {}

    /// Starts from a checkpoint's positions, or afresh. Fails where they no longer fit the input.
    fn open(&mut self, resume: Option<&Positions>, link: Link) -> Result<()>;

    /// After `open`: waits a moment for its first records to be fetched, so that the first `read` finds them.
    fn prefetch(&mut self) {}

    /// After `open` and before any `read`: moves on to `positions`, which another source has reached in the same input
    /// meanwhile. Returns false where it cannot, and is then of no more use.
    fn skip_to(&mut self, _positions: &Positions) -> bool {
        false
    }

    /// What `open` has passed over.
    fn gaps(&self) -> Vec<Gap> {
        Vec::new()
    }

    /// The partitions' names, such as `0.jsonl` or `events/3`. The list may grow at its end in any call.
    fn partitions(&self) -> &[String];

    /// The next records of one partition: at most `limit`, and a few MiB unless one record is larger. An Avro
    /// block comes whole, and a record that is exploded counts once. Never waits for a record to arrive.
    fn read(&mut self, partition: usize, limit: usize) -> Result<Read<T>>;

    /// Returns when there may be more to read, or after `timeout`.
    fn wait(&mut self, timeout: Duration) -> Result<()>;

    /// After `open`: decodes all later chunks by `spec`, and keeps its positions. `spec` must name the same input, in
    /// the same format. After an error nothing has changed.
    fn reconfigure(&mut self, _spec: &SourceSpec) -> Result<(), Diagnostic> {
        Err(Diagnostic::new("this source cannot change its settings while it runs")
            .help("stop the run, and start it with the new settings"))
    }

    /// Where all partitions stood when they were opened or found, or nothing where it has no such positions. A
    /// checkpoint holds these until a chunk brings a later one. If there are any right after `open`, they replace
    /// all the stored positions.
    fn start_positions(&self) -> Positions {
        Positions::new()
    }

    /// Learns that a checkpoint holds these positions.
    fn checkpointed(&mut self, _positions: &Positions) {}

    /// How much there is still to read, where that is known.
    fn backlog(&self) -> Option<Backlog> {
        None
    }
}

/// Records that were never read, and can no longer be had.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gap {
    /// The partition that goes on after it.
    pub partition: String,
    /// How many offsets were passed over, where that is known.
    pub offsets: Option<u64>,
    /// What happened and where reading goes on, for the log.
    pub cause: String,
}

/// What a source has yet to hand over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Backlog {
    /// A finite input.
    Bytes {
        /// The bytes handed over, in this run and before.
        read: u64,
        /// The bytes in all.
        total: u64,
    },
    /// The messages between the last one read and the ends of the partitions.
    Messages(u64),
}

/// The answer to [`Source::read`].
pub enum Read<T = Decoded> {
    /// Records, or just a new position.
    Chunk(Chunk<T>),
    /// There is more, or the source cannot tell, as when it is disconnected. The partition is not idle.
    Behind,
    /// The partition is read to its end, and more may come.
    CaughtUp,
    /// Nothing more will come.
    Ended,
}

/// Records that are fetched but not yet decoded.
pub struct Chunk<T = Decoded> {
    /// Where to go on after them.
    pub position: String,
    /// Decodes them, on any thread.
    pub decode: Box<dyn FnOnce() -> T + Send>,
}

/// A decoded chunk. A bad record is a dead letter, never an error.
#[derive(Debug)]
pub struct Decoded {
    /// The good records in order, with the declared fields. Their event time is never null, and every
    /// timestamp is in the years 1 to 9999.
    pub rows: Rows,
    /// For each row, its line in a file or its offset in a topic.
    pub locations: Vec<u64>,
    /// For each row, its message's timestamp or `i64::MAX`; or empty where records have none.
    pub sent_at: Vec<i64>,
    /// The bad records.
    pub dead: Vec<DeadLetter>,
    /// The messages with no value, which are skipped.
    pub tombstones: u64,
}
