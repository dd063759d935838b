//! The sink's side of the engine's calls: when rows are staged, and when they are delivered.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mullion_model::pipeline::SinkSpec;
use mullion_model::pipeline::iceberg::IcebergTable;
use mullion_model::retry::{Fault, Retry};
use mullion_model::service::Link;
use mullion_model::sink::{CommitId, Prepared, Sink, Start, TokenKind};
use mullion_model::{Change, Diagnostic, Rows, Schema, Shape, Timestamp};
use tokio::runtime::Runtime;

use crate::binding::Bindings;
use crate::catalog::{Catalog, NewTable, Version};
use crate::delivery::Committer;
use crate::fault::{self, FaultClassifier};
use crate::layout::{Keys, Layout};
use crate::properties::{ORIGIN, SHORT_METADATA_LOG};
use crate::receipt::Receipts;
use crate::schema::{self, Wanted};
use crate::staging::{self, Staged, StagingLog};
use crate::table::Table;
use crate::{partition, storage};

/// The bounds of a commit's rows in memory. A batch's text must stay below 2 GiB.
const LOAD_BYTES: std::ops::RangeInclusive<usize> = 4 << 20..=512 << 20;
/// How often an attempt is repeated that missed a file, which another writer's upkeep may just have deleted.
const TRIES_FOR_MISSING_FILE: usize = 3;
const PROBE_PATIENCE: Duration = Duration::from_secs(10);

/// Writes one Iceberg table, exactly once.
pub struct IcebergSink {
    settings: IcebergTable,
    /// The namespace and the name.
    title: String,
    layout: Layout,
    keys: Keys,
    new_table: NewTable,
    receipts: Receipts,
    bindings: Bindings,
    memory: usize,
    has_partial_rows: bool,
    /// Rows that are not staged yet, all of `layout`.
    unstaged: Vec<Staged>,
    unstaged_bytes: usize,
    last_delivery: Instant,
    is_hurried: bool,
    /// The UUID of the table that a probe has found.
    probed_table: Option<String>,
    open: Option<(Committer, Retrier)>,
}

/// Runs attempts until one succeeds.
struct Retrier {
    runtime: Runtime,
    retry: Retry,
    classifier: FaultClassifier,
}

impl Retrier {
    /// The attempt is told whether one before it has failed.
    fn until<T>(&mut self, mut attempt: impl AsyncFnMut(bool) -> Result<T>) -> Result<T> {
        let (mut has_failed, mut missed) = (false, 0);
        self.retry.until(|| {
            self.runtime.block_on(attempt(std::mem::replace(&mut has_failed, true))).map_err(|error| {
                missed += usize::from(fault::is_missing_file(&error));
                match self.classifier.fault(&error) {
                    Fault::Lasting(reason)
                        if fault::is_missing_file(&error) && missed < TRIES_FOR_MISSING_FILE =>
                    {
                        Fault::Passing(reason)
                    }
                    fault => fault,
                }
            })
        })
    }
}

fn runtime() -> Result<Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}

impl IcebergSink {
    /// Checks the settings against rows of this shape. It connects to nothing before it is opened.
    pub fn new(
        pipeline: &str,
        spec: &SinkSpec,
        settings: &IcebergTable,
        shape: &Shape,
    ) -> Result<Self, Diagnostic> {
        let place = &spec.output.place;
        Catalog::new(settings).map_err(|error| error.or_at(place))?;
        let (layout, keys) = Layout::check(settings, shape, place)?;
        let schema = schema::create(&layout, &keys.primary).map_err(|error| {
            Diagnostic::new(format!("these columns make no Iceberg table: {error}")).at(place)
        })?;
        let receipts = Receipts::new(pipeline, &spec.name);
        let bindings = Bindings::new(pipeline, &spec.name);
        let mut properties = std::collections::HashMap::from([
            (ORIGIN.into(), "created".into()),
            (receipts.property.clone(), String::new()),
            bindings.of_new_table(&schema),
        ]);
        if settings.upkeep.is_some() {
            properties.insert(SHORT_METADATA_LOG.0.into(), SHORT_METADATA_LOG.1.into());
        }
        properties.extend(settings.table_properties.clone());
        let spec = partition::create(&settings.partition_by, &layout, &schema)?;
        let new_table = NewTable { schema, spec, properties };
        new_table.metadata("unknown".into()).map_err(|error| {
            let error = Diagnostic::new(format!("this table cannot be created: {}", error.message()));
            error
                .at_setting(&settings.places, "table_properties")
                .or_at(place)
                .help("check `table_properties` and `partition_by`")
        })?;
        Ok(Self {
            title: format!("{}.{}", settings.namespace.join("."), settings.name),
            settings: settings.clone(),
            layout,
            keys,
            new_table,
            receipts,
            bindings,
            memory: *LOAD_BYTES.start(),
            has_partial_rows: false,
            unstaged: Vec::new(),
            unstaged_bytes: 0,
            last_delivery: Instant::now(),
            is_hurried: false,
            probed_table: None,
            open: None,
        })
    }

