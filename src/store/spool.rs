//! Holds the records of a search, a query or an import, or the copy of a member, that outgrow their share of memory.
//!
//! They go to a nameless file, under a key that only this process ever has.

use crate::base::{self, Error, IoContext, Result};
use crate::crypto::{self, Seal};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// What messages call the file.
pub const NAME: &str = "a temporary file";

/// Where a record is kept.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ticket {
    is_on_disk: bool,
    offset: u64,
    len: usize,
}

pub struct Spool {
    in_memory: RwLock<Vec<u8>>,
    room: usize,
    folder: PathBuf,
    /// Made for the first record that needs it. `None` if that failed.
    disk: OnceLock<Option<SpoolFile>>,
    spilled: AtomicU64,
}

struct SpoolFile {
    file: File,
    seal: Seal,
}

impl SpoolFile {
    fn create(folder: &Path) -> Option<Self> {
        let file = tempfile::tempfile_in(folder).ok()?;
        Some(Self { file, seal: Seal::encrypting(&base::random()) })
    }
}

impl Spool {
    /// The first `room` bytes stay in memory, and the rest go to a file in `folder`.
    pub fn new(folder: PathBuf, room: usize) -> Self {
        Self { in_memory: RwLock::default(), room, folder, disk: OnceLock::new(), spilled: AtomicU64::new(0) }
    }

    /// With no room on disk, the record stays in memory all the same.
    pub fn keep(&self, record: &[u8]) -> Ticket {
        let is_full = self.in_memory.read().len() + record.len() > self.room;
        if is_full && let Some(ticket) = self.spill(record.to_vec()) {
            return ticket;
        }
        let mut in_memory = self.in_memory.write();
        let offset = in_memory.len() as u64;
        in_memory.extend_from_slice(record);
        Ticket { is_on_disk: false, offset, len: record.len() }
    }

    /// Writes a record to the file. `None` if there is no room for it.
    pub fn spill(&self, mut record: Vec<u8>) -> Option<Ticket> {
        let disk = self.disk.get_or_init(|| SpoolFile::create(&self.folder)).as_ref()?;
        // No two records have one offset, so it serves as the nonce.
        let offset = self.spilled.fetch_add((record.len() + crypto::TAG_LEN) as u64, Relaxed);
        disk.seal.close(offset, &mut record, 0);
        disk.file.write_all_at(&record, offset).ok()?;
        Some(Ticket { is_on_disk: true, offset, len: record.len() })
    }

    /// A failure here says nothing about the repository, so it is never given as damage.
    pub fn get(&self, ticket: Ticket) -> Result<Vec<u8>> {
        let disk = match self.disk.get() {
            Some(Some(disk)) if ticket.is_on_disk => disk,
            _ => return Ok(self.in_memory.read()[ticket.offset as usize..][..ticket.len].to_vec()),
        };
        let mut bytes = vec![0; ticket.len];
        let read = disk.file.read_exact_at(&mut bytes, ticket.offset);
        read.during("read", NAME).map_err(Error::into_unavailable)?;
        match disk.seal.open(ticket.offset, &mut bytes) {
            Some(record) => Ok(record.to_vec()),
            None => Err(Error::unavailable(format_args!("{NAME} in {} has changed", self.folder.display()))),
        }
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spilled.load(Relaxed)
    }
}

impl Ticket {
    /// Tells apart the records in the file.
    pub fn offset(&self) -> u64 {
        self.offset
    }
}
