//! The libraries that decompress, behind one interface.
//!
//! Their own readers drop what they have decoded in a call that ends in an error, so we drive their
//! state machines instead.

use super::errors::{damaged, needs_dictionary, needs_memory, other_bytes_follow};
use lzma_rust2::{Action, LzipStream, LzmaStream, StreamResult, XzStream};
use std::io::{self, ErrorKind};
use zstd::zstd_safe::{self, DCtx, DParameter, InBuffer, OutBuffer};

const DEFLATE_WINDOW_BITS: u8 = 15;
const ZSTD_MAX_WINDOW_BITS: u32 = if usize::BITS < 64 { 30 } else { 31 };
const ZSTD_BLOCK_HEADER_LEN: usize = 3;
/// The LZMA decoders keep back what they made of the piece of input in which they find damage.
const LZMA_PIECE_LEN: usize = 1024;

/// The state of decoding one stream.
pub enum StreamDecoder {
    Deflate(flate2::Decompress),
    Deflate64(Box<deflate64::InflaterManaged>),
    Bzip2(bzip2::Decompress),
    Zstd { context: DCtx<'static>, wanted_len: usize },
    Xz(Box<XzStream>),
    Lzma(Box<LzmaStream>),
    Lzip(Box<LzipStream>),
}

/// What one call of a library did. Even one that fails may have produced bytes.
pub struct CodecStep {
    pub consumed: usize,
    pub produced: usize,
    pub has_ended: io::Result<bool>,
}

impl StreamDecoder {
    pub fn gzip() -> Self {
        Self::Deflate(flate2::Decompress::new_gzip(DEFLATE_WINDOW_BITS))
    }

    pub fn zlib() -> Self {
        Self::Deflate(flate2::Decompress::new(true))
    }

    pub fn deflate() -> Self {
        Self::Deflate(flate2::Decompress::new(false))
    }

    pub fn deflate64() -> Self {
        Self::Deflate64(Box::new(deflate64::InflaterManaged::new()))
    }

    pub fn bzip2() -> Self {
        Self::Bzip2(bzip2::Decompress::new(false))
    }

    pub fn zstd() -> io::Result<Self> {
        let mut context = DCtx::try_create().ok_or_else(needs_memory)?;
        context.set_parameter(DParameter::WindowLogMax(ZSTD_MAX_WINDOW_BITS)).map_err(zstd_error)?;
        Ok(Self::Zstd { context, wanted_len: 1 })
    }

    pub fn xz() -> Self {
        Self::Xz(Box::new(XzStream::new(false)))
    }

    pub fn lzma() -> Self {
        Self::Lzma(Box::new(LzmaStream::new_mem_limit(u32::MAX, None)))
    }

    pub fn lzip() -> Self {
        Self::Lzip(Box::new(LzipStream::new(true)))
    }

    /// The bytes that the window takes once it is full. The windows of the others are small.
    pub fn declared_memory(&self) -> u64 {
        let kibibytes = match self {
            Self::Zstd { context, .. } => return context.sizeof() as u64,
            Self::Xz(stream) => stream.memory_usage(),
            Self::Lzma(stream) => stream.memory_usage(),
            Self::Lzip(stream) => stream.memory_usage(),
            Self::Deflate(_) | Self::Deflate64(_) | Self::Bzip2(_) => None,
        };
        u64::from(kibibytes.unwrap_or(0)) << 10
    }

    /// Fails if the library has read past the end of its stream, and found more than padding there.
    pub fn check_overrun(&self) -> io::Result<()> {
        let overrun = match self {
            Self::Lzma(stream) => stream.unused_input(),
            Self::Lzip(stream) => stream.unused_input(),
            _ => &[],
        };
        if overrun.iter().any(|&byte| byte != 0) { Err(other_bytes_follow()) } else { Ok(()) }
    }

