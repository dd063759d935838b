//! What the records of the control topic add up to.
//!
//! The topic holds numbered decrees and, in chunks, the assets that they name. A member changes something by claiming
//! the next number. Of several claims to one number the first in the topic wins. Each claim has keys of its own, so
//! compaction cannot change which that was. A decree names only assets of its own claim and those of the decree before
//! it, so whatever the latest does not name, up to its number, is never needed again and anyone may delete it.
//!
//! A decree's value is the byte 1 and then JSON. That version covers its assets too. This is part of the stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use mullion_engine::Lineup;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::definition::Definition;

/// Half of what a broker takes in one message by default.
pub(super) const CHUNK_BYTES: usize = 512 << 10;
/// An asset is an entry of each task's store, and so has less than 4 GiB.
const MOST_CHUNKS: usize = (4 << 30) / CHUNK_BYTES;

const VERSION: u8 = 1;

/// The latest decree has a version that this release does not know.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "it has format {0}, which is newer than this release's format {VERSION}\n  \
     help: run the release that wrote it, or a later one"
)]
pub(super) struct Newer(u8);

/// A key, and a value or a tombstone.
pub(super) type Record = (String, Option<Vec<u8>>);

/// One attempt to make the next decree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) number: u64,
    pub(super) nonce: u64,
}

impl Claim {
    fn key(self, kind: &str) -> String {
        format!("{kind}/{}/{:016x}", self.number, self.nonce)
    }

    fn of_key(key: &str) -> Option<Self> {
        let mut parts = key.split('/').skip(1);
        Some(Self {
            number: parts.next()?.parse().ok()?,
            nonce: u64::from_str_radix(parts.next()?, 16).ok()?,
        })
    }
}

/// Where an asset's bytes are.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Upload {
    claim: Claim,
    chunks: usize,
}

impl Upload {
    fn keys(self, sha256: &str) -> impl Iterator<Item = String> {
        (0..self.chunks.min(MOST_CHUNKS))
            .map(move |chunk| format!("{}/{sha256}/{chunk}", self.claim.key("asset")))
    }
}

/// Where all of a lineup is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Parcel {
    /// The asset that is the lineup itself.
    sheet: String,
    assets: BTreeMap<String, Upload>,
}

impl Parcel {
    /// Adds to `records` what `claim` has to upload: all that is in none of the parcels `known`.
    pub(super) fn pack(
        lineup: &Lineup,
        claim: Claim,
        known: &[&Self],
        records: &mut Vec<Record>,
    ) -> Result<Self> {
        let sheet = lineup.to_bytes()?;
        let mut parcel = Self { sheet: sha256_of(&sheet), assets: BTreeMap::new() };
        let assets = lineup.assets().iter().map(|(sha256, bytes)| (sha256, &bytes[..]));
        for (sha256, bytes) in assets.chain([(&parcel.sheet, &sheet[..])]) {
            let upload =
                known.iter().find_map(|known| known.assets.get(sha256).copied()).unwrap_or_else(|| {
                    let upload = Upload { claim, chunks: bytes.len().div_ceil(CHUNK_BYTES) };
                    records.extend(
                        upload.keys(sha256).zip(bytes.chunks(CHUNK_BYTES).map(|it| Some(it.to_vec()))),
                    );
                    upload
                });
            parcel.assets.insert(sha256.clone(), upload);
        }
        Ok(parcel)
    }

    fn keys(&self) -> impl Iterator<Item = String> {
        self.assets.iter().flat_map(|(sha256, upload)| upload.keys(sha256))
    }
}

/// What the members have agreed on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Decree {
    pub(super) definition: Definition,
    /// The source topic's partitions when the cluster was made.
    pub(super) first_source_partitions: usize,
    pub(super) lineup: Parcel,
}

impl Decree {
    pub(super) fn record(&self, claim: Claim) -> Result<Record> {
        Ok((claim.key("decree"), Some([vec![VERSION], serde_json::to_vec(self)?].concat())))
    }
}

/// The decree in force, with its lineup.
#[derive(Clone)]
pub(super) struct Standing {
    pub(super) number: u64,
    pub(super) decree: Arc<Decree>,
    pub(super) lineup: Lineup,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// All that has not been deleted.
    records: BTreeMap<String, Vec<u8>>,
    /// The first claim to each number.
    winners: BTreeMap<u64, Claim>,
    /// This member's last claim whose decree was sent. That can arrive even after its write has failed.
    pub(super) sent: Option<Claim>,
}

