//! The encoding of strings, lists, sets and maps.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::hash::Hash;

use super::{Fingerprint, State, put};

/// The bytes that [`encode_length`] writes.
#[inline]
pub fn length_size(length: usize) -> usize {
    (length | 1).ilog2() as usize / 7 + 1
}

/// Writes a length or a variant's index as LEB128.
#[inline]
pub fn encode_length(mut length: usize, out: &mut &mut [u8]) {
    while length >= 0x80 {
        (length as u8 | 0x80).encode(out);
        length >>= 7;
    }
    (length as u8).encode(out);
}

/// Reads what [`encode_length`] wrote, which is below 2³².
#[inline]
pub fn decode_length(bytes: &mut &[u8]) -> Option<usize> {
    let mut length = 0;
    for shift in [0, 7, 14, 21, 28] {
        let byte = u8::decode(bytes)?;
        length |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return u32::try_from(length).ok().map(|length| length as usize);
        }
    }
    None
}

impl State for String {
    const FINGERPRINT: Fingerprint = Fingerprint::of("string");

    #[inline]
    fn size(&self) -> usize {
        length_size(self.len()) + self.len()
    }

    #[inline]
    fn encode(&self, out: &mut &mut [u8]) {
        encode_length(self.len(), out);
        put(self.as_bytes(), out);
    }

    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let length = decode_length(bytes)?;
        str::from_utf8(bytes.split_off(..length)?).ok().map(Self::from)
    }
}

fn decode_items<T: State>(bytes: &mut &[u8]) -> Option<Vec<T>> {
    let length = decode_length(bytes)?;
    // A damaged length must not reserve more than the bytes could fill.
    let mut items = Vec::with_capacity(length.min(bytes.len()));
    for _ in 0..length {
        items.push(T::decode(bytes)?);
    }
    Some(items)
}

macro_rules! sequences {
    ($($type:ident<T $(: $($bound:ident),+)?>: $kind:literal;)*) => {$(
        impl<T: State $($(+ $bound)+)?> State for $type<T> {
            const FINGERPRINT: Fingerprint = Fingerprint::of($kind).part(T::FINGERPRINT);

            fn size(&self) -> usize {
                length_size(self.len()) + self.iter().map(T::size).sum::<usize>()
            }

            fn encode(&self, out: &mut &mut [u8]) {
                encode_length(self.len(), out);
                self.iter().for_each(|item| item.encode(out));
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                decode_items::<T>(bytes).map(Self::from_iter)
            }
        }
    )*};
}

sequences! {
    Vec<T>: "list";
    VecDeque<T>: "list";
    BTreeSet<T: Ord>: "set";
    HashSet<T: Eq, Hash>: "set";
}

macro_rules! maps {
    ($($type:ident<K: $($bound:ident),+>;)*) => {$(
        impl<K: State $(+ $bound)+, V: State> State for $type<K, V> {
            const FINGERPRINT: Fingerprint = Fingerprint::of("map").part(K::FINGERPRINT).part(V::FINGERPRINT);

            fn size(&self) -> usize {
                let entries: usize = self.iter().map(|(key, value)| key.size() + value.size()).sum();
                length_size(self.len()) + entries
            }

            fn encode(&self, out: &mut &mut [u8]) {
                encode_length(self.len(), out);
                for (key, value) in self {
                    key.encode(out);
                    value.encode(out);
                }
            }

            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                decode_items::<(K, V)>(bytes).map(Self::from_iter)
            }
        }
    )*};
}

maps! {
    BTreeMap<K: Ord>;
    HashMap<K: Eq, Hash>;
}
