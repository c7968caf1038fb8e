//! Makes one parity file.
//!
//! The code works down the columns, and containers arrive along the rows. So they wait in a file with
//! no name, which spares both the memory and a download of what was just uploaded. They are sealed already.

use super::code;
use crate::base::memory::WRITE_SIZE;
use crate::base::{self, Error, IoContext, Result, interrupt};
use crate::format::container::Container;
use crate::format::parity::{self, BLOCK, CHECK_LEN, GroupHead, ParityShare, check_of};
use crate::storage::Storage;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// About so many bytes are encoded at a time.
const SLICE: usize = 4 << 20;
/// Keeps a head short, however small the containers are.
pub const MAX_MEMBERS: usize = 4096;
const TEMPORARY: &str = "a temporary file for parity";

pub struct GroupBuilder {
    file: File,
    members: Vec<Container>,
    /// Taken from memory, so they also show a flaw of the temporary file.
    checks: Vec<[u8; CHECK_LEN]>,
}

impl GroupBuilder {
    pub fn new(folder: &Path) -> Result<Self> {
        let file =
            tempfile::tempfile_in(folder).or_else(|_| tempfile::tempfile()).during("create", TEMPORARY)?;
        Ok(Self { file, members: Vec::new(), checks: Vec::new() })
    }

    /// After a failure, the builder is of no more use.
    pub fn add(&mut self, container: Container, bytes: &[u8]) -> Result<()> {
        let (whole, rest) = bytes.split_at(bytes.len() / BLOCK * BLOCK);
        let mut padded = rest.to_vec();
        padded.resize(rest.len().next_multiple_of(BLOCK), 0);
        for piece in whole.chunks(WRITE_SIZE).chain([&padded[..]]) {
            self.checks.extend(piece.chunks(BLOCK).map(check_of));
            self.file.write_all(piece).during("write", TEMPORARY)?;
        }
        self.members.push(Container { size: bytes.len() as u64, ..container });
        Ok(())
    }

    /// Whether it holds `size` bytes, or as many containers as a group may.
    pub fn has_reached(&self, size: u64) -> bool {
        (self.checks.len() * BLOCK) as u64 >= size || self.members.len() >= MAX_MEMBERS
    }

    /// Writes the parity file, unless nothing was added.
    pub fn finish(self, storage: &dyn Storage, share: ParityShare) -> Result<()> {
        if self.members.is_empty() {
            return Ok(());
        }
        let name = parity::file_name(&base::random_id());
        let head = GroupHead::plan(self.members.clone(), share);
        let layout = head.layout(&name);
        let span = |place: &Range<u64>| place.start as usize..place.end as usize;
        let mut bytes = vec![0; layout.size as usize];

        let recovery = &mut bytes[span(&layout.recovery)];
        self.encode(&head, recovery)?;
        let mut checks = self.checks;
        checks.extend(recovery.chunks(BLOCK).map(check_of));
        for place in &layout.checks {
            bytes[span(place)].copy_from_slice(checks.as_flattened());
        }
        let encoded = head.encode(&name);
        for place in &layout.heads {
            bytes[span(place)].copy_from_slice(&encoded);
        }
        for at in [0, bytes.len() - 4] {
            bytes[at..at + 4].copy_from_slice(&(encoded.len() as u32).to_le_bytes());
        }
        storage.write(&name, &bytes)
    }

    fn encode(&self, head: &GroupHead, recovery: &mut [u8]) -> Result<()> {
        let step = (SLICE / (head.data_rows() * BLOCK)).max(1);
        for first in (0..head.width).step_by(step) {
            interrupt::check()?;
            let count = step.min(head.width - first);
            let mut rows = Vec::new();
            for row in 0..head.data_rows() {
                rows.push(self.read(row * head.width + first, count)?);
            }
            for (row, bytes) in code::encode(&rows, head.recovery_rows)?.iter().enumerate() {
                recovery[(row * head.width + first) * BLOCK..][..bytes.len()].copy_from_slice(bytes);
            }
        }
        Ok(())
    }

    /// So many blocks from the block `first` on. Those past the last are zeros.
    fn read(&self, first: usize, count: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; count * BLOCK];
        let checks = self.checks.get(first..).unwrap_or_default();
        let stored = &mut bytes[..count.min(checks.len()) * BLOCK];
        self.file.read_exact_at(stored, (first * BLOCK) as u64).during("read", TEMPORARY)?;
        if stored.chunks(BLOCK).zip(checks).any(|(block, check)| check_of(block) != *check) {
            return Err(Error::Failed(format!(
                "{TEMPORARY} has changed; this points to a faulty disk or memory"
            )));
        }
        Ok(bytes)
    }
}
