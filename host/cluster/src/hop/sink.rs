//! The sink that sends a stream to the next stage.

use anyhow::{Context, Result};
use mullion_engine::hop::{HopSender, TimedRows};
use mullion_engine::watermark::Frontier;
use mullion_model::key::Keys;
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Sink, Start};
use mullion_model::{Rows, Schema, Timestamp};

use super::gaps::GapTimes;
use super::message;
use super::watermarks::{Progress, SenderId};
use crate::topology::Hop;
use crate::transaction::{HopMessage, Outbox, PendingWrite};

/// A message holds about one batch for the task that receives it.
const MESSAGE_ROWS: usize = 8192;
const MESSAGE_BYTES: usize = 768 << 10;

/// The rows for one partition's next message.
#[derive(Default)]
struct Draft {
    pieces: Vec<TimedRows>,
    rows: usize,
    bytes: usize,
    /// The latest time given to [`HopSender::lack_until`] since the partition's last message.
    lacks_until: Option<Timestamp>,
}

pub(crate) struct HopSink {
    topic: String,
    key: Vec<String>,
    /// The columns that the next stage was planned with.
    schema: Schema,
    sender: SenderId,
    drafts: Vec<Draft>,
    /// Since the last checkpoint.
    messages: Vec<HopMessage>,
    message_bytes: usize,
    progress: Progress,
    /// For each partition, the next [`GapTimes::horizon`]. The latest is the sink's token, and so outlasts the run.
    horizons: Vec<Timestamp>,
    /// For each partition, the progress in its last message of this run.
    last_sent: Vec<Option<Progress>>,
    outbox: Outbox,
}

impl HopSink {
    pub(crate) fn new(topic: String, hop: &Hop, sender: SenderId, outbox: Outbox) -> Self {
        Self {
            topic,
            key: hop.key.clone(),
            schema: hop.schema.clone(),
            sender,
            drafts: (0..hop.partitions).map(|_| Draft::default()).collect(),
            messages: Vec::new(),
            message_bytes: 0,
            progress: Progress::START,
            horizons: vec![Timestamp::MIN; hop.partitions],
            last_sent: vec![None; hop.partitions],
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
            self.close(partition, Progress { watermark, is_idle: false })?;
        }
        let draft = &mut self.drafts[partition];
        draft.rows += rows.len();
        draft.bytes += bytes;
        draft.pieces.push(piece);
        Ok(())
    }

    fn close(&mut self, partition: usize, progress: Progress) -> Result<()> {
        let draft = std::mem::take(&mut self.drafts[partition]);
        let value = message::encode(&self.sender, progress, &draft.pieces)?;
        let lacks_until = draft.lacks_until.unwrap_or(Timestamp::MIN);
        let times = GapTimes { lacks_until, horizon: self.horizons[partition] };
        let of_rows = draft.pieces.iter().flat_map(|piece| &piece.times).map(|&time| Timestamp(time));
        self.horizons[partition] =
            of_rows.chain([lacks_until, progress.watermark]).fold(times.horizon, Ord::max);
        self.message_bytes += value.len();
        self.messages.push(HopMessage { partition, value, headers: times.headers() });
        self.last_sent[partition] = Some(progress);
        Ok(())
    }
}

impl HopSender for HopSink {
    fn forward(&mut self, timed: &TimedRows) -> Result<()> {
        let column = |name: &String| {
            timed.rows.column(name).with_context(|| format!("the key column `{name}` is missing"))
        };
        let keys = Keys::encode(&self.key.iter().map(column).collect::<Result<Vec<_>>>()?, timed.rows.len);
        let mut by_partition = vec![Vec::new(); self.drafts.len()];
        for (row, hash) in (0..).zip(&keys.hashes) {
            by_partition[hash.group().owner(self.drafts.len())].push(row);
        }
        let mut by_partition = by_partition.iter().enumerate().filter(|(_, rows)| !rows.is_empty());
        by_partition.try_for_each(|(partition, rows)| self.add(partition, timed, rows))
    }

    fn lack_until(&mut self, time: Timestamp) -> Result<()> {
        for draft in &mut self.drafts {
            draft.lacks_until = draft.lacks_until.max(Some(time));
        }
        Ok(())
    }

