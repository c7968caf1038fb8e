//! LZ4 frames, in the current and the legacy format.
//!
//! The libraries decode whole blocks or nothing. A block holds up to 8 MiB, which for most files is all
//! of the text, so we decode blocks ourselves and keep what comes before a cut.

use super::errors::{DeferredError, damaged, needs_dictionary, needs_memory, other_bytes_follow};
use super::stream::skip_zeros;
use std::io::{self, BufRead, ErrorKind, Read};
use xxhash_rust::xxh32::{Xxh32, xxh32};

const FRAME_SIGN: u32 = 0x184d_2204;
const LEGACY_SIGN: u32 = 0x184c_2102;
const SKIPPABLE_SIGNS: std::ops::RangeInclusive<u32> = 0x184d_2a50..=0x184d_2a5f;

const HAS_DICTIONARY: u8 = 0x01;
const HAS_CONTENT_CHECKSUM: u8 = 0x04;
const HAS_CONTENT_SIZE: u8 = 0x08;
const HAS_BLOCK_CHECKSUMS: u8 = 0x10;
const IS_STORED: u32 = 1 << 31;

const WINDOW_LEN: usize = 64 << 10;
const MIN_MATCH_LEN: usize = 4;
const MAX_BLOCK_LEN: usize = 8 << 20;
/// Data that does not compress grows a little.
const MAX_PACKED_LEN: usize = MAX_BLOCK_LEN + MAX_BLOCK_LEN / 255 + 16;

pub struct Lz4Frames<'a> {
    input: &'a mut dyn BufRead,
    memory: usize,
    frame: Lz4Frame,
    packed: Vec<u8>,
    /// The window of earlier output, and then the current block.
    output: Vec<u8>,
    delivered: usize,
    error: DeferredError,
}

enum Lz4Frame {
    Between,
    Legacy,
    Current { flags: u8, checksum: Xxh32 },
}

impl<'a> Lz4Frames<'a> {
    pub fn new(input: &'a mut dyn BufRead, memory: usize) -> Self {
        let error = DeferredError::default();
        Self { input, memory, frame: Lz4Frame::Between, packed: vec![], output: vec![], delivered: 0, error }
    }

    /// Reads a header, a block or the end of a frame. Returns false at the end of the input.
    fn advance(&mut self) -> io::Result<bool> {
        let has_more = match self.frame {
            Lz4Frame::Between => skip_zeros(self.input)?,
            Lz4Frame::Legacy => !self.input.fill_buf()?.is_empty(),
            Lz4Frame::Current { .. } => true,
        };
        if !has_more {
            return Ok(false);
        }
        let word = read_word(self.input)?;
        match &self.frame {
            Lz4Frame::Between => self.start_frame(word)?,
            Lz4Frame::Legacy if word == 0 => self.frame = Lz4Frame::Between,
            // A legacy frame has no mark at its end, but no block is as long as a sign would say.
            Lz4Frame::Legacy if word as usize > MAX_PACKED_LEN => self.start_frame(word)?,
            Lz4Frame::Current { flags, checksum } if word == 0 => {
                if flags & HAS_CONTENT_CHECKSUM != 0 && read_word(self.input)? != checksum.digest() {
                    return Err(damaged());
                }
                self.frame = Lz4Frame::Between;
            }
            Lz4Frame::Legacy | Lz4Frame::Current { .. } => self.read_block(word)?,
        }
        Ok(true)
    }

