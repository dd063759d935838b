//! Where a table's files are: on a local disk, or on S3.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, bail};
use iceberg::io::{CLIENT_REGION, FileIO, FileIOBuilder, S3_ENDPOINT, S3_PATH_STYLE_ACCESS, S3_REGION};
use iceberg_storage_opendal::OpenDalStorageFactory;

/// Settings of a catalog's client and of storage, by Iceberg's names. Some are secret.
pub(crate) type Properties = BTreeMap<String, String>;

/// The path of a location on the local disk.
pub(crate) fn local_path(location: &str) -> Option<&str> {
    let path =
        location.strip_prefix("file://").or_else(|| location.strip_prefix("file:")).unwrap_or(location);
    path.starts_with('/').then_some(path)
}

/// Access to the storage that a location is in.
pub(crate) fn open(location: &str, properties: &Properties) -> Result<FileIO> {
    if local_path(location).is_some() {
        return Ok(FileIOBuilder::new(Arc::new(OpenDalStorageFactory::Fs)).build());
    }
    if !matches!(location.split_once("://"), Some(("s3" | "s3a" | "s3n", _))) {
        bail!(
            "cannot reach {location}\n  help: a table must be on S3, or have an absolute path on this machine"
        );
    }
    let mut properties = properties.clone();
    if properties.contains_key(S3_ENDPOINT) {
        // What S3's look-alikes expect.
        properties.entry(S3_PATH_STYLE_ACCESS.into()).or_insert_with(|| "true".into());
        let in_environment =
            ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().find_map(|name| std::env::var(name).ok());
        if !properties.contains_key(CLIENT_REGION) {
            properties
                .entry(S3_REGION.into())
                .or_insert(in_environment.unwrap_or_else(|| "us-east-1".into()));
        }
    }
    let factory = OpenDalStorageFactory::S3 { customized_credential_load: None };
    Ok(FileIOBuilder::new(Arc::new(factory)).with_props(properties).build())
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
