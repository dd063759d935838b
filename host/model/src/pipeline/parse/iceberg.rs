//! A sink with `type = "iceberg"`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::node::{Node, Table, Value};
use super::{Result, known, source};
use crate::pipeline::iceberg::{
    Catalog, ColumnType, Columns, IcebergTable, PartitionTransform, Partitioning, Upkeep,
};
use crate::pipeline::{Placed, Secret};

pub(super) const ENDS: [(&str, bool); 2] = [("exclusive", false), ("inclusive", true)];
pub(super) const COLUMN_TYPES: [(&str, ColumnType); 6] = [
    ("int", ColumnType::Int),
    ("long", ColumnType::Long),
    ("float", ColumnType::Float),
    ("double", ColumnType::Double),
    ("timestamp", ColumnType::Timestamp),
    ("timestamptz", ColumnType::Timestamptz),
];

pub(super) fn parse(table: &Table<'_>) -> Result<Placed<IcebergTable>> {
    let title = table.require("table", "table = \"namespace.table\"")?;
    let (namespace, name) = identifier(title)?;
    let (catalog, warehouse) = whereabouts(table)?;
    let table_properties = properties(table, "table_properties")?;
    let partition_by = table.get("partition_by").map_or(&[][..], Node::one_or_many);
    Ok(title.placed(IcebergTable {
        catalog,
        catalog_name: table.optional("catalog_name", Node::text)?.unwrap_or_else(|| "default".into()),
        warehouse,
        namespace,
        name,
        properties: properties(table, "properties")?,
        table_properties: table_properties.into_iter().map(|(key, Secret(value))| (key, value)).collect(),
        columns: columns(table)?,
        primary_key: table.optional("primary_key", names)?,
        partition_by: partition_by.iter().map(partitioning).collect::<Result<_>>()?,
        commit_every: table.optional("commit_every", Node::duration)?.unwrap_or(Duration::from_secs(60)),
        upkeep: table.optional("upkeep", upkeep)?.unwrap_or(Some(Upkeep::default())),
        file_size: table.optional("file_size", Node::positive_size)?,
        places: table.places(),
    }))
}

fn identifier(node: &Node<'_>) -> Result<(Vec<String>, String)> {
    let text = node.text()?;
    let mut levels = text.split('.').map(|level| node.safe_name(level.into())).collect::<Result<Vec<_>>>()?;
    match levels.pop() {
        Some(name) if !levels.is_empty() => Ok((levels, name)),
        _ => Err(node.must_be("a namespace and a table", "\"health_db.daily\"")),
    }
}

/// The catalog and the warehouse.
fn whereabouts(table: &Table<'_>) -> Result<(Catalog, Option<String>)> {
    let catalog = table.optional("catalog", catalog)?;
    if let Some(rest @ Catalog::Rest(_)) = catalog {
        return Ok((rest, table.optional("warehouse", Node::text)?));
    }
    let node = table.require("warehouse", "warehouse = \"FOLDER\" or \"s3://BUCKET/PREFIX\"")?;
    let text = node.text()?;
    let folder = match text.split_once("://") {
        None => node.path()?,
        Some(("file", path)) if path.starts_with('/') => PathBuf::from(path),
        Some(("s3" | "s3a", bucket)) if !bucket.is_empty() && !bucket.starts_with('/') => {
            let missing = || {
                let error = node.error("a warehouse on S3 needs a `catalog`");
                error.help("add catalog = \"catalog.db\", or the address of a PostgreSQL or REST catalog")
            };
            return Ok((catalog.ok_or_else(missing)?, Some(text.trim_end_matches('/').into())));
        }
        Some(_) => return Err(node.must_be("a folder or on S3", "\"warehouse\" or \"s3://bucket/prefix\"")),
    };
    let folder = node.environment.canonical(&folder);
    // Readers take a file's location for a URL.
    let Some(text) = folder.to_str().filter(|text| !text.contains(['#', '?', '%'])) else {
        let error = node.error(format!("Iceberg's readers cannot find files under {}", folder.display()));
        return Err(error.help("choose a folder whose path is UTF-8 and has no `#`, `?` or `%`"));
    };
    let catalog = catalog.unwrap_or_else(|| Catalog::Sqlite(folder.join("catalog.db")));
    Ok((catalog, Some(format!("file://{}", text.trim_end_matches('/')))))
}

