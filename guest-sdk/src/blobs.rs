//! Lists of byte strings, as they cross the boundary.

use crate::bindings::types::Blobs;

impl Blobs {
    pub(crate) fn new() -> Self {
        Self { offsets: Vec::new(), bytes: Vec::new() }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.offsets.len().saturating_sub(1)
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.offsets[index] as usize..self.offsets[index + 1] as usize]
    }

    #[inline]
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.offsets.windows(2).map(|ends| &self.bytes[ends[0] as usize..ends[1] as usize])
    }

    pub(crate) fn push(&mut self, item: &[u8]) {
        if self.offsets.is_empty() {
            self.offsets.push(0);
        }
        self.bytes.extend_from_slice(item);
        self.offsets.push(self.bytes.len() as u32);
    }
}

/// `a == b`. WebAssembly's `memcmp` goes byte by byte, so short names are compared by their two ends.
#[inline]
pub(crate) fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    #[inline]
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk::<N>() && a.last_chunk::<N>() == b.last_chunk::<N>()
    }
    a.len() == b.len()
        && match a.len() {
            0 => true,
            4..8 => same_ends::<4>(a, b),
            8..=16 => same_ends::<8>(a, b),
            _ => a == b,
        }
}

#[cfg(test)]
mod tests {
    use super::same_bytes;

    #[test]
    fn a_difference_in_any_byte_or_in_length_is_seen() {
        for length in 0..40 {
            let text = vec![b'a'; length];
            assert!(same_bytes(&text, &text));
            assert!(!same_bytes(&text, &vec![b'a'; length + 1]));
            for changed in 0..length {
                let mut other = text.clone();
                other[changed] = b'b';
                assert!(!same_bytes(&text, &other), "byte {changed} of {length}");
            }
        }
    }
}
