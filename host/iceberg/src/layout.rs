//! Which columns the table has, and how rows become them.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use arrow_array::types::{Float32Type, Int32Type, TimestampMicrosecondType};
use arrow_array::{ArrayRef, BooleanArray, RecordBatch, TimestampMillisecondArray};
use arrow_schema::DataType as ArrowType;
use iceberg::arrow::UTC_TIME_ZONE;
use iceberg::spec::PrimitiveType;
use mullion_model::pipeline::Placed;
use mullion_model::pipeline::iceberg::{ColumnType, Columns, IcebergTable};
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{Column, DataType, Diagnostic, Place, Rows, Schema, Shape, Timestamp};

/// The column that marks the rows which may lack records. A table gets it with the first such row, or from the
/// start where `columns` names it.
const PARTIAL: &str = "_partial";

/// A column of the table.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Target {
    pub(crate) name: String,
    pub(crate) data_type: PrimitiveType,
    origin: Origin,
}

#[derive(Clone, Debug, PartialEq)]
enum Origin {
    Input(String),
    LastMillisecond,
    Clock,
    PartialMark,
}

/// The columns by which rows are found again.
#[derive(Clone, Debug, Default)]
pub(crate) struct Keys {
    /// A row replaces the one that has the same values in these. With none, rows are appended.
    pub(crate) primary: Vec<String>,
    /// A withdrawal has values in these alone.
    pub(crate) identity: Vec<String>,
}

/// The table's columns for one schema of the input.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layout(pub(crate) Vec<Target>);

impl Layout {
    /// Checks the settings against the rows that the sink takes.
    pub(crate) fn check(
        table: &IcebergTable,
        shape: &Shape,
        place: &Place,
    ) -> Result<(Self, Keys), Diagnostic> {
        let (columns, input) = (&table.columns, &shape.schema);
        let added = columns.copies.iter().map(|(name, from)| (name, &from.place));
        let mut known: Vec<&str> = input.names().collect();
        for (name, place) in added.chain(columns.written_at.iter().map(|name| (&name.value, &name.place))) {
            if known.contains(&name.as_str()) {
                let error = Diagnostic::new(format!("there already is a column `{name}`"));
                return Err(error.at(place).help("choose another name"));
            }
            known.push(name);
        }
        for name in columns.only.iter().flatten().filter(|name| name.value != PARTIAL) {
            find(name, known.iter().copied(), "the rows have")?;
        }
        let omitted = columns.omit.iter().filter(|name| name.value != PARTIAL);
        for name in omitted.chain(columns.copies.iter().map(|(_, from)| from)) {
            find(name, input.names(), "the rows have")?;
        }
        if let Some(Placed { place, .. }) = &columns.inclusive_end
            && input.field(WINDOW_END).is_none_or(|field| field.data_type != DataType::Timestamp)
        {
            let error = Diagnostic::new(format!("the rows have no timestamp `{WINDOW_END}`"));
            return Err(error.at(place).help("remove this setting"));
        }
        let layout = Self::new(columns, input, false)?;
        let place = table.places.get("columns").or(table.places.get("omit")).unwrap_or(place);
        if layout.0.is_empty() {
            return Err(Diagnostic::new("the table has no columns").at(place).help("write at least one"));
        }
        for (name, data_type) in &columns.types {
            layout.find(&Placed { value: name.clone(), place: data_type.place.clone() })?;
        }
        let keys = layout.keys(table, shape, place)?;
        Ok((layout, keys))
    }

