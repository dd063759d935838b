//! Container files: a header with the schema, then blocks of records, each of which ends with the file's marker.
//! Records are numbered from 1, as lines are in a text.

use std::borrow::Cow;
use std::io::Read;

use mullion_model::Diagnostic;
use mullion_model::dead_letter::Location;
use mullion_model::source::MAX_RECORD_BYTES;

use super::wire::{Cursor, Malformed};
use super::{Plan, record};
use crate::decode::{Batch, EXCERPT_BYTES, Fields, oversize_reason, quoted};

/// The most bytes in one block, packed or not.
pub const MAX_BLOCK_BYTES: usize = 64 << 20;
const MAX_BLOCK_RECORDS: usize = 4 << 20;

/// The random bytes that end each of a file's blocks.
pub type Marker = [u8; 16];

#[derive(Clone, Copy)]
enum Codec {
    Null,
    Deflate,
    Snappy,
    Zstandard,
}

/// What a file's header says.
pub struct Container {
    plan: Plan,
    codec: Codec,
    pub marker: Marker,
}

impl Container {
    pub const MAGIC: &[u8] = b"Obj\x01";

    /// Reads the header that `head` starts with, and says where it ends. Returns `None` where more is needed.
    pub fn from_header(head: &[u8], fields: &Fields) -> Result<Option<(Self, usize)>, Diagnostic> {
        let mut cursor = Cursor::new(head);
        let (entries, marker) = match metadata(&mut cursor).and_then(|entries| Ok((entries, cursor.array()?)))
        {
            Ok(header) => header,
            Err(Malformed::CutShort) => return Ok(None),
            Err(how) => return Err(Diagnostic::new(format!("its Avro header is damaged: {how}"))),
        };
        let entry = |name: &[u8]| {
            entries.iter().find(|(key, _)| *key == name).map(|(_, value)| String::from_utf8_lossy(value))
        };
        let codec = match entry(b"avro.codec").as_deref() {
            None | Some("null") => Codec::Null,
            Some("deflate") => Codec::Deflate,
            Some("snappy") => Codec::Snappy,
            Some("zstandard") => Codec::Zstandard,
            Some(other) => {
                let error = Diagnostic::new(format!("it has the Avro codec {}", quoted(other)));
                return Err(error.help("write it with deflate, snappy, zstandard or no codec"));
            }
        };
        let plan = Plan::new(entry(b"avro.schema").map(String::from).as_slice(), fields)
            .map_err(|why| Diagnostic::new(format!("its schema {why}")))?;
        Ok(Some((Self { plan, codec, marker }, cursor.at())))
    }

    /// Decodes whole blocks. One that is damaged is one dead letter, and costs no other block.
    pub fn decode(&self, mut blocks: &[u8], mut number: u64, batch: &mut Batch) {
        while let Some((end, records)) = block_at(blocks, &self.marker, true).filter(|_| !blocks.is_empty()) {
            let block = &blocks[..end];
            match self.unpack(block, end < blocks.len()) {
                Ok(data) => self.decode_block(&data, number..number + records as u64, batch),
                Err(how) => {
                    batch.reject(Location::Line(number), block, format!("the Avro block is damaged: {how}"))
                }
            }
            blocks = blocks.get(end + self.marker.len()..).unwrap_or_default();
            number += records as u64;
        }
    }

    fn decode_block(&self, data: &[u8], numbers: std::ops::Range<u64>, batch: &mut Batch) {
        let (mut cursor, last) = (Cursor::new(data), numbers.end.saturating_sub(1));
        for number in numbers {
            let (start, location) = (cursor.at(), Location::Line(number));
            let values = record::read(&self.plan, &mut cursor, batch);
            let values = match values
                .and_then(|values| (cursor.at() > start).then_some(values).ok_or(Malformed::CutShort))
            {
                Ok(values) => values,
                Err(how) => {
                    let reason = format!(
                        "the record does not fit the file's schema: {how}; the dead letter holds the rest of its block, up to record {last}"
                    );
                    return batch.reject(location, &data[start..], reason);
                }
            };
            let record = &data[start..cursor.at()];
            if record.len() > MAX_RECORD_BYTES {
                batch.reject(location, &record[..EXCERPT_BYTES], oversize_reason());
            } else if let Err(reason) = values.keep(location, record, batch) {
                batch.reject(location, record, reason);
            }
        }
        if cursor.left() > 0 {
            let reason = format!("{} bytes follow the last record of the Avro block", cursor.left());
            batch.reject(Location::Line(last), &data[cursor.at()..], reason);
        }
    }

