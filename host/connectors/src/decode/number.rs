//! Numbers in text: fast readers for JSON's grammar, which return where the number ends, and an exact one
//! for whole numbers in any decimal spelling.

use super::word::{self, ONES, TOPS};

/// The most digits that always fit a `u64`.
const MAX_DIGITS: usize = 19;

const POWERS_OF_TEN: [u64; MAX_DIGITS + 1] = {
    let (mut powers, mut index) = ([1; MAX_DIGITS + 1], 1);
    while index <= MAX_DIGITS {
        powers[index] = powers[index - 1] * 10;
        index += 1;
    }
    powers
};

/// The value and count of the digits that a word starts with, with no branch on how many there are.
#[inline(always)]
fn leading_digits(word: u64) -> (u64, usize) {
    let values = word ^ (ONES * u64::from(b'0'));
    let count = ((values.wrapping_add(ONES * 0x76) | values) & TOPS).trailing_zeros() / 8;
    let digits = values.unbounded_shl(64 - 8 * count);
    let pairs = (digits.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    (fours.wrapping_mul(10_000 << 32 | 1) >> 32, count as usize)
}

/// Appends a run of digits to `value`, which wraps past [`MAX_DIGITS`].
#[inline(always)]
fn digits(text: &[u8], mut at: usize, mut value: u64) -> (u64, usize) {
    loop {
        let (part, count) = leading_digits(word::load(text, at));
        if count < 8 {
            return (value.wrapping_mul(POWERS_OF_TEN[count]).wrapping_add(part), at + count);
        }
        (value, at) = (value.wrapping_mul(POWERS_OF_TEN[8]).wrapping_add(part), at + 8);
    }
}

/// The sign and the digits before any point: whether it is negative, their value, their count and their end.
#[inline(always)]
fn whole_part(text: &[u8], at: usize) -> Option<(bool, u64, usize, usize)> {
    let negative = *text.get(at)? == b'-';
    let mut start = at;
    if negative {
        // A branch, so that the digits can be loaded without waiting for the sign.
        std::hint::cold_path();
        start += 1;
    }
    let (value, end) = digits(text, start, 0);
    let count = end - start;
    (count == 1 || (count > 1 && text[start] != b'0')).then_some((negative, value, count, end))
}

/// An integer with no point or exponent.
#[inline(always)]
pub fn integer(text: &[u8], at: usize) -> Option<(i64, usize)> {
    let (negative, value, count, end) = whole_part(text, at)?;
    if count > MAX_DIGITS || matches!(text.get(end), Some(b'.' | b'e' | b'E')) {
        return None;
    }
    let value = i64::try_from(value).ok()?;
    Some((if negative { -value } else { value }, end))
}

/// A finite number, correctly rounded.
#[inline(always)]
pub fn float(text: &[u8], at: usize) -> Option<(f64, usize)> {
    let (negative, mut mantissa, count, mut end) = whole_part(text, at)?;
    let mut decimals = 0;
    if text.get(end) == Some(&b'.') {
        let start = end + 1;
        (mantissa, end) = digits(text, start, mantissa);
        decimals = (end - start > 0).then_some(end - start)?;
    }
    if count + decimals > MAX_DIGITS || mantissa > 1 << 53 || matches!(text.get(end), Some(b'e' | b'E')) {
        return long_float(text, at);
    }
    // Both are exact as floats, so the division rounds once.
    let value = mantissa as f64 / POWERS_OF_TEN[decimals] as f64;
    Some((if negative { -value } else { value }, end))
}

#[inline(never)]
fn long_float(text: &[u8], at: usize) -> Option<(f64, usize)> {
    let end = skip(text, at)?;
    fast_float2::parse::<f64, _>(&text[at..end])
        .ok()
        .filter(|value| value.is_finite())
        .map(|value| (value, end))
}

/// Where a number ends.
#[inline]
pub fn skip(text: &[u8], at: usize) -> Option<usize> {
    let some_digits = |start: usize| Some(digits(text, start, 0).1).filter(|&end| end > start);
    let (.., mut end) = whole_part(text, at)?;
    if text.get(end) == Some(&b'.') {
        end = some_digits(end + 1)?;
    }
    if matches!(text.get(end), Some(b'e' | b'E')) {
        end = some_digits(end + 1 + usize::from(matches!(text.get(end + 1), Some(b'+' | b'-'))))?;
    }
    Some(end)
}

/// A decimal number, rounded down to an integer.
#[derive(Debug, PartialEq)]
pub struct Floor {
    /// Saturates far beyond the range of `i64`.
    pub value: i128,
    /// Nothing was rounded off.
    pub exact: bool,
}

/// Reads a decimal number times `10^scale` without passing through a float.
pub fn floor(text: &str, scale: i64) -> Option<Floor> {
    let (mantissa, exponent) = match text.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
        None => (text, 0),
    };
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let mut before_point = whole.len() as i64 + i64::from(exponent) + scale;
    let (mut value, mut exact) = (0_i128, true);
    for digit in whole.chars().chain(fraction.chars()) {
        let digit = digit.to_digit(10)?;
        if before_point > 0 {
            value = value.saturating_mul(10).saturating_add(digit.into());
        } else {
            exact &= digit == 0;
        }
        before_point -= 1;
    }
    value = value.saturating_mul(10_i128.pow(before_point.clamp(0, 38) as u32));
    if mantissa.starts_with('-') {
        value = -value - i128::from(!exact);
    }
    (whole.len() + fraction.len() > 0).then_some(Floor { value, exact })
}

/// Whether this is how a spreadsheet saves a long id or time: `1.23457E+12`, with the other digits lost.
pub fn rounded_by_spreadsheet(text: &str) -> bool {
    let Some((mantissa, exponent)) = text.split_once("E+") else { return false };
    let decimals = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    exponent.parse().is_ok_and(|exponent: usize| exponent >= 11 && exponent > decimals)
}
