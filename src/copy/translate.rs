//! Gives a file's chunks and recipe nodes their names in the destination, and stores those it lacks.
//!
//! The result depends only on the source and the two keys, so every run arrives at the same names.

use crate::base::{Cache, Error, Id, IdMap, Result, interrupt, memory};
use crate::content::read_intact;
use crate::format::patch::Patch;
use crate::format::recipe::{self, Node};
use crate::format::{Content, Kind, Link, Piece, Target};
use crate::store::{Blob, Extent, Extents, Packer, Reader, Resources, Store};
use std::sync::Arc;

/// What an entry of a cache takes beside its value.
const OVERHEAD: usize = 160;

/// Recent translations, which spare reading the same bytes for each snapshot.
pub(super) struct TranslationCache {
    files: Cache<Content, Content>,
    nodes: Cache<Link, Link>,
    dictionaries: Cache<Id, Vec<Link>>,
}

impl TranslationCache {
    pub fn new(resources: &Resources) -> Self {
        Self {
            files: Cache::new(resources.share(memory::COPIED_FILES)),
            nodes: Cache::new(resources.share(memory::COPIED_NODES)),
            dictionaries: Cache::new(resources.share(memory::COPIED_DICTIONARIES)),
        }
    }
}

/// The copying of one snapshot: what all its threads share.
pub(super) struct Translation<'a> {
    pub source: &'a Store<'a>,
    pub packer: &'a Packer<'a>,
    pub cache: &'a TranslationCache,
    /// Send a patched file as whole chunks. A patch brings along all of each chunk that it points
    /// into, and the rest of one may be a secret that the destination has purged.
    pub avoids_patches: bool,
}

/// One thread's state.
pub(super) struct Translator<'a> {
    pub source: Reader<'a>,
    pub destination: Reader<'a>,
    /// Whether this is the thread that writes out the log.
    pub checkpoints: bool,
    avoids_patches: bool,
    pub packer: &'a Packer<'a>,
    cache: &'a TranslationCache,
}

impl<'a> Translator<'a> {
    pub fn in_pool(translation: &Translation<'a>) -> Self {
        let Translation { source, packer, cache, avoids_patches } = *translation;
        Self {
            source: Reader::new(source),
            destination: Reader::new(packer.store),
            checkpoints: false,
            avoids_patches,
            packer,
            cache,
        }
    }

    pub fn outside_pool(translation: &Translation<'a>) -> Self {
        Self { checkpoints: true, ..Self::in_pool(translation) }
    }

    /// Stores a file's bytes in the destination, and gives their content there.
    pub fn file(&mut self, content: Content) -> Result<Content> {
        if let Some(known) = self.cache.files.get(&content) {
            return Ok(*known);
        }
        // This also walks the whole recipe, and so refuses one that is nested too deeply.
        let stores_chunks = self.avoids_patches && self.has_patch(content.recipe)?;
        let Content { recipe: bundled, identity } = self.identify(content.recipe, stores_chunks)?;
        // The destination may hold all the chunks already, as a backup of its own has stored them.
        let recipe = if stores_chunks || self.destination.is_present(bundled)? {
            bundled
        } else if identity != bundled && self.destination.is_present(identity)? {
            identity
        } else {
            self.link(content.recipe)?
        };
        let size = 2 * size_of::<Content>() + OVERHEAD;
        Ok(*self.cache.files.insert(content, Content { recipe, identity }, size))
    }

    fn has_patch(&mut self, recipe: Link) -> Result<bool> {
        let mut extents = Extents::new(recipe);
        while let Some((_, extent)) = extents.next(&mut self.source)? {
            if let Extent::Patch(_) = extent {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Translates a link, with all that lies below it.
    fn link(&mut self, link: Link) -> Result<Link> {
        let id = match link.target {
            Target::Hole => return Ok(link),
            Target::Chunk(id) => return Ok(Link { target: Target::Chunk(self.store_chunk(&id)?), ..link }),
            Target::Node(id) => id,
        };
        if let Some(known) = self.cache.nodes.get(&link) {
            return Ok(*known);
        }
        interrupt::check()?;
        let node = match self.source.node(&id, link.size)? {
            Node::List(mut links) => {
                for link in &mut links {
                    *link = self.link(*link)?;
                }
                self.store_list(&links)?
            }
            Node::Patch(patch) => self.patch(patch)?,
        };
        if self.checkpoints {
            self.packer.checkpoint()?;
        }
        let new = Link { target: Target::Node(node), ..link };
        Ok(*self.cache.nodes.insert(link, new, 2 * size_of::<Link>() + OVERHEAD))
    }

    fn store_list(&mut self, links: &[Link]) -> Result<Id> {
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
        // Only a chunk that the destination would cut at the same place may serve its hints.
        let is_cut = self.destination.store.repo.chunker.cut(&blob) == Some(blob.len());
        self.packer.put(&mut self.destination.finder, Kind::Content, &new, &blob, is_cut)?;
        Ok(new)
    }

    fn patch(&mut self, old: Patch) -> Result<Id> {
        interrupt::check()?;
        let mut bytes = Vec::new();
        read_intact(&mut self.source, &[Extent::Patch(old.clone().into())], &mut bytes)?;
        let hash = self.destination.store.repo.fingerprint(Kind::Content, &bytes);
        // As for a chunk, the old hash is checked after the new one is made.
        let is_unchanged = self.source.store.repo.fingerprint(Kind::Content, &bytes) == old.hash;
        let pieces = self.store_pieces(old.pieces)?;
        let mut listed = Arc::default();
        let mut dictionary = None;
        if let Some(id) = &old.dictionary {
            listed = self.dictionary(id)?;
            dictionary = Some(self.store_list(&listed)?);
        }
        let patch = Patch { pieces, hash, dictionary };
        let node = patch.encode(&listed);
        let id = self.packer.put_log(&mut self.destination.finder, &node)?;
        if !is_unchanged || Patch::decode(&node, &listed) != Some(patch) {
            let why = "data changed as it was copied; this points to faulty memory, and the snapshot was not committed";
            return Err(Error::Refused(why.into()));
        }
        Ok(id)
    }

    /// Stores the chunks of `pieces`, each once, and makes the pieces refer to their new names.
    fn store_pieces(&mut self, mut pieces: Vec<Piece>) -> Result<Vec<Piece>> {
        let mut new_names = IdMap::default();
        for piece in &mut pieces {
            let new = match new_names.get(&piece.chunk) {
                Some(known) => *known,
                None => self.store_chunk(&piece.chunk)?,
            };
            new_names.insert(piece.chunk, new);
            piece.chunk = new;
        }
        Ok(pieces)
    }

    /// A dictionary only lends names, so its chunks are not stored for its sake. A hole takes the
    /// place of what no piece can use: a node, or a chunk that has been pruned.
    fn dictionary(&mut self, id: &Id) -> Result<Arc<Vec<Link>>> {
        if let Some(known) = self.cache.dictionaries.get(id) {
            return Ok(known);
        }
        let mut links = self.source.dictionary(id)?;
        for link in &mut links {
            link.target = match link.target {
                Target::Chunk(chunk) => match self.chunk(&chunk) {
                    Ok((_, new)) => Target::Chunk(new),
                    Err(e) if e.affects_one_item() => Target::Hole,
                    Err(e) => return Err(e),
                },
                _ => Target::Hole,
            };
        }
        let size = size_of_val(&*links) + OVERHEAD;
        Ok(self.cache.dictionaries.insert(*id, links, size))
    }
}
