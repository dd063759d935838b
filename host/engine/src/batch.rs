//! Rows on their way from one step to the next, with what the engine knows about each.

use std::sync::Arc;

use anyhow::{Context, Result};
use mullion_model::dead_letter::{Location, Origin};
use mullion_model::json::RowEncoder;
use mullion_model::key::Keys;
use mullion_model::operator::Selection;
use mullion_model::schema::{WINDOW_END, WINDOW_START};
use mullion_model::{DeadLetter, Rows, Schema, Timestamp};
use parking_lot::Mutex;

use crate::hop::{TimedRows, pick};

/// Where a batch's rows came from.
#[derive(Clone)]
pub(crate) struct Origins {
    pub(crate) partition: Arc<str>,
    /// The number of the chunk that they were read in, counted over all sources in the order of the stream.
    pub(crate) chunk: u64,
    pub(crate) kind: fn(u64) -> Location,
    pub(crate) locations: Vec<u64>,
}

pub(crate) struct Batch {
    pub(crate) rows: Rows,
    /// Each row's event time.
    pub(crate) times: Vec<i64>,
    /// The watermark just before each row. It never falls. Carrying it is what makes results independent of
    /// where batches are cut.
    pub(crate) watermarks: Vec<i64>,
    /// Absent for rows that a window made.
    pub(crate) origins: Option<Origins>,
    /// Steps that are keyed alike share the work of hashing.
    keys: Mutex<Vec<(Schema, Arc<Keys>)>>,
}

impl Batch {
    /// A batch whose rows all came at one watermark.
    pub(crate) fn new(rows: Rows, times: Vec<i64>, watermark: Timestamp, origins: Option<Origins>) -> Self {
        Self { watermarks: vec![watermark.0; rows.len], rows, times, origins, keys: Mutex::default() }
    }

    /// A batch of `rows`, each of which descends from one of this batch's.
    pub(crate) fn descend(&self, rows: Rows, parents: &[u32]) -> Self {
        let origins = self.origins.as_ref().map(|origins| Origins {
            partition: origins.partition.clone(),
            chunk: origins.chunk,
            kind: origins.kind,
            locations: pick(&origins.locations, parents),
        });
        let (times, watermarks) = (pick(&self.times, parents), pick(&self.watermarks, parents));
        Self { rows, times, watermarks, origins, keys: Mutex::default() }
    }

    /// This batch, followed by `others` that have its columns and come from its chunk.
    pub(crate) fn concat(mut self, others: &[Self]) -> Result<Self> {
        let rows = self.rows.concat(&Vec::from_iter(others.iter().map(|other| &other.rows)))?;
        for other in others {
            self.times.extend(&other.times);
            self.watermarks.extend(&other.watermarks);
            if let Some((own, more)) = self.origins.as_mut().zip(other.origins.as_ref()) {
                own.locations.extend(&more.locations);
            }
        }
        Ok(Self { rows, keys: Mutex::default(), ..self })
    }

    pub(crate) fn from_hop(TimedRows { rows, times, watermarks, origin }: TimedRows) -> Self {
        let origins = origin.map(|(partition, locations)| Origins {
            partition,
            chunk: 0,
            kind: Location::Offset,
            locations,
        });
        Self { rows, times, watermarks, origins, keys: Mutex::default() }
    }

    pub(crate) fn to_hop(&self) -> TimedRows {
        let origin =
            self.origins.as_ref().map(|origins| (origins.partition.clone(), origins.locations.clone()));
        TimedRows {
            rows: self.rows.clone(),
            times: self.times.clone(),
            watermarks: self.watermarks.clone(),
            origin,
        }
    }

    /// The same rows, for a step that goes by processing time.
    pub(crate) fn arriving_at(&self, now: Timestamp) -> Self {
        let (rows, times) = (self.rows.clone(), vec![now.0; self.rows.len]);
        let keys = Mutex::new(self.keys.lock().clone());
        Self { keys, ..Self::new(rows, times, now.previous(), self.origins.clone()) }
    }

    /// The same rows, for a step whose input has got other columns while they waited.
    pub(crate) fn with_schema(&self, schema: &Schema) -> Self {
        self.descend(self.rows.with_schema(schema), &Vec::from_iter(0..self.rows.len as u32))
    }

    pub(crate) fn select<'a>(&'a self, picks: &'a [u32]) -> Selection<'a> {
        Selection { rows: &self.rows, times: &self.times, picks }
    }

    /// Each row's key, made of the columns of `key`.
    pub(crate) fn keys(&self, key: &Schema) -> Result<Arc<Keys>> {
        let mut known = self.keys.lock();
        if let Some((_, keys)) = known.iter().find(|(schema, _)| schema == key) {
            return Ok(keys.clone());
        }
        let column =
            |name| self.rows.column(name).with_context(|| format!("the key column `{name}` is missing"));
        let keys =
            Arc::new(Keys::encode(&key.names().map(column).collect::<Result<Vec<_>>>()?, self.rows.len));
        known.push((key.clone(), keys.clone()));
        Ok(keys)
    }

    pub(crate) fn origin(&self, row: u32) -> Option<Origin> {
        self.origins.as_ref().map(|origins| Origin {
            partition: origins.partition.clone(),
            location: (origins.kind)(origins.locations[row as usize]),
        })
    }

    /// What identifies each of a window's rows: the columns of `window_key`, and the bounds.
    pub(crate) fn window_identities(&self, window_key: &[String]) -> Keys {
        let names = window_key.iter().map(String::as_str).chain([WINDOW_START, WINDOW_END]);
        Keys::encode(&Vec::from_iter(names.filter_map(|name| self.rows.column(name))), self.rows.len)
    }

    pub(crate) fn dead_letter(&self, row: u32, step: &str, reason: String) -> DeadLetter {
        let mut record = Vec::new();
        RowEncoder::new(&self.rows).write(row as usize, &mut record);
        DeadLetter { step: step.to_owned(), reason, origin: self.origin(row), record }
    }

    /// Roughly the memory that it holds.
    pub(crate) fn bytes(&self) -> usize {
        let columns = self.rows.columns.iter().map(|column| column.array().get_buffer_memory_size());
        columns.sum::<usize>() + self.rows.len * 3 * size_of::<i64>()
    }
}
