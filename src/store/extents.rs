//! The walk through a recipe, from left to right.
//!
//! Whoever reads, plans or counts a file's pieces uses [`Extents`]. Only three jobs open recipe nodes
//! by themselves: comparing two recipes (`content::same_bytes`), marking what is in use
//! (`maintain::mark` and `maintain::cost`), and storing a recipe anew in its old shape (a purge, and `copy`).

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
    pub fn whole_chunk(chunk: Id, size: u64) -> Self {
        Self::Chunk(Piece { chunk, start: 0, len: size as u32 })
    }

    pub fn is_hole(&self) -> bool {
        matches!(self, Self::Hole(_))
    }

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

/// Walks a recipe from left to right. After an error, it goes on behind the node that failed.
pub struct Extents {
    /// The recipe itself, until the first step has taken it.
    root: Option<Link>,
    /// The lists on the way to the next link, from the top down.
    path: Vec<OpenList>,
    /// Where the next link starts.
    offset: u64,
    /// What ends at or before this offset is passed over.
    from: u64,
}

struct OpenList {
    id: Id,
    links_to_come: std::vec::IntoIter<Link>,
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
        Some(self.path.last()?.id)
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
                Target::Chunk(chunk) => Extent::whole_chunk(chunk, link.size),
                Target::Node(id) if !enter(&id) => continue,
                Target::Node(id) => match reader.node(&id, link.size)? {
                    Node::Patch(patch) => Extent::Patch(patch.into()),
                    Node::List(links) => {
                        check_depth(self.path.len())?;
                        self.offset = start;
                        self.path.push(OpenList { id, links_to_come: links.into_iter() });
                        continue;
                    }
                },
            };
            return Ok(Some((start, extent)));
        }
        Ok(None)
    }

    /// As [`Self::next_where`], but passes over the nodes that are lost too.
    pub fn next_readable(
        &mut self,
        reader: &mut Reader,
        mut enter: impl FnMut(&Id) -> bool,
    ) -> Result<Option<(u64, Extent)>> {
        loop {
            match self.next_where(reader, &mut enter) {
                Err(e) if e.affects_one_item() => {}
                outcome => return outcome,
            }
        }
    }

    fn next_link(&mut self) -> Option<Link> {
        if let Some(root) = self.root.take() {
            return Some(root);
        }
        loop {
            if let Some(link) = self.path.last_mut()?.links_to_come.next() {
                return Some(link);
            }
            self.path.pop();
        }
    }
}
