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

const SHARED_CHUNK: usize = 64 << 10;

/// How a chunk is used: by a file that goes, and whole by one that stays.
const REMOVED: u8 = 1;
const WHOLE: u8 = 2;

fn grown<T: Default>(items: &mut Vec<T>, index: usize) -> &mut T {
    items.resize_with(items.len().max(index + 1), T::default);
    &mut items[index]
}

/// A chunk that is lost has no other bytes to keep alive.
fn is_all_of_chunk(reader: &mut Reader, piece: &Piece) -> Result<bool> {
    match reader.finder.require(&piece.chunk) {
        Ok(location) => Ok(location.row.len == piece.len),
        Err(e) if e.is_local() => Ok(true),
        Err(e) => Err(e),
    }
}

#[derive(Default)]
pub(super) struct Purger {
    /// By slot and row, at every place that the map suggests. A set of ids would be far larger.
    uses: Mutex<Vec<Vec<u8>>>,
    /// The chunks of removed files that other files use, but only in part.
    pub condemned: IdSet,
    /// Those of them that came out the same when their used bytes were stored anew.
    used_up: IdSet,
    walked: IdSet,
    replaced: IdMap<Link>,
}

impl Purger {
    /// Notes a use of a chunk, and gives all its uses so far.
    fn note(&self, store: &Store, chunk: &Id, usage: u8) -> u8 {
        let (places, mut uses) = (store.with_prefix(chunk.prefix()), self.uses.lock());
        places.into_iter().fold(0, |all, (slot, row)| {
            let known = grown(grown(&mut uses, slot as usize), row);
            *known |= usage;
            all | *known
        })
    }

    pub fn condemn_chunk(&self, store: &Store, chunk: &Id) {
        self.note(store, chunk, REMOVED);
    }

    /// Notes the chunks of a file that goes. What is lost of it needs no purging.
    pub fn condemn(&mut self, reader: &mut Reader, recipe: Link) -> Result<()> {
        let mut extents = Extents::new(recipe);
        loop {
            match extents.next_where(reader, |node| self.walked.insert(*node)) {
                Ok(Some((_, extent))) => {
                    extent.pieces().iter().for_each(|piece| self.condemn_chunk(reader.store, &piece.chunk))
                }
                Ok(None) => return Ok(()),
                Err(e) if e.is_local() => {}
                Err(e) => return Err(e),
            }
        }
    }

    /// Whether `snapshots` use only part of some chunk of a removed file.
    pub fn is_needed(&mut self, store: &Store, snapshots: &[&Snapshot]) -> Result<bool> {
        let partial = Mutex::new(IdSet::default());
        let visit = |reader: &mut Reader, recipe: Link, is_new: &mut dyn FnMut(&_) -> bool| {
            let mut extents = Extents::new(recipe);
            while let Some((_, extent)) = extents.next_where(reader, &mut *is_new)? {
                for piece in extent.pieces().iter().filter(|p| self.note(store, &p.chunk, 0) & REMOVED != 0) {
                    let is_whole = matches!(extent, Extent::Chunk(_)) || is_all_of_chunk(reader, piece)?;
                    if self.note(store, &piece.chunk, if is_whole { WHOLE } else { 0 }) & WHOLE == 0 {
                        partial.lock().insert(piece.chunk);
                    }
                }
            }
            Ok(())
        };
        DistinctFiles::run(store, snapshots, &PathFilter::default(), visit)?;
        let partial = partial.into_inner().into_iter();
        self.condemned = partial.filter(|chunk| self.note(store, chunk, 0) & WHOLE == 0).collect();
        Ok(!self.condemned.is_empty())
    }

    /// A recipe for the same bytes that uses no condemned chunk.
    pub fn detach(&mut self, packer: &Packer, reader: &mut Reader, link: Link, depth: usize) -> Result<Link> {
        let Target::Node(id) = link.target else { return Ok(link) };
        if let Some(replaced) = self.replaced.get(&id) {
            return Ok(*replaced);
        }
        let node = match reader.node(&id, link.size)? {
            Node::List(links) => {
                recipe::check_depth(depth)?;
                let new = links
                    .iter()
                    .map(|&link| self.detach(packer, reader, link, depth + 1))
                    .collect::<Result<Vec<_>>>()?;
                (new != links).then(|| recipe::encode_list(&new))
            }
            Node::Patch(patch) => self.detach_patch(packer, reader, patch)?,
        };
        let new = node.map(|node| packer.put_log(&mut reader.finder, &node)).transpose()?;
        let link = new.map_or(link, |id| Link { target: Target::Node(id), ..link });
        Ok(*self.replaced.entry(id).or_insert(link))
    }

    /// Call it after the last [`Self::detach`]. A chunk whose every byte a file still uses hides
    /// nothing, and a purge that waited for it would never close.
    pub fn finish(&mut self) {
        self.condemned.retain(|chunk| !self.used_up.contains(chunk));
    }

    fn detach_patch(
        &mut self,
        packer: &Packer,
        reader: &mut Reader,
        mut patch: Patch,
    ) -> Result<Option<Vec<u8>>> {
        let moved: Vec<_> =
            (0..patch.pieces.len()).filter(|&at| self.condemned.contains(&patch.pieces[at].chunk)).collect();
        if moved.is_empty() {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        read_intact(reader, &[Extent::Patch(patch.clone().into())], &mut bytes)?;
        let starts: Vec<usize> = patch
            .pieces
            .iter()
            .scan(0, |end, piece| Some(std::mem::replace(end, *end + piece.len as usize)))
            .collect();
        let (mut shared, mut first) = (Vec::new(), 0);
        for (index, &at) in moved.iter().enumerate() {
            let len = patch.pieces[at].len;
            patch.pieces[at] = Piece { start: shared.len() as u32, ..patch.pieces[at] };
            shared.extend_from_slice(&bytes[starts[at]..][..len as usize]);
            if shared.len() >= SHARED_CHUNK || index + 1 == moved.len() {
                let id = packer.put_shared(&mut reader.finder, &shared)?;
                if self.condemned.contains(&id) {
                    self.used_up.insert(id);
                }
                moved[first..=index].iter().for_each(|&at| patch.pieces[at].chunk = id);
                (shared, first) = (Vec::new(), index + 1);
            }
        }
        let listed = patch.dictionary.map(|id| reader.dictionary(&id)).transpose()?.unwrap_or_default();
        let node = patch.encode(&listed);
        // The old recipe is about to go, and the source may be long gone.
        let is_same = Patch::decode(&node, &listed) == Some(patch);
        let why = "a recipe changed as it was written, which points to faulty memory; nothing was rewritten";
        is_same.then_some(Some(node)).ok_or_else(|| Error::Failed(why.into()))
    }
}
