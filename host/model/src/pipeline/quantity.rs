//! Durations and sizes, as a pipeline file and the command line write them.

use std::time::Duration;

use crate::Diagnostic;

const MILLIS: [(&str, u64); 5] = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
const BYTES: [(&str, u64); 10] = [
    ("", 1),
    ("b", 1),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
    ("tib", 1 << 40),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("tb", 1_000_000_000_000),
];
/// About 10,000 years: longer than the span of valid times, and safe to add to any clock.
const LONGEST_MILLIS: u64 = 3_660_000 * 86_400_000;

/// Reads a duration such as `500ms` or `10m`.
pub fn parse_duration(text: &str) -> Result<Duration, Diagnostic> {
    match scaled(text, &MILLIS) {
        Some(millis) if millis <= LONGEST_MILLIS => Ok(Duration::from_millis(millis)),
        Some(_) => Err(Diagnostic::new("this duration is too long").help("write one of under 10,000 years")),
        None => Err(Diagnostic::new("this is not a duration")
            .help("write a whole number and one of ms, s, m, h and d, such as \"10s\"")),
    }
}

/// Reads a number of bytes such as `256MiB` or `1GB`.
pub fn parse_size(text: &str) -> Result<u64, Diagnostic> {
    match scaled(&text.to_ascii_lowercase(), &BYTES) {
        Some(u64::MAX) => {
            Err(Diagnostic::new("this size is too large").help("write one that a machine can have"))
        }
        Some(bytes) => Ok(bytes),
        None => Err(Diagnostic::new("this is not a size").help(
            "write a whole number and one of B, KiB, MiB, GiB, TiB, KB, MB, GB and TB, such as \"256MiB\"",
        )),
    }
}

/// A regular expression for what [`parse_duration`] reads.
pub(super) fn duration_pattern() -> String {
    format!("[0-9]+ *({})", MILLIS.map(|(unit, _)| unit).join("|"))
}

/// A regular expression for what [`parse_size`] reads.
pub(super) fn size_pattern() -> String {
    let any_case = |letter: char| format!("[{letter}{}]", letter.to_ascii_uppercase());
    format!("[0-9]+ *({})", BYTES.map(|(unit, _)| unit.chars().map(any_case).collect::<String>()).join("|"))
}

/// A whole number times its unit, saturating.
fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let (_, scale) = units.iter().find(|(name, _)| *name == unit.trim_start())?;
    (!digits.is_empty()).then(|| digits.parse().unwrap_or(u64::MAX).saturating_mul(*scale))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_take_each_unit() {
        for (text, millis) in
            [("0s", 0), ("7ms", 7), ("2s", 2000), ("3m", 180_000), ("1h", 3_600_000), ("2d", 172_800_000)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn other_text_is_no_duration() {
        for text in ["", "10", "s", "-1s", "1.5s", "1M", "1h30m", "4000000d", "99999999999999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_tell_binary_units_from_decimal() {
        for (text, bytes) in
            [("12", 12), ("1KiB", 1024), ("1kb", 1000), ("256 MiB", 268_435_456), ("2GB", 2_000_000_000)]
        {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "MiB", "1G", "-1B", "99999999999TiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
