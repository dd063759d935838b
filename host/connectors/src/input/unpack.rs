//! Inputs that are compressed. They are unpacked only as far as they are read, however far they would expand.

use std::io::{self, BufReader, Read};

use flate2::read::MultiGzDecoder;

#[derive(Clone, Copy)]
pub enum Packing {
    Gzip,
    Zstd,
}

impl Packing {
    /// Tells it from an input's first bytes, of which a pipe may have given only one.
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f] | [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // The second is a frame to skip, with which pzstd starts.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// Reads an input's unpacked bytes.
pub enum Unpacker<R: Read> {
    Plain(R),
    Gzip(Box<MultiGzDecoder<R>>),
    Zstd(zstd::Decoder<'static, BufReader<R>>),
}

impl<R: Read> Unpacker<R> {
    pub fn new(packing: Option<Packing>, input: R) -> io::Result<Self> {
        Ok(match packing {
            None => Self::Plain(input),
            Some(Packing::Gzip) => Self::Gzip(Box::new(MultiGzDecoder::new(input))),
            Some(Packing::Zstd) => Self::Zstd(zstd::Decoder::new(input)?),
        })
    }

    pub fn input(&self) -> &R {
        match self {
            Self::Plain(input) => input,
            Self::Gzip(decoder) => decoder.get_ref(),
            Self::Zstd(decoder) => decoder.get_ref().get_ref(),
        }
    }

    pub fn input_mut(&mut self) -> &mut R {
        match self {
            Self::Plain(input) => input,
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Zstd(decoder) => decoder.get_mut().get_mut(),
        }
    }
}

impl<R: Read> Read for Unpacker<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (name, outcome) = match self {
            Self::Plain(input) => return input.read(buffer),
            Self::Gzip(decoder) => ("gzip", decoder.read(buffer)),
            Self::Zstd(decoder) => ("zstd", decoder.read(buffer)),
        };
        outcome.map_err(|error| io::Error::other(format!("its {name} data is cut short or damaged: {error}")))
    }
}
