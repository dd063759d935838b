//! One message of a repartition topic. This is part of the stored format.
//!
//! It is the byte 1, a [`Head`] in postcard and, where it has rows, an Arrow IPC stream of one batch. That has the
//! rows' columns and then their times, watermarks, offsets in the source, and marks.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, UInt8Type, UInt64Type};
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, Int64Array, RecordBatch, UInt8Array, UInt64Array, make_array,
};
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use mullion_model::relay::{Reached, TimedRows};
use mullion_model::{Change, Column, Mark, Rows, Schema};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
const CHANGES: [Change; 3] = [Change::Insert, Change::Replace, Change::Withdraw];
const PARTIAL: u8 = 0x80;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Head {
    /// The partition of the task that sent it.
    pub(super) sender: u16,
    /// How far that had come after these rows.
    pub(super) reached: Reached,
    schema: Schema,
    /// The source's partition, for rows that still stand for its records.
    origin: Option<Arc<str>>,
}

/// `pieces` have one schema and one origin.
pub(super) fn encode(sender: u16, reached: Reached, pieces: &[TimedRows]) -> Result<Vec<u8>> {
    let Some((first, others)) = pieces.split_first() else {
        return Ok(postcard::to_extend(
            &Head { sender, reached, schema: Schema::default(), origin: None },
            vec![VERSION],
        )?);
    };
    let rows = first.rows.concat(&Vec::from_iter(others.iter().map(|piece| &piece.rows)))?;
    let joined = |values: fn(&TimedRows) -> &[i64]| {
        Int64Array::from(Vec::from_iter(pieces.iter().map(values)).concat())
    };
    let offset_at =
        |piece: &TimedRows, row: usize| piece.origin.as_ref().map_or(0, |(_, offsets)| offsets[row]);
    let offsets = pieces.iter().flat_map(|piece| (0..piece.rows.len).map(move |row| offset_at(piece, row)));
    let mark_byte = |mark: Mark| mark.change as u8 | if mark.partial { PARTIAL } else { 0 };
    let extras: [ArrayRef; 4] = [
        Arc::new(joined(|piece| &piece.times)),
        Arc::new(joined(|piece| &piece.watermarks)),
        Arc::new(UInt64Array::from(Vec::from_iter(offsets))),
        Arc::new(UInt8Array::from_iter_values((0..rows.len).map(|row| mark_byte(rows.mark(row))))),
    ];
    let columns = rows.columns.iter().map(|column| make_array(column.array().to_data())).chain(extras);
    let batch = RecordBatch::try_from_iter(columns.map(|column| ("", column)))?;
    let origin = first.origin.as_ref().map(|(partition, _)| partition.clone());
    let mut message = Vec::with_capacity(batch.get_array_memory_size() + 2048);
    message.push(VERSION);
    let message = postcard::to_extend(&Head { sender, reached, schema: rows.schema, origin }, message)?;
    let mut writer = StreamWriter::try_new(message, &batch.schema())?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

/// Splits a message into its head and the bytes of its rows.
pub(super) fn open(message: &[u8]) -> Result<(Head, &[u8])> {
    let [VERSION, rest @ ..] = message else {
        bail!("a message was written by a newer release, or by another program")
    };
    postcard::take_from_bytes(rest).context("a message is damaged")
}

pub(super) fn decode(head: Head, body: &[u8]) -> Result<TimedRows> {
    if body.is_empty() {
        return Ok(TimedRows {
            rows: Rows::nulls(head.schema, 0),
            times: Vec::new(),
            watermarks: Vec::new(),
            origin: None,
        });
    }
    let batch = StreamReader::try_new(body, None)?.next().context("a message has no rows")??;
    let fields = head.schema.fields();
    ensure!(batch.num_columns() == fields.len() + 4, "a message lacks columns");
    let (columns, extras) = batch.columns().split_at(fields.len());
    let columns = fields.iter().zip(columns).map(|(field, array)| Column::of_array(field.data_type, array));
    let columns = columns.collect::<Option<_>>().context("a message has a column of another type")?;
    let mut rows = Rows::new(head.schema.clone(), columns, batch.num_rows());
    let marks = values::<UInt8Type>(&extras[3])?;
    if marks.iter().any(|&mark| mark != 0) {
        let mark = |byte: u8| {
            Some(Mark { change: *CHANGES.get(usize::from(byte & !PARTIAL))?, partial: byte & PARTIAL != 0 })
        };
        rows.marks =
            marks.into_iter().map(mark).collect::<Option<_>>().context("a message has an unknown mark")?;
    }
    let (times, watermarks) = (values::<Int64Type>(&extras[0])?, values::<Int64Type>(&extras[1])?);
    Ok(TimedRows {
        rows,
        times,
        watermarks,
        origin: head.origin.zip(Some(values::<UInt64Type>(&extras[2])?)),
    })
}

fn values<T: ArrowPrimitiveType>(array: &ArrayRef) -> Result<Vec<T::Native>> {
    Ok(array.as_primitive_opt::<T>().context("a message has a column of another type")?.values().to_vec())
}

#[cfg(test)]
mod tests {
    use mullion_model::{DataType, Field, Timestamp};

    use super::*;

    #[test]
    fn rows_come_back_with_their_times_marks_and_origins() {
        let schema: Schema =
            [Field::new("key", DataType::String), Field::new("value", DataType::Float)].into_iter().collect();
        let piece = |key: Option<&str>, value: f64, mark: Mark, number: i64| {
            let columns = vec![Column::String(vec![key].into()), Column::Float(vec![value].into())];
            let rows = Rows { marks: vec![mark], ..Rows::new(schema.clone(), columns, 1) };
            TimedRows {
                rows,
                times: vec![number],
                watermarks: vec![number - 9],
                origin: Some(("t/0".into(), vec![number as u64])),
            }
        };
        let withdrawn = Mark { change: Change::Withdraw, partial: true };
        let pieces = [piece(Some("é"), -0.0, Mark::default(), 5), piece(None, f64::INFINITY, withdrawn, 6)];
        let reached = Reached { watermark: Timestamp(-2), is_idle: true };
        let message = encode(3, reached, &pieces).unwrap();
        assert!(message.starts_with(&[1, 3, 3, 1]));

        let (head, body) = open(&message).unwrap();
        assert_eq!((head.sender, head.reached), (3, reached));
        let got = decode(head, body).unwrap();
        assert_eq!(
            got.rows.columns,
            [Column::String(vec![Some("é"), None].into()), Column::Float(vec![-0.0, f64::INFINITY].into())]
        );
        assert_eq!(got.rows.marks, [Mark::default(), withdrawn]);
        assert_eq!(
            (got.times, got.watermarks, got.origin),
            (vec![5, 6], vec![-4, -3], Some(("t/0".into(), vec![5, 6])))
        );
        assert!(open(&message[..message.len() / 2]).and_then(|(head, body)| decode(head, body)).is_err());
    }
}
