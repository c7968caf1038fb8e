//! Writes one volume of the catalogue, with a part in memory at a time.

use super::parts;
use crate::base::{Result, interrupt};
use crate::format::catalogue::{
    self, BLOCK, BLOCKS_PER_PART, CONTAINERS_PER_BLOCK, CatalogueEntry, PADDING, SEALED_BLOCK,
};
use crate::format::catalogue::{VolumeHead, VolumeId};
use crate::format::container::Container;
use crate::store::Repo;

/// `entries` come in order of their keys, and are at most `most_entries`. The head is written last,
/// so a volume that is listed is whole.
pub fn volume(
    repo: &Repo,
    id: VolumeId,
    containers: &[Container],
    most_entries: u64,
    entries: impl Iterator<Item = Result<CatalogueEntry>>,
) -> Result<()> {
    let head = VolumeHead::planned(containers.len() as u32, most_entries);
    let mut writer = VolumeWriter { repo, id, head, block: Vec::new(), part: Vec::new() };
    if let Err(e) = write_parts(&mut writer, containers, entries) {
        // They may be what has filled the disk. What cannot be deleted now is left for prune.
        let _ = repo.remove_all((0..writer.head.parts()).map(|part| id.part_name(part)));
        return Err(e);
    }
    repo.confirm_lock()?;
    repo.write_sealed(&id.head_name(), writer.head.encode()).map(drop)
}

fn write_parts(
    writer: &mut VolumeWriter,
    containers: &[Container],
    entries: impl Iterator<Item = Result<CatalogueEntry>>,
) -> Result<()> {
    let head = writer.head;
    for group in containers.chunks(CONTAINERS_PER_BLOCK) {
        for container in group {
            catalogue::encode_container(container, &mut writer.block);
        }
        writer.close_block()?;
    }
    for entry in entries {
        let entry = entry?;
        while writer.head.blocks < head.home(entry.key) || writer.block.len() == BLOCK {
            writer.close_block()?;
        }
        entry.encode(&mut writer.block);
        writer.head.entries += 1;
    }
    while writer.head.blocks <= head.home(u64::MAX) || !writer.block.is_empty() {
        writer.close_block()?;
    }
    writer.close_part()
}

struct VolumeWriter<'a> {
    repo: &'a Repo,
    id: VolumeId,
    /// Counts the blocks that are closed.
    head: VolumeHead,
    block: Vec<u8>,
    /// The closed blocks of the current part, with room left for their seals.
    part: Vec<u8>,
}

impl VolumeWriter<'_> {
    fn close_block(&mut self) -> Result<()> {
        self.block.resize(SEALED_BLOCK, PADDING);
        self.part.append(&mut self.block);
        self.head.blocks += 1;
        if self.head.blocks.is_multiple_of(BLOCKS_PER_PART) { self.close_part() } else { Ok(()) }
    }

    fn close_part(&mut self) -> Result<()> {
        if self.part.is_empty() {
            return Ok(());
        }
        interrupt::check()?;
        let name = self.id.part_name(self.head.parts() - 1);
        let (seal, mut sealed) = (self.repo.master.seal(&name), Vec::new());
        for (index, block) in self.part.chunks_mut(SEALED_BLOCK).enumerate() {
            sealed.clear();
            sealed.extend_from_slice(&block[..BLOCK]);
            seal.close(index as u64, &mut sealed, 0);
            block.copy_from_slice(&sealed);
        }
        self.repo.storage.write(&name, &self.part)?;
        parts::save_copy(self.repo, &name, &self.part);
        self.part.clear();
        Ok(())
    }
}
