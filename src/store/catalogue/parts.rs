//! Reads the catalogue's blocks: one by one at first, and from a copy of their part once that pays.
//!
//! A command that wants one file reads a few blocks. A backup that looks up every new chunk soon has
//! all parts in the cache, where they stay sealed, and so are verified each time.

use crate::base::{Cache, Error, Result, memory};
use crate::crypto::Seal;
use crate::format::catalogue::{BLOCKS_PER_PART, FOLDER, SEALED_BLOCK, VolumeHead, VolumeId};
use crate::fs::private;
use crate::store::{Repo, run};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::fs::{self, File};
use std::path::PathBuf;

/// The kernel limits the mappings of a process to about four times this.
const MAX_MAPPED: usize = 16 << 10;

/// A block as it is stored. Once it has been opened, its first bytes are the content.
pub type Block = [u8; SEALED_BLOCK];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PartId {
    volume: VolumeId,
    number: u64,
}

struct HeldPart {
    bytes: Box<dyn AsRef<[u8]> + Send + Sync>,
    seal: Seal,
}

pub struct Parts<'r> {
    repo: &'r Repo,
    held: Cache<PartId, HeldPart>,
    capacity: usize,
    /// What reading single blocks of each part has cost so far, in bytes that would take as long.
    spent: Mutex<HashMap<PartId, usize>>,
}

/// Where the copy of the part with this name is kept.
fn copy_path(repo: &Repo, name: &str) -> Option<PathBuf> {
    Some(repo.cache_dir()?.join(FOLDER).join(name.rsplit('/').next()?))
}

/// A copy that cannot be saved is fetched again next time.
pub fn save_copy(repo: &Repo, name: &str, bytes: &[u8]) -> Option<File> {
    private::replace_file(&copy_path(repo, name)?, bytes).ok()
}

impl<'r> Parts<'r> {
    /// Deletes the copies that belong to none of the volumes that count.
    pub fn open(repo: &'r Repo, counting: &[VolumeId]) -> Self {
        let copies = repo.cache_dir().and_then(|folder| fs::read_dir(folder.join(FOLDER)).ok());
        for entry in copies.into_iter().flatten().flatten() {
            let is_stale = match entry.file_name().to_str().and_then(VolumeId::of_part) {
                Some(volume) => !counting.contains(&volume),
                None => run::is_abandoned(&entry),
            };
            if is_stale {
                let _ = fs::remove_file(entry.path());
            }
        }
        let capacity = repo.resources.share(memory::CATALOGUE_PARTS);
        Self { repo, held: Cache::new(capacity), capacity, spent: Mutex::default() }
    }

    /// Reads and verifies a block of a volume.
    pub fn read(&self, volume: VolumeId, head: &VolumeHead, number: u64) -> Result<Block> {
        let (id, index) = (PartId { volume, number: number / BLOCKS_PER_PART }, number % BLOCKS_PER_PART);
        let (offset, mut block) = (index as usize * SEALED_BLOCK, [0; SEALED_BLOCK]);
        let held = match self.held.get(&id) {
            Some(held) => Some(held),
            None => self.take_in(id, head.part_size(id.number))?,
        };
        if let Some(held) = &held
            && let Some(sealed) = (*held.bytes).as_ref().get(offset..offset + SEALED_BLOCK)
        {
            block.copy_from_slice(sealed);
            if held.seal.open(index, &mut block).is_some() {
                return Ok(block);
            }
        }
        let name = volume.part_name(id.number);
        if held.is_some()
            && let Some(damaged_copy) = copy_path(self.repo, &name)
        {
            let _ = fs::remove_file(damaged_copy);
        }
        self.repo.storage.read_at(&name, offset as u64, &mut block)?;
        match self.repo.master.seal(&name).open(index, &mut block) {
            Some(_) => Ok(block),
            None => Err(Error::damaged(name, format_args!("block {index} fails verification"))),
        }
    }

    /// Holds a part if the cache has it, or if its single blocks have cost as much as all of it would.
    fn take_in(&self, id: PartId, size: usize) -> Result<Option<std::sync::Arc<HeldPart>>> {
        let name = id.volume.part_name(id.number);
        let mut file = copy_path(self.repo, &name).and_then(|path| File::open(path).ok());
        let mut fetched = Vec::new();
        if file.is_none() {
            if !self.has_paid_for(id, size) {
                return Ok(None);
            }
            fetched = self.repo.storage.read(&name)?;
            file = save_copy(self.repo, &name, &fetched);
        }
        let seal = self.repo.master.seal(&name);
        Ok(match file.and_then(|file| run::map(&file).ok()) {
            Some(map) => Some(self.held.insert(
                id,
                HeldPart { bytes: Box::new(map), seal },
                self.capacity / MAX_MAPPED,
            )),
            None if fetched.is_empty() => None,
            None => Some(self.held.insert(id, HeldPart { bytes: Box::new(fetched), seal }, size)),
        })
    }

    /// Counts the read of one block. Says yes to one caller, and then starts to count anew.
    fn has_paid_for(&self, id: PartId, size: usize) -> bool {
        let mut spent = self.spent.lock();
        let so_far = spent.entry(id).or_default();
        // This is about what could have been transferred in the time of one request.
        *so_far += if self.repo.storage.is_remote() { 256 << 10 } else { 16 << 10 };
        *so_far >= size && spent.remove(&id).is_some()
    }
}
