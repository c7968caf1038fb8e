//! The two ways to point at stored bytes: a link to a run of them, and a piece of one chunk.

use crate::base::Id;
use crate::base::wire::{Input, Put};
use serde::{Deserialize, Serialize};

// The first byte of an encoded link.
const HOLE: u8 = 0;
const CHUNK: u8 = 1;
const NODE: u8 = 2;

/// A container's table keeps a chunk's length and one flag in 32 bits.
const MAX_CHUNK_SIZE: u64 = (u32::MAX >> 1) as u64;
/// The system counts offsets in a file as signed numbers.
const MAX_SIZE: u64 = i64::MAX as u64;

/// What holds the bytes of a [`Link`]. Snapshots of format 1 store the variants by their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Target {
    /// Zeros that were not on disk. An empty file is a hole of size 0.
    #[default]
    Hole,
    Chunk(Id),
    /// A [list or a patch](super::recipe) in the recipe log.
    Node(Id),
}

/// Stands for a run of bytes, such as a file, a part of one, or a tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Link {
    pub size: u64,
    pub target: Target,
}

/// A byte range of one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub chunk: Id,
    pub start: u32,
    pub len: u32,
}

impl Piece {
    pub fn end(&self) -> u32 {
        self.start + self.len
    }

    pub fn range(&self) -> std::ops::Range<usize> {
        self.start as usize..self.end() as usize
    }
}

impl Link {
    pub fn hole(size: u64) -> Self {
        Self { size, target: Target::Hole }
    }

    pub fn chunk(id: Id, len: usize) -> Self {
        Self { size: len as u64, target: Target::Chunk(id) }
    }

    pub fn id(&self) -> Option<&Id> {
        match &self.target {
            Target::Hole => None,
            Target::Chunk(id) | Target::Node(id) => Some(id),
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(match self.target {
            Target::Hole => HOLE,
            Target::Chunk(_) => CHUNK,
            Target::Node(_) => NODE,
        });
        out.number(self.size);
        if let Some(id) = self.id() {
            out.id(id);
        }
    }

    pub fn decode(input: &mut Input) -> Option<Self> {
        let tag = input.byte()?;
        let size = input.number()?;
        let target = match tag {
            HOLE => Target::Hole,
            CHUNK if size <= MAX_CHUNK_SIZE => Target::Chunk(input.id()?),
            NODE => Target::Node(input.id()?),
            _ => return None,
        };
        (size <= MAX_SIZE).then_some(Self { size, target })
    }
}
