//! Unpacks the streams of a PDF.
//!
//! `hayro_syntax` unpacks them too, but to any size, and it passes over damage in silence. So the usual
//! filters are undone here, where both can be reported.

use crate::parsers::{Parsed, Reason, Stop};
use flate2::bufread::{DeflateDecoder, ZlibDecoder};
use hayro_syntax::Filter;
use hayro_syntax::object::Stream;
use std::borrow::Cow;
use std::io::{self, Cursor, ErrorKind, Read};

pub const MAX_UNPACKED_BYTES: usize = 256 << 20;

#[derive(Default)]
pub struct UnpackedStream {
    pub bytes: Vec<u8>,
    /// If so, `bytes` is as much as could be had.
    pub is_damaged: bool,
}

pub fn unpack(stream: &Stream) -> Parsed<UnpackedStream> {
    let Some(packed) = zlib_data(stream) else {
        return Ok(match stream.decoded_data() {
            Ok(bytes) => UnpackedStream { bytes: bytes.into_owned(), is_damaged: false },
            Err(_) => UnpackedStream { bytes: Vec::new(), is_damaged: true },
        });
    };
    let mut bytes = Vec::new();
    let limit = MAX_UNPACKED_BYTES as u64;
    let is_damaged = match ZlibDecoder::new(&packed[..]).take(limit).read_to_end(&mut bytes) {
        Ok(MAX_UNPACKED_BYTES) => return Err(too_large()),
        Ok(_) => false,
        Err(error) if error.kind() == ErrorKind::OutOfMemory => return Err(too_large()),
        // Some writers leave out the checksum.
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
            let mut body = DeflateDecoder::new(packed.get(2..).unwrap_or_default());
            !packed.is_empty() && io::copy(&mut body, &mut io::sink()).is_err()
        }
        Err(_) => {
            bytes = stream.decoded_data().unwrap_or_default().into_owned();
            true
        }
    };
    Ok(UnpackedStream { bytes, is_damaged })
}

/// Unpacks a stream as it is read, if its filters allow that.
pub fn reader<'a>(stream: &Stream<'a>) -> Option<Box<dyn Read + 'a>> {
    match zlib_data(stream) {
        Some(packed) if packed.is_empty() => Some(Box::new(io::empty())),
        Some(packed) => Some(Box::new(ZlibDecoder::new(Cursor::new(packed)))),
        None => Some(Box::new(Cursor::new(stream.decoded_data().ok()?))),
    }
}

pub fn too_large() -> Stop {
    Stop::because(Reason::OverLimit, "a page of a pdf that is too large")
}

/// The compressed bytes of a stream that needs nothing more than inflating.
fn zlib_data<'a>(stream: &Stream<'a>) -> Option<Cow<'a, [u8]>> {
    if stream.dict().contains_key("DecodeParms") {
        return None;
    }
    match stream.filters()[..] {
        [Filter::FlateDecode] => Some(stream.raw_data()),
        [Filter::Ascii85Decode, Filter::FlateDecode] => Some(from_ascii85(&stream.raw_data()).into()),
        _ => None,
    }
}

fn from_ascii85(text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut value = 0u32;
    let mut digits = 0;
    for &character in text.strip_prefix(b"<~").unwrap_or(text) {
        match character {
            b'~' => break,
            b'z' => bytes.extend([0; 4]),
            b'!'..=b'u' => {
                value = value.wrapping_mul(85).wrapping_add(u32::from(character - b'!'));
                digits += 1;
            }
            _ => {}
        }
        if digits == 5 {
            bytes.extend(value.to_be_bytes());
            value = 0;
            digits = 0;
        }
    }
    if digits > 1 {
        for _ in digits..5 {
            value = value.wrapping_mul(85).wrapping_add(84);
        }
        bytes.extend(&value.to_be_bytes()[..digits - 1]);
    }
    bytes
}
