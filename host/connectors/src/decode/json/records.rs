//! Records whose ends are known before they are read.

use std::ops::Range;

use mullion_model::dead_letter::Location;

use super::paths::{Key, Paths};
use super::scanner::Scanner;
use super::{decode_slowly, general};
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

    pub fn decode(&mut self, place: Range<usize>, location: Location, batch: &mut Batch) {
        let (record, paths) = (&self.text[place.clone()], self.paths);
        let is_scanned = self.scanner.record(place.start, &mut batch.columns)
            == Some(self.scanner.skip_space(place.end))
            && (self.all_utf8 || str::from_utf8(record).is_ok());
        if let Some(element) = &paths.element {
            if let Err(reason) = self.explode(record, is_scanned, element, location, batch) {
                batch.reject(location, record, reason);
            }
        } else if !is_scanned || batch.end_row(location).is_err() {
            decode_slowly(record, location, paths, batch);
        }
    }

    fn explode(
        &mut self,
        record: &'a [u8],
        is_scanned: bool,
        element: &Key,
        location: Location,
        batch: &mut Batch,
    ) -> Result<(), String> {
        let mut list = self.scanner.take_list();
        if !is_scanned {
            batch.roll_back();
            list = general::read_record(record, self.paths, batch)?;
        }
        let elements = list.and_then(|list| self.elements(list, element, batch));
        batch.end_exploded(elements, location, record)
    }

    /// Appends the values of a list that is part of the text, and is known to be well-formed.
    fn elements(&mut self, list: &str, element: &Key, batch: &mut Batch) -> Option<Elements> {
        let (text, mut elements) = (self.text, Elements::default());
        let mut mark = list.as_ptr().addr() - text.as_ptr().addr();
        while text.get(mark)? != &b']' {
            let start = self.scanner.skip_space(mark + 1);
            if text.get(start)? == &b']' {
                break;
            }
            let object = element.object.filter(|_| element.fields.is_empty());
            let (end, outcome) = match object
                .and_then(|object| self.scanner.object(object, start, 1, &mut batch.columns))
            {
                Some(end) => (end, Ok(None)),
                None => {
                    batch.roll_back_element(&elements);
                    let end = self.scanner.skip_value(start, 0)?;
                    let value = str::from_utf8(&text[start..end]).ok()?;
                    (end, general::read_value(value, element, self.paths, batch.fields, &mut batch.columns))
                }
            };
            batch.end_element(&mut elements, outcome.map(drop));
            mark = self.scanner.skip_space(end);
        }
        Some(elements)
    }
}
