//! The durable store, on fjall. What it holds is always exactly one checkpoint, plus pages that nothing refers to.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, bail, ensure};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode, Readable, Slice};
use mullion_model::sink::{CheckpointId, Lineage};
use rustix::process::{Resource, getrlimit};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::address::{Address, RunId, StepId};
use crate::damaged::Damaged;
use crate::folder::Folder;

pub(crate) const LONGEST_ADDRESS: usize = 1024;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// The least that fjall allows. The journal is read again at each start.
const JOURNAL_BYTES: u64 = 64 << 20;

/// Says which checkpoint a store holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The history that it belongs to.
    pub lineage: Lineage,
    /// Its number.
    pub checkpoint: CheckpointId,
    /// Whether every sink is known to have delivered all its rows.
    pub delivered: bool,
}

impl Header {
    /// The header before a new lineage's first checkpoint.
    pub fn fresh() -> Result<Self> {
        let lineage = Lineage(getrandom::u64().map_err(|error| anyhow!("no source of randomness: {error}"))?);
        Ok(Self { lineage, checkpoint: CheckpointId(0), delivered: true })
    }
}

/// The database, and its two keyspaces.
#[derive(Clone)]
pub(crate) struct Spaces {
    index: Keyspace,
    large: Keyspace,
    database: Database,
}

impl Spaces {
    pub(crate) fn open(path: &Path, cache_bytes: u64) -> Result<Self> {
        let builder = Database::builder(path).cache_size(cache_bytes).max_journaling_size(JOURNAL_BYTES);
        // Left alone, each store keeps up to 900 files open, whatever the process may have.
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let builder = builder.max_cached_files(Some((descriptors / 16).clamp(16, 900) as usize));
        let database = builder.manual_journal_persist(true).open().map_err(explain)?;
        let options = || {
            KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES).manual_journal_persist(true)
        };
        let index = database.keyspace("index", options).map_err(explain)?;
        let separated = || options().with_kv_separation(Some(KvSeparationOptions::default()));
        let large = database.keyspace("large", separated).map_err(explain)?;
        Ok(Self { index, large, database })
    }

    fn of(&self, address: &Address) -> &Keyspace {
        if address.is_large() { &self.large } else { &self.index }
    }

    /// Writes one entry, outside any checkpoint.
    pub(crate) fn put(&self, address: Address, value: &[u8]) -> Result<()> {
        self.of(&address).insert(address.0, value).map_err(explain)
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.database.persist(PersistMode::SyncAll).map_err(explain)
    }
}

/// Turns fjall's errors into causes that a user can act on.
fn explain(error: fjall::Error) -> anyhow::Error {
    use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    match error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))
            if !matches!(cause.kind(), InvalidData | NotFound | UnexpectedEof) =>
        {
            cause.into()
        }
        fjall::Error::Poisoned => {
            anyhow!("a write failed in the background, as it does when the disk is full")
        }
        other => Damaged::new(format!("{other:?}")).into(),
    }
}

/// Without these files fjall would start a new database over the old one, or delete a keyspace as never finished.
fn check_markers(store: &Path) -> Result<()> {
    let keyspaces = std::fs::read_dir(store.join("keyspaces")).into_iter().flatten().flatten();
    let keyspaces = keyspaces.map(|entry| entry.path()).filter(|path| path.is_dir());
    let mut markers = [store.join("version"), store.join("keyspaces/0/current")]
        .into_iter()
        .chain(keyspaces.map(|keyspace| keyspace.join("current")));
    match markers.find(|marker| !marker.exists()) {
        Some(marker) => bail!(Damaged::new(format!("{} is missing", marker.display()))),
        None => Ok(()),
    }
}

enum Home {
    Folder(Folder),
    Temporary { _removed_on_drop: TempDir },
}

/// Another place that checkpoints are committed to first. The store is then a cache of it.
pub trait Changelog: Send {
    /// Sets or removes an entry, as part of the next commit.
    fn append(&mut self, address: &[u8], value: Option<&[u8]>) -> Result<()>;

    /// Makes all of them durable at once. Returns a bookmark, for the store to keep with them.
    fn commit(&mut self) -> Result<Vec<u8>>;
}

/// Where checkpoints go.
pub struct Store {
    spaces: Spaces,
    home: Arc<Home>,
    changelog: Option<Mutex<Box<dyn Changelog>>>,
}

impl Store {
    /// Opens a state folder, or creates it, for this process alone.
    pub fn open(path: &Path, cache_bytes: u64) -> Result<Self> {
        let open = || Self::open_claimed(Folder::claim(path)?, cache_bytes);
        open().with_context(|| format!("cannot open the state folder {}", path.display()))
    }

