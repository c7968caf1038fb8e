//! Stores planned parts: new bytes in shared chunks, and pointers in patches.

use super::base::Base;
use super::part::PlannedPart;
use crate::base::{Error, IdMap, IdSet, Result};
use crate::chunker::Chunk;
use crate::format::patch::{MAX_PIECES, Patch};
use crate::format::{Kind, Link, Piece, Target, recipe};
use crate::store::{Packer, Reader};
use std::ops::Range;

/// The new bytes of many edits share a chunk of up to this size, and so one fingerprint.
const SHARED_CHUNK: usize = 64 << 10;
/// So many bytes from another dictionary start a new patch. Fewer are a moved block.
const SWITCH: usize = 4 << 10;
/// With more chunks than this outside its dictionary, a patch gets a new one, unless they are less than a
/// third of its chunks.
const MAX_UNLISTED: usize = 16;
/// A patch takes as much room as so many fingerprints, before its first piece.
const IDS_PER_PATCH: usize = 5;

/// A piece, with its bytes' place in the new data.
struct PlacedPiece {
    piece: Piece,
    offset: usize,
    is_whole: bool,
}

/// Neighbouring pieces whose chunks are named by one dictionary.
struct PieceGroup {
    range: Range<usize>,
    /// Its place among the base's dictionaries.
    dictionary: Option<usize>,
}

/// A piece whose chunk is in one of the base's dictionaries.
struct ListedPiece {
    index: usize,
    dictionary: usize,
}

pub struct PatchWriter<'a, 's> {
    pub packer: &'a Packer<'a>,
    pub reader: &'a mut Reader<'s>,
    pub base: &'a Base,
    pub data: &'a [u8],
    pub chunks: &'a [Chunk],
}

impl PatchWriter<'_, '_> {
    /// Gives the links that stand for the data.
    pub fn store(&mut self, parts: &[PlannedPart]) -> Result<Vec<Link>> {
        let placed = self.store_bytes(parts)?;
        let mut links = Vec::new();
        let mut groups = self.group(&placed);
        if groups.len() > 1 && self.is_scattered(&groups, &placed) {
            groups = vec![PieceGroup { range: 0..placed.len(), dictionary: None }];
        }
        for PieceGroup { range, dictionary } in groups {
            for group in placed[range].chunks(MAX_PIECES) {
                if group.iter().all(|placed| placed.is_whole) {
                    for PlacedPiece { piece, .. } in group {
                        links.push(Link::chunk(piece.chunk, piece.len as usize));
                    }
                } else {
                    links.push(self.store_patch(group, dictionary)?);
                }
            }
        }
        Ok(links)
    }

    /// Stores the whole and the shared chunks, and gives every part its piece.
    fn store_bytes(&mut self, parts: &[PlannedPart]) -> Result<Vec<PlacedPiece>> {
        let mut placed = Vec::with_capacity(parts.len());
        let mut offset = 0;
        // The shared chunk that is being filled, and the pieces that wait for its fingerprint.
        let mut shared = Vec::new();
        let mut sharers = Vec::new();
        for (at, part) in parts.iter().enumerate() {
            let bytes = &self.data[offset..offset + part.len(self.chunks)];
            let len = bytes.len() as u32;
            let piece = match *part {
                PlannedPart::Whole(index) => {
                    let Chunk { id, is_cut, is_stored, .. } = self.chunks[index];
                    // Damage that came to light since the lookup may have taken the stored copy.
                    if !is_stored || self.reader.store.fault_count() > 0 {
                        self.packer.put(&mut self.reader.finder, Kind::Content, &id, bytes, is_cut)?;
                    }
                    Piece { chunk: id, start: 0, len }
                }
                // The pointer is followed as a restore would follow it, apart from how it was found.
                PlannedPart::Pointer(piece) if *self.reader.piece(&piece)? == *bytes => piece,
                PlannedPart::Pointer(_) => return Err(memory_fault()),
                PlannedPart::New(_) => {
                    sharers.push(at);
                    shared.extend_from_slice(bytes);
                    Piece { chunk: Default::default(), start: shared.len() as u32 - len, len }
                }
            };
            placed.push(PlacedPiece { piece, offset, is_whole: matches!(part, PlannedPart::Whole(_)) });
            offset += bytes.len();
            if shared.len() >= SHARED_CHUNK || (at + 1 == parts.len() && !shared.is_empty()) {
                let id = self.packer.put_shared(&mut self.reader.finder, &shared)?;
                for sharer in sharers.drain(..) {
                    let PlacedPiece { piece, offset, .. } = &mut placed[sharer];
                    piece.chunk = id;
                    if shared[piece.range()] != self.data[*offset..][..piece.len as usize] {
                        return Err(memory_fault());
                    }
                }
                shared.clear();
            }
        }
        Ok(placed)
    }

