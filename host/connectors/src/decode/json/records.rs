//! Whole records: what the scanner or serde_json reads of them, and then the values that those put off.

use std::ops::Range;

use mullion_model::dead_letter::Location;

use super::general::{Later, Reading};
use super::paths::{Key, List, Paths};
use super::scanner::Scanner;
use crate::decode::Batch;
use crate::decode::explode::Elements;

/// Decodes the records that lie in one buffer.
pub struct RecordReader<'a> {
    text: &'a [u8],
    all_utf8: bool,
    paths: &'a Paths,
    scanner: Scanner<'a>,
}

impl<'a> RecordReader<'a> {
    /// No character of `text` spans two records.
    pub fn new(text: &'a [u8], paths: &'a Paths, batch: &Batch<'a>) -> Self {
        let all_utf8 = simdutf8::basic::from_utf8(text).is_ok();
        Self { text, all_utf8, paths, scanner: Scanner::for_messages(text, paths, batch.fields) }
    }

    /// For [`RecordReader::decode_line`].
    pub(super) fn for_lines(text: &'a [u8], paths: &'a Paths, batch: &Batch<'a>) -> Self {
        Self { scanner: Scanner::for_lines(text, paths, batch.fields), ..Self::new(text, paths, batch) }
    }

    /// Decodes a record whose end is known.
    pub fn decode(&mut self, place: Range<usize>, location: Location, batch: &mut Batch) {
        let record = &self.text[place.clone()];
        let is_scanned = self.scanner.record(place.start, &mut batch.columns)
            == Some(self.scanner.skip_space(place.end))
            && (self.all_utf8 || str::from_utf8(record).is_ok());
        if !is_scanned || self.keep(record, location, batch).is_err() {
            self.decode_slowly(record, location, batch);
        }
    }

    /// Decodes the line at `start` and returns its end, if the scanner takes it.
    #[inline(always)]
    pub(super) fn decode_line(
        &mut self,
        start: usize,
        location: Location,
        batch: &mut Batch,
    ) -> Option<usize> {
        let (text, end) = (self.text, self.scanner.record(start, &mut batch.columns)?);
        let is_whole = text.get(end).is_none_or(|&next| next == b'\n')
            && (self.all_utf8 || str::from_utf8(&text[start..end]).is_ok())
            && (self.scanner.later.is_empty() || self.catch_up(0, batch.rows(), &mut None, batch).is_ok());
        (is_whole && batch.end_row(location).is_ok()).then_some(end)
    }

    /// Decodes a part of the text with serde_json, or makes a dead letter of it.
    #[cold]
    pub(super) fn decode_slowly(&mut self, record: &'a [u8], location: Location, batch: &mut Batch) {
        batch.roll_back();
        self.scanner.later.clear();
        let outcome = self.reading(&[], batch).record(record);
        if let Err(reason) = outcome.and_then(|()| self.keep(record, location, batch)) {
            batch.reject(location, record, reason);
        }
    }

    #[inline(always)]
    fn keep(&mut self, record: &[u8], location: Location, batch: &mut Batch) -> Result<(), String> {
        if self.scanner.later.is_empty() && !batch.fields.explode() {
            return batch.end_row(location);
        }
        let mut elements = None;
        self.catch_up(0, batch.rows(), &mut elements, batch)?;
        if batch.fields.explode() {
            batch.end_exploded(elements, location, record)
        } else {
            batch.end_row(location)
        }
    }