    fn open_claimed(folder: Folder, cache_bytes: u64) -> Result<Self> {
        let reached = folder.reached();
        if !folder.store().exists() && reached.is_none() {
            folder.create_store(|draft| Spaces::open(draft, cache_bytes)?.sync())?;
        }
        check_markers(&folder.store())?;
        let spaces = Spaces::open(&folder.store(), cache_bytes)?;
        let store = Self { spaces, home: Arc::new(Home::Folder(folder)), changelog: None };
        let snapshot = store.snapshot();
        let held = snapshot.header()?.map(|header| header.checkpoint);
        if let Some(reached) = reached.filter(|&reached| held < Some(reached)) {
            bail!(Damaged::new(format!("checkpoint {} was complete, and is no longer there", reached.0)));
        }
        // A crash leaves the pages of the checkpoint that it interrupted.
        let interrupted = CheckpointId(held.unwrap_or_default().0 + 1);
        for address in snapshot.addresses(Address::pages(interrupted)..Address::pages(CheckpointId(u64::MAX)))
        {
            store.spaces.large.remove(address?.0).map_err(explain)?;
        }
        Ok(store)
    }

    /// A store that lasts as long as the process, for state that does not fit in memory.
    pub fn temporary(cache_bytes: u64) -> Result<Self> {
        let folder =
            TempDir::with_prefix("mullion-").context("cannot create a temporary folder for state")?;
        let spaces = Spaces::open(folder.path(), cache_bytes)?;
        Ok(Self { spaces, home: Arc::new(Home::Temporary { _removed_on_drop: folder }), changelog: None })
    }

    /// The size of its tables, and of what is in its journal alone.
    pub fn bytes(&self) -> u64 {
        let Spaces { index, large, database } = &self.spaces;
        index.disk_space() + large.disk_space() + database.write_buffer_size()
    }

    /// The last checkpoint. Call it only between commits.
    pub fn snapshot(&self) -> Snapshot {
        let (view, spaces) = (self.spaces.database.snapshot(), self.spaces.clone());
        Snapshot(Some(Arc::new(View { view, spaces, _home: self.home.clone() })))
    }

    /// From now on, a checkpoint counts once `changelog` has it.
    pub fn logged_to(self, changelog: Box<dyn Changelog>) -> Self {
        Self { changelog: Some(Mutex::new(changelog)), ..self }
    }

    /// How far it has followed a changelog.
    pub fn bookmark(&self) -> Result<Option<Vec<u8>>> {
        Ok(self.snapshot().bytes(&Address::bookmark())?.map(|bytes| bytes.as_ref().into()))
    }

    /// Takes an entry from a changelog. After a crash before [`Store::end_replay`], all must come again.
    pub fn replay(&self, address: &[u8], value: Option<&[u8]>) -> Result<()> {
        ensure!((1..=LONGEST_ADDRESS).contains(&address.len()), "an entry has an impossible address");
        let address = Address(address.into());
        match value {
            Some(value) => self.spaces.put(address, value),
            None => self.spaces.of(&address).remove(address.0).map_err(explain),
        }
    }

    /// Notes that it holds all of a changelog up to a bookmark.
    pub fn end_replay(&self, bookmark: &[u8]) -> Result<()> {
        self.spaces.put(Address::bookmark(), bookmark)?;
        self.spaces.sync()
    }

    fn log<T>(&self, write: impl FnOnce(&mut dyn Changelog) -> Result<T>) -> Result<Option<T>> {
        let Some(changelog) = &self.changelog else { return Ok(None) };
        write(&mut **changelog.lock().map_err(|_| anyhow!("an earlier commit failed"))?).map(Some)
    }

    /// Starts the next checkpoint. Nothing of it counts until it is finished.
    pub fn begin(&self, header: Header) -> Commit<'_> {
        Commit { store: self, header, changes: Changes::default(), runs: 0, page_bytes: 0 }
    }
}

/// Writes and removals for a checkpoint. No address may be in it twice.
#[derive(Default)]
pub struct Changes(Vec<(Address, Option<Vec<u8>>)>);

impl Changes {
    /// Sets an entry to these bytes.
    pub fn put_bytes(&mut self, address: Address, value: Vec<u8>) {
        self.0.push((address, Some(value)));
    }

    /// Sets an entry to a value that [`Snapshot::get`] can read.
    pub fn put(&mut self, address: Address, value: &impl Serialize) -> Result<()> {
        self.put_bytes(address, postcard::to_stdvec(value)?);
        Ok(())
    }

    /// Removes an entry, if it exists.
    pub fn remove(&mut self, address: Address) {
        self.0.push((address, None));
    }

    /// Takes over all of `other`.
    pub fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }
}

/// A checkpoint that is being written.
pub struct Commit<'a> {
    store: &'a Store,
    header: Header,
    /// What becomes visible at once when it is finished.
    pub changes: Changes,
    runs: u32,
    page_bytes: u64,
}

