//! Delivering each commit exactly once, through crashes, outages and rivals.
//!
//! Any fault is met as a crash would be: by a new producer, which settles the open transaction, and a look at
//! the receipt. There is a receipt from the moment the sink opens, so its absence is never taken for "not
//! delivered".

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::service::Link;
use mullion_model::sink::{CheckpointId, CommitId, Lineage};

use super::producer::{Destination, TransactionTimeout};
use super::token::Parcel;
use super::transaction::{Receipt, Session};
use crate::retry::{Fault, Retry};

/// Brokers forget a receipt that is not written again, by default after a week.
const RENEW_AFTER: Duration = Duration::from_secs(3600);
/// librdkafka's default.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(60);
const NEW_LINEAGE: &str = "`mullion state export` and `import` into a new folder";

/// The messages of one checkpoint.
pub(super) struct Commit<'a> {
    pub(super) id: CommitId,
    /// The commit that the topic had when this one was prepared.
    pub(super) after: CommitId,
    pub(super) parcel: &'a Parcel,
}

pub(super) struct Writer {
    retry: Retry,
    topic: TopicState,
}

/// What this process knows of the topic.
struct TopicState {
    destination: Destination,
    timeout: TransactionTimeout,
    link: Link,
    /// The transactional id, and the name of the receipt's group.
    id: String,
    /// Tells this process from others with the same id.
    me: u64,
    /// The checkpoint that the run resumed from.
    resumed: Option<CommitId>,
    session: Option<Session>,
    /// The commit in the receipt.
    last: Option<CommitId>,
    /// When this process last wrote the receipt.
    written_at: Option<Instant>,
}

impl Writer {
    /// Takes over from earlier writers with this id, and delivers `pending` unless one of them did.
    pub(super) fn open(
        destination: &Destination,
        id: &str,
        resumed: Option<CommitId>,
        pending: Option<&Commit<'_>>,
        link: Link,
    ) -> Result<Self> {
        let me = RandomState::new().hash_one(id);
        let topic = TopicState {
            destination: destination.clone(),
            timeout: TransactionTimeout::new(TRANSACTION_TIMEOUT),
            link: link.clone(),
            id: id.into(),
            me,
            resumed,
            session: None,
            last: None,
            written_at: None,
        };
        let mut writer = Self { retry: Retry::new(destination.endpoint.title(), link), topic };
        writer.record(pending, true)?;
        Ok(writer)
    }

    /// The last commit that the topic has.
    pub(super) fn last(&self) -> CommitId {
        self.topic.last()
    }

    /// Delivers a commit that has not been tried before. `None` stands for one with no messages.
    pub(super) fn deliver(&mut self, commit: Option<&Commit<'_>>) -> Result<()> {
        if commit.is_none() && self.topic.written_at.is_some_and(|at| at.elapsed() < RENEW_AFTER) {
            self.topic.session.iter().for_each(Session::idle);
            return Ok(());
        }
        self.record(commit, false)
    }

    fn record(&mut self, commit: Option<&Commit<'_>>, mut is_in_doubt: bool) -> Result<()> {
        self.retry.until(|| self.topic.attempt(commit, &mut is_in_doubt))
    }
}

impl TopicState {
    /// Before the first commit, the receipt holds one that no checkpoint has.
    fn last(&self) -> CommitId {
        self.last.unwrap_or(CommitId { lineage: Lineage(self.me), checkpoint: CheckpointId(0) })
    }

    /// Runs one transaction: the commit's messages where they are still due, and a receipt in any case.
    fn attempt(&mut self, commit: Option<&Commit<'_>>, is_in_doubt: &mut bool) -> Result<(), Fault> {
        let mut session = self.session.take().map_or_else(|| self.connect(), Ok)?;
        let due = commit.filter(|commit| self.last != Some(commit.id));
        if let Some(commit) = due.filter(|commit| *is_in_doubt && self.last != Some(commit.after)) {
            return Err(self.unknown_outcome(commit));
        }
        let last = due.map_or(self.last(), |commit| commit.id);
        let receipt = Receipt { writer: self.me, commit: last };
        session.send(due.map_or(&Parcel::default(), |commit| commit.parcel), receipt)?;
        *is_in_doubt = true;
        session.commit()?;
        (self.session, self.last, self.written_at) = (Some(session), Some(last), Some(Instant::now()));
        Ok(())
    }

    fn connect(&mut self) -> Result<Session, Fault> {
        // A broker fences a producer whose transaction timed out just as it does one that has a successor.
        // Only the receipt tells them apart, and a successor must not be fenced in turn.
        if self.written_at.is_some() {
            let (receipt, _) = Receipt::read(&self.destination.endpoint, &self.id, "read_uncommitted")?;
            self.refuse_successor(receipt)?;
        }
        let (session, receipt) = Session::start(&self.destination, &self.id, &self.timeout, &self.link)?;
        self.refuse_successor(receipt)?;
        self.last = receipt.map(|receipt| receipt.commit);
        match (self.resumed.filter(|_| self.written_at.is_none()), self.last) {
            (Some(resumed), Some(last))
                if last.lineage == resumed.lineage && last.checkpoint > resumed.checkpoint =>
            {
                Err(Fault::Lasting(format!(
                    "it has the rows of checkpoint {}, but the state folder is an older copy, at checkpoint {}\n  \
                     help: to write the rows since then a second time, {NEW_LINEAGE}",
                    last.checkpoint.0, resumed.checkpoint.0
                )))
            }
            _ => Ok(session),
        }
    }

    fn refuse_successor(&self, receipt: Option<Receipt>) -> Result<(), Fault> {
        if self.written_at.is_some() && receipt.is_some_and(|receipt| receipt.writer != self.me) {
            return Err(Fault::Lasting(format!(
                "this process is fenced: another has taken over as `{}`\n  help: run a pipeline once, or give \
                 each copy a name of its own",
                self.id
            )));
        }
        Ok(())
    }

    fn unknown_outcome(&self, commit: &Commit<'_>) -> Fault {
        let cause = match self.last {
            None => "has expired or was deleted",
            Some(_) => "was overwritten by a run with another state",
        };
        Fault::Lasting(format!(
            "it cannot be learned whether the {} rows of checkpoint {} were delivered: the receipt in the group \
             `{}` {cause}\n  help: to go on without sending them, {NEW_LINEAGE}",
            commit.parcel.count, commit.id.checkpoint.0, self.id
        ))
    }
}
