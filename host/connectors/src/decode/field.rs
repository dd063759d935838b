//! What a value's text means for a declared field, whatever format it came in.

use std::borrow::Cow;
use std::fmt;
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use mullion_model::pipeline::{DecimalMark, SourceField, SourceSpec};
use mullion_model::{DataType, Diagnostic, Schema, Timestamp};

use super::batch::ColumnBuffer;
use super::time::TimeReader;
use super::{number, path, quoted, separators};

/// What databases, R and pandas write for "no value". In a string field these are ordinary text.
const NO_VALUE: [&str; 8] = ["", "null", "none", "na", "n/a", "#n/a", "nan", "\\n"];

/// After so many rows, an optional field that has had no value is reported.
const ROWS_TO_MATCH: usize = 1000;

/// The declared fields of a source, ready to read values.
pub struct Fields {
    /// The source's name, for its dead letters.
    pub(super) source: String,
    pub(super) schema: Schema,
    pub(super) readers: Vec<FieldReader>,
    /// The path of the list to explode.
    pub(super) list: Option<String>,
    /// The fields that an element of that list holds, each with its path in the element.
    pub(super) inner: Vec<(usize, String)>,
    /// All other fields.
    pub(super) outer: Vec<usize>,
    /// For each field, the length of the longest start of `list` that it leads into.
    pub(super) reaches: Vec<usize>,
}

impl Fields {
    /// Fails on an unknown zone or a format that can match nothing.
    pub fn new(spec: &SourceSpec) -> Result<Self, Diagnostic> {
        let reader = |field: &SourceField| {
            FieldReader::new(field, spec).map_err(|mut error| {
                error.message = format!("source field `{}`: {}", field.name, error.message);
                error
            })
        };
        let readers = spec.fields.iter().map(reader).collect::<Result<_, _>>()?;
        let (mut inner, mut outer, mut reaches) = (Vec::new(), Vec::new(), Vec::new());
        let list = spec.explode.as_deref();
        for (index, field) in spec.fields.iter().enumerate() {
            let leads_into = |way: &&str| field.path_within(way).is_some_and(|rest| !rest.is_empty());
            let way = if let Some(path) = list.and_then(|list| field.path_within(list)) {
                inner.push((index, path.to_owned()));
                list
            } else {
                outer.push(index);
                list.and_then(|list| path::ways_to(list).rfind(leads_into))
            };
            reaches.push(way.map_or(0, str::len));
        }
        Ok(Self {
            source: spec.name.clone(),
            schema: spec.schema(),
            readers,
            list: spec.explode.clone(),
            inner,
            outer,
            reaches,
        })
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.readers.len()
    }

    /// Whether a record is one row for each element of a list.
    pub fn explode(&self) -> bool {
        self.list.is_some()
    }

    /// The path of that list, or nothing.
    pub(super) fn list_path(&self) -> &str {
        self.list.as_deref().unwrap_or_default()
    }
}

/// Why a text is no value of its field's type. It reads on from the text: `"x" is not a number`.
pub type Problem = Cow<'static, str>;

/// One declared field.
pub struct FieldReader {
    pub name: String,
    pub from: String,
    pub data_type: DataType,
    pub optional: bool,
    pub time: TimeReader,
    pub decimal: Option<DecimalMark>,
    is_event_time: bool,
    warned: Once,
    /// The rows so far, while all are null.
    null_rows: AtomicUsize,
    /// Done once it has had a value, or was reported for having none.
    matched: Once,
}

impl FieldReader {
    fn new(field: &SourceField, spec: &SourceSpec) -> Result<Self, Diagnostic> {
        Ok(Self {
            name: field.name.clone(),
            from: field.from.clone(),
            data_type: field.data_type,
            optional: field.optional,
            time: TimeReader::new(field)?,
            decimal: spec.decimal,
            is_event_time: spec.watermark.as_ref().is_some_and(|watermark| watermark.field == field.name),
            warned: Once::new(),
            null_rows: AtomicUsize::new(0),
            matched: Once::new(),
        })
    }

    /// Whether it takes an object or a list, as JSON text. Some libraries write a time that way.
    pub fn takes_json(&self) -> bool {
        self.data_type == DataType::String || self.is_time()
    }

    pub fn is_time(&self) -> bool {
        matches!(self.data_type, DataType::Timestamp | DataType::Date)
    }

    /// Succeeds if the field may have no value. `how` says what stands in its place.
    pub fn allow_missing(&self, how: impl fmt::Display) -> Result<(), String> {
        if self.optional {
            return Ok(());
        }
        let hint = if self.is_event_time { "" } else { "; set `optional = true` to allow that" };
        Err(format!("{self} is missing: {how}{hint}"))
    }

    /// Appends the value that `text` spells, or nothing where it stands for no value.
    pub fn read(&self, text: &str, column: &mut ColumnBuffer) -> Result<(), String> {
        self.read_with(self.decimal, text, column)
    }

    /// The same for a value that its format gives as a number, and which `decimal` has no say in.
    pub fn read_canonical(&self, text: &str, column: &mut ColumnBuffer) -> Result<(), String> {
        self.read_with(None, text, column)
    }

