//! Recognises compressed streams. Those of zlib and LZMA have hardly any sign, so they are tried out.

use super::binary::is_binary;
use crate::parsers::compressed::{Compression, StreamDecoder};

const TRIAL_OUTPUT_LEN: usize = 8 << 10;
/// A few bytes of anything may decode by chance.
const MIN_TRIAL_OUTPUT_LEN: usize = 32;
/// A bzip2 stream goes on with digits of pi, or with those of its root if it is empty.
const BZIP2_MARKS: [&[u8]; 2] = [b"\x31\x41\x59\x26\x53\x59", b"\x17\x72\x45\x38\x50\x90"];
/// The largest size that xz believes of a `.lzma` file.
const MAX_LZMA_SIZE: u64 = 1 << 38;

pub fn compression(head: &[u8], is_whole_file: bool) -> Option<Compression> {
    match head {
        [0x1f, 0x8b, 8, ..] => Some(Compression::Gzip),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Compression::Zstd),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Compression::Xz),
        [b'L', b'Z', b'I', b'P', 0 | 1, ..] => Some(Compression::Lzip),
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Some(Compression::Lz4),
        [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(after_skippable_frames(head)),
        [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..] if BZIP2_MARKS.contains(&rest.get(..6)?) => {
            Some(Compression::Bzip2)
        }
        [0x5d, 0, ..] if is_lzma(head) => Some(Compression::Lzma),
        [method, flags, ..] if is_zlib_header(*method, *flags) && is_zlib(head, is_whole_file) => {
            Some(Compression::Zlib)
        }
        _ => None,
    }
}

/// Both zstd and lz4 have skippable frames, but it is zstd's programs that start files with them.
fn after_skippable_frames(mut head: &[u8]) -> Compression {
    while let [0x50..=0x5f, 0x2a, 0x4d, 0x18, a, b, c, d, rest @ ..] = head {
        head = rest.get(u32::from_le_bytes([*a, *b, *c, *d]) as usize..).unwrap_or_default();
    }
    if matches!(head, [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..]) {
        Compression::Lz4
    } else {
        Compression::Zstd
    }
}

/// It names deflate with a window of at most 32 KiB and no dictionary, and is a multiple of 31.
fn is_zlib_header(method: u8, flags: u8) -> bool {
    method & 0x8f == 0x08 && flags & 0x20 == 0 && u16::from_be_bytes([method, flags]).is_multiple_of(31)
}

fn is_zlib(head: &[u8], is_whole_file: bool) -> bool {
    // A short stream that is cut off is weak evidence, so it must have the header that nearly all have.
    let may_be_unfinished = !is_whole_file || head.starts_with(b"x");
    is_binary(head)
        && match decode_start(StreamDecoder::zlib(), head) {
            TrialOutcome::Ended | TrialOutcome::OutputFull => true,
            TrialOutcome::InputOver => may_be_unfinished,
            TrialOutcome::Failed => false,
        }
}

/// The header has the usual settings, the size of the window, and the size of the data if it is known.
fn is_lzma(head: &[u8]) -> bool {
    let [_settings, a, b, c, d, rest @ ..] = head else { return false };
    let Some((size, [0, coded @ ..])) = rest.split_first_chunk() else { return false };
    let window = u32::from_le_bytes([*a, *b, *c, *d]);
    let size = u64::from_le_bytes(*size);
    if size == u64::MAX {
        return window >= 4096;
    }
    // Zeros are a valid start for coded data, but far more likely in a table of numbers.
    (1..MAX_LZMA_SIZE).contains(&size)
        && (1..=2).contains(&window.count_ones())
        && !coded.starts_with(&[0; 3])
        && decode_start(StreamDecoder::lzma(), head) != TrialOutcome::Failed
}

#[derive(PartialEq, Eq)]
enum TrialOutcome {
    Ended,
    OutputFull,
    InputOver,
    Failed,
}

fn decode_start(mut codec: StreamDecoder, mut head: &[u8]) -> TrialOutcome {
    let mut output = vec![0; TRIAL_OUTPUT_LEN];
    let mut len = 0;
    while len < output.len() {
        let step = codec.step(head, &mut output[len..], false);
        head = &head[step.consumed..];
        len += step.produced;
        match step.has_ended {
            Ok(true) => return TrialOutcome::Ended,
            Ok(false) if step.consumed > 0 || step.produced > 0 => {}
            Ok(false) if len >= MIN_TRIAL_OUTPUT_LEN => return TrialOutcome::InputOver,
            Ok(false) | Err(_) => return TrialOutcome::Failed,
        }
    }
    TrialOutcome::OutputFull
}
