//! Cuts lost chunks out of the donors of the files that used them.

use super::donors::Donors;
use crate::base::{Error, IdMap, IdSet, Result, interrupt};
use crate::format::{Kind, Link};
use crate::maintain::damage::Damage;
use crate::store::{Extents, Packer, Reader, Store};
use std::collections::BTreeMap;

/// Where a donor has some bytes of a lost chunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    donor: Link,
    offset: u64,
    len: u32,
}

/// The parts of one chunk, by where they start in it.
type Parts = BTreeMap<u32, Part>;

/// Stores each lost chunk whose parts add up to its fingerprint. Returns how many did.
pub(super) fn run(store: &Store, damage: &Damage, donors: &Donors) -> Result<u64> {
    let mut lost = Vec::from_iter(locate(&mut Reader::new(store), damage, donors)?);
    // In this order, each donor is read from its start to its end.
    lost.sort_by_key(|(_, parts)| parts.values().next().copied());
    let mut donor_reader =
        DonorReader { reader: Reader::new(store), donor: Link::default(), start: 0, bytes: Vec::new() };
    let (count, _) = Packer::run(store, |packer| {
        let mut count = 0;
        for (id, parts) in &lost {
            interrupt::check()?;
            let bytes = match donor_reader.join(parts) {
                Err(e) if e.is_local() => continue,
                bytes => bytes?,
            };
            if store.repo.fingerprint(Kind::Content, &bytes) == *id {
                let is_cut = store.repo.chunker.cut(&bytes) == Some(bytes.len());
                packer.put_copy(Kind::Content, id, &bytes, is_cut)?;
                count += 1;
            }
        }
        Ok(count)
    })?;
    Ok(count)
}

fn locate(reader: &mut Reader, damage: &Damage, donors: &Donors) -> Result<IdMap<Parts>> {
    let (mut lost, mut walked) = (IdMap::<Parts>::default(), IdSet::default());
    for content in &damage.contents {
        let Some(&donor) = donors.get(&content.identity) else { continue };
        let mut extents = Extents::new(content.recipe);
        loop {
            interrupt::check()?;
            let (mut offset, extent) = match extents.next_where(reader, |node| walked.insert(*node)) {
                Ok(Some(next)) => next,
                Ok(None) => break,
                // The walk goes on after a node that is lost.
                Err(e) if e.is_local() => continue,
                Err(e) => return Err(e),
            };
            for piece in extent.pieces() {
                if damage.blobs.contains(&piece.chunk) {
                    let part = Part { donor, offset, len: piece.len };
                    let known = lost.entry(piece.chunk).or_default().entry(piece.start).or_insert(part);
                    if known.len < part.len {
                        *known = part;
                    }
                }
                offset += u64::from(piece.len);
            }
        }
    }
    Ok(lost)
}

/// Reads ranges of donors, and keeps the extent that it read last.
struct DonorReader<'s> {
    reader: Reader<'s>,
    donor: Link,
    start: u64,
    bytes: Vec<u8>,
}

impl DonorReader<'_> {
    /// The bytes of a chunk, up to the first that no part has.
    fn join(&mut self, parts: &Parts) -> Result<Vec<u8>> {
        let mut chunk = Vec::new();
        for (&start, part) in parts {
            let (start, end) = (start as usize, start as usize + part.len as usize);
            while (start..end).contains(&chunk.len()) {
                let available = self.bytes_at(part.donor, part.offset + (chunk.len() - start) as u64)?;
                chunk.extend_from_slice(&available[..available.len().min(end - chunk.len())]);
            }
        }
        Ok(chunk)
    }

    /// At least one byte of `donor`, from `offset` on.
    fn bytes_at(&mut self, donor: Link, offset: u64) -> Result<&[u8]> {
        let holds = |this: &Self| {
            this.donor == donor && (this.start..this.start + this.bytes.len() as u64).contains(&offset)
        };
        if !holds(self) {
            self.donor = Link::default();
            if let Some((start, extent)) = Extents::from(donor, offset).next(&mut self.reader)? {
                if let Some((_, e)) = self.reader.read_extents(&[extent], &mut self.bytes).pop() {
                    return Err(e);
                }
                (self.donor, self.start) = (donor, start);
            }
        }
        if !holds(self) {
            return Err(Error::damaged("a file", "it has the identity of other bytes"));
        }
        Ok(&self.bytes[(offset - self.start) as usize..])
    }
}
