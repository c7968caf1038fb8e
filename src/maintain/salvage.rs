//! Stores anew what can still be read of a damaged container.

use crate::base::Result;
use crate::format::container::{self, Container, Table};
use crate::parity::read_around_damage;
use crate::store::{Packer, Repo, Store};
use std::ops::Range;

/// A container's bytes, with zeros for the sectors that the disk has lost. One that is missing has none.
pub(super) fn read_what_is_left(repo: &Repo, container: &Container) -> Result<Vec<u8>> {
    let name = container.name();
    match repo.storage.read(&name) {
        Err(e) if e.is_missing_file() => return Ok(Vec::new()),
        Err(e) if e.affects_one_item() => {}
        read => return read,
    }
    let mut bytes = vec![0; container.size as usize];
    read_around_damage(&*repo.storage, &name, 0, &mut bytes)?;
    Ok(bytes)
}

/// Where the regions lie in what is left of a container, as far as they can be found.
pub(super) fn region_ranges(bytes: &[u8], table: Option<&Table>) -> Vec<Range<usize>> {
    let mut ranges = Vec::new();
    let mut start = 0;
    for number in 0..usize::from(u16::MAX) {
        // Without the table, each region's own length leads to the next.
        let len = match table {
            Some(table) => table.regions.get(number).map(|region| region.sealed_len as usize),
            None => container::stated_len(&bytes[start..]),
        };
        let Some(len) = len.filter(|&len| len <= bytes.len() - start) else { break };
        ranges.push(start..start + len);
        start += len;
    }
    ranges
}

/// Stores the blobs of every region of `bytes` that still opens, and returns how many those are.
pub(super) fn run(store: &Store, slot: u32, bytes: &[u8]) -> Result<u64> {
    let (count, _) = Packer::run(store, |packer| copy_regions(packer, slot, bytes))?;
    Ok(count)
}

fn copy_regions(packer: &Packer, slot: u32, bytes: &[u8]) -> Result<u64> {
    let store = packer.store;
    let container = store.container(slot).sized(bytes);
    let table = container.table_from(&store.repo.master, container::read_from(bytes)).ok();
    let mut finder = store.finder();
    let mut raw = Vec::new();
    let mut count = 0;
    for (number, range) in region_ranges(bytes, table.as_ref()).into_iter().enumerate() {
        let blobs = container.open_region(&store.repo.master, number, &mut bytes[range].to_vec(), &mut raw);
        let mut start = 0;
        for (len, is_cut) in blobs.unwrap_or_default() {
            let blob = &raw[start..start + len as usize];
            let id = store.repo.fingerprint(container.kind, blob);
            // All the other containers have just been read, so a copy in an undamaged one is good.
            let is_safe = finder.copies(&id).any(|copy| copy.slot != slot && !store.is_faulty(copy.slot));
            if !is_safe {
                packer.put_copy(container.kind, &id, blob, is_cut)?;
            }
            start += blob.len();
            count += 1;
        }
    }
    Ok(count)
}
