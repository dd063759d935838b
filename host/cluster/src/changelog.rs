//! A task's state in its partition of a compacted topic: one message for each entry of its store.
//!
//! A large entry is split into parts. Numbers are 4 bytes big-endian. This is part of the stored format.
//!
//! | message | key | value |
//! |---|---|---|
//! | an entry | the byte 0, the address | the number of further parts, the first part |
//! | a further part, written before its entry | the byte 1, the part's number, the address | the part |
//! | a stamp, which each new owner writes first | the byte 2, the state's format version | `stamp` |

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use mullion_model::Timestamp;
use mullion_state::{Changelog, FORMAT_VERSION};
use rdkafka::producer::BaseRecord;
use serde::{Deserialize, Serialize};

use crate::transaction::{Outbox, Transactions};

/// Well within Kafka's default limit on a message.
const PART_BYTES: usize = 512 << 10;
/// An entry of the store has less than 4 GiB.
const MOST_PARTS: u32 = u32::MAX / PART_BYTES as u32;

/// How far a local store has followed the changelog. The store keeps it, with each checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    /// The first offset that the store has not applied.
    pub(crate) next: i64,
    /// When the store was last up to date.
    pub(crate) time: Timestamp,
    /// The entries that have further parts, and how many.
    split: BTreeMap<Vec<u8>, u32>,
}

impl Bookmark {
    pub(crate) fn at_start() -> Self {
        Self { next: 0, time: Timestamp::now(), split: BTreeMap::new() }
    }

    /// Returns how many further parts the entry had before.
    fn note_parts(&mut self, address: &[u8], parts: u32) -> u32 {
        let before =
            if parts == 0 { self.split.remove(address) } else { self.split.insert(address.into(), parts) };
        before.unwrap_or(0)
    }

    /// Gives `send` the messages that set or remove an entry.
    pub(crate) fn messages(
        &mut self,
        address: &[u8],
        value: Option<&[u8]>,
        mut send: impl FnMut(&[u8], Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let mut parts = value.unwrap_or_default().chunks(PART_BYTES);
        let (first, further) = (parts.next().unwrap_or_default(), parts.len() as u32);
        let part_key = |number: u32| [&[1][..], &number.to_be_bytes(), address].concat();
        (0..).zip(parts).try_for_each(|(number, part)| send(&part_key(number), Some(part)))?;
        let head = value.map(|_| [&further.to_be_bytes(), first].concat());
        send(&[&[0], address].concat(), head.as_deref())?;
        (further..self.note_parts(address, further)).try_for_each(|number| send(&part_key(number), None))
    }
}

/// Commits a stamp, and returns the offset after it. All that earlier owners have committed comes before it.
pub(crate) fn write_stamp(transactions: &mut Transactions, topic: &str, partition: usize) -> Result<i64> {
    let key = [&[2][..], &FORMAT_VERSION.to_be_bytes()].concat();
    transactions
        .send(BaseRecord::to(topic).partition(partition as i32).key(&key[..]).payload(&b"stamp"[..]))?;
    transactions.commit()
}

/// Commits a task's checkpoints, together with what its sinks have prepared.
pub(crate) struct Writer {
    pub(crate) transactions: Transactions,
    pub(crate) outbox: Outbox,
    pub(crate) topic: String,
    pub(crate) partition: usize,
    pub(crate) bookmark: Bookmark,
}

impl Changelog for Writer {
    fn append(&mut self, address: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.bookmark.messages(address, value, |key, payload| {
            let record = BaseRecord::to(&self.topic).partition(self.partition as i32).key(key);
            self.transactions.send(BaseRecord { payload, ..record })
        })
    }

    fn commit(&mut self) -> Result<Vec<u8>> {
        let pending = std::mem::take(&mut *self.outbox.lock());
        pending.into_iter().try_for_each(|write| self.transactions.write(write))?;
        self.bookmark.time = Timestamp::now();
        self.bookmark.next = self.transactions.commit()?;
        Ok(postcard::to_stdvec(&self.bookmark)?)
    }
}

/// Turns a changelog's messages back into entries.
pub(crate) struct Reader {
    pub(crate) bookmark: Bookmark,
    /// The further parts whose entry is still to come.
    parts: BTreeMap<Vec<u8>, BTreeMap<u32, Vec<u8>>>,
    /// The entries whose last message lacked parts.
    incomplete: BTreeSet<Vec<u8>>,
}

impl Reader {
    pub(crate) fn from(bookmark: Bookmark) -> Self {
        Self { bookmark, parts: BTreeMap::new(), incomplete: BTreeSet::new() }
    }

    /// At the changelog's end.
    pub(crate) fn finish(self) -> Result<Bookmark> {
        ensure!(self.incomplete.is_empty(), "parts of a large entry are missing");
        Ok(self.bookmark)
    }