impl Ledger {
    /// Takes in the topic's next record.
    pub(super) fn apply(&mut self, (key, value): Record) {
        let Some(claim) = Claim::of_key(&key) else { return };
        let Some(value) = value else { return drop(self.records.remove(&key)) };
        // A number below the latest has had its winner, even if compaction has taken that.
        if key == claim.key("decree") && self.latest().is_none_or(|latest| latest.number < claim.number) {
            self.winners.insert(claim.number, claim);
        }
        self.records.insert(key, value);
    }

    pub(super) fn latest(&self) -> Option<Claim> {
        self.winners.values().next_back().copied()
    }

    pub(super) fn has_won(&self, claim: Claim) -> bool {
        self.winners.get(&claim.number) == Some(&claim)
    }

    /// `known` saves putting together again the assets that it has.
    pub(super) fn standing(&self, known: &Lineup) -> Result<Option<Standing>> {
        let Some(claim) = self.latest() else { return Ok(None) };
        let decree = self.decree(claim)?;
        let lineup = self.unpack(&decree.lineup, known)?;
        Ok(Some(Standing { number: claim.number, decree: Arc::new(decree), lineup }))
    }

    pub(super) fn holds(&self, parcel: &Parcel) -> bool {
        parcel.keys().all(|key| self.records.contains_key(&key))
    }

    pub(super) fn unpack(&self, parcel: &Parcel, known: &Lineup) -> Result<Lineup> {
        let asset = |(sha256, upload): (&String, &Upload)| {
            let bytes = known.assets().get(sha256).cloned().map_or_else(|| self.join(sha256, *upload), Ok)?;
            Ok((sha256.clone(), bytes))
        };
        let mut assets: BTreeMap<_, _> = parcel.assets.iter().map(asset).collect::<Result<_>>()?;
        Lineup::from_bytes(&assets.remove(&parcel.sheet).context("it lacks the list of operators")?, assets)
    }

    /// Tombstones for all that can never be needed again, and for what is left of `ended`, which claims no more.
    pub(super) fn garbage(&self, ended: Claim) -> Result<Vec<Record>> {
        let Some(latest) = self.latest() else { return Ok(Vec::new()) };
        let needed = Vec::from_iter(self.decree(latest)?.lineup.keys().chain([latest.key("decree")]));
        let is_withdrawn = |claim| claim == ended && self.sent != Some(claim);
        let is_over = |key: &&String| {
            Claim::of_key(key).is_some_and(|it| it.number <= latest.number || is_withdrawn(it))
        };
        let garbage = self.records.keys().filter(is_over).filter(|key| !needed.contains(key));
        Ok(garbage.map(|key| (key.clone(), None)).collect())
    }

    fn decree(&self, claim: Claim) -> Result<Decree> {
        let bytes = self.records.get(&claim.key("decree")).context("its latest decree has been deleted")?;
        match &bytes[..] {
            [VERSION, json @ ..] => serde_json::from_slice(json).context("its latest decree is unreadable"),
            [version, ..] if *version > VERSION => bail!(Newer(*version)),
            _ => bail!("its latest decree is unreadable"),
        }
    }

    fn join(&self, sha256: &str, upload: Upload) -> Result<Arc<[u8]>> {
        let chunks = upload.keys(sha256).map(|key| self.records.get(&key).map(Vec::as_slice));
        let bytes = chunks.collect::<Option<Vec<_>>>().unwrap_or_default().concat();
        ensure!(sha256_of(&bytes) == sha256, "the asset {sha256} is missing or damaged");
        Ok(bytes.into())
    }
}

