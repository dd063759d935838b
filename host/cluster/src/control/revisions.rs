//! What the records of the control topic add up to.
//!
//! The topic holds numbered revisions of the pipeline and, in chunks, the assets that they name. A member changes
//! something by claiming the next number. Of several claims to one number, the first in the topic wins. Each claim has
//! keys of its own, so compaction cannot change which that was.
//!
//! A revision names only assets of its own claim or of the revision before it. So any member may delete the records,
//! up to the latest revision's number, that the latest revision does not name.
//!
//! A revision's value is the byte 1 and then JSON. That version covers its assets too. All this is part of the stored
//! format.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use mullion_engine::ClusterDeployment;
use serde::{Deserialize, Serialize};

use super::definition::{Definition, sha256_of};

/// Half of what a broker takes in one message by default.
pub(super) const CHUNK_BYTES: usize = 512 << 10;
/// An asset is an entry of each task's store, and so has less than 4 GiB.
const MOST_CHUNKS: usize = (4 << 30) / CHUNK_BYTES;

const VERSION: u8 = 1;
/// What the key of a revision starts with.
const REVISION_KEY: &str = "decree";

/// The latest revision has a version that this release does not know.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "it has format {0}, which is newer than this release's format {VERSION}\n  \
     help: run the release that wrote it, or a later one"
)]
pub(super) struct NewerFormat(u8);

/// A key, and a value or a tombstone.
pub(super) type Record = (String, Option<Vec<u8>>);

/// One attempt to make the next revision.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) number: u64,
    pub(super) nonce: u64,
}

impl Claim {
    pub(super) fn new(number: u64) -> Self {
        Self { number, nonce: nonce() }
    }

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

/// Where a deployment and its assets are in the topic.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct StoredDeployment {
    /// The digest of the asset that is the deployment itself.
    #[serde(rename = "sheet")]
    manifest: String,
    assets: BTreeMap<String, Upload>,
}

impl StoredDeployment {
    /// Adds to `records` what `claim` has to upload: the assets that none of `known` has.
    pub(super) fn pack(
        deployment: &ClusterDeployment,
        claim: Claim,
        known: &[&Self],
        records: &mut Vec<Record>,
    ) -> Result<Self> {
        let manifest = deployment.to_bytes()?;
        let mut stored = Self { manifest: sha256_of(&manifest), assets: BTreeMap::new() };
        let assets = deployment.assets().iter().map(|(sha256, bytes)| (sha256, &bytes[..]));
        for (sha256, bytes) in assets.chain([(&stored.manifest, &manifest[..])]) {
            let upload =
                known.iter().find_map(|known| known.assets.get(sha256).copied()).unwrap_or_else(|| {
                    let upload = Upload { claim, chunks: bytes.len().div_ceil(CHUNK_BYTES) };
                    records.extend(
                        upload.keys(sha256).zip(bytes.chunks(CHUNK_BYTES).map(|it| Some(it.to_vec()))),
                    );
                    upload
                });
            stored.assets.insert(sha256.clone(), upload);
        }
        Ok(stored)
    }

    fn keys(&self) -> impl Iterator<Item = String> {
        self.assets.iter().flat_map(|(sha256, upload)| upload.keys(sha256))
    }
}

/// What the members have agreed on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct PipelineRevision {
    pub(super) definition: Definition,
    /// The source topic's partitions when the cluster was made.
    pub(super) first_source_partitions: usize,
    #[serde(rename = "lineup")]
    pub(super) deployment: StoredDeployment,
}

impl PipelineRevision {
    pub(super) fn record(&self, claim: Claim) -> Result<Record> {
        Ok((claim.key(REVISION_KEY), Some([vec![VERSION], serde_json::to_vec(self)?].concat())))
    }
}

/// The revision in force, with its deployment.
#[derive(Clone)]
pub(super) struct CurrentRevision {
    pub(super) number: u64,
    pub(super) revision: Arc<PipelineRevision>,
    pub(super) deployment: ClusterDeployment,
}

#[derive(Default)]
pub(super) struct RevisionLog {
    /// All that has not been deleted.
    records: BTreeMap<String, Vec<u8>>,
    /// The first claim to each number.
    winners: BTreeMap<u64, Claim>,
    /// This member's last claim whose revision was sent. That can arrive even after its write has failed.
    pub(super) sent: Option<Claim>,
}

