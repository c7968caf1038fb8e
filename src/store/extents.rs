//! The one walk through a recipe, from left to right.

use super::Reader;
use crate::base::{Id, Result};
use crate::format::patch::Patch;
use crate::format::recipe::{Node, check_depth};
use crate::format::{Link, Piece, Target};

/// A stretch of a file that is verified as a unit.
#[derive(Clone)]
pub enum Extent {
    Hole(u64),
    /// A piece that is all of its chunk.
    Chunk(Piece),
    Patch(Box<Patch>),
}

impl Extent {
    pub fn size(&self) -> u64 {
        match self {
            Self::Hole(size) => *size,
            Self::Chunk(piece) => piece.len.into(),
            Self::Patch(patch) => patch.size(),
        }
    }

    pub fn pieces(&self) -> &[Piece] {
        match self {
            Self::Hole(_) => &[],
            Self::Chunk(piece) => std::slice::from_ref(piece),
            Self::Patch(patch) => &patch.pieces,
        }
    }

    /// The fingerprint that the source's bytes had.
    pub fn hash(&self) -> Option<&Id> {
        match self {
            Self::Hole(_) => None,
            Self::Chunk(piece) => Some(&piece.chunk),
            Self::Patch(patch) => Some(&patch.hash),
        }
    }
}

/// Walks a recipe from left to right.
pub struct Extents {
    root: Option<Link>,
    /// The lists on the path to the next link: each one's id, and the links still to come.
    path: Vec<(Id, std::vec::IntoIter<Link>)>,
    /// Where the next extent starts.
    offset: u64,
    from: u64,
}

impl Extents {
    pub fn new(root: Link) -> Self {
        Self::from(root, 0)
    }

    /// Starts at the extent that holds byte `from`.
    pub fn from(root: Link, from: u64) -> Self {
        Self { root: Some(root), path: Vec::new(), offset: 0, from }
    }

    /// Passes over the extents that end at or before `offset`, without reading their nodes.
    pub fn skip_to(&mut self, offset: u64) {
        self.from = offset;
    }

    /// The list that holds the extent returned last.
    pub fn list(&self) -> Option<Id> {
        self.path.last().map(|(id, _)| *id)
    }

    /// The next extent and its offset.
    pub fn next(&mut self, reader: &mut Reader) -> Result<Option<(u64, Extent)>> {
        self.next_where(reader, |_| true)
    }

    /// As [`Self::next`], but passes over the nodes that `enter` turns down.
    pub fn next_where(
        &mut self,
        reader: &mut Reader,
        mut enter: impl FnMut(&Id) -> bool,
    ) -> Result<Option<(u64, Extent)>> {
        while let Some(link) = self.next_link() {
            let start = self.offset;
            self.offset += link.size;
            if self.offset <= self.from {
                continue;
            }
            let extent = match link.target {
                Target::Hole => Extent::Hole(link.size),
                Target::Chunk(chunk) => Extent::Chunk(Piece { chunk, start: 0, len: link.size as u32 }),
                Target::Node(id) if !enter(&id) => continue,
                Target::Node(id) => match reader.node(&id, link.size)? {
                    Node::Patch(patch) => Extent::Patch(patch.into()),
                    Node::List(links) => {
                        check_depth(self.path.len())?;
                        self.offset = start;
                        self.path.push((id, links.into_iter()));
                        continue;
                    }
                },
            };
            return Ok(Some((start, extent)));
        }
        Ok(None)
    }

    fn next_link(&mut self) -> Option<Link> {
        self.root.take().or_else(|| {
            loop {
                match self.path.last_mut()?.1.next() {
                    None => self.path.pop(),
                    link => return link,
                };
            }
        })
    }
}