pub(super) fn sha256_of(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lineup(assets: &[&[u8]]) -> Lineup {
        let assets = assets.iter().map(|&bytes| (sha256_of(bytes), bytes.into())).collect();
        Lineup::from_bytes(&Lineup::default().to_bytes().unwrap(), assets).unwrap()
    }

    /// What a member that has read `ledger` writes to make a decree with these assets.
    fn claim(ledger: &Ledger, nonce: u64, assets: &[&[u8]]) -> (Claim, Vec<Record>) {
        let base = ledger.standing(&Lineup::default()).unwrap();
        let claim = Claim { number: base.as_ref().map_or(1, |base| base.number + 1), nonce };
        let (known, mut records) = (Vec::from_iter(base.iter().map(|base| &base.decree.lineup)), Vec::new());
        let lineup = Parcel::pack(&lineup(assets), claim, &known, &mut records).unwrap();
        let decree = Decree { definition: Definition::default(), first_source_partitions: 1, lineup };
        records.push(decree.record(claim).unwrap());
        (claim, records)
    }

    fn append(ledger: &mut Ledger, records: &[Record]) {
        records.iter().for_each(|record| ledger.apply(record.clone()));
    }

    fn assets(ledger: &Ledger) -> Vec<Vec<u8>> {
        let lineup = ledger.standing(&Lineup::default()).unwrap().unwrap().lineup;
        let mut assets = Vec::from_iter(lineup.assets().values().map(|bytes| bytes.to_vec()));
        assets.sort();
        assets
    }

    #[test]
    fn the_first_claim_to_a_number_wins_and_a_late_one_changes_nothing() {
        let mut ledger = Ledger::default();
        let [first, second, late] = [(9, b"a"), (1, b"b"), (5, b"c")].map(|it| claim(&ledger, it.0, &[it.1]));
        append(&mut ledger, &[first.1, second.1].concat());
        assert!(ledger.has_won(first.0) && !ledger.has_won(second.0));
        assert_eq!(assets(&ledger), [b"a"]);

        let next = claim(&ledger, 2, &[b"d"]);
        append(&mut ledger, &[next.1, late.1].concat());
        assert!(ledger.has_won(first.0) && !ledger.has_won(late.0));
        assert_eq!(assets(&ledger), [b"d"]);
    }

    #[test]
    fn a_large_asset_travels_once_in_chunks_and_is_checked() {
        let (mut ledger, large) = (Ledger::default(), Vec::from_iter((0..3_000_000u32).map(|it| it as u8)));
        let (_, records) = claim(&ledger, 1, &[&large]);
        assert!(records.iter().all(|(_, value)| value.as_ref().unwrap().len() <= CHUNK_BYTES));
        append(&mut ledger, &records);
        let (_, next) = claim(&ledger, 2, &[&large, b"small"]);
        assert_eq!(next.len(), 2);
        append(&mut ledger, &next);
        assert_eq!(assets(&ledger), [large, b"small".into()]);

        ledger.apply((records[1].0.clone(), Some(b"other".into())));
        assert!(ledger.standing(&Lineup::default()).err().unwrap().to_string().contains("damaged"));
    }

    #[test]
    fn garbage_is_all_but_what_stands_and_what_is_on_its_way() {
        let mut ledger = Ledger::default();
        for round in 0..20u8 {
            let (won, lost) = (claim(&ledger, 1, &[b"kept", &[round]]), claim(&ledger, 2, &[b"lost"]));
            append(&mut ledger, &[won.1, lost.1].concat());
            let garbage = ledger.garbage(won.0).unwrap();
            append(&mut ledger, &garbage);
            // The decree, the sheet and two assets.
            assert_eq!((ledger.records.len(), assets(&ledger)), (4, vec![vec![round], b"kept".into()]));
        }
        let (pending, records) = claim(&ledger, 3, &[b"pending"]);
        append(&mut ledger, &records[..1]);
        assert_eq!(ledger.garbage(Claim { nonce: 4, ..pending }).unwrap(), []);
        assert_eq!(ledger.garbage(pending).unwrap(), [(records[0].0.clone(), None)]);
    }

    #[test]
    fn a_decree_in_doubt_keeps_its_assets() {
        let mut ledger = Ledger::default();
        let (_, first) = claim(&ledger, 1, &[b"old"]);
        append(&mut ledger, &first);
        let (doubted, records) = claim(&ledger, 2, &[b"new"]);
        let (uploads, decree) = records.split_at(records.len() - 1);
        append(&mut ledger, uploads);
        ledger.sent = Some(doubted);
        let garbage = ledger.garbage(doubted).unwrap();
        append(&mut ledger, &[decree, &garbage].concat());
        assert_eq!(assets(&ledger), [b"new"]);
    }

    #[test]
    fn a_late_claim_loses_even_where_the_winner_has_been_compacted_away() {
        let mut ledger = Ledger::default();
        let (late, records) = claim(&ledger, 1, &[]);
        ledger.apply((Claim { number: 2, nonce: 7 }.key("decree"), Some(Vec::new())));
        append(&mut ledger, &records);
        assert!(!ledger.has_won(late));
    }
}