impl RevisionLog {
    /// Takes in the topic's next record.
    pub(super) fn apply(&mut self, (key, value): Record) {
        let Some(claim) = Claim::of_key(&key) else { return };
        let Some(value) = value else { return drop(self.records.remove(&key)) };
        // A number below the latest has had its winner, even if compaction has removed that record.
        if key == claim.key(REVISION_KEY) && self.latest().is_none_or(|latest| latest.number < claim.number) {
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

    /// The assets that `known` has are not put together again.
    pub(super) fn current(&self, known: &ClusterDeployment) -> Result<Option<CurrentRevision>> {
        let Some(claim) = self.latest() else { return Ok(None) };
        let revision = self.revision(claim)?;
        let deployment = self.unpack(&revision.deployment, known)?;
        Ok(Some(CurrentRevision { number: claim.number, revision: Arc::new(revision), deployment }))
    }

    pub(super) fn holds(&self, stored: &StoredDeployment) -> bool {
        stored.keys().all(|key| self.records.contains_key(&key))
    }

    pub(super) fn unpack(
        &self,
        stored: &StoredDeployment,
        known: &ClusterDeployment,
    ) -> Result<ClusterDeployment> {
        let asset = |(sha256, upload): (&String, &Upload)| {
            let bytes = known.assets().get(sha256).cloned().map_or_else(|| self.join(sha256, *upload), Ok)?;
            Ok((sha256.clone(), bytes))
        };
        let mut assets: BTreeMap<_, _> = stored.assets.iter().map(asset).collect::<Result<_>>()?;
        ClusterDeployment::from_bytes(
            &assets.remove(&stored.manifest).context("it lacks the list of operators")?,
            assets,
        )
    }

    /// Tombstones for what can never be needed again, and for the uploads of `ended` if it sent no revision.
    pub(super) fn garbage(&self, ended: Claim) -> Result<Vec<Record>> {
        let Some(latest) = self.latest() else { return Ok(Vec::new()) };
        let needed =
            Vec::from_iter(self.revision(latest)?.deployment.keys().chain([latest.key(REVISION_KEY)]));
        let is_withdrawn = |claim| claim == ended && self.sent != Some(claim);
        let is_finished = |key: &&String| {
            Claim::of_key(key).is_some_and(|it| it.number <= latest.number || is_withdrawn(it))
        };
        let garbage = self.records.keys().filter(is_finished).filter(|key| !needed.contains(key));
        Ok(garbage.map(|key| (key.clone(), None)).collect())
    }

    fn revision(&self, claim: Claim) -> Result<PipelineRevision> {
        let bytes =
            self.records.get(&claim.key(REVISION_KEY)).context("its latest revision has been deleted")?;
        match &bytes[..] {
            [VERSION, json @ ..] => serde_json::from_slice(json).context("its latest revision is unreadable"),
            [version, ..] if *version > VERSION => bail!(NewerFormat(*version)),
            _ => bail!("its latest revision is unreadable"),
        }
    }

    fn join(&self, sha256: &str, upload: Upload) -> Result<Arc<[u8]>> {
        let chunks = upload.keys(sha256).map(|key| self.records.get(&key).map(Vec::as_slice));
        let bytes = chunks.collect::<Option<Vec<_>>>().unwrap_or_default().concat();
        ensure!(sha256_of(&bytes) == sha256, "the asset {sha256} is missing or damaged");
        Ok(bytes.into())
    }
}

/// A number that no other member picks.
pub(super) fn nonce() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::time::Instant::now())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn deployment(assets: &[&[u8]]) -> ClusterDeployment {
        let assets = assets.iter().map(|&bytes| (sha256_of(bytes), bytes.into())).collect();
        ClusterDeployment::from_bytes(&ClusterDeployment::default().to_bytes().unwrap(), assets).unwrap()
    }

    /// What a member that has read `log` writes to make a revision with these assets.
    fn claim(log: &RevisionLog, nonce: u64, assets: &[&[u8]]) -> (Claim, Vec<Record>) {
        let base = log.current(&ClusterDeployment::default()).unwrap();
        let claim = Claim { number: base.as_ref().map_or(1, |base| base.number + 1), nonce };
        let (known, mut records) =
            (Vec::from_iter(base.iter().map(|base| &base.revision.deployment)), Vec::new());
        let deployment = StoredDeployment::pack(&deployment(assets), claim, &known, &mut records).unwrap();
        let revision =
            PipelineRevision { definition: Definition::default(), first_source_partitions: 1, deployment };
        records.push(revision.record(claim).unwrap());
        (claim, records)
    }

