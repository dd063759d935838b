//! The token that changes and state queries need, and the file in which a daemon leaves one that it made.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use mullion_model::Diagnostic;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::user_folders;

/// A secret, so it has no `Debug`.
#[derive(Clone)]
pub(super) struct Token(Arc<str>);

impl Token {
    /// The one in `MULLION_TOKEN`, if that is set and not empty.
    pub(super) fn from_environment() -> Result<Option<Self>, Diagnostic> {
        let Some(text) = std::env::var_os("MULLION_TOKEN").filter(|text| !text.is_empty()) else {
            return Ok(None);
        };
        let unfit = || Diagnostic::new("MULLION_TOKEN must be printable ASCII with no spaces");
        text.to_str().and_then(Self::parse).map(Some).ok_or_else(unfit)
    }

    pub(super) fn random() -> Result<Self> {
        let mut bytes = [0; 32];
        getrandom::fill(&mut bytes).map_err(|error| anyhow!("cannot make an admin token: {error}"))?;
        Ok(Self(bytes.map(|byte| format!("{byte:02x}")).concat().into()))
    }

    /// The one that this user's daemon on `address` has left.
    pub(super) fn left_for(address: SocketAddr) -> Option<Self> {
        let folder = folder();
        check_private(&folder).ok()?;
        Self::parse(&fs::read_to_string(folder.join(address.to_string())).ok()?)
    }

    /// A secret that comes from a file often ends in a line break, which is no part of it.
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())).then(|| Self(text.into()))
    }

    /// Compares digests, so that the time taken tells nothing of the token, not even its length.
    pub(super) fn matches(&self, offered: &str) -> bool {
        Sha256::digest(offered).ct_eq(&Sha256::digest(&*self.0)).into()
    }

    /// The end of a link that unlocks the dashboard.
    pub(super) fn fragment(&self) -> String {
        format!("#token={}", self.0)
    }

    /// The value of an `Authorization` header.
    pub(super) fn bearer(&self) -> String {
        format!("Bearer {}", self.0)
    }
}

/// A token on disk, until this is dropped.
pub(super) struct TokenFile(pub(super) PathBuf);

impl TokenFile {
    /// The caller listens on `address`, so a file that is already there is a dead daemon's.
    pub(super) fn leave(token: &Token, address: SocketAddr) -> Result<Self> {
        let folder = folder();
        let path = folder.join(address.to_string());
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            check_private(&folder)?;
            drop(fs::remove_file(&path));
            writeln!(OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?, "{}", token.0)
        };
        write()
            .map_err(|error| anyhow!("{error}\n  help: set MULLION_TOKEN, or point XDG_STATE_HOME elsewhere"))
            .with_context(|| format!("cannot leave the admin token in {}", folder.display()))?;
        Ok(Self(path))
    }
}

impl Drop for TokenFile {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.0));
    }
}

/// Not under `XDG_RUNTIME_DIR`, which a service and a login of the same user do not share.
fn folder() -> PathBuf {
    match user_folders::state() {
        Some(states) => states.join("mullion/tokens"),
        None => std::env::temp_dir().join(format!("mullion-tokens-{}", rustix::process::geteuid().as_raw())),
    }
}

fn check_private(folder: &Path) -> io::Result<()> {
    let metadata = fs::symlink_metadata(folder)?;
    if metadata.is_dir()
        && metadata.uid() == rustix::process::geteuid().as_raw()
        && metadata.mode() & 0o022 == 0
    {
        return Ok(());
    }
    Err(io::Error::other("it is not a folder that only this user can write to"))
}
