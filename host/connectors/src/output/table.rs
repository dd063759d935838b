//! Rows as an aligned table that is printed batch by batch.
//!
//! A column only ever widens, and the heading is printed again when one does. A row that is too wide for the
//! terminal folds onto further lines, as its heading does, so no value is hidden.

use mullion_model::json::CellEncoder;
use mullion_model::{Change, Column, DataType, Rows, Schema};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// A longer cell pushes its row's other cells aside, instead of widening the column for good.
const MAX_COLUMN_WIDTH: usize = 48;
const GAP: &str = "  ";
const FOLD: &str = "\n    ";

/// The layout that the rows so far have needed.
pub struct Table {
    title: String,
    bold: bool,
    schema: Schema,
    widths: Vec<usize>,
    terminal_width: usize,
}

impl Table {
    /// A table whose heading is `bold`, or else plain text.
    pub fn new(title: &str, bold: bool) -> Self {
        Self {
            title: printable(title),
            bold,
            schema: Schema::default(),
            widths: Vec::new(),
            terminal_width: 0,
        }
    }

    /// The lines for these rows, under a heading where the layout is new or other output has `interrupted`.
    pub fn render(&mut self, rows: &Rows, terminal_width: usize, interrupted: bool) -> String {
        let names: Vec<_> = rows.schema.names().map(printable).collect();
        let columns: Vec<_> = rows.columns.iter().map(|column| cells(column, rows.len)).collect();
        let mut changed = interrupted || terminal_width != self.terminal_width;
        self.terminal_width = terminal_width;
        if rows.schema != self.schema {
            (self.schema, changed) = (rows.schema.clone(), true);
            self.widths = names.iter().map(|name| name.width()).collect();
        }
        for (width, cells) in self.widths.iter_mut().zip(&columns) {
            let needed = cells.iter().map(|cell| cell.width()).max().unwrap_or(0).min(MAX_COLUMN_WIDTH);
            if needed > *width {
                (*width, changed) = (needed, true);
            }
        }
        let mut text = String::new();
        if changed {
            let (on, off) = if self.bold { ("\x1b[1m", "\x1b[0m") } else { ("", "") };
            let heading = self.line(names.iter());
            let rule = "─"
                .repeat(heading.lines().map(UnicodeWidthStr::width).max().unwrap_or(0).min(terminal_width));
            text = format!("\n{on}{}{off}\n{heading}\n{rule}\n", self.title);
        }
        for row in 0..rows.len {
            text += &self.line(columns.iter().map(|cells| &cells[row]));
            text += match rows.mark(row) {
                mark if mark.change == Change::Withdraw => "  (withdrawn)\n",
                mark if mark.partial => "  (partial)\n",
                _ => "\n",
            };
        }
        text
    }

    fn line<'a>(&self, cells: impl Iterator<Item = &'a String>) -> String {
        let (mut line, mut used) = (String::new(), 0);
        for ((cell, &width), field) in cells.zip(&self.widths).zip(self.schema.fields()) {
            if used > 0 && used + GAP.len() + width > self.terminal_width {
                line.truncate(line.trim_end_matches(' ').len());
                line += FOLD;
                used = FOLD.len() - 1;
            } else if used > 0 {
                line += GAP;
                used += GAP.len();
            }
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            let is_number = matches!(field.data_type, DataType::Int | DataType::Float);
            line.extend(if is_number { [&*padding, cell] } else { [cell, &*padding] });
            used += width;
        }
        line.truncate(line.trim_end().len());
        line
    }
}

fn cells(column: &Column, rows: usize) -> Vec<String> {
    let (encoder, mut bytes) = (CellEncoder::new(column), Vec::new());
    let cell = |row| {
        bytes.clear();
        encoder.write_text(row, &mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        match column {
            Column::Timestamp(_) => text.replace(".000Z", "Z"),
            Column::Float(values) if !text.is_empty() && (0.01..1e15).contains(&values.value(row).abs()) => {
                let rounded = format!("{:.4}", values.value(row));
                let decimals = rounded.len() - 2;
                rounded[..rounded.trim_end_matches('0').len().max(decimals)].into()
            }
            _ => printable(&text),
        }
    };
    (0..rows).map(cell).collect()
}

/// Escapes whatever a terminal would obey instead of showing: controls, and marks that reorder text.
fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if reorders || character.width().is_none() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use mullion_model::{Field, Mark};

    use super::*;

    fn rows(sales: &[(&str, Option<f64>)]) -> Rows {
        let fields = [("user", DataType::String), ("sum", DataType::Float), ("at", DataType::Timestamp)];
        let columns = vec![
            Column::String(sales.iter().map(|sale| Some(sale.0)).collect()),
            Column::Float(sales.iter().map(|sale| sale.1).collect()),
            Column::Timestamp(vec![0; sales.len()].into()),
        ];
        Rows::new(
            fields.into_iter().map(|(name, kind)| Field::new(name, kind)).collect(),
            columns,
            sales.len(),
        )
    }

    #[test]
    fn columns_align_by_display_width_and_numbers_to_the_right() {
        let text = Table::new("sales", false).render(
            &rows(&[("김민수", Some(0.1 + 0.2)), ("al", Some(120.0))]),
            80,
            false,
        );
        let expected = [
            "",
            "sales",
            "user       sum  at",
            "──────────────────",
            "김민수    0.30  1970-01-01T00:00:00Z",
            "al      120.00  1970-01-01T00:00:00Z",
        ];
        assert_eq!(text.lines().collect::<Vec<_>>(), expected);
    }

    #[test]
    fn the_heading_comes_again_only_when_a_column_widens_or_other_output_came_between() {
        let mut table = Table::new("sales", false);
        let mut has_heading =
            |user, interrupted| table.render(&rows(&[(user, None)]), 80, interrupted).contains("sales");
        let headings = [("ab", false), ("abcd", false), ("abcde", false), ("a", false), ("a", true)];
        assert_eq!(
            headings.map(|(user, interrupted)| has_heading(user, interrupted)),
            [true, false, true, false, true]
        );
    }

    #[test]
    fn a_wide_row_folds_like_its_heading() {
        let text = Table::new("sales", false).render(&rows(&[("al", Some(1.5))]), 26, false);
        let expected = ["user   sum", "    at", "──────────", "al    1.50", "    1970-01-01T00:00:00Z"];
        assert_eq!(text.lines().skip(2).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn text_cannot_drive_the_terminal() {
        let text =
            Table::new("a\x07", false).render(&rows(&[("\x1b[2J\r\n\u{9b}\u{202e}é", None)]), 200, false);
        assert!(text.contains(r"a\u{7}") && text.contains(r"\u{1b}[2J\r\n\u{9b}\u{202e}é"), "{text}");
    }

    #[test]
    fn a_withdrawal_says_so() {
        let mut rows = rows(&[("al", None)]);
        rows.marks = vec![Mark { change: Change::Withdraw, partial: false }];
        assert!(Table::new("sales", false).render(&rows, 80, false).ends_with("00Z  (withdrawn)\n"));
    }
}
