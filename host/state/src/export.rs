//! Backups: one checkpoint in one file, independent of the store's own layout on disk.
//!
//! The file is `MULLION-EXPORT`, the format version as 4 bytes little-endian, and one checksummed zstd frame.
//! That holds each entry as its address and its value, each after its length as 4 bytes little-endian, and then
//! an address of no bytes.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tempfile::NamedTempFile;

use crate::address::Address;
use crate::folder::{FORMAT_VERSION, Folder, check_format};
use crate::store::{Header, LONGEST_ADDRESS, Spaces, Store, decode};

const MAGIC: &[u8; 14] = b"MULLION-EXPORT";
const CACHE_BYTES: u64 = 16 << 20;

/// Writes the last checkpoint of a state folder, which must not be in use, to a file.
pub fn export(folder: &Path, file: &Path) -> Result<()> {
    ensure!(folder.join("format").exists(), "{} is not a state folder", folder.display());
    let snapshot = Store::open(folder, CACHE_BYTES)?.snapshot();
    let header =
        snapshot.header()?.with_context(|| format!("{} holds no checkpoint yet", folder.display()))?;
    if !header.delivered {
        tracing::warn!(
            "the last run did not stop cleanly, so its last rows may not have reached their sinks, and an import \
             will not send them: for a complete backup, resume it, stop it with SIGTERM and export again"
        );
    }
    let write = || -> Result<()> {
        let parent = file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut draft = NamedTempFile::new_in(parent)?;
        draft.write_all(MAGIC)?;
        draft.write_all(&FORMAT_VERSION.to_le_bytes())?;
        let mut out = zstd::Encoder::new(draft, 1)?;
        out.include_checksum(true)?;
        // What sinks prepared belongs to this lineage, and means nothing to the next.
        let ranges = [Address(b"a".to_vec())..Address(b"{".to_vec()), Address::assets()..Address::sinks()];
        for entry in ranges.into_iter().flat_map(|range| snapshot.scan(range)) {
            let (address, value) = entry?;
            write_item(&mut out, &address.0)?;
            write_item(&mut out, &value)?;
        }
        write_item(&mut out, &[])?;
        let draft = out.finish()?;
        draft.as_file().sync_all()?;
        draft.persist(file)?;
        Ok(())
    };
    write().with_context(|| format!("cannot export to {}", file.display()))
}

/// Makes a new state folder, with a fresh lineage, from an export.
pub fn import(file: &Path, folder: &Path) -> Result<()> {
    let read = || -> Result<()> {
        let mut input = BufReader::new(File::open(file)?);
        let (mut magic, mut version) = ([0; MAGIC.len()], [0; 4]);
        if input.read_exact(&mut magic).and_then(|()| input.read_exact(&mut version)).is_err()
            || magic != *MAGIC
        {
            bail!("it is not a file that `mullion state export` wrote");
        }
        check_format(u32::from_le_bytes(version))?;
        let folder = Folder::claim(folder).context("cannot use the folder")?;
        ensure!(!folder.store().exists(), "the folder already holds state\n  help: import into a new folder");
        folder.create_store(|draft| {
            let spaces = Spaces::open(draft, CACHE_BYTES)?;
            read_entries(zstd::Decoder::with_buffer(input)?, |address, value| spaces.put(address, value))?;
            spaces.sync()
        })
    };
    read().with_context(|| format!("cannot import {} into {}", file.display(), folder.display()))
}

pub(crate) fn read_entries(
    mut input: impl Read,
    mut put: impl FnMut(Address, &[u8]) -> Result<()>,
) -> Result<()> {
    let damaged = |error: io::Error| anyhow!("the file is damaged or cut short ({error})");
    loop {
        let address = Address(read_item(&mut input).map_err(damaged)?);
        if address.0.is_empty() {
            break;
        }
        ensure!(address.0.len() <= LONGEST_ADDRESS, "the file is damaged");
        let mut value = read_item(&mut input).map_err(damaged)?;
        if address == Address::header() {
            // The number stays, since pages are named after it.
            value = postcard::to_stdvec(&Header {
                checkpoint: decode::<Header>(&value)?.checkpoint,
                ..Header::fresh()?
            })?;
        }
        put(address, &value)?;
    }
    // The checksum is verified at the frame's end.
    ensure!(input.read(&mut [0]).map_err(damaged)? == 0, "the file goes on past its end");
    Ok(())
}

fn write_item(out: &mut impl Write, item: &[u8]) -> io::Result<()> {
    out.write_all(&(item.len() as u32).to_le_bytes())?;
    out.write_all(item)
}

fn read_item(input: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut len = [0; 4];
    input.read_exact(&mut len)?;
    let len = u64::from(u32::from_le_bytes(len));
    // The length is not trusted with an allocation.
    let mut item = Vec::new();
    if input.take(len).read_to_end(&mut item)? as u64 != len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(item)
}
