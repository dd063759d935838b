//! Turns an input's bytes into UTF-8 with `\n` at the end of each line.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use mullion_model::Diagnostic;
use mullion_model::pipeline::Placed;

/// The first bytes of files that are not text, what they are, and what to do about it.
const SIGNATURES: [(&[u8], &str, &str); 9] = [
    (b"\x1f\x8b", "compressed twice, the inner time with gzip", "unpack it first, with `gunzip`"),
    (b"\x28\xb5\x2f\xfd", "compressed twice, the inner time with zstd", "unpack it first, with `unzstd`"),
    (b"\xfd7zXZ\0", "compressed with xz", "unpack it first, with `unxz`"),
    (b"BZh91AY", "compressed with bzip2", "unpack it first, with `bunzip2`"),
    (b"PK\x03\x04", "a zip archive or a workbook", "unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "a workbook", "save the sheet as CSV"),
    (b"PAR1\x15", "a Parquet file", "convert it to JSON Lines or CSV"),
    (b"\xff\xfe\0\0", "in UTF-32", "save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32", "save it as UTF-8"),
];

/// How an input's text is written. The default leaves its bytes as they are.
#[derive(Clone, Copy, Default)]
pub struct Charset {
    /// Absent for UTF-8.
    encoding: Option<&'static Encoding>,
    /// Lines end with a bare `\r`, as some spreadsheets on macOS write them.
    bare_returns: bool,
}

impl Charset {
    /// Tells the encoding from the first bytes. What these show wins over what is `declared`.
    pub fn detect(head: &[u8], declared: Option<&'static Encoding>) -> Result<Self, Diagnostic> {
        if let Some((_, what, help)) = SIGNATURES.iter().find(|(signature, ..)| head.starts_with(signature)) {
            return Err(Diagnostic::new(format!("it is {what}")).help(*help));
        }
        let encoding = match head {
            [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
            [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
            _ => Encoding::for_bom(head).map(|(marked, _)| marked).or(declared),
        };
        let charset = Self { encoding: encoding.filter(|&encoding| encoding != UTF_8), bare_returns: false };
        let text = charset.preview(head);
        let bare_returns = !text.contains(&b'\n') && text.trim_ascii_end().contains(&b'\r');
        Ok(Self { bare_returns, ..charset })
    }

    /// The text of an input's first bytes.
    pub fn preview(self, head: &[u8]) -> Vec<u8> {
        let mut text = head.to_vec();
        self.transcoder().convert(&mut text, 0, false);
        text
    }

    pub fn transcoder(self) -> Transcoder {
        let decoder = self.encoding.map(Encoding::new_decoder_without_bom_handling);
        Transcoder { decoder, bare_returns: self.bare_returns }
    }
}

/// The encoding that the setting `encoding` names.
pub fn named(label: &Placed<String>) -> Result<&'static Encoding, Diagnostic> {
    Encoding::for_label_no_replacement(label.value.as_bytes()).ok_or_else(|| {
        Diagnostic::new(format!("unknown encoding {:?}", label.value))
            .at(&label.place)
            .help(r#"use a name such as "windows-1252", "iso-8859-2", "shift_jis", "gbk" or "euc-kr""#)
    })
}

/// Converts one input, piece by piece from its start.
pub struct Transcoder {
    decoder: Option<Decoder>,
    bare_returns: bool,
}

impl Transcoder {
    /// Whether an offset in the text is the same offset in the input.
    pub fn keeps_offsets(&self) -> bool {
        self.decoder.is_none()
    }

    /// Converts `buffer[from..]` in place. What is not valid stays invalid, and so spoils only its own record.
    pub fn convert(&mut self, buffer: &mut Vec<u8>, from: usize, last: bool) {
        if let Some(decoder) = &mut self.decoder {
            let (encoded, mut text) = (buffer.split_off(from), [0; 4096]);
            let mut rest = &encoded[..];
            loop {
                let (outcome, read, written) =
                    decoder.decode_to_utf8_without_replacement(rest, &mut text, last);
                buffer.extend_from_slice(&text[..written]);
                rest = &rest[read..];
                match outcome {
                    DecoderResult::InputEmpty => break,
                    DecoderResult::Malformed(..) => buffer.push(0xff),
                    DecoderResult::OutputFull => {}
                }
            }
        }
        if self.bare_returns {
            buffer[from..].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
    }
}
