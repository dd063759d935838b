//! An output column, whose value comes from the input row or else from the table.

use mullion_sdk::prelude::*;

use crate::table::Entry;

/// What databases, R and pandas write for "no value". In a column of text these are ordinary values.
const NO_VALUE: [&str; 7] = ["null", "none", "na", "n/a", "#n/a", "nan", "\\n"];

#[derive(Clone, Copy, Settings)]
pub enum ColumnType {
    String,
    Int,
    Float,
    Bool,
    Timestamp,
    Date,
}

/// A type whose values a table can spell.
trait Spelled: Value + 'static {
    fn parse(text: &str) -> Option<Self::At<'_>>;

    /// Whether the table's value takes this one's place, as it does a null's.
    fn is_gap(_: &Self::At<'_>) -> bool {
        false
    }
}

impl Spelled for str {
    fn parse(text: &str) -> Option<&str> {
        Some(text)
    }

    fn is_gap(text: &&str) -> bool {
        text.is_empty()
    }
}

impl Spelled for [u8] {
    fn parse(text: &str) -> Option<&[u8]> {
        Some(text.as_bytes())
    }
}

impl Spelled for bool {
    fn parse(text: &str) -> Option<bool> {
        let is_one_of = |words: [&str; 3]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        let is_true = is_one_of(["true", "yes", "1"]);
        (is_true || is_one_of(["false", "no", "0"])).then_some(is_true)
    }
}

macro_rules! spelled_as_from_str {
    ($($type:ty)*) => {$(
        impl Spelled for $type {
            fn parse(text: &str) -> Option<Self> {
                text.parse().ok()
            }
        }
    )*};
}

spelled_as_from_str!(i64 f64 Timestamp Date);

trait Writer {
    fn takes(&self, text: &str) -> bool;
    fn write(&self, record: &Record, text: &str, cells: &mut Cells);
}

struct Typed<T: ?Sized> {
    input: Option<InputColumn<T>>,
    output: OutputColumn<T>,
}

impl<T: Spelled + ?Sized> Writer for Typed<T> {
    fn takes(&self, text: &str) -> bool {
        T::parse(text).is_some() || NO_VALUE.iter().any(|word| text.eq_ignore_ascii_case(word))
    }

    fn write(&self, record: &Record, text: &str, cells: &mut Cells) {
        let own = self.input.and_then(|column| record.get(column));
        if !text.is_empty() && own.as_ref().is_none_or(T::is_gap) {
            T::parse(text).into_iter().for_each(|value| cells.set(self.output, value));
        } else if let Some(value) = own {
            cells.set(self.output, value);
        }
    }
}

pub struct Column {
    name: String,
    data_type: DataType,
    /// Its place in the table's rows.
    cell: Option<usize>,
    writer: Box<dyn Writer>,
}

impl Column {
    /// One that only the table has.
    pub fn new(name: &str, column_type: ColumnType, cell: usize, setup: &mut Setup) -> Result<Self> {
        let data_type = match column_type {
            ColumnType::String => DataType::String,
            ColumnType::Int => DataType::Int,
            ColumnType::Float => DataType::Float,
            ColumnType::Bool => DataType::Bool,
            ColumnType::Timestamp => DataType::Timestamp,
            ColumnType::Date => DataType::Date,
        };
        Self::add(name, data_type, false, Some(cell), setup)
    }

    /// One of the input, which the table may have too.
    pub fn of_input(name: &str, data_type: DataType, cell: Option<usize>, setup: &mut Setup) -> Result<Self> {
        Self::add(name, data_type, true, cell, setup)
    }

    fn add(
        name: &str,
        data_type: DataType,
        reads: bool,
        cell: Option<usize>,
        setup: &mut Setup,
    ) -> Result<Self> {
        fn typed<T: Spelled + ?Sized>(name: &str, reads: bool, setup: &mut Setup) -> Result<Box<dyn Writer>> {
            let input = reads.then(|| setup.read::<T>(name)).transpose()?;
            Ok(Box::new(Typed { input, output: setup.write(name) }))
        }
        let writer = match data_type {
            DataType::String => typed::<str>,
            DataType::Bytes => typed::<[u8]>,
            DataType::Int => typed::<i64>,
            DataType::Float => typed::<f64>,
            DataType::Bool => typed::<bool>,
            DataType::Timestamp => typed::<Timestamp>,
            DataType::Date => typed::<Date>,
            other => {
                return Err(format!("column \"{name}\" is of type {other}, which is not known here").into());
            }
        };
        Ok(Self { name: name.into(), data_type, cell, writer: writer(name, reads, setup)? })
    }

    /// Fails where its cell in a row of the table is no value of its type.
    pub fn check(&self, entry: Entry) -> Result<()> {
        match self.cell.map_or("", |cell| entry.cell(cell)) {
            text if text.is_empty() || self.writer.takes(text) => Ok(()),
            text => {
                Err(format!("\"{text:.60}\" in column \"{}\" is not a valid {}", self.name, self.data_type)
                    .into())
            }
        }
    }

    #[inline]
    pub fn write(&self, record: &Record, entry: Option<Entry>, cells: &mut Cells) {
        self.writer.write(record, entry.zip(self.cell).map_or("", |(entry, cell)| entry.cell(cell)), cells);
    }
}