fn catalog(node: &Node<'_>) -> Result<Catalog> {
    let text = node.text()?;
    let sqlite = |path: &Path| Catalog::Sqlite(node.environment.canonical(&node.folder.join(path)));
    match text.split_once("://") {
        None => Ok(sqlite(Path::new(&text))),
        // As PyIceberg writes it: a fourth slash starts an absolute path.
        Some(("sqlite", path)) if path.len() > 1 && path.starts_with('/') => {
            Ok(sqlite(Path::new(&path[1..])))
        }
        Some(("postgres" | "postgresql", _)) => Ok(Catalog::Postgres(Secret(text))),
        Some(("http" | "https", _)) => Ok(Catalog::Rest(Secret(text))),
        Some(_) => Err(node.must_be(
            "a SQLite file, or the address of a PostgreSQL database or a REST catalog",
            "\"catalog.db\", \"postgres://host/database\" or \"https://host\"",
        )),
    }
}

fn properties(table: &Table<'_>, name: &str) -> Result<BTreeMap<String, Secret>> {
    let mut properties = BTreeMap::new();
    source::flatten("", &table.table_or_empty(name)?, &mut properties)?;
    Ok(properties)
}

fn names(node: &Node<'_>) -> Result<Vec<Placed<String>>> {
    let mut names: Vec<Placed<String>> = Vec::new();
    for item in node.one_or_many() {
        let name = item.text()?;
        if names.iter().any(|other| other.value == name) {
            return Err(item.error(format!("`{}` names this column twice", node.key)).help("remove one"));
        }
        names.push(item.placed(name));
    }
    Ok(names)
}

fn columns(table: &Table<'_>) -> Result<Columns> {
    if let (Some(_), Some(omit)) = (table.get("columns"), table.get("omit")) {
        return Err(omit
            .error("`columns` already says which columns to write")
            .help("remove one of the two"));
    }
    let placed_text = |node: &Node<'_>| Ok(node.placed(node.text()?));
    let column_type = |node: &Node<'_>| Ok(node.placed(node.choice("type", &COLUMN_TYPES)?));
    let inclusive = |node: &Node<'_>| {
        let is_inclusive = node.choice("kind of end", &ENDS)?;
        Ok(is_inclusive.then(|| node.placed(())))
    };
    Ok(Columns {
        only: table.optional("columns", names)?,
        omit: table.optional("omit", names)?.unwrap_or_default(),
        copies: by_column(&table.table_or_empty("copy")?, placed_text)?,
        types: by_column(&table.table_or_empty("types")?, column_type)?,
        written_at: table.optional("written_at", placed_text)?,
        inclusive_end: table.optional("window_end", inclusive)?.flatten(),
    })
}

fn by_column<T>(table: &Table<'_>, read: impl Fn(&Node<'_>) -> Result<T>) -> Result<Vec<(String, T)>> {
    table.entries().map(|(key, node)| Ok((key.value.clone(), read(node)?))).collect()
}

fn partitioning(node: &Node<'_>) -> Result<Placed<Partitioning>> {
    let text = node.text()?;
    let Some((function, arguments)) = text.strip_suffix(')').and_then(|call| call.split_once('(')) else {
        return Ok(node.placed(Partitioning { column: text, transform: PartitionTransform::Identity }));
    };
    let sized = arguments.split_once(',').and_then(|(size, column)| {
        Some((size.trim().parse::<i32>().ok().filter(|&size| size > 0)?.unsigned_abs(), column))
    });
    let (transform, column) = match (function.trim(), sized) {
        ("year", None) => (PartitionTransform::Year, arguments),
        ("month", None) => (PartitionTransform::Month, arguments),
        ("day", None) => (PartitionTransform::Day, arguments),
        ("hour", None) => (PartitionTransform::Hour, arguments),
        ("bucket", Some((count, column))) => (PartitionTransform::Bucket(count), column),
        ("truncate", Some((width, column))) => (PartitionTransform::Truncate(width), column),
        _ => {
            return Err(node.error("this is not a partition field").help(
                "write COLUMN, year(COLUMN), month(COLUMN), day(COLUMN), hour(COLUMN), bucket(16, COLUMN) or \
                 truncate(4, COLUMN)",
            ));
        }
    };
    Ok(node.placed(Partitioning { column: column.trim().into(), transform }))
}

fn upkeep(node: &Node<'_>) -> Result<Option<Upkeep>> {
    let default = Upkeep::default();
    let table = match node.value {
        Value::Boolean(is_on) => return Ok(is_on.then_some(default)),
        Value::Table(_) => node.table()?,
        _ => return Err(node.must_be("false or a table", "{ keep_snapshots = 100 }")),
    };
    table.allow(known::UPKEEP)?;
    let count = |name: &str, least: i64| {
        table.optional(name, |node| match node.value {
            Value::Integer(count) if count >= least => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
            _ => Err(node.must_be(&format!("a whole number of at least {least}"), "10")),
        })
    };
    Ok(Some(Upkeep {
        keep_snapshots: count("keep_snapshots", 1)?.unwrap_or(default.keep_snapshots),
        keep_for: table.optional("keep_for", Node::duration)?,
        compact_at: count("compact_at", 2)?.unwrap_or(default.compact_at),
    }))
}
