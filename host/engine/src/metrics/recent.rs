//! The last few rows of each stream. Keeping them copies no value, and whoever asks pays for their JSON.

use std::collections::{BTreeMap, VecDeque};

use mullion_model::pipeline::Stream;
use mullion_model::{Rows, json};
use parking_lot::Mutex;
use serde_json::Value;

const ROWS: usize = 20;
/// A slice keeps its whole batch alive. Those before the newest may hold this much between them.
const OLDER_BYTES: usize = 4 << 20;
const TEXT_CHARACTERS: usize = 500;

#[derive(Default)]
pub(crate) struct Recent(Mutex<Vec<(Stream, Tail)>>);

#[derive(Clone)]
struct Tail {
    /// Newest first, each with the bytes that it keeps alive.
    slices: VecDeque<(Rows, usize)>,
}

impl Recent {
    pub(crate) fn note(&self, stream: &Stream, rows: &Rows) {
        let len = rows.len.min(ROWS);
        let start = rows.len - len;
        let columns = rows.columns.iter().map(|column| column.slice(start, len)).collect();
        let mut slice = Rows::new(rows.schema.clone(), columns, len);
        slice.marks = rows.marks.get(start..).unwrap_or_default().to_vec();
        let bytes = rows.columns.iter().map(|column| column.array().get_buffer_memory_size()).sum();

        let mut tails = self.0.lock();
        let index = tails.iter().position(|(known, _)| known == stream).unwrap_or_else(|| {
            tails.push((stream.clone(), Tail { slices: VecDeque::new() }));
            tails.len() - 1
        });
        let tail = &mut tails[index].1;
        let (mut held_rows, mut held_bytes) = (len, 0);
        tail.slices.retain(|(older, bytes)| {
            let is_needed = held_rows < ROWS;
            (held_rows, held_bytes) = (held_rows + older.len, held_bytes + bytes);
            is_needed && held_bytes <= OLDER_BYTES
        });
        tail.slices.push_front((slice, bytes));
    }

    /// Forgets the streams that are gone.
    pub(crate) fn retain(&self, stays: impl Fn(&Stream) -> bool) {
        self.0.lock().retain(|(stream, _)| stays(stream));
    }

    /// The rows by the name of their stream, newest first.
    pub(crate) fn rows(&self) -> BTreeMap<String, Vec<Value>> {
        let tails = self.0.lock().clone();
        let newest = |tail: &Tail| {
            let rows =
                tail.slices.iter().flat_map(|(rows, _)| (0..rows.len).rev().map(move |row| (rows, row)));
            rows.take(ROWS).map(|(rows, row)| shortened(json::to_value(rows, row))).collect()
        };
        tails.iter().map(|(stream, tail)| (stream.to_string(), newest(tail))).collect()
    }
}

fn shortened(mut row: Value) -> Value {
    for value in row.as_object_mut().into_iter().flat_map(|row| row.values_mut()) {
        if let Value::String(text) = value
            && let Some((cut, _)) = text.char_indices().nth(TEXT_CHARACTERS)
        {
            *text = format!("{}…", &text[..cut]);
        }
    }
    row
}

#[cfg(test)]
mod tests {
    use arrow_array::StringArray;
    use mullion_model::{Column, DataType, Field};

    use super::*;

    fn note(recent: &Recent, texts: impl IntoIterator<Item = String>) {
        let values = StringArray::from_iter_values(texts);
        let (schema, len) =
            ([Field::new("text", DataType::String)].into_iter().collect(), values.iter().len());
        recent.note(
            &Stream::Source(mullion_model::pipeline::DEFAULT_SOURCE.into()),
            &Rows::new(schema, vec![Column::String(values)], len),
        );
    }

    fn texts(recent: &Recent) -> Vec<String> {
        recent.rows()["source"].iter().filter_map(|row| Some(row["text"].as_str()?.to_owned())).collect()
    }

    #[test]
    fn keeps_the_last_rows_across_batches() {
        let recent = Recent::default();
        for batch in [0..100, 100..103, 103..110] {
            note(&recent, batch.map(|number| number.to_string()));
        }
        assert_eq!(texts(&recent), Vec::from_iter((90..110).rev().map(|number| number.to_string())));
    }

    #[test]
    fn large_rows_are_cut_short_and_do_not_pile_up() {
        let recent = Recent::default();
        (0..5).for_each(|_| note(&recent, ["é".repeat(OLDER_BYTES)]));
        assert_eq!(texts(&recent), ["é".repeat(TEXT_CHARACTERS) + "…"]);
    }
}
