//! Frees the chunks of removed files from the patches of the files that stay.
//!
//! A later version of a file may point at most of a chunk, and leave out just the line with the
//! secret. Prune would keep that chunk whole. So those pieces get a copy of their own bytes.

use crate::base::{Error, Id, IdMap, IdSet, Result};
use crate::content::read_intact;
use crate::format::patch::Patch;
use crate::format::recipe::{self, Node};
use crate::format::{Link, Piece, Snapshot, Target};
use crate::store::{Extent, Extents, Packer, Reader, Store};
use crate::text::glob::PathFilter;
use crate::walk::distinct::DistinctFiles;
use parking_lot::Mutex;

/// The copied pieces of a patch are joined into chunks of about this size.
const SHARED_CHUNK: usize = 64 << 10;

/// A chunk's flags. It is used by a file that goes; and it is used whole by one that stays.
const REMOVED: u8 = 1;
const WHOLE: u8 = 2;

/// The flags of all chunks.
#[derive(Default)]
struct ChunkUses {
    /// By slot and row, at every place that the map suggests. A set of ids would be far larger.
    flags: Mutex<Vec<Vec<u8>>>,
}

impl ChunkUses {
    /// Sets the flags `added` for a chunk, and gives all that it has so far.
    fn add(&self, store: &Store, chunk: &Id, added: u8) -> u8 {
        let places = store.with_prefix(chunk.prefix());
        let mut flags = self.flags.lock();
        let mut all = 0;
        for (slot, row) in places {
            let known = grow_to(grow_to(&mut flags, slot as usize), row);
            *known |= added;
            all |= *known;
        }
        all
    }

    fn has(&self, store: &Store, chunk: &Id, flag: u8) -> bool {
        self.add(store, chunk, 0) & flag != 0
    }
}

/// The item at `index`, which is added if `items` is too short.
fn grow_to<T: Default>(items: &mut Vec<T>, index: usize) -> &mut T {
    items.resize_with(items.len().max(index + 1), T::default);
    &mut items[index]
}

/// A chunk that is lost has no other bytes to keep alive.
fn is_all_of_chunk(reader: &mut Reader, piece: &Piece) -> Result<bool> {
    match reader.locate(&piece.chunk) {
        Ok(location) => Ok(location.row.len == piece.len),
        Err(e) if e.affects_one_item() => Ok(true),
        Err(e) => Err(e),
    }
}

/// One purge. First [condemn](Self::condemn) the files that go, then ask whether it
/// [is needed](Self::is_needed), then [detach](Self::detach) the files that stay, and [finish](Self::finish).
#[derive(Default)]
pub(super) struct Purger {
    uses: ChunkUses,
    /// The chunks of removed files that other files use, but only in part.
    pub condemned: IdSet,
    /// Those of them that came out the same when their used bytes were stored anew.
    used_up: IdSet,
    /// The nodes of removed files that have been seen.
    walked: IdSet,
    /// What stands for each node that has been detached.
    replaced: IdMap<Link>,
}

impl Purger {
    pub fn condemn_chunk(&self, store: &Store, chunk: &Id) {
        self.uses.add(store, chunk, REMOVED);
    }

    /// Notes the chunks of a file that goes. What is lost of it needs no purging.
    pub fn condemn(&mut self, reader: &mut Reader, recipe: Link) -> Result<()> {
        let mut extents = Extents::new(recipe);
        while let Some((_, extent)) = extents.next_readable(reader, |node| self.walked.insert(*node))? {
            for piece in extent.pieces() {
                self.condemn_chunk(reader.store, &piece.chunk);
            }
        }
        Ok(())
    }

