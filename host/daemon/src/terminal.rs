//! Text for people, and the one progress bar that shares the terminal with it.

use std::io::{self, Write};
use std::sync::OnceLock;

use indicatif::ProgressBar;

static BAR: OnceLock<ProgressBar> = OnceLock::new();

/// The progress bar, which is first drawn when it is first updated.
pub fn bar() -> &'static ProgressBar {
    BAR.get_or_init(ProgressBar::no_length)
}

/// Takes the progress bar off the screen while `print` runs, which must not log.
pub fn without_bar<T>(print: impl FnOnce() -> T) -> T {
    match BAR.get() {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}

/// Writes [`printable`] text to stderr. Where that is closed, there is no one left to tell.
pub fn say(text: &str) {
    let _ = without_bar(|| io::stderr().write_all(printable(text).as_bytes()));
}

/// The text with all control characters but line breaks escaped, and the marks that reorder text. It may quote
/// records and operators.
pub fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if reorders || character.is_control() && character != '\n' {
            printable.extend(character.escape_default());
        } else {
            printable.push(character);
        }
    }
    printable
}

/// [`printable`] text that cannot start a line of its own.
pub fn one_line(text: &str) -> String {
    printable(text).replace('\n', "\\n")
}

/// A count with commas between its thousands.
pub fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}
