//! Where rows go.
//!
//! Each sink has a thread of its own and may block it: that is back-pressure. It retries an unreachable
//! service through its [`Link`]. An error ends the run.

use std::fmt;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use crate::service::Link;
use crate::{Rows, Schema};

/// Tells one history of checkpoints from another. A new or imported state gets a fresh one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(pub u64);

impl fmt::Display for Lineage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A checkpoint's number. It rises within a lineage.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CheckpointId(pub u64);

/// With the sink's name, identifies one commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitId {
    /// The history that the checkpoint belongs to.
    pub lineage: Lineage,
    /// The checkpoint.
    pub checkpoint: CheckpointId,
}

/// What a checkpoint holds for one sink.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Prepared {
    /// The commit that was prepared.
    pub id: CommitId,
    /// What [`Sink::prepare`] returned.
    pub token: Vec<u8>,
}

/// The type of sink that made a token. A sink's name can pass to another type, by `apply` or between two runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// Any sink that has delivered its rows by the time it gives a token.
    Rowless,
    /// A Kafka sink.
    Kafka,
    /// An Iceberg sink.
    Iceberg,
}

impl TokenKind {
    /// Tells them apart by their first bytes: a file's prefix, Iceberg's JSON, and Kafka's version number.
    pub fn of(token: &[u8]) -> Self {
        match token {
            [] | [b'f', b'i', b'l', b'e', b'/', ..] => Self::Rowless,
            [b'{', ..] => Self::Iceberg,
            _ => Self::Kafka,
        }
    }
}

/// How a run begins, for one sink.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Start {
    /// The run keeps no state, and nothing will resume it.
    Stateless,
    /// The state is new or imported, or the sink is new to it. What the sink's target already holds is
    /// the work of another lineage.
    Fresh,
    /// The last checkpoint prepared this. Its commit may or may not have happened, and rows that were
    /// written after it are about to come again.
    Resumed(Prepared),
    /// It takes the place of another sink in mid-run, and [adopts](Sink::adopts) that one's last token. It delivers
    /// the token's rows, unless its own target has them already.
    Inherited(Prepared),
}

impl Start {
    /// The token for a sink whose tokens hold rows. One from another such type of sink is refused.
    pub fn token_for(&self, own: TokenKind) -> Result<Option<&Prepared>> {
        let (Self::Resumed(prepared) | Self::Inherited(prepared)) = self else { return Ok(None) };
        match TokenKind::of(&prepared.token) {
            TokenKind::Rowless => Ok(None),
            kind if kind == own => Ok(Some(prepared)),
            kind => bail!(
                "the state folder holds what another type of sink ({kind:?}) prepared under this name\n  help: run \
                 with that sink and change it with `mullion apply`; or rename the sink, which after a crash gives up \
                 its last rows"
            ),
        }
    }
}

/// A destination for rows. The calls come in the order `open`, then any number of `write`, `flush` and
/// `prepare`, with each `commit` some time after its `prepare` and before the next.
pub trait Sink: Send {
    /// The columns that it cannot do without, which a swap must not drop or retype.
    fn needs(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether it can write rows of this schema, which were meant for the sink whose place it takes.
    fn takes(&self, schema: &Schema) -> bool {
        self.needs().iter().all(|name| schema.field(name).is_some())
    }

    /// Before `open`, in a sink that `apply` brings: checks that the target can be reached and would take the rows.
    /// It changes nothing there.
    fn probe(&mut self, _link: Link) -> Result<()> {
        Ok(())
    }

    /// Before `open`: the bytes that it may keep in memory for good, as a cache.
    fn allow_memory(&mut self, _bytes: usize) {}

    /// Connects, completes the last checkpoint's commit, and undoes what came after it. After a failure it may be
    /// called again.
    fn open(&mut self, start: Start, link: Link) -> Result<()>;

    /// Takes rows, in order. A swap can change their schema from one call to the next.
    fn write(&mut self, rows: &Rows) -> Result<()>;

    /// No more rows are waiting: shows what it may show before a commit.
    fn flush(&mut self) -> Result<()>;

    /// The bytes that it holds in memory until the next commit. Many bring the checkpoint forward.
    fn held_bytes(&self) -> usize {
        0
    }

    /// Makes sure that all rows so far can be delivered from the returned token alone, after any crash.
    fn prepare(&mut self, id: CommitId) -> Result<Vec<u8>>;

    /// Delivers what was prepared, now that a checkpoint holds it. A sink with a pace of its own may leave that
    /// to a later commit, and its tokens then cover those rows too.
    fn commit(&mut self, _prepared: &Prepared) -> Result<()> {
        Ok(())
    }

    /// Whether it needs further commits for rows that it has prepared. Checkpoints go on until it does not.
    fn is_behind(&self) -> bool {
        false
    }

    /// Makes the next commit deliver all that was prepared, as at the end of a run.
    fn hurry(&mut self) {}

    /// Whether rows reach the target only with a commit. Otherwise `flush` and `prepare` deliver them.
    fn delivers_on_commit(&self) -> bool {
        false
    }

    /// After `open` or `commit`: how many of the prepared rows it has left to a later commit. They are the last ones.
    fn staged_rows(&self) -> u64 {
        0
    }

    /// How many rows a token holds, which its target may lack.
    fn rows_in(&self, _token: &[u8]) -> u64 {
        0
    }

    /// Whether it can deliver the rows in another sink's token. See [`Start::Inherited`].
    fn adopts(&self, _token: &[u8]) -> bool {
        false
    }

    /// The last call to a sink that `apply` replaces or removes. No later checkpoint makes its rows durable.
    fn leave(&mut self) -> Result<()> {
        self.flush()
    }
}
