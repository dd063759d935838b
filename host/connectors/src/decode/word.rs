//! Searches eight bytes at a time. Cells are short, so this beats a call to `memchr`.
//!
//! A mask has the top bit set in each byte that matches. Only its lowest bit can be trusted.

/// A one in every byte.
pub const ONES: u64 = u64::from_ne_bytes([1; 8]);
/// The top bit of every byte.
pub const TOPS: u64 = ONES << 7;

/// The eight bytes from `at`, with zeros for those past the end.
#[inline(always)]
pub fn load(text: &[u8], at: usize) -> u64 {
    match text.get(at..at + 8).and_then(<[u8]>::first_chunk) {
        Some(bytes) => u64::from_le_bytes(*bytes),
        None => load_last(text, at),
    }
}

#[cold]
fn load_last(text: &[u8], at: usize) -> u64 {
    text.iter().skip(at).rfold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// The mask of the bytes below `bound`, which is at most 128.
#[inline(always)]
pub fn below(word: u64, bound: u8) -> u64 {
    word.wrapping_sub(ONES * u64::from(bound)) & !word & TOPS
}

/// The mask of the bytes that equal `byte`.
#[inline(always)]
pub fn equal(word: u64, byte: u8) -> u64 {
    below(word ^ (ONES * u64::from(byte)), 1)
}

/// Whether a part of the text is ASCII.
#[inline(always)]
pub fn is_ascii(text: &[u8], part: std::ops::Range<usize>) -> bool {
    match (text[part.start..].first_chunk(), part.len()) {
        (Some(&block), length @ 1..=16) => {
            u128::from_le_bytes(block) << (128 - 8 * length) & u128::from_ne_bytes([0x80; 16]) == 0
        }
        _ => text[part].is_ascii(),
    }
}

/// The place of the first byte from `at` that `mask` marks, or else the end of the text.
#[inline(always)]
pub fn find(text: &[u8], mut at: usize, mask: impl Fn(u64) -> u64) -> usize {
    while at < text.len() {
        let found = mask(load(text, at));
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    text.len()
}