    fn append(log: &mut RevisionLog, records: &[Record]) {
        records.iter().for_each(|record| log.apply(record.clone()));
    }

    fn assets(log: &RevisionLog) -> Vec<Vec<u8>> {
        let deployment = log.current(&ClusterDeployment::default()).unwrap().unwrap().deployment;
        let mut assets = Vec::from_iter(deployment.assets().values().map(|bytes| bytes.to_vec()));
        assets.sort();
        assets
    }

    #[test]
    fn the_first_claim_to_a_number_wins_and_a_late_one_changes_nothing() {
        let mut log = RevisionLog::default();
        let [first, second, late] = [(9, b"a"), (1, b"b"), (5, b"c")].map(|it| claim(&log, it.0, &[it.1]));
        append(&mut log, &[first.1, second.1].concat());
        assert!(log.has_won(first.0) && !log.has_won(second.0));
        assert_eq!(assets(&log), [b"a"]);

        let next = claim(&log, 2, &[b"d"]);
        append(&mut log, &[next.1, late.1].concat());
        assert!(log.has_won(first.0) && !log.has_won(late.0));
        assert_eq!(assets(&log), [b"d"]);
    }

    #[test]
    fn a_large_asset_travels_once_in_chunks_and_is_checked() {
        let (mut log, large) = (RevisionLog::default(), Vec::from_iter((0..3_000_000u32).map(|it| it as u8)));
        let (_, records) = claim(&log, 1, &[&large]);
        assert!(records.iter().all(|(_, value)| value.as_ref().unwrap().len() <= CHUNK_BYTES));
        append(&mut log, &records);
        let (_, next) = claim(&log, 2, &[&large, b"small"]);
        assert_eq!(next.len(), 2);
        append(&mut log, &next);
        assert_eq!(assets(&log), [large, b"small".into()]);

        log.apply((records[1].0.clone(), Some(b"other".into())));
        assert!(log.current(&ClusterDeployment::default()).err().unwrap().to_string().contains("damaged"));
    }

    #[test]
    fn garbage_is_all_but_the_current_revision_and_what_is_on_its_way() {
        let mut log = RevisionLog::default();
        for round in 0..20u8 {
            let (won, lost) = (claim(&log, 1, &[b"kept", &[round]]), claim(&log, 2, &[b"lost"]));
            append(&mut log, &[won.1, lost.1].concat());
            let garbage = log.garbage(won.0).unwrap();
            append(&mut log, &garbage);
            // The revision, the manifest and two assets.
            assert_eq!((log.records.len(), assets(&log)), (4, vec![vec![round], b"kept".into()]));
        }
        let (pending, records) = claim(&log, 3, &[b"pending"]);
        append(&mut log, &records[..1]);
        assert_eq!(log.garbage(Claim { nonce: 4, ..pending }).unwrap(), []);
        assert_eq!(log.garbage(pending).unwrap(), [(records[0].0.clone(), None)]);
    }

    #[test]
    fn a_revision_in_doubt_keeps_its_assets() {
        let mut log = RevisionLog::default();
        let (_, first) = claim(&log, 1, &[b"old"]);
        append(&mut log, &first);
        let (doubted, records) = claim(&log, 2, &[b"new"]);
        let (uploads, revision) = records.split_at(records.len() - 1);
        append(&mut log, uploads);
        log.sent = Some(doubted);
        let garbage = log.garbage(doubted).unwrap();
        append(&mut log, &[revision, &garbage].concat());
        assert_eq!(assets(&log), [b"new"]);
    }

    #[test]
    fn a_late_claim_loses_even_where_the_winner_has_been_compacted_away() {
        let mut log = RevisionLog::default();
        let (late, records) = claim(&log, 1, &[]);
        log.apply((Claim { number: 2, nonce: 7 }.key(REVISION_KEY), Some(Vec::new())));
        append(&mut log, &records);
        assert!(!log.has_won(late));
    }
}
