//! The Kafka sink: one JSON message for each row, sent when a checkpoint holds it.

use anyhow::{Context, Result, ensure};
use mullion_model::pipeline::KafkaTopic;
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Prepared, Sink, Start, TokenKind};
use mullion_model::{Diagnostic, Rows, Shape};

use super::admin::Right;
use super::inspector::{CoordinatorLog, Inspector};
use super::messages::RowMessages;
use super::token::Token;
use super::writer::{Commit, Writer};
use crate::retry::Retry;

/// Writes one topic, exactly once for a `read_committed` reader.
pub(crate) struct KafkaSink {
    messages: RowMessages,
    id: String,
    writer: Option<Writer>,
}

impl KafkaSink {
    pub(crate) fn new(
        pipeline: &str,
        name: &str,
        topic: &KafkaTopic,
        shape: &Shape,
    ) -> Result<Self, Diagnostic> {
        let id = format!("mullion-{pipeline}.{name}.{}", topic.topic);
        Ok(Self { messages: RowMessages::new(topic, shape)?, id, writer: None })
    }

    fn writer(&mut self) -> Result<&mut Writer> {
        self.writer.as_mut().context("the Kafka sink is not open")
    }

    /// Opens, and sends another sink's messages, whatever topic they were meant for. Only the receipt can tell that
    /// this is the same topic, at another address perhaps, and that it has them.
    fn inherit(&mut self, id: CommitId, token: &Token, link: Link) -> Result<()> {
        let mut writer = Writer::open(self.messages.destination(), &self.id, None, None, link)?;
        writer.deliver(Some(&Commit { id, after: writer.last(), parcel: &token.parcel }))?;
        self.writer = Some(writer);
        Ok(())
    }
}

impl Sink for KafkaSink {
    fn needs(&self) -> Vec<String> {
        self.messages.identity().into()
    }

    fn probe(&mut self, link: Link) -> Result<()> {
        let endpoint = &self.messages.destination().endpoint;
        Retry::new(endpoint.title(), link).until(|| {
            let inspector = Inspector::new(endpoint)?;
            inspector.check_present_or_made(&endpoint.topic)?;
            inspector.check_rights(&endpoint.topic, &[Right::Write])?;
            inspector.check_log(CoordinatorLog::TRANSACTIONS)
        })
    }

    fn open(&mut self, start: Start, link: Link) -> Result<()> {
        let resumed = match start.token_for(TokenKind::Kafka)? {
            Some(prepared) => Some((prepared.id, Token::decode(&prepared.token)?)),
            None => None,
        };
        if let (Start::Inherited(_), Some((id, token))) = (&start, &resumed) {
            return self.inherit(*id, token, link);
        }
        let (destination, mut pending) = (self.messages.destination(), None);
        if let Some((id, token)) = &resumed {
            pending = commit_of(*id, token);
            ensure!(
                pending.is_none() || token.topic == destination.endpoint.topic,
                "the last checkpoint holds rows for the topic `{}`\n  help: run once more with that topic, and \
                 stop with SIGTERM or Ctrl-C before changing it",
                token.topic
            );
        }
        let resumed = resumed.as_ref().map(|(id, _)| *id);
        self.writer = Some(Writer::open(destination, &self.id, resumed, pending.as_ref(), link)?);
        Ok(())
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        self.messages.push(rows)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn held_bytes(&self) -> usize {
        self.messages.bytes()
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        let after = self.writer()?.last();
        let topic = self.messages.destination().endpoint.topic.clone();
        Token { topic, after, parcel: self.messages.take()? }.encode()
    }

    fn commit(&mut self, prepared: &Prepared) -> Result<()> {
        let token = Token::decode(&prepared.token)?;
        self.writer()?.deliver(commit_of(prepared.id, &token).as_ref())
    }

    fn delivers_on_commit(&self) -> bool {
        true
    }

    fn rows_in(&self, token: &[u8]) -> u64 {
        Token::decode(token).map_or(0, |token| token.parcel.count as u64)
    }

    fn adopts(&self, token: &[u8]) -> bool {
        TokenKind::of(token) == TokenKind::Kafka
    }
}

/// `None` where there is nothing to deliver.
fn commit_of(id: CommitId, token: &Token) -> Option<Commit<'_>> {
    (token.parcel.count > 0).then_some(Commit { id, after: token.after, parcel: &token.parcel })
}