    fn reading<'r>(&'r mut self, taken: &'r [usize], batch: &'r mut Batch) -> Reading<'a, 'r> {
        let (fields, columns) = (batch.fields, &mut batch.columns[..]);
        Reading { paths: self.paths, fields, columns, later: &mut self.scanner.later, taken }
    }

    /// Reads the values that were put off for `row`, which are all but the first `others`.
    #[inline(never)]
    fn catch_up(
        &mut self,
        others: usize,
        row: usize,
        elements: &mut Option<Elements>,
        batch: &mut Batch,
    ) -> Result<(), String> {
        while self.scanner.later.len() > others {
            // A list that stands in the record itself wins over one in JSON text.
            let next = self.scanner.later[others..].iter().position(|later| later.list().is_some());
            let later = self.scanner.later.remove(others + next.unwrap_or(0));
            let Later { value, key } = later;
            match later.list() {
                Some(_) if elements.is_some() => {}
                Some(list) => *elements = self.explode(value, list, row, batch),
                None if value.starts_with('[') => self.read_items(value, key, row, batch)?,
                None => {
                    if let Ok(text) = serde_json::from_str::<String>(value) {
                        read_text(&text, key, self.paths, row, elements, batch)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Where a value that is part of the text starts.
    fn place_of(&self, value: &str) -> usize {
        value.as_ptr().addr() - self.text.as_ptr().addr()
    }

    /// Where the item after a well-formed list's `[` or `,` starts. There is none after its `]`.
    fn item_after(&self, mark: usize) -> Option<usize> {
        let start = self.scanner.skip_space(mark + 1);
        (self.text.get(mark)? != &b']' && self.text.get(start)? != &b']').then_some(start)
    }

    /// The well-formed value at `start`.
    fn value_at(&self, start: usize) -> Option<&'a str> {
        str::from_utf8(&self.text[start..self.scanner.skip_value(start, 0)?]).ok()
    }

    fn read_items(&mut self, list: &str, key: &Key, row: usize, batch: &mut Batch) -> Result<(), String> {
        let (paths, taken) = (self.paths, batch.fields_past(row));
        let mut mark = self.place_of(list);
        for index in 0..=paths.items(key).map(|(index, _)| index).max().unwrap_or(0) {
            let Some(item) = self.item_after(mark).and_then(|start| self.value_at(start)) else { break };
            for (_, key) in paths.items(key).filter(|(wanted, _)| *wanted == index) {
                self.reading(&taken, batch).value(item, key)?;
            }
            mark = self.scanner.skip_space(self.place_of(item) + item.len());
        }
        Ok(())
    }

    fn explode(&mut self, value: &str, list: &'a List, row: usize, batch: &mut Batch) -> Option<Elements> {
        let (mut elements, mut mark) = (Elements::new(list.reach, row), self.place_of(value));
        let (others, has_groups) = (self.scanner.later.len(), list.reach < batch.fields.list_path().len());
        let object = list.element.object.filter(|_| list.element.fields.is_empty());
        while let Some(start) = self.item_after(mark) {
            let scanned = object.and_then(|object| self.scanner.object(object, start, 1, &mut batch.columns));
            let (end, mut outcome) = match scanned {
                Some(end) => (end, Ok(())),
                None => {
                    batch.roll_back_element(&elements);
                    self.scanner.later.truncate(others);
                    let element = self.value_at(start)?;
                    (start + element.len(), self.reading(&[], batch).value(element, &list.element))
                }
            };
            let mut inner = None;
            if self.scanner.later.len() > others {
                outcome =
                    outcome.and_then(|()| self.catch_up(others, elements.next_row(), &mut inner, batch));
                self.scanner.later.truncate(others);
            }
            if has_groups {
                batch.end_group(&mut elements, outcome.map(|()| inner), end - start);
            } else {
                batch.end_element(&mut elements, outcome);
            }
            mark = self.scanner.skip_space(end);
        }
        Some(elements)
    }
}

/// Follows the paths that lead on from `key` into a text. One that is no JSON object or list holds nothing.
pub(super) fn read_text(
    text: &str,
    key: &Key,
    paths: &Paths,
    row: usize,
    elements: &mut Option<Elements>,
    batch: &mut Batch,
) -> Result<(), String> {
    let text = text.trim_ascii();
    if !text.starts_with(['{', '[']) {
        return Ok(());
    }
    let mut reader = RecordReader::new(text.as_bytes(), paths, batch);
    if reader.scanner.skip_value(0, 0) != Some(text.len()) {
        return Ok(());
    }
    let taken = batch.fields_past(row);
    reader.reading(&taken, batch).inside(text, key)?;
    reader.catch_up(0, row, elements, batch)
}
