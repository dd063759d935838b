//! The iceberg crate's storage, on OpenDAL.
//!
//! The crate's own adapter gives any upload ten seconds, and cuts a file into parts of unequal size, which some
//! stores refuse. Neither can be set.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use iceberg::io::{
    FileMetadata, FileRead, FileWrite, InputFile, OutputFile, Storage, StorageConfig, StorageFactory,
};
use iceberg::{Error, ErrorKind, Result};
use opendal::Operator;
use opendal::layers::{RetryLayer, TimeoutLayer};
use opendal::services::Fs;
use serde::{Deserialize, Serialize};

use super::{Properties, local_path, s3};

/// The size of each part of an upload but the last. S3 allows no less.
const PART_BYTES: usize = 5 << 20;
/// How long S3 may be silent.
const PATIENCE: Duration = Duration::from_secs(30);
/// An upload shows no progress, so it also gets the time that it takes at this many bytes a second.
const SLOWEST_UPLOAD: usize = 16 << 10;

/// The iceberg crate wants it to have a serial form, which nothing uses.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Store {
    #[serde(skip)]
    properties: Arc<Properties>,
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").finish_non_exhaustive()
    }
}

/// A location's bucket, unless it is on the local disk, and its path there.
pub(super) fn split(location: &str) -> Result<(Option<&str>, &str)> {
    if let Some(path) = local_path(location) {
        return Ok((None, path));
    }
    let Some(("s3" | "s3a" | "s3n", rest)) = location.split_once("://") else {
        let message = format!(
            "cannot reach {location}\n  help: a table must be on S3, or have an absolute path on this machine"
        );
        return Err(Error::new(ErrorKind::FeatureUnsupported, message));
    };
    let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
    Ok((Some(bucket), path))
}

fn failure(error: opendal::Error) -> Error {
    Error::new(ErrorKind::Unexpected, "storage has failed").with_source(error)
}

impl Store {
    pub(super) fn new(properties: Properties) -> Self {
        Self { properties: Arc::new(properties) }
    }

    /// A client whose calls each send at most `upload` bytes.
    fn client(&self, bucket: Option<&str>, upload: usize) -> Result<Operator> {
        let Some(bucket) = bucket else { return Operator::new(Fs::default().root("/")).map_err(failure) };
        let client = s3::config(&self.properties, bucket).and_then(Operator::from_config).map_err(failure)?;
        let patience = PATIENCE + Duration::from_secs((upload / SLOWEST_UPLOAD) as u64);
        Ok(client.layer(TimeoutLayer::new().with_io_timeout(patience)).layer(RetryLayer::new()))
    }

    fn find<'a>(&self, location: &'a str) -> Result<(Operator, &'a str)> {
        let (bucket, path) = split(location)?;
        Ok((self.client(bucket, 0)?, path))
    }
}

#[typetag::serde]
impl StorageFactory for Store {
    fn build(&self, _: &StorageConfig) -> Result<Arc<dyn Storage>> {
        Ok(Arc::new(self.clone()))
    }
}

#[typetag::serde]
#[async_trait]
impl Storage for Store {
    async fn exists(&self, location: &str) -> Result<bool> {
        let (client, path) = self.find(location)?;
        client.exists(path).await.map_err(failure)
    }

    async fn metadata(&self, location: &str) -> Result<FileMetadata> {
        let (client, path) = self.find(location)?;
        Ok(FileMetadata { size: client.stat(path).await.map_err(failure)?.content_length() })
    }

    async fn read(&self, location: &str) -> Result<Bytes> {
        let (client, path) = self.find(location)?;
        Ok(client.read(path).await.map_err(failure)?.to_bytes())
    }

    async fn reader(&self, location: &str) -> Result<Box<dyn FileRead>> {
        let (client, path) = self.find(location)?;
        Ok(Box::new(Download(client.reader(path).await.map_err(failure)?)))
    }

    async fn write(&self, location: &str, content: Bytes) -> Result<()> {
        let mut writer = self.writer(location).await?;
        writer.write(content).await?;
        writer.close().await.map(drop)
    }

    async fn writer(&self, location: &str) -> Result<Box<dyn FileWrite>> {
        let (store, location) = (self.clone(), location.into());
        Ok(Box::new(Upload { store, location, held: Vec::new(), size: 0, writer: None }))
    }

    async fn delete(&self, location: &str) -> Result<()> {
        let (client, path) = self.find(location)?;
        client.delete(path).await.map_err(failure)
    }

    async fn delete_prefix(&self, _: &str) -> Result<()> {
        Err(Error::new(ErrorKind::FeatureUnsupported, "the sink deletes files only by name"))
    }

    async fn delete_stream(&self, locations: BoxStream<'static, String>) -> Result<()> {
        let locations: Vec<String> = locations.collect().await;
        let mut by_bucket: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for location in &locations {
            let (bucket, path) = split(location)?;
            by_bucket.entry(bucket).or_default().push(path.trim_start_matches('/').into());
        }
        for (bucket, paths) in by_bucket {
            self.client(bucket, 0)?.delete_iter(paths).await.map_err(failure)?;
        }
        Ok(())
    }

    fn new_input(&self, location: &str) -> Result<InputFile> {
        Ok(InputFile::new(Arc::new(self.clone()), location.into()))
    }

    fn new_output(&self, location: &str) -> Result<OutputFile> {
        Ok(OutputFile::new(Arc::new(self.clone()), location.into()))
    }
}

struct Download(opendal::Reader);

#[async_trait]
impl FileRead for Download {
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.0.read(range).await.map_err(failure)?.to_bytes())
    }
}

/// A file that is being written. It holds back its first part, so that a small file is given little time.
struct Upload {
    store: Store,
    location: String,
    held: Vec<Bytes>,
    size: usize,
    writer: Option<opendal::Writer>,
}

impl Upload {
    async fn send(&mut self, is_last: bool) -> Result<()> {
        let mut writer = match self.writer.take() {
            Some(writer) => writer,
            None => {
                let (bucket, path) = split(&self.location)?;
                // Closing sends up to two parts.
                let client = self.store.client(bucket, if is_last { self.size } else { 2 * PART_BYTES })?;
                client.writer_with(path).chunk(PART_BYTES).await.map_err(failure)?
            }
        };
        let mut outcome = writer.write(std::mem::take(&mut self.held)).await;
        if is_last && outcome.is_ok() {
            outcome = writer.close().await.map(drop);
        }
        match outcome {
            Ok(()) => self.writer = Some(writer),
            // S3 keeps the parts of an unfinished upload, where no listing shows them.
            Err(_) => _ = writer.abort().await,
        }
        outcome.map_err(failure)
    }
}

#[async_trait]
impl FileWrite for Upload {
    async fn write(&mut self, content: Bytes) -> Result<()> {
        self.size += content.len();
        self.held.push(content);
        if self.size > PART_BYTES { self.send(false).await } else { Ok(()) }
    }

    async fn close(&mut self) -> Result<FileMetadata> {
        self.send(true).await?;
        Ok(FileMetadata { size: self.size as u64 })
    }
}
