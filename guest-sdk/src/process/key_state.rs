//! A key's value and map as one thing, which is how a migration sees them.

use std::collections::BTreeMap;

use super::name::{Name, from_bytes, to_bytes};
use crate::state::decode_accumulator;
use crate::{Fingerprint, State};

/// All that a process operator keeps for one key, but for its timers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyState<V, N = (), E = ()> {
    /// Its value.
    pub value: V,
    /// The entries of its map.
    pub map: BTreeMap<N, E>,
}

/// A key's value and entries as the host holds them, whatever their types.
pub(crate) type Framed = (Vec<u8>, Vec<(Vec<u8>, Vec<u8>)>);

impl<V: Default, N, E> Default for KeyState<V, N, E> {
    fn default() -> Self {
        V::default().into()
    }
}

/// A value with no entries.
impl<V, N, E> From<V> for KeyState<V, N, E> {
    fn from(value: V) -> Self {
        Self { value, map: BTreeMap::new() }
    }
}

impl<V: State + Default, N: Name, E: State> KeyState<V, N, E> {
    fn framed(&self) -> Framed {
        let value = Some(encoded(&self.value)).filter(|value| *value != encoded(&V::default()));
        (
            value.unwrap_or_default(),
            self.map.iter().map(|(name, entry)| (to_bytes(name), encoded(entry))).collect(),
        )
    }
}

impl<V: State + Default, N: Name, E: State> State for KeyState<V, N, E> {
    const FINGERPRINT: Fingerprint =
        Fingerprint::of("key").part(V::FINGERPRINT).part(N::FINGERPRINT).part(E::FINGERPRINT);

    fn size(&self) -> usize {
        self.framed().size()
    }

    fn encode(&self, out: &mut &mut [u8]) {
        self.framed().encode(out);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let (value, entries) = Framed::decode(bytes)?;
        let map = entries
            .iter()
            .map(|(name, entry)| from_bytes(name).zip(decoded(entry)))
            .collect::<Option<_>>()?;
        Some(Self { value: decode_accumulator(&value).ok()?, map })
    }
}

pub(crate) fn encoded<S: State>(state: &S) -> Vec<u8> {
    let mut bytes = vec![0; state.size()];
    state.encode(&mut bytes.as_mut_slice());
    bytes
}

pub(super) fn decoded<S: State>(mut bytes: &[u8]) -> Option<S> {
    S::decode(&mut bytes).filter(|_| bytes.is_empty())
}
