//! Compression of regions. The first byte of the result names the method that was used.

use serde::{Deserialize, Serialize};
use std::{cell::RefCell, fmt, str::FromStr};
use zstd::zstd_safe::{CCtx, CParameter, DCtx, ResetDirective};

pub const DEFAULT_LEVEL: i32 = 3;

/// The default level's own tables would crowd the region out of a core's cache, and its shortest
/// matches take longer to decode than they are worth. On source code and programs this stores 3 to 5%
/// more bytes, compresses 15 to 30% faster, and decodes a little faster.
const DEFAULT_TUNING: [CParameter; 3] =
    [CParameter::HashLog(15), CParameter::ChainLog(14), CParameter::MinMatch(6)];

// The first byte of what `compress` gives.
pub const STORED: u8 = 0;
const ZSTD: u8 = 1;
const LZ4: u8 = 2;

/// How a repository compresses. A reader needs no such setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Codec {
    Zstd(i32),
    Lz4,
    None,
}

// A context is costly to make, so each thread keeps its own.
thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

impl Codec {
    /// Bytes that do not shrink are stored as they are.
    pub fn compress(self, raw: &[u8]) -> Vec<u8> {
        let packed = match self {
            Self::Zstd(level) => compress_with_zstd(raw, level),
            Self::Lz4 => Some([&[LZ4], &lz4_flex::block::compress(raw)[..]].concat()),
            Self::None => None,
        };
        match packed {
            Some(packed) if packed.len() <= raw.len() => packed,
            _ => [&[STORED], raw].concat(),
        }
    }
}

/// Gives back the memory of this thread's compressor, which keeps that of the highest level it has used.
pub fn free_compressor() {
    COMPRESSOR.set(CCtx::create());
}

/// `None` if the frame would be longer than `raw`, for which the buffer has no room.
fn compress_with_zstd(raw: &[u8], level: i32) -> Option<Vec<u8>> {
    let mut packed = Vec::with_capacity(1 + raw.len());
    packed.push(ZSTD);
    let mut frame = std::io::Cursor::new(&mut packed);
    frame.set_position(1);
    let done = COMPRESSOR.with_borrow_mut(|context| {
        context.reset(ResetDirective::SessionAndParameters)?;
        context.set_parameter(CParameter::CompressionLevel(level))?;
        if level == DEFAULT_LEVEL {
            for parameter in DEFAULT_TUNING {
                context.set_parameter(parameter)?;
            }
        }
        context.compress2(&mut frame, raw)
    });
    done.is_ok().then_some(packed)
}

/// Replaces the content of `raw`. `None` unless `packed` decodes to exactly `len` bytes.
pub fn decompress(packed: &[u8], len: usize, raw: &mut Vec<u8>) -> Option<()> {
    raw.clear();
    raw.reserve_exact(len);
    match packed.split_first()? {
        (&STORED, bytes) => raw.extend_from_slice(bytes),
        (&ZSTD, frame) => {
            DECOMPRESSOR.with_borrow_mut(|context| context.decompress(raw, frame)).ok()?;
        }
        (&LZ4, block) => {
            raw.resize(len, 0);
            let written = lz4_flex::block::decompress_into(block, raw).ok()?;
            raw.truncate(written);
        }
        _ => return None,
    }
    (raw.len() == len).then_some(())
}

impl FromStr for Codec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "zstd" => Ok(Self::Zstd(DEFAULT_LEVEL)),
            "lz4" => Ok(Self::Lz4),
            "none" => Ok(Self::None),
            other => match other.strip_prefix("zstd:").map(str::parse) {
                Some(Ok(level @ (-7..=-1 | 1..=22))) => Ok(Self::Zstd(level)),
                Some(_) => Err("zstd's levels are 1 to 22, and -1 to -7 for more speed".into()),
                None => Err("expected zstd, zstd:LEVEL, lz4 or none".into()),
            },
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Zstd(level) => write!(f, "zstd:{level}"),
            Self::Lz4 => f.write_str("lz4"),
            Self::None => f.write_str("none"),
        }
    }
}

impl From<Codec> for String {
    fn from(codec: Codec) -> Self {
        codec.to_string()
    }
}

impl TryFrom<String> for Codec {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
