//! Follows a plan through one record.

use std::mem;

use mullion_model::dead_letter::Location;

use super::plan::{Plan, Step};
use super::schema::{Schema, TypeId};
use super::text;
use super::value::Value;
use super::wire::{Cursor, Malformed};
use crate::decode::explode::{Elements, TWO_LISTS};
use crate::decode::{Batch, json, word};

/// A record whose values are in the batch's columns.
#[derive(Default)]
pub struct Values {
    /// The first value that its field cannot take. Reading goes on, since the next record must be found.
    problem: Option<String>,
    /// Set once the list to explode is met.
    elements: Option<Elements>,
}

impl Values {
    /// Makes rows of them.
    #[inline]
    pub fn keep(self, location: Location, record: &[u8], batch: &mut Batch) -> Result<(), String> {
        match self.problem {
            Some(problem) => Err(problem),
            None if batch.fields.list.is_some() => batch.end_exploded(self.elements, location, record),
            None => batch.end_row(location),
        }
    }
}

/// Appends the values of the record at the cursor.
#[inline]
pub fn read(plan: &Plan, cursor: &mut Cursor, batch: &mut Batch) -> Result<Values, Malformed> {
    let mut reader =
        Reader { schema: &plan.schema, cursor, row: batch.rows(), batch, values: Values::default() };
    reader.follow(&plan.root)?;
    Ok(reader.values)
}

struct Reader<'r, 'data, 'batch> {
    schema: &'r Schema,
    cursor: &'r mut Cursor<'data>,
    batch: &'r mut Batch<'batch>,
    /// The row that the record, or the group at hand, starts at.
    row: usize,
    values: Values,
}

impl Reader<'_, '_, '_> {
    /// Takes the commonest steps with no call, and leaves the others to `descend`.
    #[inline(always)]
    fn follow(&mut self, mut step: &Step) -> Result<(), Malformed> {
        while let Step::Union(branches) = step {
            step = self.cursor.choice(branches)?;
        }
        match *step {
            Step::Null => {}
            Step::SkipString => _ = self.cursor.delimited()?,
            Step::String(field) => {
                let (text, data) = (self.cursor.delimited()?, self.cursor.data);
                if word::is_ascii(data, text.clone()) {
                    self.batch.columns[field].push_bytes(data, text);
                } else {
                    self.append(Value::Text(&data[text]), field);
                }
            }
            Step::Double(field) => self
                .cursor
                .array()
                .map(|bytes| self.append(Value::Double(f64::from_le_bytes(bytes)), field))?,
            Step::IsoTime(field) => self.cursor.bytes().map(|text| self.append(Value::Text(text), field))?,
            _ => self.descend(step)?,
        }
        Ok(())
    }

    fn descend(&mut self, step: &Step) -> Result<(), Malformed> {
        match step {
            Step::Record(members) => {
                for member in members {
                    self.follow(member)?;
                }
            }
            Step::Scalar(scalar, fields) => {
                let value = Value::read(scalar, self.cursor)?;
                for &field in fields {
                    self.append(value, field);
                }
            }
            Step::Clock(counts) => {
                let number = self.cursor.long()?;
                for &(field, count) in counts {
                    self.append(Value::Long(number, count), field);
                }
            }
            Step::Embedded(fields, paths) => self.embedded(fields, paths)?,
            Step::AsJson(step, data_type, fields) => self.take_as_json(step, *data_type, fields)?,
            &Step::Skip { data_type, depth } => self.cursor.skip(self.schema, data_type, depth)?,
            Step::Map(wanted, other) => self.map(wanted, other)?,
            Step::Items(wanted, other) => self.items(wanted, other)?,
            Step::Explode(element, reach) => self.explode(element, *reach)?,
            Step::Misfit(skip, why) => {
                self.values.problem.get_or_insert_with(|| why.clone());
                self.descend(skip)?;
            }
            Step::Union(_)
            | Step::Null
            | Step::SkipString
            | Step::String(_)
            | Step::Double(_)
            | Step::IsoTime(_) => self.follow(step)?,
        }
        Ok(())
    }

    #[inline(always)]
    fn append(&mut self, value: Value, field: usize) {
        if let Err(problem) = value.append(&self.batch.fields.readers[field], &mut self.batch.columns[field])
        {
            self.values.problem.get_or_insert(problem);
        }
    }

    fn map(&mut self, wanted: &[(String, Step)], other: &Step) -> Result<(), Malformed> {
        while let Some(count) = self.cursor.block()? {
            for _ in 0..count {
                let key = self.cursor.bytes()?;
                self.descend(
                    wanted.iter().find(|(name, _)| name.as_bytes() == key).map_or(other, |(_, step)| step),
                )?;
            }
        }
        Ok(())
    }

    fn items(&mut self, wanted: &[(usize, Step)], other: &Step) -> Result<(), Malformed> {
        let mut indexes = 0..;
        while let Some(count) = self.cursor.block()? {
            for index in indexes.by_ref().take(count) {
                self.follow(
                    wanted.iter().find(|(place, _)| *place == index).map_or(other, |(_, step)| step),
                )?;
            }
        }
        Ok(())
    }

    fn embedded(&mut self, fields: &[usize], paths: &json::Paths) -> Result<(), Malformed> {
        let bytes = self.cursor.bytes()?;
        fields.iter().for_each(|&field| self.append(Value::Text(bytes), field));
        if let Ok(text) = str::from_utf8(bytes)
            && let Err(problem) = json::read_embedded(text, paths, self.batch)
        {
            self.values.problem.get_or_insert(problem);
        }
        Ok(())
    }

    fn take_as_json(&mut self, step: &Step, data_type: TypeId, fields: &[usize]) -> Result<(), Malformed> {
        let start = self.cursor.at();
        self.follow(step)?;
        let text = text::of(self.schema, data_type, &self.cursor.data[start..self.cursor.at()]);
        for &field in fields {
            match &text {
                Some(text) => self.append(Value::Text(text.as_bytes()), field),
                None => {
                    let reader = &self.batch.fields.readers[field];
                    let why = "is too long as JSON text, or holds a string or a time that is not valid";
                    self.values.problem.get_or_insert_with(|| format!("{reader} {why}"));
                }
            }
        }
        Ok(())
    }

    fn explode(&mut self, element: &Step, reach: usize) -> Result<(), Malformed> {
        let Values { problem, elements: earlier } = mem::take(&mut self.values);
        let problem = problem.or_else(|| earlier.map(|_| TWO_LISTS.into()));
        let (row, has_groups) = (self.row, reach < self.batch.fields.list_path().len());
        let mut elements = Elements::new(reach, row);
        // Each element takes a byte.
        let mut room = self.cursor.left();
        while let Some(count) = self.cursor.block()? {
            room = room.checked_sub(count).ok_or(Malformed::CutShort)?;
            for _ in 0..count {
                let start = self.cursor.at();
                self.row = elements.next_row();
                self.follow(element)?;
                let outcome = self.values.problem.take().map_or(Ok(()), Err);
                if has_groups {
                    let inner = self.values.elements.take();
                    self.batch.end_group(&mut elements, outcome.map(|()| inner), self.cursor.at() - start);
                } else {
                    self.batch.end_element(&mut elements, outcome);
                }
            }
        }
        self.row = row;
        self.values = Values { problem, elements: Some(elements) };
        Ok(())
    }
}
