//! Turns an input's bytes into UTF-8 with `\n` at the end of each line.

use mullion_model::Diagnostic;

/// The first bytes of files that are not text, what they are, and what to do about it.
const SIGNATURES: [(&[u8], &str, &str); 10] = [
    (b"\x1f\x8b", "compressed with gzip", "unpack it first, with `gunzip`"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd", "unpack it first, with `unzstd`"),
    (b"\xfd7zXZ\0", "compressed with xz", "unpack it first, with `unxz`"),
    (b"BZh91AY", "compressed with bzip2", "unpack it first, with `bunzip2`"),
    (b"PK\x03\x04", "a zip archive or a workbook", "unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "a workbook", "save the sheet as CSV"),
    (b"PAR1\x15", "a Parquet file", "convert it to JSON Lines or CSV"),
    (b"Obj\x01", "an Avro file", "convert it to JSON Lines or CSV"),
    (b"\xff\xfe\0\0", "in UTF-32", "save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32", "save it as UTF-8"),
];

/// Converts one input, piece by piece from its start.
#[derive(Clone, Default)]
pub struct Transcoder {
    /// How two bytes make a unit, for UTF-16.
    utf16: Option<fn([u8; 2]) -> u16>,
    /// Lines end with a bare `\r`, as some spreadsheets on macOS write them.
    bare_returns: bool,
    /// The bytes of a character that the last piece cut in two.
    carried: Vec<u8>,
}

impl Transcoder {
    /// Tells the encoding from the first bytes.
    pub fn detect(head: &[u8]) -> Result<Self, Diagnostic> {
        if let Some((_, what, help)) = SIGNATURES.iter().find(|(signature, ..)| head.starts_with(signature)) {
            return Err(Diagnostic::new(format!("it is {what}")).help(*help));
        }
        let utf16: Option<fn([u8; 2]) -> u16> = match head {
            [0xff, 0xfe, ..] | [1..=127, 0, 1..=127, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..=127, 0, 1..=127, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        let transcoder = Self { utf16, ..Self::default() };
        let text = transcoder.preview(head);
        let bare_returns = !text.contains(&b'\n') && text.trim_ascii_end().contains(&b'\r');
        Ok(Self { bare_returns, ..transcoder })
    }

    /// The text of an input's first bytes.
    pub fn preview(&self, head: &[u8]) -> Vec<u8> {
        let mut text = head.to_vec();
        self.clone().convert(&mut text, 0, false);
        text
    }

    /// Whether an offset in the text is the same offset in the input.
    pub fn keeps_offsets(&self) -> bool {
        self.utf16.is_none()
    }

    /// Converts `buffer[from..]` in place. What is not valid stays invalid, and so spoils only its own record.
    pub fn convert(&mut self, buffer: &mut Vec<u8>, from: usize, last: bool) {
        if let Some(unit) = self.utf16 {
            self.carried.extend(buffer.drain(from..));
            let mut pairs = self.carried.as_chunks().0;
            if let Some((&end, before)) = pairs.split_last()
                && (0xd800..0xdc00).contains(&unit(end))
            {
                pairs = before;
            }
            for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
                match character {
                    Ok(ascii @ '\0'..='\x7f') => buffer.push(ascii as u8),
                    Ok(other) => buffer.extend_from_slice(other.encode_utf8(&mut [0; 4]).as_bytes()),
                    Err(_) => buffer.push(0xff),
                }
            }
            self.carried = self.carried.split_off(pairs.len() * 2);
            if last && !self.carried.is_empty() {
                buffer.push(0xff);
            }
        }
        if self.bare_returns {
            buffer[from..].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
    }
}
