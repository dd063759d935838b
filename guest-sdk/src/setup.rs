//! What an operator may see and choose while it is configured.

use std::marker::PhantomData;

use crate::bindings::operator::Description;
use crate::bindings::types::{Batch, Field};
use crate::column::ColumnView;
use crate::{DataType, Result, Row, Value};

type Columns = Vec<(String, DataType)>;

/// The step that an operator is about to run in. Here it chooses the columns that depend on its settings,
/// which follow those of its `Input` and `Output` rows.
pub struct Setup {
    input: Vec<Field>,
    key: Vec<Field>,
    reads: Columns,
    writes: Columns,
    key_reads: Vec<(usize, DataType)>,
}

/// The columns of an operator's calls, once it has chosen them.
pub(crate) struct Layout {
    pub(crate) reads: Vec<DataType>,
    pub(crate) writes: Vec<DataType>,
    /// The key columns that it reads, by their place in the key.
    key_reads: Vec<(usize, DataType)>,
}

impl Layout {
    /// The key columns that it reads, out of all of them.
    pub(crate) fn keys<'a>(&self, keys: &'a Batch) -> Vec<ColumnView<'a>> {
        self.key_reads
            .iter()
            .map(|&(place, data_type)| ColumnView::new(&keys.columns[place], data_type))
            .collect()
    }
}

impl Setup {
    pub(crate) fn new(input: Vec<Field>, key: Vec<Field>) -> Self {
        Self { input, key, reads: Vec::new(), writes: Vec::new(), key_reads: Vec::new() }
    }

    /// The name and type of each of the step's input columns.
    pub fn input(&self) -> impl Iterator<Item = (&str, DataType)> {
        known(&self.input)
    }

    /// The name and type of each of the step's key columns, which are input columns too.
    pub fn key(&self) -> impl Iterator<Item = (&str, DataType)> {
        known(&self.key)
    }

    /// The type of an input column, or an error if there is none of that name.
    pub fn type_of(&self, name: &str) -> Result<DataType> {
        find(&self.input, "input", name).map(|(_, data_type)| data_type)
    }

    /// Asks for an input column, to [get](crate::Record::get) from each row.
    pub fn read<T: Value + ?Sized>(&mut self, name: &str) -> Result<InputColumn<T>> {
        check_readable(&self.input, name, T::TYPE)?;
        let column = (name.to_owned(), T::TYPE);
        let index = self.reads.iter().position(|read| *read == column).unwrap_or_else(|| {
            self.reads.push(column);
            self.reads.len() - 1
        });
        Ok(InputColumn::at(index))
    }

    /// Asks for a key column, to [get](crate::Group::key) when an aggregate finishes, or from a process operator's
    /// [context](crate::OperatorContext::key).
    pub fn read_key<T: Value + ?Sized>(&mut self, name: &str) -> Result<KeyColumn<T>> {
        let (place, found) = find(&self.key, "key", name)?;
        expect_type(name, found, T::TYPE)?;
        self.key_reads.push((place, found));
        Ok(KeyColumn::at(self.key_reads.len() - 1))
    }

    /// Adds an output column, to [set](crate::Cells::set) in each row.
    pub fn write<T: Value + ?Sized>(&mut self, name: &str) -> OutputColumn<T> {
        self.writes.push((name.to_owned(), T::TYPE));
        OutputColumn::at(self.writes.len() - 1)
    }

    /// Adds all the columns of `R` to the output, to [set](crate::Cells::set_row) at once.
    pub fn write_row<R: Row<'static>>(&mut self) -> OutputRow<R> {
        let first = self.writes.len();
        self.writes.extend(owned(R::COLUMNS));
        OutputRow::at(first)
    }

    /// Puts the columns of the operator's `Input` first. The host checks these.
    pub(crate) fn read_row<R: Row<'static>>(&mut self) {
        self.reads.extend(owned(R::COLUMNS));
    }

    pub(crate) fn finish(self) -> (Layout, Description) {
        let types = |columns: &Columns| columns.iter().map(|column| column.1).collect();
        let layout =
            Layout { reads: types(&self.reads), writes: types(&self.writes), key_reads: self.key_reads };
        let description = Description {
            reads: fields(self.reads),
            writes: fields(self.writes),
            capabilities: Vec::new(),
            state: None,
            migrates_from: Vec::new(),
            migrates_back_to: Vec::new(),
        };
        (layout, description)
    }
}

pub(crate) fn owned(columns: &[(&str, DataType)]) -> Columns {
    columns.iter().map(|&(name, data_type)| (name.to_owned(), data_type)).collect()
}

pub(crate) fn fields(columns: Columns) -> Vec<Field> {
    columns.into_iter().map(|(name, data_type)| Field { name, data_type: data_type.name().into() }).collect()
}

pub(crate) fn known(fields: &[Field]) -> impl Iterator<Item = (&str, DataType)> {
    fields.iter().filter_map(|field| Some((field.name.as_str(), DataType::named(&field.data_type)?)))
}

fn find(fields: &[Field], owner: &str, name: &str) -> Result<(usize, DataType)> {
    let Some(place) = fields.iter().position(|field| field.name == name) else {
        let names: Vec<_> = fields.iter().map(|field| field.name.as_str()).collect();
        let names = if names.is_empty() { "none".to_owned() } else { names.join(", ") };
        return Err(format!("the {owner} has no column \"{name}\"; it has {names}").into());
    };
    let data_type = &fields[place].data_type;
    match DataType::named(data_type) {
        Some(data_type) => Ok((place, data_type)),
        None => {
            Err(format!("column \"{name}\" is of type {data_type}, which is newer than this operator").into())
        }
    }
}

pub(crate) fn check_readable(input: &[Field], name: &str, wanted: DataType) -> Result<()> {
    match (find(input, "input", name)?.1, wanted) {
        (DataType::Int, DataType::Float) => Ok(()),
        (found, wanted) => expect_type(name, found, wanted),
    }
}

fn expect_type(name: &str, found: DataType, wanted: DataType) -> Result<()> {
    if found == wanted {
        Ok(())
    } else {
        Err(format!("column \"{name}\" is of type {found}, but {wanted} is needed").into())
    }
}

macro_rules! handles {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        pub struct $name<T: ?Sized> {
            pub(crate) index: usize,
            marker: PhantomData<fn(&T)>,
        }

        impl<T: ?Sized> $name<T> {
            fn at(index: usize) -> Self {
                Self { index, marker: PhantomData }
            }
        }

        impl<T: ?Sized> Clone for $name<T> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<T: ?Sized> Copy for $name<T> {}
    )*};
}

handles! {
    /// An input column that was chosen with [`Setup::read`].
    InputColumn;
    /// A key column that was chosen with [`Setup::read_key`].
    KeyColumn;
    /// An output column that was added with [`Setup::write`].
    OutputColumn;
    /// The output columns that were added with [`Setup::write_row`].
    OutputRow;
}
