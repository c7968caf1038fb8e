//! How the name and the bytes of a zip's entry are encoded.

use crate::formats::{Parsed, Reason, Stop};
use rawzip::CompressionMethod;
use rawzip::extra_fields::{ExtraFieldId, ExtraFields};
use std::io::{self, BufRead, Read};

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

pub fn check_readable(method: CompressionMethod, is_encrypted: bool) -> Parsed {
    if is_encrypted {
        return Err(Stop::because(Reason::Encrypted, "an encrypted zip"));
    }
    let _ = method;
    Ok(())
}

pub fn decoder<'a>(
    method: CompressionMethod,
    stored: impl BufRead + 'a,
    _size: Option<u64>,
) -> Parsed<Box<dyn Read + 'a>> {
    match method {
        CompressionMethod::STORE => Ok(Box::new(stored)),
        CompressionMethod::DEFLATE => Ok(Box::new(flate2::bufread::DeflateDecoder::new(stored))),
        _ => Err(Stop::because(Reason::Unsupported, format!("zip method {}", method.as_u16()))),
    }
}

/// Gives all the bytes of an entry, and only then complains about their checksum.
pub struct Verified<R> {
    bytes: R,
    crc: flate2::Crc,
    expected: Option<u32>,
}

impl<R> Verified<R> {
    pub fn new(bytes: R, expected: Option<u32>) -> Self {
        Self { bytes, crc: flate2::Crc::new(), expected }
    }
}

impl<R: Read> Read for Verified<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.bytes.read(buffer)?;
        self.crc.update(&buffer[..len]);
        if len == 0 && !buffer.is_empty() && self.expected.is_some_and(|crc| crc != self.crc.sum()) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum is wrong"));
        }
        Ok(len)
    }
}
