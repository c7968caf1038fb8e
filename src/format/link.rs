//! The two ways to point at stored bytes: a link to a run of them, and a piece of one chunk.

use crate::base::Id;
use crate::base::wire::{Input, Put};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Target {
    /// Zeros that were not on disk. An empty file is a hole of size 0.
    #[default]
    Hole,
    Chunk(Id),
    Node(Id),
}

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
            Target::Hole => 0,
            Target::Chunk(_) => 1,
            Target::Node(_) => 2,
        });
        out.number(self.size);
        self.id().into_iter().for_each(|id| out.id(id));
    }

    pub fn decode(input: &mut Input) -> Option<Self> {
        let (tag, size) = (input.byte()?, input.number()?);
        let target = match tag {
            0 => Target::Hole,
            1 if size <= u64::from(u32::MAX >> 1) => Target::Chunk(input.id()?),
            2 => Target::Node(input.id()?),
            _ => return None,
        };
        (size <= i64::MAX as u64).then_some(Self { size, target })
    }
}
