//! One message of a repartition topic. This is part of the stored format.
//!
//! It is the byte 1, a [`Header`] in postcard and, where it has rows, an Arrow IPC stream of one batch. That has the
//! rows' columns and then their times, watermarks, offsets in the source, and marks.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_array::{ArrayRef, Int64Array, RecordBatch, UInt8Array, UInt64Array, make_array};
use arrow_ipc::writer::StreamWriter;
use mullion_engine::hop::TimedRows;
use mullion_model::{Change, Column, Mark, Rows, Schema};
use serde::{Deserialize, Serialize};

use super::columns::Columns;
use super::watermarks::{Progress, SenderId};

const VERSION: u8 = 1;
const CHANGES: [Change; 3] = [Change::Insert, Change::Replace, Change::Withdraw];
const PARTIAL: u8 = 0x80;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) sender: SenderId,
    /// How far the sender had come after these rows.
    pub(super) progress: Progress,
    schema: Schema,
    /// The source's partition, for rows that still stand for its records.
    origin: Option<Arc<str>>,
}

/// `pieces` have one schema and one origin.
pub(super) fn encode(sender: &SenderId, progress: Progress, pieces: &[TimedRows]) -> Result<Vec<u8>> {
    let sender = sender.clone();
    let Some((first, others)) = pieces.split_first() else {
        return Ok(postcard::to_extend(
            &Header { sender, progress, schema: Schema::default(), origin: None },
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
    let message = postcard::to_extend(&Header { sender, progress, schema: rows.schema, origin }, message)?;
    let mut writer = StreamWriter::try_new(message, &batch.schema())?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

/// Splits a message into its header and the bytes of its rows.
pub(super) fn open(message: &[u8]) -> Result<(Header, &[u8])> {
    let [VERSION, rest @ ..] = message else {
        bail!("a message was written by a newer release, or by another program")
    };
    postcard::take_from_bytes(rest).context("a message is damaged")
}

pub(super) fn decode(header: Header, body: &[u8]) -> Result<TimedRows> {
    if body.is_empty() {
        return Ok(TimedRows {
            rows: Rows::nulls(header.schema, 0),
            times: Vec::new(),
            watermarks: Vec::new(),
            origin: None,
        });
    }
    decode_rows(header, body).context("a message is damaged")
}

fn decode_rows(header: Header, body: &[u8]) -> Option<TimedRows> {
    let mut stream = Columns::of(body)?;
    let columns = header.schema.fields().iter().map(|field| stream.column(field.data_type));
    let columns = columns.collect::<Option<_>>()?;
    let mut rows = Rows::new(header.schema, columns, stream.rows);
    let (times, watermarks) = (stream.numbers::<i64>()?, stream.numbers::<i64>()?);
    let (offsets, marks) = (stream.numbers::<u64>()?, stream.numbers::<u8>()?);
    if marks.iter().any(|&mark| mark != 0) {
        let mark = |byte: u8| {
            Some(Mark { change: *CHANGES.get(usize::from(byte & !PARTIAL))?, partial: byte & PARTIAL != 0 })
        };
        rows.marks = marks.into_iter().map(mark).collect::<Option<_>>()?;
    }
    stream.is_done().then_some(TimedRows {
        rows,
        times,
        watermarks,
        origin: header.origin.zip(Some(offsets)),
    })
}

/// Gives rows that were sent under an earlier pipeline nulls for the columns that it lacked.
pub(super) fn widen(rows: &mut Rows, planned: &Schema) {
    for field in planned.fields() {
        if rows.schema.index_of(&field.name).is_none() {
            rows.schema = rows.schema.fields().iter().chain([field]).cloned().collect();
            rows.columns.push(Column::nulls(field.data_type, rows.len));
        }
    }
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
        let progress = Progress { watermark: Timestamp(-2), is_idle: true };
        let sender = SenderId { stage: "source".into(), partition: 3 };
        let message = encode(&sender, progress, &pieces).unwrap();
        assert!(message.starts_with(b"\x01\x06source\x03\x03\x01"));

        let (header, body) = open(&message).unwrap();
        assert_eq!((&header.sender, header.progress), (&sender, progress));
        let got = decode(header, body).unwrap();
        assert_eq!(
            got.rows.columns,
            [Column::String(vec![Some("é"), None].into()), Column::Float(vec![-0.0, f64::INFINITY].into())]
        );
        assert_eq!(got.rows.marks, [Mark::default(), withdrawn]);
        assert_eq!(
            (got.times, got.watermarks, got.origin),
            (vec![5, 6], vec![-4, -3], Some(("t/0".into(), vec![5, 6])))
        );
        assert!(open(&message[..message.len() / 2]).and_then(|(header, body)| decode(header, body)).is_err());
    }

    #[test]
    fn any_part_of_a_column_of_any_type_comes_back() {
        let present = || (0..20).map(|number| (number % 3 > 0).then_some(number));
        let texts = || present().map(|number| number.map(|number: i32| "é".repeat(number as usize)));
        let columns = [
            Column::String(texts().collect()),
            Column::Int(present().map(|number| number.map(i64::from)).collect()),
            Column::Float(present().map(|number| number.map(f64::from)).collect()),
            Column::Bool(present().map(|number| number.map(|number| number % 2 == 0)).collect()),
            Column::Timestamp(present().map(|number| number.map(i64::from)).collect()),
            Column::Date(present().collect()),
            Column::Bytes(texts().collect()),
        ];
        let schema: Schema = DataType::ALL.into_iter().map(|it| Field::new(it.name(), it)).collect();
        let sender = SenderId { stage: "source".into(), partition: 0 };
        for (start, len) in [(0, 20), (3, 11), (1, 2), (5, 0)] {
            let columns = columns.iter().map(|column| column.slice(start, len)).collect();
            let (rows, times) = (Rows::new(schema.clone(), columns, len), vec![0; len]);
            let sent = TimedRows { rows, watermarks: times.clone(), times, origin: None };
            let message = encode(&sender, Progress::START, std::slice::from_ref(&sent)).unwrap();
            assert_eq!(
                open(&message).and_then(|(header, body)| decode(header, body)).unwrap().rows,
                sent.rows
            );
        }
    }

    #[test]
    fn rows_from_before_a_column_was_added_have_nulls_there() {
        let fields = [Field::new("added", DataType::Int), Field::new("key", DataType::String)];
        let keys = Column::String(vec!["a", "b"].into());
        let mut rows = Rows::new(fields[1..].iter().cloned().collect(), vec![keys.clone()], 2);
        widen(&mut rows, &fields.into_iter().collect());
        assert_eq!(Vec::from_iter(rows.schema.names()), ["key", "added"]);
        assert_eq!(rows.columns, [keys, Column::Int(vec![None, None].into())]);
    }
}