    fn read_with(
        &self,
        mark: Option<DecimalMark>,
        text: &str,
        column: &mut ColumnBuffer,
    ) -> Result<(), String> {
        if !matches!(self.data_type, DataType::String | DataType::Bytes) && is_one_of(text.trim(), &NO_VALUE)
        {
            return self.allow_missing(format_args!("{:?} stands for no value", text.trim()));
        }
        self.convert(mark, text, column).map_err(|problem| format!("{self}: {} {problem}", quoted(text)))
    }

    fn convert(
        &self,
        mark: Option<DecimalMark>,
        text: &str,
        column: &mut ColumnBuffer,
    ) -> Result<(), Problem> {
        let trimmed = text.trim();
        match self.data_type {
            DataType::String => column.push_bytes(text.as_bytes(), 0..text.len()),
            DataType::Bytes => {
                let bytes = BASE64.decode(trimmed).map_err(|_| "is not base64")?;
                column.push_bytes(&bytes, 0..bytes.len());
            }
            DataType::Int => column.push(int(&self.plain_number(trimmed, mark)?)?),
            DataType::Float => column.push_float(float(&self.plain_number(trimmed, mark)?)?),
            DataType::Bool => column.push(bool(trimmed)?.into()),
            DataType::Timestamp => column.push(self.time.timestamp(trimmed)?.0),
            DataType::Date => column.push(self.time.date(trimmed)?),
        }
        Ok(())
    }

    fn plain_number<'t>(&self, text: &'t str, mark: Option<DecimalMark>) -> Result<Cow<'t, str>, Problem> {
        let number = separators::plain(text, mark)?;
        if mark.is_none() && matches!(number, Cow::Owned(_)) && number.contains('.') && !text.contains('.') {
            self.warned.call_once(|| {
                tracing::warn!(
                    r#"{self} has decimal commas; set `decimal = ","` if its 1.234 would mean 1234"#
                );
            });
        }
        Ok(number)
    }

    /// Warns, once, of a cell such as `1.234` in a file whose semicolons suggest decimal commas.
    pub fn warn_if_point_may_group(&self, cell: &[u8]) {
        if self.decimal.is_none()
            && matches!(self.data_type, DataType::Int | DataType::Float)
            && separators::point_may_group(cell.trim_ascii())
        {
            self.warned.call_once(|| {
                let cell = cell.trim_ascii().escape_ascii();
                tracing::warn!(
                    r#"{self} holds {cell} in a file with semicolons, and its point is read as a decimal mark; set `decimal = ","` if it separates thousands, and otherwise `decimal = "."`"#
                );
            });
        }
    }

    /// Warns, once, of a timestamp that is valid but was hardly meant. A null's cell is zero.
    pub fn warn_if_implausible(&self, cells: &[i64]) {
        if self.data_type == DataType::Timestamp
            && let Some((time, hint)) =
                self.time.likelier_reading(cells.iter().copied().filter(|&cell| cell != 0))
        {
            self.warned.call_once(|| tracing::warn!("{self} holds the time {}; {hint}", Timestamp(time)));
        }
    }

    /// Counts a batch's rows. A wrong `from` gives an optional field nothing but nulls, and no dead letter.
    pub fn warn_if_always_missing(&self, rows: usize, nulls: usize) {
        if nulls < rows {
            self.matched.call_once(|| {});
        } else if !self.matched.is_completed()
            && self.null_rows.fetch_add(rows, Ordering::Relaxed) + rows >= ROWS_TO_MATCH
        {
            self.warn_of_no_match();
        }
    }

    fn warn_of_no_match(&self) {
        let rows = self.null_rows.load(Ordering::Relaxed);
        if rows > 0 {
            self.matched.call_once(|| {
                let rows = if rows == 1 { "the only row".into() } else { format!("any of {rows} rows") };
                tracing::warn!(
                    "{self} has no value in {rows} so far; if the input has one, set `from` to its path"
                );
            });
        }
    }
}

impl Drop for FieldReader {
    /// A short input ends before a field has had its rows to match.
    fn drop(&mut self) {
        self.warn_of_no_match();
    }
}

impl fmt::Display for FieldReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "field `{}`", self.name)?;
        if self.from != self.name {
            write!(f, " (from `{}`)", self.from)?;
        }
        Ok(())
    }
}

fn is_one_of(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| text.eq_ignore_ascii_case(word))
}

fn int(text: &str) -> Result<i64, Problem> {
    let floor = number::floor(text, 0).ok_or("is not a number")?;
    if number::rounded_by_spreadsheet(text) {
        return Err("has lost digits in a spreadsheet; export the column as text".into());
    }
    if !floor.exact {
        return Err("is not a whole number; declare the field as a `float`".into());
    }
    floor
        .value
        .try_into()
        .map_err(|_| "does not fit an int; declare the field as a `float` or a `string`".into())
}

fn float(text: &str) -> Result<f64, Problem> {
    let value: f64 = text.parse().map_err(|_| "is not a number")?;
    if value.is_finite() { Ok(value) } else { Err("is not a finite number".into()) }
}

fn bool(text: &str) -> Result<bool, Problem> {
    if is_one_of(text, &["true", "t", "yes", "y", "1"]) {
        Ok(true)
    } else if is_one_of(text, &["false", "f", "no", "n", "0"]) {
        Ok(false)
    } else {
        Err("is not true or false".into())
    }
}
