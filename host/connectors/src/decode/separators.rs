//! Numbers as spreadsheets write them, with a decimal comma or with digits in groups.

use std::borrow::Cow;

use mullion_model::pipeline::DecimalMark;

use super::field::Problem;

/// What only ever stands between groups of digits.
const GROUP_MARKS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// Whether this is a number such as `1.234`, which is a thousand times as much where commas are the decimal mark.
pub fn point_may_group(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").or(text.strip_prefix(b"+")).unwrap_or(text) {
        [b'1'..=b'9', more @ .., b'.', b'0'..=b'9', b'0'..=b'9', b'0'..=b'9'] => {
            more.len() <= 2 && more.iter().all(u8::is_ascii_digit)
        }
        _ => false,
    }
}

/// The number with an ASCII sign, a decimal point and no groups. What is no number is left for its parser.
pub fn plain(text: &str, mark: Option<DecimalMark>) -> Result<Cow<'_, str>, Problem> {
    let is_ordinary = |byte| byte != b',' && byte != b' ' && byte != b'\'' && u8::is_ascii(&byte);
    if text.bytes().all(is_ordinary) && mark != Some(DecimalMark::Comma) {
        return Ok(text.into());
    }
    let (sign, digits) = match text.strip_prefix(['-', '\u{2212}']) {
        Some(digits) => ("-", digits),
        None => ("", text.strip_prefix('+').unwrap_or(text)),
    };
    let read = |point: char, group: char| {
        let (whole, fraction) = digits.split_once(point).unwrap_or((digits, ""));
        let is_group_mark = |mark: char| mark == group || GROUP_MARKS.contains(&mark);
        let groups: Vec<&str> = whole.split(is_group_mark).collect();
        let has_digits =
            |part: &&str, count| part.len() == count && part.bytes().all(|byte| byte.is_ascii_digit());
        let is_grouped = (1..=3).any(|count| has_digits(&groups[0], count))
            && !whole.starts_with('0')
            && groups[1..].iter().all(|part| has_digits(part, 3));
        let point = if fraction.is_empty() { "" } else { "." };
        let is_number = (groups.len() == 1 || is_grouped) && !fraction.contains([',', '.']);
        is_number.then(|| format!("{sign}{}{point}{fraction}", groups.concat()))
    };
    let number = match (mark, read('.', ','), read(',', '.')) {
        (Some(DecimalMark::Point), number, _) | (Some(DecimalMark::Comma), _, number) => {
            number.ok_or("is not a number with the decimal mark that `decimal` sets")?
        }
        (None, Some(one), Some(other)) if one != other => {
            return Err(r#"has a comma that may be a decimal mark or separate thousands; set `decimal` to "," or ".""#.into());
        }
        // Taking this would hide that the same column's "1.234" is misread.
        (None, None, Some(_)) if digits.contains('.') => {
            return Err(r#"has points between its thousands; set `decimal = ","`"#.into());
        }
        (None, one, other) => one.or(other).ok_or("is not a number")?,
    };
    Ok(number.into())
}