    fn start_frame(&mut self, sign: u32) -> io::Result<()> {
        self.frame = if sign == FRAME_SIGN {
            let mut descriptor = [0; 2];
            self.input.read_exact(&mut descriptor)?;
            let [flags, _block_size] = descriptor;
            if flags & HAS_DICTIONARY != 0 {
                return Err(needs_dictionary());
            }
            let size_len = if flags & HAS_CONTENT_SIZE != 0 { 8 } else { 0 };
            let header_checksum_len = 1;
            self.skip(size_len + header_checksum_len)?;
            Lz4Frame::Current { flags, checksum: Xxh32::new(0) }
        } else if sign == LEGACY_SIGN {
            Lz4Frame::Legacy
        } else if SKIPPABLE_SIGNS.contains(&sign) {
            let len = read_word(self.input)?;
            self.skip(len.into())?;
            Lz4Frame::Between
        } else {
            return Err(other_bytes_follow());
        };
        Ok(())
    }

    fn skip(&mut self, len: u64) -> io::Result<()> {
        let skipped = io::copy(&mut self.input.take(len), &mut io::sink())?;
        if skipped < len { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    fn read_block(&mut self, header: u32) -> io::Result<()> {
        let len = (header & !IS_STORED) as usize;
        if len > MAX_PACKED_LEN {
            return Err(damaged());
        }
        if len > self.memory {
            return Err(needs_memory());
        }
        self.output.drain(..self.output.len().saturating_sub(WINDOW_LEN));
        self.delivered = self.output.len();
        self.packed.clear();
        let read = self.input.take(len as u64).read_to_end(&mut self.packed);
        let mut is_valid = true;
        if header & IS_STORED != 0 {
            self.output.extend_from_slice(&self.packed);
        } else {
            is_valid = decode_block(&self.packed, &mut self.output).is_some();
        }
        if read? < len {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if let Lz4Frame::Current { flags, checksum } = &mut self.frame {
            checksum.update(&self.output[self.delivered..]);
            if *flags & HAS_BLOCK_CHECKSUMS != 0 {
                is_valid &= read_word(self.input)? == xxh32(&self.packed, 0);
            }
        }
        if is_valid { Ok(()) } else { Err(damaged()) }
    }
}

impl Read for Lz4Frames<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.delivered == self.output.len() {
            self.error.check()?;
            match self.advance() {
                Ok(true) => {}
                Ok(false) => return Ok(0),
                Err(error) => self.error.set(error),
            }
        }
        let len = (&self.output[self.delivered..]).read(buffer)?;
        self.delivered += len;
        Ok(len)
    }
}

fn read_word(input: &mut dyn BufRead) -> io::Result<u32> {
    let mut bytes = [0; 4];
    input.read_exact(&mut bytes)?;
    Ok(u32::from_le_bytes(bytes))
}

/// Appends a block to `output`, or as much as precedes its damage. A block is a row of sequences:
/// some literal bytes, and then, except in the last, a match with earlier output.
fn decode_block(mut packed: &[u8], output: &mut Vec<u8>) -> Option<()> {
    let limit = output.len() + MAX_BLOCK_LEN;
    loop {
        let token = *packed.split_off_first()?;
        let literal_len = read_length(token >> 4, &mut packed)?;
        output.extend_from_slice(&packed[..literal_len.min(packed.len())]);
        packed = packed.get(literal_len..)?;
        if packed.is_empty() {
            return Some(());
        }
        let distance = u16::from_le_bytes([*packed.split_off_first()?, *packed.split_off_first()?]);
        let end = output.len() + MIN_MATCH_LEN + read_length(token & 15, &mut packed)?;
        let start = output.len().checked_sub(distance.into())?;
        if distance == 0 || end > limit {
            return None;
        }
        // A match that is longer than its distance repeats itself.
        while output.len() < end {
            let len = (end - output.len()).min(output.len() - start);
            output.extend_from_within(start..start + len);
        }
    }
}

/// Four bits that are all set are continued by bytes, up to the first that is not.
fn read_length(nibble: u8, packed: &mut &[u8]) -> Option<usize> {
    let mut len = usize::from(nibble);
    let mut continues = nibble == 15;
    while continues {
        let byte = *packed.split_off_first()?;
        len += usize::from(byte);
        continues = byte == u8::MAX;
    }
    Some(len)
}
