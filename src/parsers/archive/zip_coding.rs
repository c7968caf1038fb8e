//! How the name and the bytes of a zip's entry are encoded.

use crate::parsers::compressed::{Decompressor, StreamDecoder};
use crate::parsers::{Parsed, Reason, Stop, Unopened};
use rawzip::CompressionMethod;
use rawzip::extra_fields::{ExtraFieldId, ExtraFields};
use std::io::{self, BufRead, Read};

pub const LOCAL_HEADER_SIGN: &[u8] = b"PK\x03\x04";
/// Enough for the window of 64 MiB that the strongest usual settings of LZMA and xz choose.
const MAX_WINDOW_LEN: usize = 130 << 20;

/// The characters for the bytes from 128 on in code page 437, the zip format's default.
const CP437: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐\
                     └┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\u{a0}";

/// Many programs store UTF-8 without saying so. Other bytes are code page 437, unless `keeps_bytes`.
pub fn name(stored: &[u8], extra_fields: ExtraFields, keeps_bytes: bool) -> Vec<u8> {
    for (id, field) in extra_fields {
        // The checksum shows whether a program that ignores this field has renamed the entry.
        if id == ExtraFieldId::INFO_ZIP_UNICODE_PATH
            && let [1, a, b, c, d, name @ ..] = field
            && u32::from_le_bytes([*a, *b, *c, *d]) == rawzip::crc32(stored)
            && !name.is_empty()
        {
            return name.to_vec();
        }
    }
    if keeps_bytes || str::from_utf8(stored).is_ok() {
        return stored.to_vec();
    }
    let mut name = String::new();
    for &byte in stored {
        match byte.checked_sub(128) {
            Some(index) => name.extend(CP437.chars().nth(index.into())),
            None => name.push(byte.into()),
        }
    }
    name.into_bytes()
}

pub fn encrypted() -> Unopened {
    Unopened::new(Reason::Encrypted, "an encrypted zip")
}

/// Decodes the `stored` bytes of an entry. Only LZMA needs the `size` of the result, and not always.
pub fn decoder<'a>(
    method: CompressionMethod,
    mut stored: impl BufRead + 'a,
    size: Option<u64>,
) -> Parsed<Box<dyn Read + 'a>> {
    let start: fn() -> io::Result<StreamDecoder> = match method {
        CompressionMethod::STORE => return Ok(Box::new(stored)),
        CompressionMethod::DEFLATE => return Ok(one_stream(StreamDecoder::deflate(), stored)),
        CompressionMethod::DEFLATE64 => return Ok(one_stream(StreamDecoder::deflate64(), stored)),
        CompressionMethod::LZMA => {
            // Two bytes of version and two of length precede the start of a `.lzma` file's header.
            let mut header = [0; 9];
            stored.read_exact(&mut header)?;
            let header = [&header[4..], &size.unwrap_or(u64::MAX).to_le_bytes()].concat();
            return Ok(one_stream(StreamDecoder::lzma(), io::Cursor::new(header).chain(stored)));
        }
        CompressionMethod::BZIP2 => || Ok(StreamDecoder::bzip2()),
        CompressionMethod::XZ => || Ok(StreamDecoder::xz()),
        CompressionMethod::ZSTD | CompressionMethod::ZSTD_DEPRECATED => StreamDecoder::zstd,
        _ => {
            let detail = format!("the zip method {method}").to_lowercase();
            return Err(Stop::because(Reason::Unsupported, detail));
        }
    };
    Ok(Box::new(Decompressor::of_all_streams(start, stored, MAX_WINDOW_LEN)?))
}

fn one_stream<'a>(codec: StreamDecoder, stored: impl BufRead + 'a) -> Box<dyn Read + 'a> {
    Box::new(Decompressor::of_one_stream(codec, stored, MAX_WINDOW_LEN))
}

/// Gives all the bytes of an entry, and only then complains about their checksum.
pub struct CrcChecked<R> {
    bytes: R,
    crc: flate2::Crc,
    expected: u32,
}

impl<R> CrcChecked<R> {
    pub fn new(bytes: R, expected: u32) -> Self {
        Self { bytes, crc: flate2::Crc::new(), expected }
    }
}

impl<R: Read> Read for CrcChecked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.bytes.read(buffer)?;
        self.crc.update(&buffer[..len]);
        if len == 0 && !buffer.is_empty() && self.crc.sum() != self.expected {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum is wrong"));
        }
        Ok(len)
    }
}
