//! Decoding does not depend on buffers, notices a cut stream, and keeps to its memory.

use super::*;
use std::io::{BufReader, ErrorKind, Write};

struct Decoded {
    bytes: Vec<u8>,
    error: Option<ErrorKind>,
}

fn decode(compression: Compression, packed: &[u8], buffer_len: usize, memory: usize) -> Decoded {
    let mut input = BufReader::with_capacity(buffer_len, packed);
    let mut decoder = decoder(compression, &mut input, memory).unwrap();
    let mut buffer = vec![0; buffer_len];
    let mut bytes = Vec::new();
    loop {
        match decoder.read(&mut buffer) {
            Ok(0) => return Decoded { bytes, error: None },
            Ok(len) => bytes.extend_from_slice(&buffer[..len]),
            Err(error) => {
                assert_eq!(decoder.read(&mut buffer).unwrap_err().kind(), error.kind());
                return Decoded { bytes, error: Some(error.kind()) };
            }
        }
    }
}

const TEXT: &[u8] = b"to be, to be, to be, to be, or not";

/// [`TEXT`] in each format for which we have an encoder, and in lz4 as seven bytes, a match and the rest.
fn samples() -> [(Compression, Vec<u8>); 4] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
    gzip.write_all(TEXT).unwrap();
    let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    bzip2.write_all(TEXT).unwrap();
    let lz4 = b"\x04\x22\x4d\x18\x60\x40\x82\x12\0\0\0\x7fto be, \x07\0\x02\x60or not\0\0\0\0";
    [
        (Compression::Gzip, gzip.finish().unwrap()),
        (Compression::Bzip2, bzip2.finish().unwrap()),
        (Compression::Zstd, zstd::encode_all(TEXT, 3).unwrap()),
        (Compression::Lz4, lz4.to_vec()),
    ]
}

#[test]
fn the_size_of_buffers_does_not_matter() {
    for (compression, packed) in samples() {
        for buffer_len in 1..50 {
            let decoded = decode(compression, &packed.repeat(2), buffer_len, usize::MAX);
            assert_eq!(decoded.bytes, TEXT.repeat(2), "{compression:?}");
            assert_eq!(decoded.error, None);
        }
    }
}

#[test]
fn every_cut_is_noticed_and_invents_nothing() {
    for (compression, packed) in samples() {
        for len in 1..packed.len() {
            let decoded = decode(compression, &packed[..len], 16, usize::MAX);
            assert!(TEXT.starts_with(&decoded.bytes), "{compression:?} {len}");
            assert_eq!(decoded.error, Some(ErrorKind::UnexpectedEof), "{compression:?} {len}");
        }
    }
}

#[test]
fn a_large_window_is_refused_only_when_it_fills() {
    let memory = 1 << 20;
    for (len, error) in [(1000, None), (4 * memory, Some(ErrorKind::OutOfMemory))] {
        let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
        encoder.window_log(24).unwrap();
        encoder.write_all(&vec![b'a'; len]).unwrap();
        let decoded = decode(Compression::Zstd, &encoder.finish().unwrap(), 4096, memory);
        assert_eq!(decoded.error, error);
        assert!((1000..memory).contains(&decoded.bytes.len()));
    }
}