    fn load_limit(&self) -> usize {
        self.memory.clamp(*LOAD_BYTES.start(), *LOAD_BYTES.end())
    }

    fn parts(&mut self) -> Result<&mut (Committer, Retrier)> {
        self.open.as_mut().context("the Iceberg sink is not open")
    }

    async fn find_or_create(&self, catalog: &mut Catalog, resumed: Option<&StagingLog>) -> Result<Version> {
        let found = catalog.load().await?;
        let is_same = |log: &StagingLog| {
            found.as_ref().is_some_and(|found| found.metadata.uuid().to_string() == log.table)
        };
        ensure!(
            resumed.is_none_or(|log| log.waiting.is_empty() || is_same(log)),
            "the last checkpoint holds rows for another table, or for one that was dropped\n  help: run once more \
             with that table, and stop with SIGTERM or Ctrl-C; or export the state and import it, which gives up \
             those rows"
        );
        if let Some(version) = found {
            return Ok(version);
        }
        catalog.create(self.new_table.clone()).await?;
        tracing::info!(table = self.title, "created an Iceberg table");
        catalog.load().await?.context("the catalog does not show the table that it has just created")
    }

    /// Returns the table's UUID, if it exists.
    async fn check_table(&self) -> Result<Option<String>> {
        let Some(Version { metadata, .. }) = Catalog::new(&self.settings)?.probe().await? else {
            return Ok(None);
        };
        let is_ours = self.receipts.are_in(&metadata);
        let (bound, wanted) = (self.bindings.read(&metadata, is_ours), Wanted::of_layout(&self.layout));
        schema::fit(&metadata, &bound, &wanted, &self.keys.primary, is_ours)?;
        Ok(Some(metadata.uuid().to_string()))
    }

    /// Names it in messages.
    fn service(&self) -> String {
        format!("Iceberg table {}", self.title)
    }

    fn warn_of_other_partitioning(&self, table: &Table) {
        let wanted = partition::describe(&self.new_table.spec, &self.new_table.schema);
        let found =
            partition::describe(table.metadata().default_partition_spec(), table.metadata().current_schema());
        if !wanted.is_empty() && wanted != found {
            tracing::warn!(
                table = self.title,
                ?found,
                "the table keeps its partitioning, which `partition_by` is not"
            );
        }
    }

    fn stage(&mut self) -> Result<()> {
        if self.unstaged.is_empty() {
            return Ok(());
        }
        let rows = self.unstaged.iter().map(|part| part.batch.num_rows() as u64).sum();
        let content = staging::encode(&std::mem::take(&mut self.unstaged))?;
        let bytes = std::mem::take(&mut self.unstaged_bytes);
        let (committer, retrier) = self.parts()?;
        retrier.until(async |has_failed| {
            // The storage's credentials may have come with the table, and expired.
            if has_failed {
                committer.table.refresh().await?;
            }
            committer.stage(&content, rows, bytes).await
        })
    }

    /// Deletes the files that the last checkpoint lists as spent, and delivers what it holds if that is due.
    fn catch_up(&mut self, is_due: bool) -> Result<()> {
        let (committer, retrier) = self.open.as_mut().context("the Iceberg sink is not open")?;
        retrier
            .runtime
            .block_on(storage::discard(committer.table.io(), std::mem::take(&mut committer.log.spent)));
        while committer.ready > 0 && (is_due || committer.is_full()) {
            self.last_delivery = Instant::now();
            retrier.until(async |_| committer.deliver().await)?;
            // The rows are in, and the next commit brings another chance.
            let compacted = retrier.runtime.block_on(committer.table.compact());
            for error in compacted.unwrap_or_else(|error| vec![error]).iter().take(1) {
                let (Fault::Passing(reason) | Fault::Refused(reason) | Fault::Lasting(reason)) =
                    retrier.classifier.fault(error);
                tracing::warn!(table = self.title, reason, "compaction is put off");
            }
            let seconds = self.last_delivery.elapsed().as_secs_f64();
            tracing::debug!(table = self.title, seconds, "delivered to Iceberg, with upkeep");
        }
        Ok(())
    }
}

impl Sink for IcebergSink {
    fn needs(&self) -> Vec<String> {
        self.layout.inputs()
    }

    fn takes(&self, schema: &Schema) -> bool {
        let layout = Layout::new(&self.settings.columns, schema, false);
        layout.is_ok_and(|layout| self.layout.0.iter().all(|column| layout.0.contains(column)))
    }

    fn probe(&mut self, _: Link) -> Result<()> {
        let checked = runtime()?.block_on(async {
            tokio::time::timeout(PROBE_PATIENCE, self.check_table())
                .await
                .ok()
                .context("it does not answer")?
        });
        let classifier = FaultClassifier::new(&self.settings.properties);
        self.probed_table = checked.map_err(|error| classifier.fault(&error).stop(&self.service()))?;
        Ok(())
    }

