//! Where a table's files are: on a local disk, or on S3.

mod s3;
mod store;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use iceberg::io::{FileIO, FileIOBuilder};
use rustix::fs::Access;

use store::Store;

/// Settings of a catalog's client and of storage, by Iceberg's names. Some are secret.
pub(crate) type Properties = BTreeMap<String, String>;

/// The path of a location on the local disk.
pub(crate) fn local_path(location: &str) -> Option<&str> {
    let path =
        location.strip_prefix("file://").or_else(|| location.strip_prefix("file:")).unwrap_or(location);
    path.starts_with('/').then_some(path)
}

/// Access to the files of a table at this location.
pub(crate) fn open(location: &str, properties: &Properties) -> Result<FileIO> {
    store::split(location)?;
    Ok(FileIOBuilder::new(Arc::new(Store::new(properties.clone()))).build())
}

/// Checks, without writing, that a new table could be put under this location.
pub(crate) async fn probe(location: &str, properties: &Properties) -> Result<()> {
    match local_path(location) {
        Some(path) => check_writable(Path::new(path)),
        None => {
            let found = open(location, properties)?.exists(format!("{location}/version-hint.text")).await;
            found.map(drop).with_context(|| format!("cannot read in {location}"))
        }
    }
}

/// Checks that a local folder can be written in, or created.
pub(crate) fn check_writable(folder: &Path) -> Result<()> {
    let nearest = folder.ancestors().find(|folder| folder.exists()).unwrap_or(folder);
    anyhow::ensure!(nearest.is_dir(), "{} is not a folder", nearest.display());
    let access = rustix::fs::access(nearest, Access::WRITE_OK | Access::EXEC_OK);
    access.map_err(std::io::Error::from).with_context(|| format!("cannot write in {}", nearest.display()))
}

/// Deletes files that nothing needs. One that stays costs only space, so a failure stops nothing.
pub(crate) async fn discard(io: &FileIO, paths: Vec<String>) {
    if !paths.is_empty()
        && let Err(error) = io.delete_stream(futures::stream::iter(paths)).await
    {
        let kind = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<opendal::Error>());
        let reason = kind.map_or(error.message(), |error| error.kind().into_static());
        tracing::warn!(reason, "cannot delete files that an Iceberg table no longer needs");
    }
}