    /// The columns for rows of this schema, which a swap may have changed since the check.
    pub(crate) fn new(columns: &Columns, input: &Schema, any_partial: bool) -> Result<Self, Diagnostic> {
        let target = |name: &str, data_type, origin| Target { name: name.into(), data_type, origin };
        let mut targets = Vec::new();
        for field in input.fields() {
            let origin = match columns.inclusive_end {
                Some(_) if field.name == WINDOW_END => Origin::LastMillisecond,
                _ => Origin::Input(field.name.clone()),
            };
            targets.push(target(&field.name, usual_type(field.data_type), origin));
        }
        let is_named = columns.only.iter().flatten().any(|name| name.value == PARTIAL);
        if (any_partial || is_named) && input.field(PARTIAL).is_none() {
            targets.push(target(PARTIAL, PrimitiveType::Boolean, Origin::PartialMark));
        }
        let position = |names: &[Placed<String>], target: &Target| {
            names.iter().position(|name| name.value == target.name)
        };
        targets.retain(|target| position(&columns.omit, target).is_none());
        targets.retain(|target| columns.only.as_ref().is_none_or(|only| position(only, target).is_some()));

        let copies = columns.copies.iter().filter_map(|(name, from)| {
            let data_type = usual_type(input.field(&from.value)?.data_type);
            Some(target(name, data_type, Origin::Input(from.value.clone())))
        });
        let clock = columns.written_at.iter();
        for added in
            copies.chain(clock.map(|name| target(&name.value, PrimitiveType::Timestamptz, Origin::Clock)))
        {
            // Where a swap brings a column of the same name, the table's column keeps its meaning.
            targets.retain(|target| target.name != added.name);
            targets.push(added);
        }
        if let Some(only) = &columns.only {
            targets.sort_by_key(|target| position(only, target).unwrap_or(usize::MAX));
        }
        for (name, wanted) in &columns.types {
            if let Some(target) = targets.iter_mut().find(|target| target.name == *name) {
                target.data_type = retyped(target, wanted)?;
            }
        }
        Ok(Self(targets))
    }

    /// Whether a partial row can be told from a whole one.
    pub(crate) fn marks_partial_rows(&self) -> bool {
        self.0.iter().any(|target| target.origin == Origin::PartialMark)
    }

    /// The column that a setting names.
    pub(crate) fn find(&self, name: &Placed<String>) -> Result<&Target, Diagnostic> {
        Ok(&self.0[find(name, self.0.iter().map(|target| target.name.as_str()), "the table has")?])
    }

    fn keys(&self, table: &IcebergTable, shape: &Shape, place: &Place) -> Result<Keys, Diagnostic> {
        let key = shape.window_key.iter().filter(|_| shape.replaceable);
        let identity: Vec<String> =
            key.flat_map(|key| key.iter().cloned().chain([WINDOW_START.into(), WINDOW_END.into()])).collect();
        if let Some(name) = identity.iter().find(|name| self.0.iter().all(|target| target.name != **name)) {
            let message = format!("these rows can be withdrawn, and the table needs `{name}` to find them");
            return Err(Diagnostic::new(message).at(place).help("write that column too"));
        }
        let Some(names) = &table.primary_key else { return Ok(Keys { primary: identity.clone(), identity }) };
        if names.is_empty() && !identity.is_empty() {
            let error = Diagnostic::new("these rows can be replaced, so the table needs a primary key");
            return Err(error
                .at_setting(&table.places, "primary_key")
                .help("remove `primary_key`, or give the step emit = \"final\""));
        }
        let primary = names.iter().map(|name| Ok(self.find(name)?.name.clone()));
        Ok(Keys { primary: primary.collect::<Result<_, Diagnostic>>()?, identity })
    }

    /// The columns of the input that the table's are made of.
    pub(crate) fn inputs(&self) -> Vec<String> {
        let input = |target: &Target| match &target.origin {
            Origin::Input(name) => Some(name.clone()),
            Origin::LastMillisecond => Some(WINDOW_END.into()),
            Origin::Clock | Origin::PartialMark => None,
        };
        self.0.iter().filter_map(input).collect()
    }

    /// The rows, with the table's columns.
    pub(crate) fn convert(&self, rows: &Rows, now: Timestamp) -> Result<RecordBatch> {
        let input =
            |name: &str| rows.column(name).with_context(|| format!("the rows have no column `{name}`"));
        let column = |target: &Target| {
            let array = match &target.origin {
                Origin::Input(name) => convert(input(name)?, target, 0)?,
                Origin::LastMillisecond => convert(input(WINDOW_END)?, target, 1)?,
                Origin::Clock => convert(
                    &Column::Timestamp(TimestampMillisecondArray::from_value(now.0, rows.len)),
                    target,
                    0,
                )?,
                Origin::PartialMark => {
                    let marks = (0..rows.len).map(|row| rows.mark(row).partial.then_some(true));
                    Arc::new(BooleanArray::from_iter(marks))
                }
            };
            Ok((target.name.clone(), array, true))
        };
        Ok(RecordBatch::try_from_iter_with_nullable(self.0.iter().map(column).collect::<Result<Vec<_>>>()?)?)
    }
}

