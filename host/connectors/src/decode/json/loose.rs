//! Numbers that JSON forbids and writers give all the same: `NaN`, `-Infinity`, `inf`, `+1`, `.5`, `5.` and `007`.

use crate::decode::number;

fn word_end(text: &[u8], at: usize) -> usize {
    at + text[at..].iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count()
}

/// Where a number in any spelling ends.
#[cold]
pub fn skip(text: &[u8], at: usize) -> Option<usize> {
    let end = word_end(text, at);
    str::from_utf8(&text[at..end]).ok()?.parse::<f64>().ok().map(|_| end)
}

/// Whether a value that is not in quotes is `NaN`. C prints it with a sign.
pub fn is_nan(value: &str) -> bool {
    value.trim_start_matches(['-', '+']).eq_ignore_ascii_case("nan")
}

/// The text with as many ones in place of each such number, so that serde_json finds all values where they are.
pub fn mask(text: &str) -> String {
    let (bytes, mut masked) = (text.as_bytes(), text.to_owned());
    let (mut at, mut in_string) = (0, false);
    while let Some(&byte) = bytes.get(at) {
        let end = if in_string { at } else { word_end(bytes, at) };
        if end > at && number::skip(bytes, at) != Some(end) && skip(bytes, at).is_some() {
            masked.replace_range(at..end, &"1".repeat(end - at));
        }
        in_string ^= byte == b'"';
        at = end.max(at + 1 + usize::from(in_string && byte == b'\\'));
    }
    masked
}