    pub fn step(&mut self, input: &[u8], output: &mut [u8], is_input_over: bool) -> CodecStep {
        let action = if is_input_over { Action::Finish } else { Action::Run };
        let piece = &input[..input.len().min(LZMA_PIECE_LEN)];
        match self {
            Self::Deflate(state) => deflate_step(state, input, output),
            Self::Deflate64(state) => {
                let result = state.inflate(input, output);
                let has_ended = if result.data_error { Err(damaged()) } else { Ok(state.finished()) };
                CodecStep { consumed: result.bytes_consumed, produced: result.bytes_written, has_ended }
            }
            Self::Bzip2(state) => bzip2_step(state, input, output),
            Self::Zstd { context, wanted_len } => zstd_step(context, wanted_len, input, output),
            Self::Xz(stream) => {
                let before = stream.total_out();
                lzma_step(stream.process(piece, output, action), stream.total_out() - before)
            }
            Self::Lzma(stream) => {
                let before = stream.total_out();
                lzma_step(stream.process(piece, output, action), stream.total_out() - before)
            }
            Self::Lzip(stream) => {
                let before = stream.total_out();
                lzma_step(stream.process(piece, output, action), stream.total_out() - before)
            }
        }
    }
}

fn deflate_step(state: &mut flate2::Decompress, input: &[u8], output: &mut [u8]) -> CodecStep {
    let in_before = state.total_in();
    let out_before = state.total_out();
    let has_ended = match state.decompress(input, output, flate2::FlushDecompress::None) {
        Ok(status) => Ok(status == flate2::Status::StreamEnd),
        Err(_) => Err(damaged()),
    };
    let consumed = (state.total_in() - in_before) as usize;
    CodecStep { consumed, produced: (state.total_out() - out_before) as usize, has_ended }
}

fn bzip2_step(state: &mut bzip2::Decompress, input: &[u8], output: &mut [u8]) -> CodecStep {
    let in_before = state.total_in();
    let out_before = state.total_out();
    let has_ended = match state.decompress(input, output) {
        Ok(bzip2::Status::MemNeeded) => Err(needs_memory()),
        Ok(status) => Ok(status == bzip2::Status::StreamEnd),
        Err(_) => Err(damaged()),
    };
    let consumed = (state.total_in() - in_before) as usize;
    CodecStep { consumed, produced: (state.total_out() - out_before) as usize, has_ended }
}

/// A call that fails does not tell what it has produced, so no call gets input beyond one block.
fn zstd_step(context: &mut DCtx, wanted_len: &mut usize, input: &[u8], output: &mut [u8]) -> CodecStep {
    let mut input = InBuffer::around(&input[..input.len().min(*wanted_len)]);
    let mut output = OutBuffer::around(output);
    match context.decompress_stream(&mut output, &mut input) {
        Ok(hint) => {
            *wanted_len = hint.saturating_sub(ZSTD_BLOCK_HEADER_LEN).max(1);
            CodecStep { consumed: input.pos(), produced: output.pos(), has_ended: Ok(hint == 0) }
        }
        Err(code) => CodecStep { consumed: 0, produced: 0, has_ended: Err(zstd_error(code)) },
    }
}

fn zstd_error(code: zstd_safe::ErrorCode) -> io::Error {
    let name = zstd_safe::get_error_name(code);
    if name.contains("memory") {
        needs_memory()
    } else if name.contains("Dictionary") {
        needs_dictionary()
    } else {
        damaged()
    }
}

fn lzma_step(result: io::Result<StreamResult>, produced: u64) -> CodecStep {
    let consumed = result.as_ref().map_or(0, |result| result.bytes_consumed);
    let has_ended = match result {
        Ok(result) => Ok(result.status == lzma_rust2::Status::StreamEnd),
        Err(error) => match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::Unsupported | ErrorKind::OutOfMemory => Err(error),
            _ => Err(damaged()),
        },
    };
    CodecStep { consumed, produced: produced as usize, has_ended }
}