    /// Whether `snapshots` use only part of some chunk of a removed file.
    pub fn is_needed(&mut self, store: &Store, snapshots: &[&Snapshot]) -> Result<bool> {
        let partial = Mutex::new(IdSet::default());
        DistinctFiles::run(store, snapshots, &PathFilter::default(), |reader, recipe, is_new| {
            let mut extents = Extents::new(recipe);
            while let Some((_, extent)) = extents.next_where(reader, &mut *is_new)? {
                for piece in extent.pieces() {
                    if !self.uses.has(store, &piece.chunk, REMOVED) {
                        continue;
                    }
                    if matches!(extent, Extent::Chunk(_)) || is_all_of_chunk(reader, piece)? {
                        self.uses.add(store, &piece.chunk, WHOLE);
                    } else if !self.uses.has(store, &piece.chunk, WHOLE) {
                        partial.lock().insert(piece.chunk);
                    }
                }
            }
            Ok(())
        })?;
        self.condemned = partial.into_inner();
        // A file that uses a chunk whole may have come after one that uses a part.
        self.condemned.retain(|chunk| !self.uses.has(store, chunk, WHOLE));
        Ok(!self.condemned.is_empty())
    }

    /// A recipe for the same bytes that uses no condemned chunk.
    pub fn detach(&mut self, packer: &Packer, reader: &mut Reader, link: Link, depth: usize) -> Result<Link> {
        let Target::Node(id) = link.target else { return Ok(link) };
        if let Some(replaced) = self.replaced.get(&id) {
            return Ok(*replaced);
        }
        let changed = match reader.node(&id, link.size)? {
            Node::List(links) => {
                recipe::check_depth(depth)?;
                let mut detached = Vec::with_capacity(links.len());
                for &link in &links {
                    detached.push(self.detach(packer, reader, link, depth + 1)?);
                }
                if detached == links { None } else { Some(recipe::encode_list(&detached)) }
            }
            Node::Patch(patch) => self.detach_patch(packer, reader, patch)?,
        };
        let mut replacement = link;
        if let Some(node) = changed {
            replacement.target = Target::Node(packer.put_log(&mut reader.finder, &node)?);
        }
        self.replaced.insert(id, replacement);
        Ok(replacement)
    }

    /// Call it after the last [`Self::detach`]. A chunk whose every byte a file still uses hides
    /// nothing, and a purge that waited for it would never close.
    pub fn finish(&mut self) {
        self.condemned.retain(|chunk| !self.used_up.contains(chunk));
    }

    /// The patch encoded anew, with copies in place of its condemned pieces. `None` if it has none.
    fn detach_patch(
        &mut self,
        packer: &Packer,
        reader: &mut Reader,
        mut patch: Patch,
    ) -> Result<Option<Vec<u8>>> {
        let Some(last) = patch.pieces.iter().rposition(|piece| self.condemned.contains(&piece.chunk)) else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        read_intact(reader, &[Extent::Patch(patch.clone().into())], &mut bytes)?;
        let mut rest = &bytes[..];
        // The chunk that is being filled, and the pieces that wait to learn its name.
        let mut shared = Vec::new();
        let mut waiting = Vec::new();
        for (index, piece) in patch.pieces.iter_mut().enumerate() {
            let own;
            (own, rest) = rest.split_at(piece.len as usize);
            if !self.condemned.contains(&piece.chunk) {
                continue;
            }
            piece.start = shared.len() as u32;
            shared.extend_from_slice(own);
            waiting.push(piece);
            if shared.len() >= SHARED_CHUNK || index == last {
                let id = packer.put_shared(&mut reader.finder, &shared)?;
                if self.condemned.contains(&id) {
                    self.used_up.insert(id);
                }
                for piece in waiting.drain(..) {
                    piece.chunk = id;
                }
                shared.clear();
            }
        }
        let listed = match patch.dictionary {
            Some(id) => reader.dictionary(&id)?,
            None => Vec::new(),
        };
        let node = patch.encode(&listed);
        // The old recipe is about to go, and the source may be long gone.
        if Patch::decode(&node, &listed) != Some(patch) {
            let why =
                "a recipe changed as it was written, which points to faulty memory; nothing was rewritten";
            return Err(Error::Failed(why.into()));
        }
        Ok(Some(node))
    }
}
