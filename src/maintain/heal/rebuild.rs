//! Cuts lost chunks out of the donors of the files that used them.

use super::donors::Donors;
use crate::base::{Error, Id, IdMap, IdSet, Result, interrupt, unless_damaged};
use crate::content::FileReader;
use crate::format::{Kind, Link};
use crate::maintain::damage::Damage;
use crate::store::{Extents, Packer, Reader, Store};
use std::collections::BTreeMap;

/// Where a donor has some bytes of a lost chunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct DonorRange {
    donor: Link,
    offset: u64,
    len: u32,
}

struct LostChunk {
    id: Id,
    /// By where they start in the chunk. They may overlap, and leave gaps.
    ranges: BTreeMap<u32, DonorRange>,
}

impl LostChunk {
    fn first_range(&self) -> Option<DonorRange> {
        self.ranges.values().next().copied()
    }

    fn first_donor(&self) -> Link {
        self.first_range().map(|range| range.donor).unwrap_or_default()
    }
}

/// Stores each lost chunk whose ranges add up to its fingerprint. Returns how many did.
pub(super) fn run(store: &Store, damage: &Damage, donors: &Donors) -> Result<u64> {
    let mut reader = Reader::new(store);
    let mut lost = locate(&mut reader, damage, donors)?;
    // In this order, each donor is read from its start to its end.
    lost.sort_by_key(LostChunk::first_range);
    let (count, _) = Packer::run(store, |packer| {
        let mut count = 0;
        for chunks in lost.chunk_by(|a, b| a.first_donor() == b.first_donor()) {
            let mut first_donor = FileReader::new(&mut reader, chunks[0].first_donor());
            for chunk in chunks {
                interrupt::check()?;
                let Some(bytes) = unless_damaged(join(store, chunk, &mut first_donor))? else { continue };
                if store.repo.fingerprint(Kind::Content, &bytes) == chunk.id {
                    let is_cut = store.repo.chunker.cut(&bytes) == Some(bytes.len());
                    packer.put_copy(Kind::Content, &chunk.id, &bytes, is_cut)?;
                    count += 1;
                }
            }
        }
        Ok(count)
    })?;
    Ok(count)
}

/// A donor has the bytes of a lost piece at the offset where the damaged file had that piece.
fn locate(reader: &mut Reader, damage: &Damage, donors: &Donors) -> Result<Vec<LostChunk>> {
    let mut lost = IdMap::<BTreeMap<u32, DonorRange>>::default();
    let mut walked = IdSet::default();
    for content in &damage.contents {
        let Some(&donor) = donors.get(&content.identity) else { continue };
        let mut extents = Extents::new(content.recipe);
        while let Some((mut offset, extent)) = extents.next_readable(reader, |node| walked.insert(*node))? {
            interrupt::check()?;
            for piece in extent.pieces() {
                if damage.blobs.contains(&piece.chunk) {
                    let range = DonorRange { donor, offset, len: piece.len };
                    let longest = lost.entry(piece.chunk).or_default().entry(piece.start).or_insert(range);
                    if longest.len < range.len {
                        *longest = range;
                    }
                }
                offset += u64::from(piece.len);
            }
        }
    }
    Ok(lost.into_iter().map(|(id, ranges)| LostChunk { id, ranges }).collect())
}

/// The bytes of a chunk, up to the first that no range has. Nearly all lie in its `first_donor`.
fn join(store: &Store, chunk: &LostChunk, first_donor: &mut FileReader) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for (&start, range) in &chunk.ranges {
        let Some(overlap) = (bytes.len() as u64).checked_sub(start.into()) else { break };
        let wanted = range.offset + overlap..range.offset + u64::from(range.len);
        if wanted.end > range.donor.size {
            return Err(Error::damaged("a file", "it has the identity of other bytes"));
        }
        if range.donor == chunk.first_donor() {
            bytes.extend(first_donor.read_range(wanted)?);
        } else {
            bytes.extend(FileReader::new(&mut Reader::new(store), range.donor).read_range(wanted)?);
        }
    }
    Ok(bytes)
}
