//! How a table says which batches it has.
//!
//! A commit sets a table property together with its snapshot, so the table alone tells whether the commit
//! happened. A snapshot's summary would not do, since it expires.

use anyhow::{Result, bail};
use iceberg::spec::TableMetadata;
use serde::{Deserialize, Serialize};

/// Of every sink's property.
pub(crate) const PREFIX: &str = "mullion.receipts.";
/// Runs with different state folders can take turns at one table, and one that crashed must find its receipt.
const WRITERS_REMEMBERED: usize = 16;

/// A random name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Id(String);

impl Id {
    pub(crate) fn new() -> Self {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        Self(format!("{:016x}", high ^ low))
    }
}

impl std::fmt::Display for Id {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// The property of one sink: `WRITER:BATCH` for each recent writer's last batch, with commas between. A writer
/// is the sink within one lineage. Batches are compared and never ordered, so that a state whose numbers start
/// again cannot be taken for done.
#[derive(Clone)]
pub(crate) struct Receipts {
    pub(crate) property: String,
}

impl Receipts {
    pub(crate) fn new(pipeline: &str, sink: &str) -> Self {
        Self { property: format!("{PREFIX}{pipeline}.{sink}") }
    }

    /// Whether the sink has created the table or written to it.
    pub(crate) fn are_in(&self, table: &TableMetadata) -> bool {
        table.properties().contains_key(&self.property)
    }

    fn all<'a>(&self, table: &'a TableMetadata) -> impl Iterator<Item = (&'a str, &'a str)> {
        let text = table.properties().get(&self.property).map_or("", String::as_str);
        text.split(',').filter_map(|receipt| receipt.split_once(':'))
    }

    /// The last batch that the table has from a writer.
    pub(crate) fn last(&self, table: &TableMetadata, writer: &Id) -> Option<Id> {
        self.all(table).find(|(other, _)| *other == writer.0).map(|(_, batch)| Id(batch.into()))
    }

    /// How many of the `batches` that follow `after` the table has.
    pub(crate) fn count<'a>(
        &self,
        table: &TableMetadata,
        writer: &Id,
        after: Option<&Id>,
        batches: impl IntoIterator<Item = &'a Id>,
    ) -> Result<usize> {
        let last = self.last(table, writer);
        if last.as_ref() == after {
            return Ok(0);
        }
        match batches.into_iter().position(|batch| Some(batch) == last.as_ref()) {
            Some(position) => Ok(position + 1),
            None => bail!(
                "cannot learn whether it has the last checkpoint's rows: its property `{}` does not match this \
                 state\n  help: if a copy of the state folder has run since, go on with that copy; otherwise \
                 export the state and import it, which gives up those rows",
                self.property
            ),
        }
    }

    /// The property's value once the table has a batch.
    pub(crate) fn with(&self, table: &TableMetadata, writer: &Id, batch: &Id) -> String {
        let others = self.all(table).filter(|(other, _)| *other != writer.0);
        let receipts =
            [(writer.0.as_str(), batch.0.as_str())].into_iter().chain(others).take(WRITERS_REMEMBERED);
        receipts.map(|(writer, batch)| format!("{writer}:{batch}")).collect::<Vec<_>>().join(",")
    }
}
