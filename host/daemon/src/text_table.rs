//! Small tables for the terminal.

use unicode_width::UnicodeWidthStr;

use crate::terminal::one_line;

/// A longer cell pushes the rest of its row aside, instead of widening its column.
const MAX_WIDTH: usize = 48;

/// The rows under their headings, indented. A heading that starts with `>` aligns its column to the right.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut lines =
        vec![Vec::from_iter(headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()))];
    lines.extend(rows.into_iter().map(|row| row.iter().map(|cell| one_line(cell)).collect()));
    let width = |column: usize| {
        lines.iter().filter_map(|line| Some(line.get(column)?.width())).max().unwrap_or(0).min(MAX_WIDTH)
    };
    let widths: Vec<usize> = (0..headings.len()).map(width).collect();
    let mut text = String::new();
    for line in &lines {
        let cells = line.iter().zip(&widths).zip(headings).map(|((cell, width), heading)| {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if heading.starts_with('>') { format!("  {padding}{cell}") } else { format!("  {cell}{padding}") }
        });
        text += cells.collect::<String>().trim_end();
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_align_by_display_width_and_stay_on_their_line() {
        let rows = [["김민수", "7"], ["a\nb\u{202e}", "1,200"]].map(|row| row.map(String::from).into());
        let expected = ["  user           rows", "  김민수            7", r"  a\nb\u{202e}  1,200"];
        assert_eq!(Vec::from_iter(table(&["user", ">rows"], rows).lines()), expected);
    }
}
