//! Follows a plan through one record.

use mullion_model::dead_letter::Location;

use super::plan::{Plan, Step};
use super::schema::Schema;
use super::value::Value;
use super::wire::{Cursor, Malformed};
use crate::decode::explode::Elements;
use crate::decode::{Batch, word};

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
    let mut reader = Reader { schema: &plan.schema, cursor, batch, values: Values::default() };
    reader.follow(&plan.root)?;
    Ok(reader.values)
}

struct Reader<'r, 'data, 'batch> {
    schema: &'r Schema,
    cursor: &'r mut Cursor<'data>,
    batch: &'r mut Batch<'batch>,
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
            &Step::Skip { data_type, depth } => self.cursor.skip(self.schema, data_type, depth)?,
            Step::Map(wanted, other) => self.map(wanted, other)?,
            Step::Explode(element) => self.explode(element)?,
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

    fn explode(&mut self, element: &Step) -> Result<(), Malformed> {
        let (mut elements, outer) =
            (self.values.elements.take().unwrap_or_default(), self.values.problem.take());
        // Each element takes a byte.
        let mut room = self.cursor.left();
        while let Some(count) = self.cursor.block()? {
            room = room.checked_sub(count).ok_or(Malformed::CutShort)?;
            for _ in 0..count {
                self.follow(element)?;
                self.batch.end_element(&mut elements, self.values.problem.take().map_or(Ok(()), Err));
            }
        }
        self.values = Values { problem: outer, elements: Some(elements) };
        Ok(())
    }
}