    fn reach(&mut self, frontier: Frontier) {
        self.progress = Progress { watermark: frontier.watermark, is_idle: frontier.is_idle };
    }
}

impl Sink for HopSink {
    fn needs(&self) -> Vec<String> {
        self.schema.names().map(str::to_owned).collect()
    }

    fn open(&mut self, start: Start, _: Link) -> Result<()> {
        if let Start::Resumed(prepared) = start
            && let Ok(bytes) = prepared.token.try_into()
        {
            self.horizons.fill(Timestamp(i64::from_be_bytes(bytes)));
        }
        Ok(())
    }

    /// Only late records are written this way. They go to a sink, which needs no times.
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
            let draft = &self.drafts[partition];
            if draft.rows > 0
                || draft.lacks_until.is_some()
                || self.last_sent[partition] != Some(self.progress)
            {
                self.close(partition, self.progress)?;
            }
        }
        let (topic, messages) = (self.topic.clone(), std::mem::take(&mut self.messages));
        self.outbox.lock().push(PendingWrite::Hop { topic, messages });
        self.message_bytes = 0;
        Ok(self.horizons.iter().max().map(|latest| latest.0.to_be_bytes().into()).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use mullion_engine::{Edge, HopInput};
    use mullion_model::pipeline::Stream;
    use mullion_model::sink::{CheckpointId, Lineage, Prepared};
    use mullion_model::{Column, DataType, Field};

    use super::*;

    const ID: CommitId = CommitId { lineage: Lineage(1), checkpoint: CheckpointId(1) };

    fn schema() -> Schema {
        [Field::new("key", DataType::String)].into_iter().collect()
    }

    fn opened(start: Start) -> HopSink {
        let input = HopInput {
            stream: Stream::Source("source".into()),
            edge: Edge::default(),
            delay: Default::default(),
        };
        let hop = Hop { from: 0, input, schema: schema(), key: vec!["key".into()], partitions: 3 };
        let sender = SenderId { stage: "source".into(), partition: 0 };
        let mut sink = HopSink::new("topic".into(), &hop, sender, Outbox::default());
        sink.open(start, Link::default()).unwrap();
        sink
    }

    fn forward(sink: &mut HopSink, time: i64) {
        let rows = Rows::new(schema(), vec![Column::String(vec!["a"].into())], 1);
        sink.forward(&TimedRows { rows, times: vec![time], watermarks: vec![0], origin: None }).unwrap();
    }

    /// The token, and the times in the headers of the checkpoint's messages.
    fn checkpoint(sink: &mut HopSink) -> (Vec<u8>, Vec<(i64, i64)>) {
        let token = sink.prepare(ID).unwrap();
        let Some(PendingWrite::Hop { messages, .. }) = sink.outbox.lock().pop() else { panic!() };
        let times = messages.iter().map(|message| GapTimes::read(&message.headers));
        (token, times.map(|times| (times.lacks_until.0, times.horizon.0)).collect())
    }

    #[test]
    fn every_partition_hears_of_a_gap_once_even_if_it_gets_no_rows() {
        let mut sink = opened(Start::Fresh);
        checkpoint(&mut sink);
        sink.lack_until(Timestamp(70)).unwrap();
        sink.lack_until(Timestamp(60)).unwrap();
        forward(&mut sink, 50);
        assert_eq!(checkpoint(&mut sink).1, [(70, Timestamp::MIN.0); 3]);
        forward(&mut sink, 90);
        assert_eq!(checkpoint(&mut sink).1, [(Timestamp::MIN.0, 70)]);
    }

    #[test]
    fn the_horizon_outlasts_a_restart_and_an_empty_token_has_none() {
        let mut sink = opened(Start::Resumed(Prepared { id: ID, token: Vec::new() }));
        assert_eq!(checkpoint(&mut sink).1, [(Timestamp::MIN.0, Timestamp::MIN.0); 3]);
        forward(&mut sink, 90);
        let (token, _) = checkpoint(&mut sink);
        let mut sink = opened(Start::Resumed(Prepared { id: ID, token }));
        assert_eq!(checkpoint(&mut sink).1, [(Timestamp::MIN.0, 90); 3]);
    }
}