    /// Takes one message, and gives `apply` the entry that it completes.
    pub(crate) fn read(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        apply: impl FnOnce(&[u8], Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        match (key, value.map(<[u8]>::split_first_chunk)) {
            ([1, a, b, c, d, address @ ..], _) => {
                if let Some(part) = value {
                    self.parts
                        .entry(address.into())
                        .or_default()
                        .insert(u32::from_be_bytes([*a, *b, *c, *d]), part.into());
                }
                Ok(())
            }
            ([0, address @ ..], None) => {
                self.bookmark.note_parts(address, 0);
                self.parts.remove(address);
                self.incomplete.remove(address);
                apply(address, None)
            }
            ([0, address @ ..], Some(Some((further, first))))
                if u32::from_be_bytes(*further) <= MOST_PARTS =>
            {
                let (further, parts) =
                    (u32::from_be_bytes(*further), self.parts.remove(address).unwrap_or_default());
                self.bookmark.note_parts(address, further);
                self.incomplete.remove(address);
                match parts.range(..further).count() {
                    0 if further == 0 => apply(address, Some(first)),
                    found if found == further as usize => {
                        let rest = parts.range(..further).map(|(_, part)| &part[..]);
                        apply(address, Some(&Vec::from_iter([first].into_iter().chain(rest)).concat()))
                    }
                    // Compaction has removed some parts, which means that a later message replaces this entry.
                    _ => {
                        self.incomplete.insert(address.into());
                        Ok(())
                    }
                }
            }
            ([2, a, b, c, d], _) => {
                let version = u32::from_be_bytes([*a, *b, *c, *d]);
                ensure!(
                    version <= FORMAT_VERSION,
                    "it has format {version}, which is newer than this release's format {FORMAT_VERSION}\n  \
                     help: run the release that wrote it, or a later one"
                );
                Ok(())
            }
            _ => bail!("it has a message that this release did not write"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_of_any_size_survive_compaction_and_leave_nothing_behind() {
        let (mut bookmark, mut log) = (Bookmark::at_start(), Vec::<(Vec<u8>, Option<Vec<u8>>)>::new());
        let large =
            |parts: usize| Some(Vec::from_iter((0..parts * PART_BYTES + 3).map(|byte| (byte % 251) as u8)));
        let writes = [
            ("shrinks", large(3)),
            ("goes", large(2)),
            ("empty", Some(vec![])),
            ("shrinks", large(1)),
            ("goes", None),
        ];
        for (address, value) in &writes {
            let append = |key: &[u8], value: Option<&[u8]>| {
                assert!(value.unwrap_or_default().len() < 1_000_000);
                log.retain(|(older, _)| older != key);
                log.push((key.into(), value.map(Vec::from)));
                Ok(())
            };
            bookmark.messages(address.as_bytes(), value.as_deref(), append).unwrap();
        }
        log.retain(|(_, value)| value.is_some());
        assert_eq!(log.len(), 3);
        assert_eq!(log[0], (b"\0empty".to_vec(), Some(vec![0; 4])));

        let (mut reader, mut entries) = (Reader::from(Bookmark::at_start()), Vec::new());
        for (key, value) in &log {
            let apply = |address: &[u8], value: Option<&[u8]>| {
                entries.push((address.to_vec(), value.map(Vec::from)));
                Ok(())
            };
            reader.read(key, value.as_deref(), apply).unwrap();
        }
        assert!(entries == [(b"empty".to_vec(), Some(vec![])), (b"shrinks".to_vec(), large(1))]);
        assert_eq!(reader.bookmark.split, bookmark.split);
    }

    fn read(messages: &[(&[u8], Option<&[u8]>)]) -> Result<Bookmark> {
        let mut reader = Reader::from(Bookmark::at_start());
        messages.iter().try_for_each(|&(key, value)| reader.read(key, value, |_, _| Ok(())))?;
        reader.finish()
    }

    #[test]
    fn an_entry_that_lacks_a_part_is_an_error_unless_it_comes_anew() {
        let first_of_two = (&b"\0a"[..], Some(&b"\0\0\0\x01first"[..]));
        assert!(read(&[first_of_two]).unwrap_err().to_string().contains("missing"));
        read(&[first_of_two, (b"\0a", None)]).unwrap();
        read(&[first_of_two, (b"\x01\0\0\0\0a", Some(b"second")), first_of_two]).unwrap();
    }

    #[test]
    fn a_newer_format_is_refused() {
        read(&[(b"\x02\0\0\0\x01", Some(b"stamp"))]).unwrap();
        let error = read(&[(b"\x02\0\0\x01\0", Some(b"stamp"))]).unwrap_err();
        assert!(error.to_string().contains("format 256, which is newer"), "{error}");
    }
}