impl Commit<'_> {
    pub(crate) fn checkpoint(&self) -> CheckpointId {
        self.header.checkpoint
    }

    pub(crate) fn next_run(&mut self) -> RunId {
        self.runs += 1;
        RunId { checkpoint: self.header.checkpoint, ordinal: self.runs }
    }

    /// Pages go ahead of the atomic write that refers to them, so that they never pile up in memory.
    pub(crate) fn put_page(&mut self, address: Address, page: &[u8]) -> Result<()> {
        self.page_bytes += page.len() as u64;
        self.store.log(|changelog| changelog.append(&address.0, Some(page)))?;
        self.store.spaces.put(address, page)
    }

    /// Makes it durable in one atomic write, and returns the bytes written.
    pub fn finish(mut self) -> Result<u64> {
        self.changes.put(Address::header(), &self.header)?;
        let bookmark = self.store.log(|changelog| {
            self.changes
                .0
                .iter()
                .try_for_each(|(address, value)| changelog.append(&address.0, value.as_deref()))?;
            changelog.commit()
        })?;
        self.changes.0.extend(bookmark.map(|bookmark| (Address::bookmark(), Some(bookmark))));
        let spaces = &self.store.spaces;
        let durability = matches!(*self.store.home, Home::Folder(_)).then_some(PersistMode::SyncData);
        let mut batch = spaces.database.batch().durability(durability);
        let mut bytes = self.page_bytes;
        // In order, each insertion finds the last one's path through the store's index still in the cache.
        self.changes.0.sort_by(|one, other| one.0.cmp(&other.0));
        for (address, value) in self.changes.0 {
            let space = spaces.of(&address);
            bytes += (address.0.len() + value.as_ref().map_or(0, Vec::len)) as u64;
            match value {
                Some(value) => batch.insert(space, address.0, value),
                None => batch.remove(space, address.0),
            }
        }
        batch.commit().map_err(explain)?;
        if let Home::Folder(folder) = &*self.store.home {
            folder.note_reached(self.header.checkpoint)?;
        }
        Ok(bytes)
    }
}

struct View {
    view: fjall::Snapshot,
    spaces: Spaces,
    _home: Arc<Home>,
}

/// One checkpoint, unchanged by later ones. The default holds nothing.
#[derive(Clone, Default)]
pub struct Snapshot(Option<Arc<View>>);

impl Snapshot {
    /// Which checkpoint it is, unless there has been none.
    pub fn header(&self) -> Result<Option<Header>> {
        self.get(&Address::header())
    }

    /// Whether it holds any state of a step.
    pub fn holds_step(&self, step: StepId) -> Result<bool> {
        Ok(self.addresses_under(Address::step(step)).next().transpose()?.is_some())
    }

    /// The names of the sinks that have prepared it.
    pub fn sink_names(&self) -> Result<Vec<String>> {
        self.addresses_under(Address::sinks())
            .filter_map(|address| address.map(|it| it.sink_name()).transpose())
            .collect()
    }

    /// The bytes of one entry.
    pub fn bytes(&self, address: &Address) -> Result<Option<impl AsRef<[u8]> + use<>>> {
        let Some(stored) = &self.0 else { return Ok(None) };
        stored.view.get(stored.spaces.of(address), &address.0).map_err(explain)
    }

    /// The value that [`Changes::put`] wrote.
    pub fn get<T: DeserializeOwned>(&self, address: &Address) -> Result<Option<T>> {
        self.bytes(address)?.map(|bytes| decode(bytes.as_ref())).transpose()
    }

    /// The values of the entries under a prefix, in order.
    pub fn values<T: DeserializeOwned>(&self, prefix: Address) -> impl Iterator<Item = Result<T>> + use<T> {
        self.scan(prefix.clone()..prefix.after_prefix()).map(|entry| decode(&entry?.1))
    }

    /// The addresses under a prefix, in order.
    pub fn addresses_under(&self, prefix: Address) -> impl Iterator<Item = Result<Address>> + use<> {
        self.addresses(prefix.clone()..prefix.after_prefix())
    }

    fn addresses(&self, range: Range<Address>) -> impl Iterator<Item = Result<Address>> + use<> {
        self.guards(range).map(|guard| Ok(Address(guard.key().map_err(explain)?.to_vec())))
    }

    /// The entries in a range, whose ends must both be large or both not.
    pub(crate) fn scan(
        &self,
        range: Range<Address>,
    ) -> impl Iterator<Item = Result<(Address, Slice)>> + use<> {
        self.guards(range).map(|guard| {
            let (address, value) = guard.into_inner().map_err(explain)?;
            Ok((Address(address.to_vec()), value))
        })
    }

    fn guards(&self, range: Range<Address>) -> impl Iterator<Item = fjall::Guard> + use<> {
        let entries = |stored: &Arc<View>| {
            stored.view.range(stored.spaces.of(&range.start), range.start.0..range.end.0)
        };
        self.0.as_ref().map(entries).into_iter().flatten()
    }
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(postcard::from_bytes(bytes)
        .map_err(|error| Damaged::new(format!("an entry is unreadable ({error})")))?)
}
