//! Takes staged rows into the table, exactly once.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use iceberg::arrow::schema_to_arrow_schema;

use crate::binding::Bindings;
use crate::changes::Changes;
use crate::layout::Keys;
use crate::properties::{ORIGIN, TableProperties};
use crate::receipt::{Id, Receipts};
use crate::schema::{self, Fit, Wanted};
use crate::staging::{self, Batch, Staged, StagingLog};
use crate::storage;
use crate::table::{Table, Written};

/// A table with the batches that wait for it. Each of its async calls is an attempt that can be repeated.
pub(crate) struct Committer {
    pub(crate) table: Table,
    pub(crate) log: StagingLog,
    /// How many of the waiting batches the last prepared checkpoint holds. No others may be delivered.
    pub(crate) ready: usize,
    /// Whether the table's receipt covers all spent batches, so that no run would read their files again.
    pub(crate) has_receipt_for_spent: bool,
    title: String,
    keys: Keys,
    receipts: Receipts,
    bindings: Bindings,
    /// The renamed columns that have been logged, by their names in the table.
    followed: HashSet<String>,
    /// The oldest batches, once their data files are written.
    load: Option<Load>,
}

struct Load {
    batches: usize,
    written: Written,
    started: Instant,
}

impl Committer {
    pub(crate) fn new(
        table: Table,
        log: StagingLog,
        title: String,
        keys: Keys,
        receipts: Receipts,
        bindings: Bindings,
    ) -> Self {
        let (ready, followed) = (log.waiting.len(), HashSet::new());
        Self {
            table,
            log,
            ready,
            has_receipt_for_spent: false,
            title,
            keys,
            receipts,
            bindings,
            followed,
            load: None,
        }
    }

    /// Whether a commit's worth of rows is ready.
    pub(crate) fn is_full(&self) -> bool {
        self.log.waiting[..self.ready].iter().map(|batch| batch.bytes).sum::<usize>() >= self.log.load_limit
    }

    /// Makes sure that the table can take these columns, and returns the field id of each. With `may_change`, it
    /// gains those that it lacks.
    pub(crate) async fn fit(&mut self, wanted: &[Wanted], may_change: bool) -> Result<Vec<i32>> {
        let table = self.table.metadata();
        let has_written = self.receipts.are_in(table) || !self.log.waiting.is_empty();
        let bound = self.bindings.read(table, has_written);
        let Fit { schema, ids } = schema::fit(table, &bound, wanted, &self.keys.primary, may_change)?;
        let names = wanted.iter().map(|column| column.name.clone()).zip(ids.iter().copied());
        for (column, id) in names.clone() {
            if let Some(now) = table.current_schema().name_by_field_id(id).filter(|now| *now != column)
                && self.followed.insert(now.into())
            {
                tracing::warn!(
                    table = self.title,
                    column,
                    now,
                    "a column has been renamed, and the sink follows it"
                );
            }
        }

        let mut properties = HashMap::from_iter(bound.with(names));
        if schema.is_none() && properties.is_empty() {
            return Ok(ids);
        }
        let origin = if TableProperties::of(table).is_adopted() { "adopted" } else { "created" };
        properties.insert(ORIGIN.into(), origin.into());
        let fields = schema.iter().flat_map(|schema| schema.as_struct().fields());
        let added: Vec<_> = fields.filter(|field| field.id > table.last_column_id()).cloned().collect();
        if !added.is_empty() {
            properties.extend(schema::name_mapping(table, &added));
        }
        let is_changed = schema.is_some();
        self.table.alter(schema, properties).await?;
        if is_changed {
            let added: Vec<&str> = added.iter().map(|field| field.name.as_str()).collect();
            tracing::info!(table = self.title, ?added, "changed the table's schema");
        }
        Ok(ids)
    }

    /// The keys, by the names that their columns have in the table.
    fn keys_in_table(&self) -> Result<Keys> {
        let bound = self.bindings.read(self.table.metadata(), true);
        let rename = |name: &String| {
            let column = bound.column(name, &[])?.with_context(|| format!("it has no column `{name}`"))?;
            Ok(column.name.clone())
        };
        let all = |names: &[String]| names.iter().map(rename).collect::<Result<_>>();
        Ok(Keys { primary: all(&self.keys.primary)?, identity: all(&self.keys.identity)? })
    }

