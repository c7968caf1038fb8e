//! Recipes: how a run of bytes is put together from stored chunks.
//!
//! A [`Link`] stands for some bytes: a hole, one whole chunk, or a node in the recipe log. A node
//! is a list of further links, or a [`Patch`] of partial pieces. Lists are cut at points that
//! depend on their content, so an edit to a huge file changes a few nodes on one path.

use super::{Reader, patch::Patch};
use crate::base::wire::{Input, Put};
use crate::base::{Error, Id, Result};
use serde::{Deserialize, Serialize};

/// The first byte of a list node.
const LIST: u8 = 0;
const LIST_LENGTHS: std::ops::Range<usize> = 16..512;
/// Lists of at least 16 links reach any size in far fewer levels.
const MAX_DEPTH: usize = 32;

/// Refuses a list that has too many lists above it.
pub fn check_depth(depth: usize) -> Result<()> {
    if depth >= MAX_DEPTH { Err(Error::damaged("a recipe", "it is nested too deeply")) } else { Ok(()) }
}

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

pub enum Node {
    List(Vec<Link>),
    Patch(Patch),
}

impl Node {
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::List(links) => links.iter().try_fold(0u64, |sum, link| sum.checked_add(link.size)),
            Self::Patch(patch) => Some(patch.size()),
        }
    }
}

pub fn encode_list(links: &[Link]) -> Vec<u8> {
    let mut bytes = vec![LIST];
    links.iter().for_each(|link| link.encode(&mut bytes));
    bytes
}

pub fn decode_list(bytes: &[u8]) -> Option<Vec<Link>> {
    let mut input = Input(bytes.strip_prefix(&[LIST])?);
    let mut links = Vec::with_capacity(bytes.len() / (Id::LEN + 2));
    while !input.is_empty() {
        links.push(Link::decode(&mut input).filter(|link| link.size > 0)?);
    }
    Some(links)
}

/// Builds the lists above a sequence of links. `save` stores a node and gives its id.
#[derive(Default)]
pub struct RecipeBuilder {
    /// The unfinished list of each level, lowest first.
    levels: Vec<Vec<Link>>,
}

impl RecipeBuilder {
    pub fn push(&mut self, link: Link, save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<()> {
        let mut rising = Some(link).filter(|link| link.size > 0);
        let mut level = 0;
        while let Some(link) = rising.take() {
            if level == self.levels.len() {
                self.levels.push(Vec::new());
            }
            let list = &mut self.levels[level];
            list.push(link);
            let is_boundary = link.id().is_some_and(|id| id.0[Id::LEN - 1].is_multiple_of(64));
            if list.len() >= LIST_LENGTHS.end || (is_boundary && list.len() >= LIST_LENGTHS.start) {
                rising = Some(close(list, save)?);
                list.clear();
            }
            level += 1;
        }
        Ok(())
    }

    pub fn finish(self, save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<Link> {
        let mut below = None;
        for mut list in self.levels {
            list.extend(below);
            below = if list.len() > 1 { Some(close(&list, save)?) } else { list.pop() };
        }
        Ok(below.unwrap_or_default())
    }
}

fn close(links: &[Link], save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<Link> {
    let id = save(&encode_list(links))?;
    Ok(Link { size: links.iter().map(|link| link.size).sum(), target: Target::Node(id) })
}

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
