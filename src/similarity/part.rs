//! The parts in which a large chunk is stored: pointers, new bytes and whole chunks.

use crate::base::Id;
use crate::chunker::Chunk;
use crate::format::Piece;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PlannedPart {
    /// A chunk of the new data, by index. It is stored under its own fingerprint, or already was.
    Whole(usize),
    Pointer(Piece),
    /// So many bytes, to go into a shared chunk.
    New(u32),
}

impl PlannedPart {
    /// `chunks` are those of the new data.
    pub fn len(&self, chunks: &[Chunk]) -> usize {
        match *self {
            Self::Whole(index) => chunks[index].len,
            Self::Pointer(Piece { len, .. }) | Self::New(len) => len as usize,
        }
    }

    /// The length of a part that is not a whole chunk.
    pub(super) fn partial_len(&self) -> usize {
        self.len(&[])
    }

    pub(super) fn is_pointer(&self) -> bool {
        matches!(self, Self::Pointer(_))
    }

    pub(super) fn is_new(&self) -> bool {
        matches!(self, Self::New(_))
    }

    /// The stored chunk that a pointer leads to.
    pub(super) fn source(&self) -> Option<Id> {
        if let Self::Pointer(piece) = self { Some(piece.chunk) } else { None }
    }

    /// Cuts off and returns the first `len` bytes.
    pub(super) fn split_off(&mut self, len: u32) -> Self {
        match self {
            Self::Pointer(piece) => {
                let head = Piece { len, ..*piece };
                piece.start += len;
                piece.len -= len;
                Self::Pointer(head)
            }
            Self::New(own) => {
                *own -= len;
                Self::New(len)
            }
            Self::Whole(_) => *self,
        }
    }
}

/// Appends a part, merged with the last if it goes on from it.
pub(super) fn push(parts: &mut Vec<PlannedPart>, part: PlannedPart) {
    match (parts.last_mut(), part) {
        (_, PlannedPart::New(0)) => {}
        (Some(PlannedPart::New(len)), PlannedPart::New(more)) => *len += more,
        (Some(PlannedPart::Pointer(last)), PlannedPart::Pointer(next))
            if last.chunk == next.chunk && last.end() == next.start =>
        {
            last.len += next.len
        }
        _ => parts.push(part),
    }
}
