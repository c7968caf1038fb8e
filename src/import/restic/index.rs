//! Where each blob lies, by restic's index files or by the headers of the packs themselves.

use super::keys::OVERHEAD;
use super::node::ResticId;
use super::repository::{ResticRepo, damaged};
use crate::base::{Monitor, Result, interrupt, unless_damaged};
use crate::base::{Spill, SpillVec};
use crate::storage::{Listed, OVERLAP};
use serde::Deserialize;
use std::collections::HashSet;

/// So many index files are in memory at once.
const FILES_AT_ONCE: usize = 4;
/// restic itself reads no larger header.
const MAX_HEADER_SIZE: u64 = 17 << 20;

#[derive(Deserialize)]
pub struct PackedBlob {
    id: ResticId,
    offset: u32,
    length: u32,
    /// Only a compressed blob has it.
    uncompressed_length: Option<u32>,
}

#[derive(Deserialize)]
pub struct PackContents {
    id: ResticId,
    blobs: Option<Vec<PackedBlob>>,
}

#[derive(Deserialize)]
struct IndexFile {
    packs: Option<Vec<PackContents>>,
}

pub fn parse_index(json: &[u8]) -> Option<Vec<PackContents>> {
    match serde_json::from_slice::<IndexFile>(json) {
        Ok(file) => Some(file.packs.unwrap_or_default()),
        // The earliest releases wrote the list alone.
        Err(_) => serde_json::from_slice(json).ok(),
    }
}

pub fn parse_pack_header(mut header: &[u8]) -> Option<Vec<PackedBlob>> {
    fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
        let (bytes, rest) = input.split_first_chunk()?;
        *input = rest;
        Some(*bytes)
    }
    let mut blobs = Vec::new();
    let mut offset = 0u32;
    while let Some([kind]) = take(&mut header) {
        let length = u32::from_le_bytes(take(&mut header)?);
        // The kinds are data, a tree, and both again compressed.
        let uncompressed_length = match kind {
            0 | 1 => None,
            2 | 3 => Some(u32::from_le_bytes(take(&mut header)?)),
            _ => return None,
        };
        blobs.push(PackedBlob { id: ResticId(take(&mut header)?), offset, length, uncompressed_length });
        offset = offset.checked_add(length)?;
    }
    Some(blobs)
}

/// One copy of a blob. Eight bytes of its id are enough, since each read is checked against all of it.
#[derive(Clone, Copy)]
pub(super) struct BlobPlace {
    prefix: u64,
    /// The number of the pack in its [`ResticIndex`].
    pub pack: u32,
    pub offset: u32,
    pub stored_len: u32,
    /// 0 unless the blob is compressed.
    pub unpacked_len: u32,
}

impl BlobPlace {
    pub fn plain_len(&self) -> u32 {
        if self.unpacked_len > 0 {
            self.unpacked_len
        } else {
            self.stored_len.saturating_sub(OVERHEAD as u32)
        }
    }

    pub fn end(&self) -> u64 {
        u64::from(self.offset) + u64::from(self.stored_len)
    }
}

#[derive(Clone, Copy)]
pub(super) struct IndexedPack {
    id: ResticId,
    /// Where its last blob ends.
    pub end: u64,
}

impl IndexedPack {
    pub fn name(&self) -> String {
        pack_name(&self.id.to_string())
    }
}

fn pack_name(id: &str) -> String {
    format!("data/{}/{id}", &id[..2])
}

pub(super) struct ResticIndex {
    /// Sorted by prefix.
    places: SpillVec<BlobPlace>,
    packs: SpillVec<IndexedPack>,
}

impl ResticIndex {
    pub fn load(repo: &ResticRepo, spill: &Spill, monitor: &dyn Monitor) -> Result<Self> {
        let mut index = Self { places: spill.vec(), packs: spill.vec() };
        let files = repo.list("index")?;
        monitor.begin("reading restic's index");
        monitor.set_total(files.iter().map(|file| file.size).sum());
        let read = |file: &Listed| {
            let name = format!("index/{}", file.name);
            monitor.advance(file.size);
            parse_index(&repo.read_json(&name)?).ok_or_else(|| damaged(&name, "it does not decode"))
        };
        for batch in files.chunks(FILES_AT_ONCE) {
            interrupt::check()?;
            for outcome in repo.storage.overlap(batch, read) {
                match outcome {
                    Ok(packs) => index.add(packs),
                    Err(e) if e.affects_one_item() => {
                        monitor.warn(&format!("{e}; the packs' own headers take its place"))
                    }
                    Err(e) => return Err(e),
                }
            }
        }
        index.places.sort_unstable_by_key(|place| place.prefix);
        monitor.end();
        Ok(index)
    }

    /// Reads the headers of the packs that this index lacks. A damaged one is passed over.
    pub fn of_other_packs(&self, repo: &ResticRepo, spill: &Spill) -> Result<Self> {
        let known: HashSet<_> = self.packs.iter().map(|pack| pack.id).collect();
        let mut files = repo.list_packs()?;
        files.retain(|file| ResticId::parse(&file.name).is_some_and(|id| !known.contains(&id)));
        let mut index = Self { places: spill.vec(), packs: spill.vec() };
        for batch in files.chunks(OVERLAP * 4) {
            interrupt::check()?;
            // Only the walk calls this, and so no thread that the pool could be waiting for.
            let outcomes = repo.storage.overlap(batch, |file| unless_damaged(read_pack_header(repo, file)));
            for outcome in outcomes {
                index.add(outcome?.flatten());
            }
        }
        index.places.sort_unstable_by_key(|place| place.prefix);
        Ok(index)
    }

    fn add(&mut self, packs: impl IntoIterator<Item = PackContents>) {
        for contents in packs {
            let mut end = 0;
            for blob in contents.blobs.unwrap_or_default() {
                let place = BlobPlace {
                    prefix: blob.id.prefix(),
                    pack: self.packs.len() as u32,
                    offset: blob.offset,
                    stored_len: blob.length,
                    unpacked_len: blob.uncompressed_length.unwrap_or(0),
                };
                end = place.end().max(end);
                self.places.push(place);
            }
            self.packs.push(IndexedPack { id: contents.id, end });
        }
    }

    pub fn copies(&self, id: &ResticId) -> &[BlobPlace] {
        let from = &self.places[self.places.partition_point(|place| place.prefix < id.prefix())..];
        &from[..from.iter().take_while(|place| place.prefix == id.prefix()).count()]
    }

    pub fn pack(&self, number: u32) -> &IndexedPack {
        &self.packs[number as usize]
    }
}

/// A pack ends in its sealed header, and then the length of that. `None` if they are damaged.
fn read_pack_header(repo: &ResticRepo, file: &Listed) -> Result<Option<PackContents>> {
    let name = pack_name(&file.name);
    let Some(header_end) = file.size.checked_sub(4) else { return Ok(None) };
    let mut len = [0; 4];
    repo.storage.read_at(&name, header_end, &mut len)?;
    let len = u64::from(u32::from_le_bytes(len));
    if len < OVERHEAD as u64 || len > header_end.min(MAX_HEADER_SIZE) {
        return Ok(None);
    }
    let mut sealed = vec![0; len as usize];
    repo.storage.read_at(&name, header_end - len, &mut sealed)?;
    let blobs = repo.key.unseal(&mut sealed).and_then(parse_pack_header);
    Ok(ResticId::parse(&file.name).map(|id| PackContents { id, blobs }))
}
