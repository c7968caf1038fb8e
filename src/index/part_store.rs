//! Keeps the index's files in the repository, compressed and sealed in small blocks, so that a
//! query reads and decrypts only what it needs.

use super::manifest::{PARTS, SegmentFiles, StoredFile, StoredPart, broken};
use crate::base::{self, Cache, Error, Id, Result, interrupt, memory};
use crate::crypto::MasterKey;
use crate::format::codec::{Codec, decompress};
use crate::storage::Storage;
use crate::store::Repo;
use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use tantivy::directory::OwnedBytes;

const BLOCK: usize = 32 << 10;
/// Higher levels of zstd take several times as long, for 2% of the size.
const LEVEL: i32 = 5;
/// A file is stored in parts of this size, so that none has to be in memory whole.
pub const PART: usize = 8 << 20;
const BLOCKS_PER_PART: usize = PART / BLOCK;

/// What all of an index's directories share.
pub struct PartStore {
    pub(super) storage: Arc<dyn Storage>,
    pub(super) master: MasterKey,
    pub(super) codec: Codec,
    pub(super) worker_program: Option<PathBuf>,
    /// By part, and by their number in the file.
    blocks: Cache<(Id, usize), OwnedBytes>,
    /// The first failure that was no damage. tantivy passes on little more than an error's text, so
    /// without this a server that is out of reach would look like a broken index.
    outage: OnceLock<Error>,
}

impl PartStore {
    pub fn new(repo: &Repo) -> Arc<Self> {
        let codec = match repo.config.compression {
            Codec::None => Codec::None,
            _ => Codec::Zstd(LEVEL),
        };
        let cache_size = repo.resources.share(memory::INDEX_BLOCKS);
        Arc::new(Self {
            worker_program: repo.resources.worker_program.clone(),
            ..Self::on(repo.storage.clone(), repo.master.clone(), codec, cache_size)
        })
    }

    pub(super) fn on(storage: Arc<dyn Storage>, master: MasterKey, codec: Codec, cache_size: usize) -> Self {
        let blocks = Cache::new(cache_size);
        Self { storage, master, codec, worker_program: None, blocks, outage: OnceLock::new() }
    }

    /// Turns an error of this store into one for tantivy.
    pub(super) fn hand_over(&self, error: Error) -> io::Error {
        let handed = io::Error::other(error.to_string());
        if !error.affects_one_item() {
            self.outage.get_or_init(|| error);
        }
        handed
    }

    fn outage(&self) -> Option<Error> {
        Some(match self.outage.get()? {
            Error::Unavailable { message, cause } => {
                Error::Unavailable { message: message.clone(), cause: *cause }
            }
            Error::Locked(why) => Error::Locked(why.clone()),
            Error::Interrupted => Error::Interrupted,
            other => Error::unavailable(other),
        })
    }

    /// The cause of tantivy's failure to read.
    pub(super) fn unreadable(&self, error: impl Display) -> Error {
        self.outage().unwrap_or_else(|| broken(Error::damaged("a segment", error)))
    }

    /// The cause of tantivy's failure to write.
    pub(super) fn unwritable(&self, error: impl Display) -> Error {
        self.outage().unwrap_or_else(|| Error::Failed(format!("cannot write the index: {error}")))
    }

    /// Appends some blocks of one part of `file`, which takes one read.
    fn read_part(&self, file: &StoredFile, at: usize, blocks: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        let part = file.parts.get(at).filter(|part| blocks.end <= part.blocks.len());
        let part = part.ok_or_else(|| Error::damaged("the manifest", "a file lacks a block"))?;
        let offset = |block: usize| part.blocks[..block].iter().map(|&len| usize::from(len)).sum::<usize>();
        let name = format!("{PARTS}/{}", part.id);
        let mut sealed = vec![0; offset(blocks.end) - offset(blocks.start)];
        self.storage.read_at(&name, offset(blocks.start) as u64, &mut sealed)?;
        let seal = self.master.seal(&name);
        let mut rest = &mut sealed[..];
        let mut raw = Vec::new();
        for number in blocks {
            let block;
            (block, rest) = rest.split_at_mut(part.blocks[number].into());
            let len = (file.len as usize).saturating_sub(at * PART + number * BLOCK).min(BLOCK);
            seal.open(number as u64, block)
                .and_then(|packed| decompress(packed, len, &mut raw))
                .ok_or_else(|| Error::damaged(&name, "it fails verification"))?;
            out.extend_from_slice(&raw);
        }
        Ok(())
    }

    /// A range that lies within `file`.
    pub fn read(&self, file: &StoredFile, range: Range<usize>) -> Result<OwnedBytes> {
        let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
        let skipped = range.start % BLOCK;
        // Only a read within one block is cached. Longer ones are seldom repeated.
        let part = file.parts.get(blocks.start / BLOCKS_PER_PART);
        let key = part.filter(|_| blocks.len() == 1).map(|part| (part.id, blocks.start));
        if let Some(key) = &key
            && let Some(block) = self.blocks.get(key)
        {
            return Ok(block.slice(skipped..skipped + range.len()));
        }
        let mut bytes = Vec::new();
        for part in blocks.start / BLOCKS_PER_PART..blocks.end.div_ceil(BLOCKS_PER_PART) {
            let first = part * BLOCKS_PER_PART;
            let own = blocks.start.saturating_sub(first)..(blocks.end - first).min(BLOCKS_PER_PART);
            self.read_part(file, part, own, &mut bytes)?;
        }
        let bytes = OwnedBytes::new(bytes);
        if let Some(key) = key {
            self.blocks.insert(key, bytes.clone(), BLOCK);
        }
        Ok(bytes.slice(skipped..skipped + range.len()))
    }

    /// Reads and verifies all of a segment.
    pub fn verify(&self, segment: &SegmentFiles) -> Result<()> {
        for file in segment.files.values() {
            for (at, part) in file.parts.iter().enumerate() {
                interrupt::check()?;
                self.read_part(file, at, 0..part.blocks.len().min(BLOCKS_PER_PART), &mut Vec::new())?;
            }
        }
        Ok(())
    }

    /// Stores up to [`PART`] bytes.
    pub fn write(&self, plain: &[u8]) -> Result<StoredPart> {
        let id = base::random_id();
        let name = format!("{PARTS}/{id}");
        let seal = self.master.seal(&name);
        let mut sealed = Vec::new();
        let mut blocks = Vec::new();
        for (number, block) in (0..).zip(plain.chunks(BLOCK)) {
            let start = sealed.len();
            sealed.extend_from_slice(&self.codec.compress(block));
            seal.close(number, &mut sealed, start);
            blocks.push((sealed.len() - start) as u16);
        }
        self.storage.write(&name, &sealed)?;
        Ok(StoredPart { id, blocks })
    }
}