    /// Stores a file of rows as the next batch.
    pub(crate) async fn stage(&mut self, content: &[u8], rows: u64, bytes: usize) -> Result<()> {
        let path = self.log.path(self.table.metadata().location(), self.log.next);
        let stored = self.table.io().new_output(&path)?.write(content.to_vec().into()).await;
        stored.with_context(|| format!("cannot write {path}"))?;
        self.log.waiting.push(Batch { id: Id::new(), path, bytes, rows });
        self.log.next += 1;
        Ok(())
    }

    /// Deletes what the run before staged after its last checkpoint, and takes a name of its own for new files.
    pub(crate) async fn begin_run(&mut self) -> Result<()> {
        let mut strays = Vec::new();
        for path in (self.log.next..).map(|number| self.log.path(self.table.metadata().location(), number)) {
            if !self.table.io().exists(&path).await? {
                break;
            }
            strays.push(path);
        }
        storage::discard(self.table.io(), strays).await;
        (self.log.run, self.log.next) = (Id::new(), 0);
        Ok(())
    }

    /// Delivers the oldest ready batches, or finds that the table has them.
    pub(crate) async fn deliver(&mut self) -> Result<()> {
        self.table.refresh().await?;
        let StagingLog { writer, after, waiting, .. } = &self.log;
        let batches = waiting[..self.ready].iter().map(|batch| &batch.id);
        let delivered = self.receipts.count(self.table.metadata(), writer, after.as_ref(), batches)?;
        if delivered > 0 {
            tracing::info!(table = self.title, "the table shows that a commit in doubt has happened");
            self.settle(delivered, true);
            return Ok(());
        }
        if self.load.as_ref().is_none_or(|load| !load.written.fit(self.table.metadata())) {
            self.load = Some(self.pack().await?);
        }
        let Load { batches, written, started } = self.load.as_ref().context("there is nothing to deliver")?;
        let last = &self.log.waiting[batches - 1].id;
        let receipts = self.receipts.with(self.table.metadata(), &self.log.writer, last);
        let is_committed = self.table.commit(written, (self.receipts.property.clone(), receipts)).await?;
        if is_committed {
            let (rows, seconds) = (written.rows(), started.elapsed().as_secs_f64());
            tracing::debug!(table = self.title, rows, seconds, "committed to Iceberg");
        }
        self.settle(*batches, is_committed);
        Ok(())
    }

    fn settle(&mut self, batches: usize, has_receipt: bool) {
        if has_receipt {
            self.log.after = Some(self.log.waiting[batches - 1].id.clone());
        }
        self.has_receipt_for_spent = has_receipt;
        self.log.settle(batches);
        (self.ready, self.load) = (self.ready - batches, None);
    }

    async fn pack(&mut self) -> Result<Load> {
        let started = Instant::now();
        let (mut parts, mut batches, mut bytes) = (Vec::new(), 0, 0);
        while batches < self.ready && (batches == 0 || bytes < self.log.load_limit) {
            let batch = &self.log.waiting[batches];
            parts.extend(staging::read(self.table.io(), batch).await?);
            (batches, bytes) = (batches + 1, bytes + batch.bytes);
        }
        let mut ids = Vec::new();
        for Staged { batch, withdraws } in &parts {
            ids.push(self.fit(&Wanted::of_batch(batch, |row| !withdraws.value(row))?, true).await?);
        }
        // A withdrawal has nulls even in required columns.
        let schema = self.table.metadata().current_schema();
        let columns = schema_to_arrow_schema(schema)?;
        let columns = columns.fields().iter().map(|field| (**field).clone().with_nullable(true));
        let columns = Arc::new(arrow_schema::Schema::new(columns.collect::<Vec<_>>()));
        let withdraws: Vec<bool> = parts.iter().flat_map(|part| part.withdraws.values()).collect();
        let parts =
            parts.into_iter().zip(ids).map(|(part, ids)| schema::align(&part.batch, &ids, schema, &columns));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let batch = arrow_select::concat::concat_batches(&columns, &parts)?;
        drop(parts);
        let changes = Changes::new(batch, &withdraws, &self.keys_in_table()?)?;
        let written = self.table.write(changes).await?;
        Ok(Load { batches, written, started })
    }
}
