//! Gives a file's chunks and recipe nodes their names in the destination, and stores those it lacks.
//!
//! The result depends only on the source and the two keys, so every run arrives at the same names.

use crate::base::{Cache, Error, Id, IdMap, Result, interrupt, memory};
use crate::content::read_intact;
use crate::format::patch::Patch;
use crate::format::recipe::{self, Node};
use crate::format::{Content, Kind, Link, Piece, Target};
use crate::store::{Blob, Extent, Packer, Reader, Resources, Store};
use std::sync::Arc;

/// What an entry of a cache takes beside its value.
const OVERHEAD: usize = 160;

/// Recent translations, which spare reading the same bytes for each snapshot.
pub(super) struct Memory {
    files: Cache<Content, Content>,
    nodes: Cache<Link, Link>,
    dictionaries: Cache<Id, Vec<Link>>,
}

impl Memory {
    pub fn new(resources: &Resources) -> Self {
        Self {
            files: Cache::new(resources.share(memory::COPIED_FILES)),
            nodes: Cache::new(resources.share(memory::COPIED_NODES)),
            dictionaries: Cache::new(resources.share(memory::COPIED_DICTIONARIES)),
        }
    }
}

/// What all threads share.
pub(super) struct Translator<'a> {
    pub source: &'a Store<'a>,
    pub packer: &'a Packer<'a>,
    pub memory: &'a Memory,
}

impl Translator<'_> {
    pub fn hands(&self) -> Hands<'_> {
        let (source, destination) = (Reader::new(self.source), Reader::new(self.packer.store));
        Hands { source, destination, packer: self.packer, memory: self.memory, checkpoints: false }
    }
}

/// One thread's state.
pub(super) struct Hands<'a> {
    pub source: Reader<'a>,
    pub destination: Reader<'a>,
    /// Whether this is the thread that writes out the log.
    pub checkpoints: bool,
    packer: &'a Packer<'a>,
    memory: &'a Memory,
}

impl Hands<'_> {
    pub fn file(&mut self, content: Content) -> Result<Content> {
        if let Some(known) = self.memory.files.get(&content) {
            return Ok(*known);
        }
        // This also walks the whole recipe, and so refuses one that is nested too deeply.
        let (identity, is_stored) = self.identify(content.recipe)?;
        let recipe = if is_stored { identity } else { self.link(content.recipe)? };
        let size = 2 * size_of::<Content>() + OVERHEAD;
        Ok(*self.memory.files.insert(content, Content { recipe, identity }, size))
    }

    /// The verified bytes of `extents`, without holes.
    pub fn read(&mut self, extents: &[Extent], bytes: &mut Vec<u8>) -> Result<()> {
        interrupt::check()?;
        read_intact(&mut self.source, extents, bytes)
    }

    fn link(&mut self, link: Link) -> Result<Link> {
        let id = match link.target {
            Target::Hole => return Ok(link),
            Target::Chunk(id) => return Ok(Link { target: Target::Chunk(self.store_chunk(&id)?), ..link }),
            Target::Node(id) => id,
        };
        if let Some(known) = self.memory.nodes.get(&link) {
            return Ok(*known);
        }
        interrupt::check()?;
        let node = match self.source.node(&id, link.size)? {
            Node::List(links) => {
                let links = links.into_iter().map(|link| self.link(link)).collect::<Result<Vec<_>>>()?;
                self.list(&links)?
            }
            Node::Patch(patch) => self.patch(patch)?,
        };
        if self.checkpoints {
            self.packer.checkpoint()?;
        }
        let new = Link { target: Target::Node(node), ..link };
        Ok(*self.memory.nodes.insert(link, new, 2 * size_of::<Link>() + OVERHEAD))
    }

    fn list(&mut self, links: &[Link]) -> Result<Id> {
        self.packer.put_log(&mut self.destination.finder, &recipe::encode_list(links))
    }

    /// A chunk and its new name. The old name is checked last, to cover the making of the new one.
    fn chunk(&mut self, id: &Id) -> Result<(Blob, Id)> {
        let blob = self.source.blob(id)?;
        let new = self.destination.store.repo.fingerprint(Kind::Content, &blob);
        if self.source.store.repo.fingerprint(Kind::Content, &blob) != *id {
            return Err(Error::damaged(format_args!("chunk {}", id.short()), "it fails verification"));
        }
        Ok((blob, new))
    }

    fn store_chunk(&mut self, id: &Id) -> Result<Id> {
        let (blob, new) = self.chunk(id)?;
        let is_cut = self.destination.store.repo.chunker.cut(&blob) == Some(blob.len());
        self.packer.put(&mut self.destination.finder, Kind::Content, &new, &blob, is_cut)?;
        Ok(new)
    }

    fn patch(&mut self, old: Patch) -> Result<Id> {
        let mut bytes = Vec::new();
        self.read(&[Extent::Patch(old.clone().into())], &mut bytes)?;
        let hash = self.destination.store.repo.fingerprint(Kind::Content, &bytes);
        let is_unchanged = self.source.store.repo.fingerprint(Kind::Content, &bytes) == old.hash;
        let (mut names, mut pieces) = (IdMap::default(), Vec::with_capacity(old.pieces.len()));
        for piece in old.pieces {
            let chunk =
                names.get(&piece.chunk).copied().map_or_else(|| self.store_chunk(&piece.chunk), Ok)?;
            names.insert(piece.chunk, chunk);
            pieces.push(Piece { chunk, ..piece });
        }
        let listed = old.dictionary.map(|id| self.dictionary(&id)).transpose()?;
        let dictionary = listed.as_ref().map(|links| self.list(links)).transpose()?;
        let (patch, listed) = (Patch { pieces, hash, dictionary }, listed.unwrap_or_default());
        let node = patch.encode(&listed);
        let id = self.packer.put_log(&mut self.destination.finder, &node)?;
        let why =
            "data changed as it was copied; this points to faulty memory, and the snapshot was not committed";
        (is_unchanged && Patch::decode(&node, &listed) == Some(patch))
            .then_some(id)
            .ok_or_else(|| Error::Failed(why.into()))
    }

    /// A dictionary only lends names, so its chunks are not stored for its sake. A hole takes the
    /// place of what no piece can use: a node, or a chunk that has been pruned.
    fn dictionary(&mut self, id: &Id) -> Result<Arc<Vec<Link>>> {
        if let Some(known) = self.memory.dictionaries.get(id) {
            return Ok(known);
        }
        let mut links = self.source.dictionary(id)?;
        for link in &mut links {
            link.target = match link.target {
                Target::Chunk(chunk) => match self.chunk(&chunk) {
                    Ok((_, new)) => Target::Chunk(new),
                    Err(e) if e.is_local() => Target::Hole,
                    Err(e) => return Err(e),
                },
                _ => Target::Hole,
            };
        }
        let size = size_of_val(&*links) + OVERHEAD;
        Ok(self.memory.dictionaries.insert(*id, links, size))
    }
}
