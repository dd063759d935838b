//! The sink that sends a stream to the next stage.

use anyhow::{Context, Result};
use mullion_model::key::Keys;
use mullion_model::relay::{Reached, Relay, TimedRows};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Sink, Start};
use mullion_model::{Rows, Schema, Timestamp};

use super::message;
use super::senders::Sender;
use crate::topology::Hop;
use crate::transaction::{Consignment, Outbox};

/// A message is about one batch for the task that gets it.
const MESSAGE_ROWS: usize = 8192;
const MESSAGE_BYTES: usize = 768 << 10;

/// The rows for one partition's next message.
#[derive(Default)]
struct Draft {
    pieces: Vec<TimedRows>,
    rows: usize,
    bytes: usize,
}

pub(crate) struct RelaySink {
    topic: String,
    key: Vec<String>,
    /// The columns that the next stage was planned with.
    schema: Schema,
    sender: Sender,
    drafts: Vec<Draft>,
    /// Since the last checkpoint.
    messages: Vec<(usize, Vec<u8>)>,
    message_bytes: usize,
    reached: Reached,
    /// For each partition, what it was last told in this run.
    told: Vec<Option<Reached>>,
    outbox: Outbox,
}

impl RelaySink {
    pub(crate) fn new(topic: String, hop: &Hop, schema: Schema, sender: Sender, outbox: Outbox) -> Self {
        Self {
            topic,
            key: hop.key.clone(),
            schema,
            sender,
            drafts: (0..hop.partitions).map(|_| Draft::default()).collect(),
            messages: Vec::new(),
            message_bytes: 0,
            reached: Reached::NOTHING,
            told: vec![None; hop.partitions],
            outbox,
        }
    }

    fn add(&mut self, partition: usize, all: &TimedRows, rows: &[u32]) -> Result<()> {
        let piece = all.take(rows)?;
        let sizes = piece.rows.columns.iter().map(|column| column.array().to_data().get_slice_memory_size());
        let bytes = sizes.sum::<Result<usize, _>>()? + rows.len() * 3 * size_of::<i64>();
        if bytes > MESSAGE_BYTES && rows.len() > 1 {
            return rows.chunks(rows.len().div_ceil(2)).try_for_each(|half| self.add(partition, all, half));
        }
        let draft = &self.drafts[partition];
        let origin = |piece: &TimedRows| piece.origin.as_ref().map(|(partition, _)| partition.clone());
        let is_full = draft.rows >= MESSAGE_ROWS || draft.bytes + bytes > MESSAGE_BYTES;
        let cannot_join = |last: &&TimedRows| {
            is_full || last.rows.schema != piece.rows.schema || origin(last) != origin(&piece)
        };
        if let Some(last) = draft.pieces.last().filter(cannot_join) {
            let watermark = Timestamp(last.watermarks.last().copied().unwrap_or(i64::MIN));
            self.close(partition, Reached { watermark, is_idle: false })?;
        }
        let draft = &mut self.drafts[partition];
        (draft.rows, draft.bytes) = (draft.rows + rows.len(), draft.bytes + bytes);
        draft.pieces.push(piece);
        Ok(())
    }

    fn close(&mut self, partition: usize, reached: Reached) -> Result<()> {
        let message =
            message::encode(&self.sender, reached, &std::mem::take(&mut self.drafts[partition]).pieces)?;
        self.message_bytes += message.len();
        self.messages.push((partition, message));
        self.told[partition] = Some(reached);
        Ok(())
    }
}

impl Relay for RelaySink {
    fn forward(&mut self, timed: &TimedRows) -> Result<()> {
        let column = |name: &String| {
            timed.rows.column(name).with_context(|| format!("the key column `{name}` is missing"))
        };
        let keys = Keys::encode(&self.key.iter().map(column).collect::<Result<Vec<_>>>()?, timed.rows.len);
        let mut shares = vec![Vec::new(); self.drafts.len()];
        for (row, hash) in (0..).zip(&keys.hashes) {
            shares[hash.group().owner(self.drafts.len())].push(row);
        }
        let mut shares = shares.iter().enumerate().filter(|(_, rows)| !rows.is_empty());
        shares.try_for_each(|(partition, rows)| self.add(partition, timed, rows))
    }

    fn reach(&mut self, reached: Reached) {
        self.reached = reached;
    }
}

impl Sink for RelaySink {
    fn needs(&self) -> Vec<String> {
        self.schema.names().map(str::to_owned).collect()
    }

    fn relay(&mut self) -> Option<&mut dyn Relay> {
        Some(self)
    }

    fn open(&mut self, _: Start, _: Link) -> Result<()> {
        Ok(())
    }

    /// Only late records come this way, and only sinks take those, which have no use for time.
    fn write(&mut self, rows: &Rows) -> Result<()> {
        let no_time = vec![i64::MIN; rows.len];
        self.forward(&TimedRows {
            rows: rows.clone(),
            times: no_time.clone(),
            watermarks: no_time,
            origin: None,
        })
    }

    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn held_bytes(&self) -> usize {
        self.message_bytes + self.drafts.iter().map(|draft| draft.bytes).sum::<usize>()
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        for partition in 0..self.drafts.len() {
            if self.drafts[partition].rows > 0 || self.told[partition] != Some(self.reached) {
                self.close(partition, self.reached)?;
            }
        }
        let (topic, messages) = (self.topic.clone(), std::mem::take(&mut self.messages));
        self.outbox.lock().push(Consignment::Relayed { topic, messages });
        self.message_bytes = 0;
        Ok(Vec::new())
    }
}