fn find<'a>(
    name: &Placed<String>,
    known: impl Iterator<Item = &'a str> + Clone,
    owner: &str,
) -> Result<usize, Diagnostic> {
    known.clone().position(|known| known == name.value).ok_or_else(|| {
        Diagnostic::new(format!("{owner} no column `{}`", name.value))
            .at(&name.place)
            .suggest(&name.value, known)
    })
}

fn usual_type(data_type: DataType) -> PrimitiveType {
    match data_type {
        DataType::String => PrimitiveType::String,
        DataType::Int => PrimitiveType::Long,
        DataType::Float => PrimitiveType::Double,
        DataType::Bool => PrimitiveType::Boolean,
        DataType::Timestamp => PrimitiveType::Timestamptz,
        DataType::Date => PrimitiveType::Date,
        DataType::Bytes => PrimitiveType::Binary,
    }
}

/// The type that `types` can give a column in place of its usual one.
pub(crate) fn other_type(data_type: &PrimitiveType) -> Option<PrimitiveType> {
    use PrimitiveType::{Double, Float, Int, Long, Timestamp, Timestamptz};
    let pairs = [(Long, Int), (Double, Float), (Timestamptz, Timestamp)];
    pairs
        .into_iter()
        .flat_map(|(a, b)| [(a.clone(), b.clone()), (b, a)])
        .find(|(a, _)| a == data_type)
        .map(|(_, b)| b)
}

fn retyped(target: &Target, wanted: &Placed<ColumnType>) -> Result<PrimitiveType, Diagnostic> {
    let (usual, other) = (&target.data_type, other_type(&target.data_type));
    let data_type = match wanted.value {
        ColumnType::Int => PrimitiveType::Int,
        ColumnType::Long => PrimitiveType::Long,
        ColumnType::Float => PrimitiveType::Float,
        ColumnType::Double => PrimitiveType::Double,
        ColumnType::Timestamp => PrimitiveType::Timestamp,
        ColumnType::Timestamptz => PrimitiveType::Timestamptz,
    };
    if data_type == *usual || other.as_ref() == Some(&data_type) {
        return Ok(data_type);
    }
    let help = other.map_or("remove it from `types`".into(), |other| format!("use `{usual}` or `{other}`"));
    let message = format!("`{}` cannot be written as {data_type}", target.name);
    Err(Diagnostic::new(message).at(&wanted.place).help(help))
}

/// A column as the target's type. Timestamps are moved back by `earlier` milliseconds.
fn convert(column: &Column, target: &Target, earlier: i64) -> Result<ArrayRef> {
    Ok(match (column, &target.data_type) {
        (Column::Int(values), PrimitiveType::Int) => Arc::new(values.try_unary::<_, Int32Type, _>(|value| {
            i32::try_from(value).map_err(|_| {
                anyhow!(
                    "{value} does not fit the int column `{}`\n  help: change the table's column to long, and \
                     remove it from `types`",
                    target.name
                )
            })
        })?),
        (Column::Float(values), PrimitiveType::Float) => {
            Arc::new(values.unary::<_, Float32Type>(|value| value as f32))
        }
        (Column::Timestamp(values), data_type) => {
            // The bounds of an endless window are beyond what microseconds, and readers, can hold.
            let (first, last) = (Timestamp::FIRST_VALID.0, Timestamp::LAST_VALID.0);
            let micros = |millis: i64| millis.saturating_sub(earlier).clamp(first, last) * 1000;
            let zone = (*data_type == PrimitiveType::Timestamptz).then_some(UTC_TIME_ZONE);
            Arc::new(values.unary::<_, TimestampMicrosecondType>(micros).with_timezone_opt(zone))
        }
        (Column::Bytes(values), _) => arrow_cast::cast(values, &ArrowType::LargeBinary)?,
        _ => arrow_array::make_array(column.array().to_data()),
    })
}
