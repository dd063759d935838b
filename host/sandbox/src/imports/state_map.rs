//! The interface `state-map`: a process operator's view of the maps of its call's keys.

use mullion_model::Blobs;
use mullion_model::process::{KeyState, StateTransaction};
use wasmtime::component::Linker;
use wasmtime::error::Context;
use wasmtime::{Result, StoreContextMut, ensure};

use super::Host;
use crate::limits::Overrun;
use crate::wire::process::Entries;

/// About what the host holds for one write besides its bytes.
const WRITE_OVERHEAD: u64 = 128;

/// The states that a guest has at hand. Outside a call on rows or timers there are none.
#[derive(Default)]
pub(crate) struct Desk {
    pub transaction: StateTransaction,
    /// The size that one key's state may reach.
    key_limit: u64,
    /// The transaction keeps all that a call overwrites, so writes are bounded like the guest's own memory.
    write_limit: u64,
    written: u64,
}

impl Desk {
    pub fn new(transaction: StateTransaction, key_limit: u64, write_limit: u64) -> Self {
        Self { transaction, key_limit, write_limit, written: 0 }
    }

    fn state(&self, key: u32) -> Result<&KeyState> {
        self.transaction.states().get(key as usize).context("used the map of a key that is not in its call")
    }

    fn put(&mut self, (key, name, value): (u32, Vec<u8>, Vec<u8>)) -> Result<()> {
        let before = self.state(key)?.size();
        self.written += (2 * name.len() + value.len()) as u64 + WRITE_OVERHEAD;
        ensure!(self.written <= self.write_limit, Overrun::Memory(self.write_limit));
        self.transaction.put(key as usize, name, value);
        ensure!(self.state(key)?.size() <= self.key_limit.max(before), Overrun::KeyState(self.key_limit));
        Ok(())
    }

    fn remove(&mut self, (key, name): (u32, Vec<u8>)) -> Result<()> {
        self.state(key)?;
        self.transaction.remove(key as usize, name);
        Ok(())
    }

    fn clear(&mut self, (key,): (u32,)) -> Result<()> {
        self.state(key)?;
        self.transaction.clear(key as usize);
        Ok(())
    }

    fn scan(&self, (key, start, end, backwards, limit): Scan) -> Result<Entries> {
        let mut range = self.state(key)?.map.range(&start, end.as_deref());
        let found = std::iter::from_fn(|| if backwards { range.next_back() } else { range.next() });
        let (mut names, mut values) = (Blobs::default(), Blobs::default());
        let room = self.write_limit.min(u32::MAX.into());
        for (name, value) in found.take(limit as usize) {
            let bytes = names.bytes().len() + values.bytes().len() + name.len() + value.len();
            ensure!(bytes as u64 <= room, Overrun::Memory(self.write_limit));
            names.push(name);
            values.push(value);
        }
        Ok(Entries { names: (&names).into(), values: (&values).into() })
    }
}

type Scan = (u32, Vec<u8>, Option<Vec<u8>>, bool, u32);
type Store<'a> = StoreContextMut<'a, Host>;

pub(super) fn add_to(linker: &mut Linker<Host>) -> Result<()> {
    let mut map = linker.instance("mullion:operator/state-map@1.0.0")?;
    map.func_wrap("get", |store: Store<'_>, (key, name): (u32, Vec<u8>)| {
        Ok((store.data().desk.state(key)?.map.get(&name).map(<[u8]>::to_vec),))
    })?;
    map.func_wrap("put", |mut store: Store<'_>, arguments| store.data_mut().desk.put(arguments))?;
    map.func_wrap("remove", |mut store: Store<'_>, arguments| store.data_mut().desk.remove(arguments))?;
    map.func_wrap("clear", |mut store: Store<'_>, arguments| store.data_mut().desk.clear(arguments))?;
    map.func_wrap("size", |store: Store<'_>, (key,): (u32,)| {
        Ok((store.data().desk.state(key)?.map.len() as u64,))
    })?;
    map.func_wrap("scan", |store: Store<'_>, arguments| Ok((store.data().desk.scan(arguments)?,)))
}
