//! Accumulators as bytes.
//!
//! Stored state outlives the operator that wrote it, so neither the encoding nor the fingerprint of a
//! type may ever change.

mod collections;
mod identity;
mod scalars;

pub use self::collections::{decode_length, encode_length, length_size};
pub use self::identity::StateIdentity;
use crate::Result;
use crate::bindings::types::Blobs;

/// A type that the host can store. [Derive](macro@crate::State) it.
///
/// | type | encoding |
/// |---|---|
/// | integers, floats, times | little-endian at their full width; `usize` and `isize` at 64 bits |
/// | `bool` | one byte |
/// | `Option` | a `bool`, then any value |
/// | `String`, lists, sets, maps | the length as LEB128, then the items |
/// | structs, tuples, arrays | the items in order |
/// | enums | the variant's index as LEB128, then its fields |
#[diagnostic::on_unimplemented(message = "`{Self}` cannot be stored", note = "add `#[derive(State)]` to it")]
pub trait State: Sized {
    /// A hash of its layout: the names, order and types of its fields and variants, but not its own name.
    const FINGERPRINT: Fingerprint;

    /// The length of its encoding.
    fn size(&self) -> usize;

    /// Writes [`size`](Self::size) bytes to the front of `out`, and moves `out` past them.
    fn encode(&self, out: &mut &mut [u8]);

    /// Reads one from the front of `bytes`, and moves `bytes` past it. `None` if they do not hold one.
    fn decode(bytes: &mut &[u8]) -> Option<Self>;
}

/// A hash of a layout: 64-bit FNV-1a over its words, each closed by the byte 255, and its parts' hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    /// Starts with a word for the kind of layout, such as `struct`.
    pub const fn of(kind: &str) -> Self {
        Self(0xCBF2_9CE4_8422_2325).word(kind)
    }

    /// Goes on with a word, such as a field's name.
    pub const fn word(self, word: &str) -> Self {
        self.bytes(word.as_bytes()).bytes(&[u8::MAX])
    }

    /// Goes on with the layout of a part.
    pub const fn part(self, part: Self) -> Self {
        self.bytes(&part.0.to_le_bytes())
    }

    const fn bytes(mut self, mut bytes: &[u8]) -> Self {
        while let [byte, rest @ ..] = bytes {
            self.0 = (self.0 ^ *byte as u64).wrapping_mul(0x0100_0000_01B3);
            bytes = rest;
        }
        self
    }
}

/// Reads a whole accumulator. No bytes are the empty one.
#[inline(always)]
pub(crate) fn decode_accumulator<S: State + Default>(mut bytes: &[u8]) -> Result<S> {
    if bytes.is_empty() {
        return Ok(S::default());
    }
    match S::decode(&mut bytes) {
        Some(state) if bytes.is_empty() => Ok(state),
        _ => Err("an accumulator's bytes do not fit the operator's state".into()),
    }
}

/// Measures first and then writes, so that there is one allocation. Where `size` is a constant, so is the
/// length of `out`, and the compiler drops every check in `encode`.
pub(crate) fn encode_accumulators<S: State>(states: &[S]) -> Blobs {
    let mut end = 0;
    let mut offsets = Vec::with_capacity(states.len() + 1);
    offsets.push(0);
    offsets.extend(states.iter().map(|state| {
        end += state.size();
        end as u32
    }));
    let mut bytes = vec![0; end];
    let mut rest = bytes.as_mut_slice();
    for state in states {
        let mut out;
        (out, rest) = rest.split_at_mut(state.size());
        state.encode(&mut out);
    }
    Blobs { offsets, bytes }
}

#[inline(always)]
fn put(bytes: &[u8], out: &mut &mut [u8]) {
    let front;
    (front, *out) = std::mem::take(out).split_at_mut(bytes.len());
    front.copy_from_slice(bytes);
}
