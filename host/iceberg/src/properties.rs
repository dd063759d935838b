//! What a table's properties ask of its writers. A value that makes no sense counts as absent.

use std::collections::HashMap;
use std::str::FromStr;

use iceberg::spec::TableMetadata;
use parquet::basic::{BrotliLevel, Compression, GzipLevel, ZstdLevel};
use parquet::file::properties::WriterProperties;

use crate::receipt;

/// Makes a commit delete the metadata file that leaves the table's log.
pub(crate) const DELETE_OLD_METADATA: &str = "write.metadata.delete-after-commit.enabled";
pub(crate) const NAME_MAPPING: &str = "schema.name-mapping.default";
/// `created` in a table that Mullion has created, and `adopted` in any other that it writes.
pub(crate) const ORIGIN: &str = "mullion.origin";
/// What Mullion's upkeep sets in a table that it creates.
pub(crate) const SHORT_METADATA_LOG: (&str, &str) = ("write.metadata.previous-versions-max", "20");

const ROW_GROUP_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub(crate) struct TableProperties<'a>(pub(crate) &'a HashMap<String, String>);

impl<'a> TableProperties<'a> {
    pub(crate) fn of(table: &'a TableMetadata) -> Self {
        Self(table.properties())
    }

    pub(crate) fn get<T: FromStr>(self, name: &str) -> Option<T> {
        self.0.get(name)?.trim().to_lowercase().parse().ok()
    }

    /// Whether files that the table once had may be deleted.
    pub(crate) fn allow_gc(self) -> bool {
        self.get("gc.enabled").unwrap_or(true)
    }

    /// Whether another system has created the table, so that Iceberg's defaults hold, and not Mullion's.
    pub(crate) fn is_adopted(self) -> bool {
        if let Some(origin) = self.0.get(ORIGIN) {
            return origin != "created";
        }
        // The first release left no such mark, and its tables are known by these.
        let (name, value) = SHORT_METADATA_LOG;
        let has_receipts = self.0.keys().any(|name| name.starts_with(receipt::PREFIX));
        !has_receipts || self.0.get(name).is_none_or(|found| found != value)
    }

    pub(crate) fn parquet(self) -> WriterProperties {
        let size = |name: &str| self.get::<usize>(&format!("write.parquet.{name}")).filter(|size| *size > 0);
        // The iceberg crate leaves a row group with truncated statistics out of a file's bounds, which are then wrong.
        let mut builder = WriterProperties::builder()
            .set_statistics_truncate_length(None)
            .set_compression(self.compression())
            .set_max_row_group_bytes(Some(size("row-group-size-bytes").unwrap_or(ROW_GROUP_BYTES)));
        if let Some(bytes) = size("page-size-bytes") {
            builder = builder.set_data_page_size_limit(bytes);
        }
        if let Some(rows) = size("page-row-limit") {
            builder = builder.set_data_page_row_count_limit(rows);
        }
        if let Some(bytes) = size("dict-size-bytes") {
            builder = builder.set_dictionary_page_size_limit(bytes);
        }
        builder.build()
    }

    fn compression(self) -> Compression {
        let level = self.get::<u8>("write.parquet.compression-level");
        match self.get::<String>("write.parquet.compression-codec").as_deref() {
            Some("uncompressed" | "none") => Compression::UNCOMPRESSED,
            Some("snappy") => Compression::SNAPPY,
            Some("lz4" | "lz4_raw") => Compression::LZ4_RAW,
            Some("gzip") => {
                Compression::GZIP(level.and_then(|n| GzipLevel::try_new(n.into()).ok()).unwrap_or_default())
            }
            Some("brotli") => Compression::BROTLI(
                level.and_then(|n| BrotliLevel::try_new(n.into()).ok()).unwrap_or_default(),
            ),
            _ => Compression::ZSTD(level.and_then(|n| ZstdLevel::try_new(n.into()).ok()).unwrap_or_default()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_without_the_mark_is_mullion_s_only_if_it_looks_as_the_first_release_made_it() {
        let is_adopted = |properties: &[(&str, &str)]| {
            let properties = properties.iter().map(|&(name, value)| (name.into(), value.into())).collect();
            TableProperties(&properties).is_adopted()
        };
        let receipts = ("mullion.receipts.test.lake", "");
        assert!(!is_adopted(&[receipts, SHORT_METADATA_LOG]));
        assert!(is_adopted(&[receipts]) && is_adopted(&[SHORT_METADATA_LOG]));
        assert!(is_adopted(&[receipts, SHORT_METADATA_LOG, (ORIGIN, "adopted")]));
    }
}