    fn unpack<'a>(&self, block: &'a [u8], has_marker: bool) -> Result<Cow<'a, [u8]>, String> {
        let packed = match bounds(block) {
            _ if !has_marker => return Err("the file ends within it".into()),
            Ok((_, start, size)) if size == block.len() - start => &block[start..],
            _ => return Err("its size or its number of records is wrong, or past the limit".into()),
        };
        let too_large = || format!("it unpacks to more than the limit of {} MiB", MAX_BLOCK_BYTES >> 20);
        let read_all = |unpacked: &mut dyn Read| {
            let mut data = Vec::new();
            unpacked
                .take(MAX_BLOCK_BYTES as u64 + 1)
                .read_to_end(&mut data)
                .map_err(|error| error.to_string())?;
            if data.len() > MAX_BLOCK_BYTES { Err(too_large()) } else { Ok(data.into()) }
        };
        match self.codec {
            Codec::Null => Ok(packed.into()),
            Codec::Deflate => read_all(&mut flate2::bufread::DeflateDecoder::new(packed)),
            Codec::Zstandard => {
                read_all(&mut zstd::Decoder::with_buffer(packed).map_err(|error| error.to_string())?)
            }
            Codec::Snappy => {
                let (packed, checksum) = packed.split_last_chunk().ok_or("it has no checksum")?;
                if snap::raw::decompress_len(packed).is_ok_and(|size| size > MAX_BLOCK_BYTES) {
                    return Err(too_large());
                }
                let data =
                    snap::raw::Decoder::new().decompress_vec(packed).map_err(|error| error.to_string())?;
                let mut found = flate2::Crc::new();
                found.update(&data);
                if found.sum() == u32::from_be_bytes(*checksum) {
                    Ok(data.into())
                } else {
                    Err("its checksum is wrong".into())
                }
            }
        }
    }
}

type Entry<'a> = (&'a [u8], &'a [u8]);

fn metadata<'a>(cursor: &mut Cursor<'a>) -> Result<Vec<Entry<'a>>, Malformed> {
    cursor.take(Container::MAGIC.len())?;
    let mut entries = Vec::new();
    while let Some(count) = cursor.block()? {
        for _ in 0..count {
            entries.push((cursor.bytes()?, cursor.bytes()?));
        }
    }
    Ok(entries)
}

/// A block's number of records, and where and how long its data is.
fn bounds(block: &[u8]) -> Result<(usize, usize, usize), Malformed> {
    let mut cursor = Cursor::new(block);
    let (records, size) = (cursor.length()?, cursor.length()?);
    let is_sane = records <= MAX_BLOCK_RECORDS && size <= MAX_BLOCK_BYTES;
    if is_sane { Ok((records, cursor.at(), size)) } else { Err(Malformed::LongNumber) }
}

/// Where the marker of the block that `bytes` start with is, and its number of records. A damaged block reaches
/// to the next marker. Returns `None` where that depends on bytes that are still to come.
pub fn block_at(bytes: &[u8], marker: &Marker, complete: bool) -> Option<(usize, usize)> {
    let claimed = bounds(bytes).map(|(records, start, size)| (start + size, records));
    match claimed.map(|(end, _)| bytes.get(end..end + marker.len())) {
        Ok(Some(found)) if found == marker => claimed.ok(),
        _ => {
            let end = memchr::memmem::find(bytes, marker).or(complete.then_some(bytes.len()))?;
            Some((end, claimed.map_or(1, |(_, records)| records)))
        }
    }
}
