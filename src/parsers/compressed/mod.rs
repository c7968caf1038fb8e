//! Compressed streams. Every decoder gives all that it can decode before it reports an error, and
//! repeats that error if it is read again.

mod codecs;
mod errors;
mod lz4;
mod stream;
#[cfg(test)]
mod tests;

pub use codecs::StreamDecoder;
pub use stream::{Decompressor, skip_zeros};

use std::io::{self, BufRead, Read};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zlib,
    Zstd,
    Xz,
    Lzma,
    Lzip,
    Bzip2,
    Lz4,
}

impl Compression {
    /// Whether it decodes at some tens of megabytes a second, where the others reach hundreds.
    pub fn is_slow(self) -> bool {
        matches!(self, Self::Xz | Self::Lzma | Self::Lzip | Self::Bzip2)
    }
}

/// Decodes all the streams in `input`, one after the other. Zeros between and after them are padding.
///
/// A window takes up memory only as it fills, so a small file may declare any size. The error
/// `OutOfMemory` comes before a window outgrows `memory` bytes.
pub fn decoder<'a>(
    compression: Compression,
    input: &'a mut dyn BufRead,
    memory: usize,
) -> io::Result<Box<dyn Read + 'a>> {
    let start: fn() -> io::Result<StreamDecoder> = match compression {
        Compression::Gzip => || Ok(StreamDecoder::gzip()),
        Compression::Zlib => || Ok(StreamDecoder::zlib()),
        Compression::Zstd => StreamDecoder::zstd,
        Compression::Xz => || Ok(StreamDecoder::xz()),
        Compression::Lzma => || Ok(StreamDecoder::lzma()),
        Compression::Lzip => || Ok(StreamDecoder::lzip()),
        Compression::Bzip2 => || Ok(StreamDecoder::bzip2()),
        Compression::Lz4 => return Ok(Box::new(lz4::Lz4Frames::new(input, memory))),
    };
    Ok(Box::new(Decompressor::of_all_streams(start, input, memory)?))
}
