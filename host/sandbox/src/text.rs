//! Makes a guest's text fit for a log line, a terminal or a dead letter.

/// The most bytes of a message that are shown.
pub(crate) const MAX_MESSAGE_BYTES: usize = 1024;

/// The text on one line, with nothing in it that a terminal would obey, and cut if it is long.
pub(crate) fn plain(text: &str) -> String {
    let mut shown = String::with_capacity(text.len().min(MAX_MESSAGE_BYTES));
    for character in text.chars() {
        if shown.len() >= MAX_MESSAGE_BYTES {
            shown.push('…');
            break;
        }
        if is_control(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Whether the text is a name that can be shown as it is.
pub(crate) fn is_name(text: &str, max_bytes: usize) -> bool {
    (1..=max_bytes).contains(&text.len()) && !text.contains(is_control)
}

/// Includes Unicode's line separators and the marks that reverse the direction of text.
fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_forge_a_line_or_drive_a_terminal() {
        assert_eq!(plain("서울 \"a\"\n\x1b[2J\u{202e}"), "서울 \"a\"\\n\\u{1b}[2J\\u{202e}");
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(plain(&"é".repeat(5000)), "é".repeat(512) + "…");
    }
}