    fn allow_memory(&mut self, bytes: usize) {
        self.memory = bytes;
    }

    fn open(&mut self, start: Start, link: Link) -> Result<()> {
        let resumed =
            start.token_for(TokenKind::Iceberg)?.map(|last| StagingLog::decode(&last.token)).transpose()?;
        let mut retrier = Retrier {
            runtime: runtime()?,
            retry: Retry::new(self.service(), link),
            classifier: FaultClassifier::new(&self.settings.properties),
        };
        // One attempt for all of it, so that a refusal at any point is one at the start.
        let committer = retrier.until(async |_| {
            let mut catalog = Catalog::new(&self.settings)?;
            let version = self.find_or_create(&mut catalog, resumed.as_ref()).await?;
            let uuid = version.metadata.uuid().to_string();
            let mut log =
                resumed.clone().filter(|log| log.table == uuid).unwrap_or_else(|| StagingLog::new(uuid));
            if log.waiting.is_empty() {
                log.after = self.receipts.last(&version.metadata, &log.writer);
            }
            let is_ours = self.receipts.are_in(&version.metadata);
            let mut table =
                Table::new(catalog, version, self.settings.upkeep, self.settings.file_size, self.memory);
            table.refresh().await?;
            let (title, keys, receipts) = (self.title.clone(), self.keys.clone(), self.receipts.clone());
            let mut committer = Committer::new(table, log, title, keys, receipts, self.bindings.clone());
            // In a table that the sink has written before, a missing column is one that a swap has brought.
            committer.fit(&Wanted::of_layout(&self.layout), is_ours).await?;
            committer.begin_run().await?;
            Ok(committer)
        })?;
        self.warn_of_other_partitioning(&committer.table);
        self.open = Some((committer, retrier));
        self.last_delivery = Instant::now();
        self.catch_up(true)
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        let is_first_partial = !self.has_partial_rows && rows.has_partial();
        self.has_partial_rows |= is_first_partial;
        let layout = Layout::new(&self.settings.columns, &rows.schema, self.has_partial_rows)?;
        if is_first_partial && !layout.marks_partial_rows() {
            tracing::warn!(
                table = self.title,
                "some rows are partial and look whole in the table, which does not get their mark: name \
                 `_partial` in `columns`, and nowhere else in the sink's settings"
            );
        }
        if layout != self.layout {
            self.stage()?;
            let (wanted, (committer, retrier)) = (Wanted::of_layout(&layout), self.parts()?);
            retrier.until(async |_| {
                committer.table.refresh().await?;
                committer.fit(&wanted, true).await
            })?;
            self.layout = layout;
        }
        if rows.len > 0 {
            let batch = self.layout.convert(rows, Timestamp::now())?;
            let withdraws: Vec<bool> =
                (0..rows.len).map(|row| rows.mark(row).change == Change::Withdraw).collect();
            let sizes = batch.columns().iter().map(|column| column.to_data().get_slice_memory_size());
            self.unstaged_bytes += sizes.sum::<Result<usize, _>>()?;
            self.unstaged.push(Staged { batch, withdraws: withdraws.into() });
        }
        // Small batches take far more memory than their values do.
        if self.unstaged_bytes + self.unstaged.len() * self.layout.0.len() * 256 >= self.load_limit() {
            self.stage()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        self.stage()?;
        let (load_limit, (committer, _)) = (self.load_limit(), self.parts()?);
        committer.log.load_limit = load_limit;
        committer.ready = committer.log.waiting.len();
        Ok(serde_json::to_vec(&committer.log)?)
    }

    fn commit(&mut self, _: &Prepared) -> Result<()> {
        let is_hurried = std::mem::take(&mut self.is_hurried);
        self.catch_up(is_hurried || self.last_delivery.elapsed() >= self.settings.commit_every)
    }

    fn is_behind(&self) -> bool {
        self.open
            .iter()
            .any(|(committer, _)| !committer.log.waiting.is_empty() || !committer.log.spent.is_empty())
    }

    fn hurry(&mut self) {
        self.is_hurried = true;
    }

    fn delivers_on_commit(&self) -> bool {
        true
    }

    fn staged_rows(&self) -> u64 {
        let Some((committer, _)) = &self.open else { return 0 };
        committer.log.waiting[..committer.ready].iter().map(|batch| batch.rows).sum()
    }

    fn rows_in(&self, token: &[u8]) -> u64 {
        StagingLog::decode(token).map_or(0, |log| log.waiting.iter().map(|batch| batch.rows).sum())
    }

    fn adopts(&self, token: &[u8]) -> bool {
        StagingLog::decode(token).is_ok_and(|log| Some(log.table) == self.probed_table)
    }

    fn leave(&mut self) -> Result<()> {
        let (committer, retrier) = self.parts()?;
        if committer.has_receipt_for_spent {
            let spent = std::mem::take(&mut committer.log.spent);
            retrier.runtime.block_on(storage::discard(committer.table.io(), spent));
        }
        Ok(())
    }
}
