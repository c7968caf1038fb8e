//! A copy of a member whose format cannot be read from start to end, such as a zip inside a tar.

use super::buffered::read_buffered;
use crate::base::{Id, memory};
use crate::parsers::{Parsed, Reason, Stop};
use crate::store::Resources;
use crate::store::spool::{Spool, Ticket};
use std::io::{self, BufRead, Read, Seek, SeekFrom};

const BLOCK_SIZE: usize = 256 << 10;

enum CopiedBlock {
    InMemory(Vec<u8>),
    Spilled(Ticket),
}

/// Its first blocks are in memory, and the others in an encrypted file with no name.
pub struct SeekableCopy {
    blocks: Vec<CopiedBlock>,
    spool: Spool,
    size: u64,
    /// A hash of all the bytes.
    pub digest: Id,
    position: u64,
    /// The spilled block that was read last, and its number.
    loaded: Vec<u8>,
    loaded_number: Option<usize>,
}

impl SeekableCopy {
    /// Copies as much as `input` gives. If it fails, the copy is cut short there.
    pub fn of(input: &mut dyn Read, resources: &Resources, depth: usize) -> Parsed<Self> {
        // Each depth has half the room of the one before, so that all together fit the share.
        let room = (resources.share(memory::MEMBER_COPIES) / rayon::current_num_threads()) >> depth.min(16);
        let spool = Spool::new(resources.spill_folder(), 0);
        let mut blocks = Vec::new();
        let mut hasher = blake3::Hasher::new();
        let mut size = 0;
        loop {
            let mut block = Vec::new();
            let read = input.take(BLOCK_SIZE as u64).read_to_end(&mut block);
            let is_last = read.is_err() || block.len() < BLOCK_SIZE;
            hasher.update(&block);
            size += block.len() as u64;
            if is_last || size <= room as u64 {
                blocks.push(CopiedBlock::InMemory(block));
            } else if let Some(ticket) = spool.spill(block) {
                blocks.push(CopiedBlock::Spilled(ticket));
            } else {
                return Err(Stop::because(Reason::OverLimit, "the cache folder has no room to unpack it"));
            }
            if is_last {
                let digest = Id::from_digest(hasher.finalize().as_bytes());
                let loaded = Vec::new();
                return Ok(Self { blocks, spool, size, digest, position: 0, loaded, loaded_number: None });
            }
        }
    }
}

impl BufRead for SeekableCopy {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.position >= self.size {
            return Ok(&[]);
        }
        let number = (self.position / BLOCK_SIZE as u64) as usize;
        let block = match &self.blocks[number] {
            CopiedBlock::InMemory(block) => block,
            CopiedBlock::Spilled(ticket) => {
                if self.loaded_number != Some(number) {
                    self.loaded = self.spool.get(*ticket).map_err(io::Error::other)?;
                    self.loaded_number = Some(number);
                }
                &self.loaded
            }
        };
        Ok(&block[(self.position % BLOCK_SIZE as u64) as usize..])
    }

    fn consume(&mut self, len: usize) {
        self.position += len as u64;
    }
}

impl Read for SeekableCopy {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        read_buffered(self, out)
    }
}

impl Seek for SeekableCopy {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = crate::base::seek_position(to, self.position, self.size)?;
        Ok(self.position)
    }
}
