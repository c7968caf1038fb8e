//! Reads a large file or a stream in blocks, each of which one thread can work on.

use super::buffers::{BLOCK_SIZE, BlockBuffer};
use crate::base::interrupt;
use crate::source::{ByteStream, NextBytes, ReadError};
use std::io::ErrorKind;

/// What follows the bytes of a block.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum BlockEnd {
    MoreData,
    Hole(u64),
    EndOfFile,
}

pub(super) struct FileBlock<'b> {
    /// The end of the block before, for a chunk or a bundle that lies across both; then this block's bytes.
    pub buffer: BlockBuffer<'b>,
    /// Where this block's own bytes start and end in the buffer.
    pub carried: usize,
    pub len: usize,
    /// Where they start in the file.
    pub offset: u64,
    pub end: BlockEnd,
}

impl FileBlock<'_> {
    pub fn own_bytes(&self) -> &[u8] {
        &self.buffer[self.carried..self.len]
    }

    /// The size of the hole that follows, or 0.
    pub fn hole(&self) -> u64 {
        if let BlockEnd::Hole(size) = self.end { size } else { 0 }
    }

    /// A chunk reaches across neither a hole nor the end of the file.
    pub fn ends_a_chunk(&self) -> bool {
        self.end != BlockEnd::MoreData
    }
}

pub(super) struct BlockReader<'a> {
    bytes: &'a mut dyn ByteStream,
    carry_len: usize,
    /// The last bytes of the last block.
    carry: Vec<u8>,
    offset: u64,
    pub has_ended: bool,
}

impl<'a> BlockReader<'a> {
    pub fn new(bytes: &'a mut dyn ByteStream, carry_len: usize) -> Self {
        Self { bytes, carry_len, carry: Vec::new(), offset: 0, has_ended: false }
    }

    pub fn next<'b>(&mut self, mut buffer: BlockBuffer<'b>) -> Result<FileBlock<'b>, ReadError> {
        let carried = self.carry.len();
        buffer[..carried].copy_from_slice(&self.carry);
        let (read, end) = fill(self.bytes, &mut buffer[carried..carried + BLOCK_SIZE])?;
        let block = FileBlock { buffer, carried, len: carried + read, offset: self.offset, end };
        self.carry.clear();
        if !block.ends_a_chunk() {
            self.carry.extend_from_slice(&block.buffer[block.len.saturating_sub(self.carry_len)..block.len]);
        }
        self.offset += read as u64 + block.hole();
        self.has_ended = end == BlockEnd::EndOfFile;
        Ok(block)
    }
}

/// Fills `buffer`, unless a hole or the end comes first. Gives the number of bytes, and what follows.
pub(super) fn fill(bytes: &mut dyn ByteStream, buffer: &mut [u8]) -> Result<(usize, BlockEnd), ReadError> {
    let mut len = 0;
    while len < buffer.len() {
        interrupt::check()?;
        match bytes.read(&mut buffer[len..]) {
            Ok(NextBytes::Data(read)) => len += read,
            Ok(NextBytes::Hole(size)) => return Ok((len, BlockEnd::Hole(size))),
            Ok(NextBytes::End) => return Ok((len, BlockEnd::EndOfFile)),
            Err(ReadError::Unreadable(e)) if e.kind() == ErrorKind::Interrupted => {}
            Err(e) => return Err(e),
        }
    }
    Ok((len, BlockEnd::MoreData))
}
