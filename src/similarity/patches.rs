//! Stores planned parts: new bytes in shared chunks, and pointers in patches.

use super::base::Base;
use super::parts::Part;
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
/// With more chunks than this outside its dictionary, a patch gets a new one.
const MAX_UNLISTED: usize = 16;

/// A piece, with its bytes' place in the new data.
struct Placed {
    piece: Piece,
    offset: usize,
    is_whole: bool,
}

pub struct Writer<'a, 's> {
    pub packer: &'a Packer<'a>,
    pub reader: &'a mut Reader<'s>,
    pub base: &'a Base,
    pub data: &'a [u8],
    pub chunks: &'a [Chunk],
}

impl Writer<'_, '_> {
    pub fn store(&mut self, parts: &[Part]) -> Result<Vec<Link>> {
        let placed = self.store_bytes(parts)?;
        let mut links = Vec::new();
        for (range, dictionary) in self.group(&placed) {
            for group in placed[range].chunks(MAX_PIECES) {
                if group.iter().all(|placed| placed.is_whole) {
                    links.extend(
                        group.iter().map(|placed| Link::chunk(placed.piece.chunk, placed.piece.len as usize)),
                    );
                } else {
                    links.push(self.store_patch(group, dictionary)?);
                }
            }
        }
        Ok(links)
    }

    /// Stores the whole and the shared chunks, and gives every part its piece.
    fn store_bytes(&mut self, parts: &[Part]) -> Result<Vec<Placed>> {
        let (mut placed, mut offset) = (Vec::with_capacity(parts.len()), 0);
        let (mut shared, mut sharers) = (Vec::new(), Vec::new());
        for (at, part) in parts.iter().enumerate() {
            let bytes = &self.data[offset..offset + part.len(self.chunks)];
            let len = bytes.len() as u32;
            let piece = match *part {
                Part::Whole(index) => {
                    let Chunk { id, is_cut, is_stored, .. } = self.chunks[index];
                    // Damage that came to light since the lookup may have taken the stored copy.
                    if !is_stored || self.reader.store.fault_count() > 0 {
                        self.packer.put(&mut self.reader.finder, Kind::Content, &id, bytes, is_cut)?;
                    }
                    Piece { chunk: id, start: 0, len }
                }
                // The pointer is followed as a restore would follow it, apart from how it was found.
                Part::Pointer(piece) if *self.reader.piece(&piece)? == *bytes => piece,
                Part::Pointer(_) => return Err(changed()),
                Part::New(_) => {
                    sharers.push(at);
                    shared.extend_from_slice(bytes);
                    Piece { chunk: Default::default(), start: shared.len() as u32 - len, len }
                }
            };
            placed.push(Placed { piece, offset, is_whole: matches!(part, Part::Whole(_)) });
            offset += bytes.len();
            if shared.len() >= SHARED_CHUNK || (at + 1 == parts.len() && !shared.is_empty()) {
                let id = self.packer.put_shared(&mut self.reader.finder, &shared)?;
                for sharer in sharers.drain(..) {
                    let Placed { piece, offset, .. } = &mut placed[sharer];
                    piece.chunk = id;
                    if shared[piece.range()] != self.data[*offset..][..piece.len as usize] {
                        return Err(changed());
                    }
                }
                shared.clear();
            }
        }
        Ok(placed)
    }

    /// Splits the pieces where the dictionary changes. Data that stays the same is so split the
    /// same way in each generation, and its patches are stored once.
    fn group(&self, placed: &[Placed]) -> Vec<(Range<usize>, Option<usize>)> {
        let listed = placed
            .iter()
            .enumerate()
            .filter_map(|(at, p)| Some((at, *self.base.listed.get(&p.piece.chunk)?)));
        let listed: Vec<_> = listed.collect();
        let mut groups = vec![(0..placed.len(), None)];
        for run in listed.chunk_by(|a, b| a.1 == b.1) {
            let (start, dictionary) = run[0];
            let size: usize = run.iter().map(|&(at, _)| placed[at].piece.len as usize).sum();
            let (range, current) = groups.last_mut().expect("there is always a group");
            if current.is_none() {
                *current = Some(dictionary);
            } else if *current != Some(dictionary) && size >= SWITCH {
                range.end = start;
                groups.push((start..placed.len(), Some(dictionary)));
            }
        }
        groups
    }

    fn store_patch(&mut self, group: &[Placed], dictionary: Option<usize>) -> Result<Link> {
        let last = &group[group.len() - 1];
        let bytes = &self.data[group[0].offset..last.offset + last.piece.len as usize];
        let (mut dictionary, mut listed) = match dictionary.map(|at| &self.base.dictionaries[at]) {
            Some((id, links)) => (Some(*id), &links[..]),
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
            return Err(changed());
        }
        Ok(Link { size: bytes.len() as u64, target: Target::Node(id) })
    }

    /// A list of the group's chunks other than shared ones, if `listed` lacks too many of them.
    fn own_dictionary(&mut self, group: &[Placed], listed: &[Link]) -> Option<Vec<Link>> {
        let known: IdMap<Link> = listed.iter().filter_map(|link| Some((*link.id()?, *link))).collect();
        let (mut seen, mut links, mut unlisted) = (IdSet::default(), Vec::new(), 0);
        for Placed { piece, is_whole, .. } in group.iter().filter(|placed| seen.insert(placed.piece.chunk)) {
            let link = known.get(&piece.chunk).copied().or_else(|| {
                let len = match is_whole {
                    true => piece.len,
                    false => {
                        self.reader.finder.find(&piece.chunk).filter(|location| location.row.is_cut)?.row.len
                    }
                };
                unlisted += 1;
                Some(Link::chunk(piece.chunk, len as usize))
            });
            links.extend(link);
        }
        (unlisted > MAX_UNLISTED).then_some(links)
    }
}

fn changed() -> Error {
    Error::Failed(
        "data changed between comparing and writing; this points to faulty memory, and nothing was committed"
            .into(),
    )
}