    /// Splits the pieces where the dictionary changes. Data that stays the same is so split the
    /// same way in each generation, and its patches are stored once.
    fn group(&self, placed: &[PlacedPiece]) -> Vec<PieceGroup> {
        let mut listed = Vec::new();
        for (index, PlacedPiece { piece, .. }) in placed.iter().enumerate() {
            if let Some(listing) = self.base.listed.get(&piece.chunk) {
                listed.push(ListedPiece { index, dictionary: listing.dictionary });
            }
        }
        let mut groups = vec![PieceGroup { range: 0..placed.len(), dictionary: None }];
        for run in listed.chunk_by(|a, b| a.dictionary == b.dictionary) {
            let ListedPiece { index: start, dictionary } = run[0];
            let size: usize = run.iter().map(|listed| placed[listed.index].piece.len as usize).sum();
            let current = groups.last_mut().expect("there is always a group");
            if current.dictionary.is_none() {
                current.dictionary = Some(dictionary);
            } else if current.dictionary != Some(dictionary) && size >= SWITCH {
                current.range.end = start;
                groups.push(PieceGroup { range: start..placed.len(), dictionary: Some(dictionary) });
            }
        }
        groups
    }

    /// Whether the groups would name more chunks than one new dictionary for all of them would, as
    /// when records have moved between them.
    fn is_scattered(&self, groups: &[PieceGroup], placed: &[PlacedPiece]) -> bool {
        let mut all = IdSet::default();
        let mut named_by_groups = 0;
        for PieceGroup { range, dictionary } in groups {
            let used: IdSet = placed[range.clone()].iter().map(|placed| placed.piece.chunk).collect();
            let listed = dictionary.map(|at| &self.base.dictionaries[at].chunks);
            let unlisted = used.iter().filter(|id| listed.is_none_or(|listed| !listed.contains(*id)));
            named_by_groups += IDS_PER_PATCH + unlisted.count();
            all.extend(used);
        }
        named_by_groups > 2 * IDS_PER_PATCH + all.len()
    }

    /// Stores the node, and checks that it decodes to the same patch.
    fn store_patch(&mut self, group: &[PlacedPiece], dictionary: Option<usize>) -> Result<Link> {
        let last = &group[group.len() - 1];
        let bytes = &self.data[group[0].offset..last.offset + last.piece.len as usize];
        let (mut dictionary, mut listed) = match dictionary {
            Some(at) => (Some(self.base.dictionaries[at].id), &self.base.dictionaries[at].links[..]),
            None => (None, &[][..]),
        };
        let own = self.own_dictionary(group, listed);
        if let Some(links) = &own {
            dictionary = Some(self.packer.put_log(&mut self.reader.finder, &recipe::encode_list(links))?);
            listed = links;
        }
        let hash = self.packer.store.repo.fingerprint(Kind::Content, bytes);
        let patch = Patch { pieces: group.iter().map(|placed| placed.piece).collect(), hash, dictionary };
        let node = patch.encode(listed);
        let id = self.packer.put_log(&mut self.reader.finder, &node)?;
        if Patch::decode(&node, listed) != Some(patch) {
            return Err(memory_fault());
        }
        Ok(Link { size: bytes.len() as u64, target: Target::Node(id) })
    }

    /// A list of the group's chunks other than shared ones, if `listed` lacks too many of them.
    fn own_dictionary(&mut self, group: &[PlacedPiece], listed: &[Link]) -> Option<Vec<Link>> {
        let known: IdMap<Link> = listed.iter().filter_map(|link| Some((*link.id()?, *link))).collect();
        let mut seen = IdSet::default();
        let mut links = Vec::new();
        let mut unlisted = 0;
        for placed in group {
            let chunk = placed.piece.chunk;
            if !seen.insert(chunk) {
                continue;
            }
            if let Some(link) = known.get(&chunk) {
                links.push(*link);
            } else if let Some(len) = self.len_unless_shared(placed) {
                links.push(Link::chunk(chunk, len as usize));
                unlisted += 1;
            }
        }
        (unlisted > MAX_UNLISTED.max(links.len() / 3)).then_some(links)
    }

    /// The length of the chunk that a piece lies in. A shared chunk is one that ends in no cut.
    fn len_unless_shared(&mut self, placed: &PlacedPiece) -> Option<u32> {
        if placed.is_whole {
            return Some(placed.piece.len);
        }
        let row = self.reader.finder.find(&placed.piece.chunk)?.row;
        row.is_cut.then_some(row.len)
    }
}

fn memory_fault() -> Error {
    Error::Refused(
        "data changed between comparing and writing; this points to faulty memory, and nothing was committed"
            .into(),
    )
}
