//! Gives tantivy a directory whose files live in the repository, sealed in small blocks, so that
//! a query reads and decrypts only what it needs.

use super::manifest::{PARTS, SegmentFiles, StoredFile};
use crate::base::{Cache, Error, Id, Result};
use crate::crypto::{self, MasterKey, TAG_LEN};
use crate::repo::Repo;
use crate::storage::Storage;
use parking_lot::Mutex;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use tantivy::directory::error::{DeleteError, LockError, OpenReadError, OpenWriteError};
use tantivy::directory::{
    AntiCallToken, DirectoryLock, FileHandle, Lock, OwnedBytes, TerminatingWrite, WatchCallback, WatchHandle,
    WritePtr,
};

const BLOCK: usize = 16 << 10;
/// A file is stored in parts of this size, so that none has to be in memory whole.
const PART: usize = 8 << 20;
/// A file up to this size stays in the manifest.
const INLINE: usize = 4 << 10;

/// The size in storage of a part of a file of `len` bytes.
pub fn sealed_size(len: u64, part: usize) -> u64 {
    let plain = len.saturating_sub((part * PART) as u64).min(PART as u64);
    plain + plain.div_ceil(BLOCK as u64) * TAG_LEN as u64
}

/// What all of an index's directories share.
pub struct Vault {
    storage: Arc<dyn Storage>,
    master: MasterKey,
    blocks: Cache<(Id, usize), OwnedBytes>,
}

impl Vault {
    pub fn new(repo: &Repo) -> Arc<Self> {
        Arc::new(Self {
            storage: repo.storage.clone(),
            master: repo.master.clone(),
            blocks: Cache::new(repo.resources.memory / 32),
        })
    }

    /// Appends the opened `blocks` of one part of `file`, which takes one read.
    fn read(&self, file: &StoredFile, part: usize, blocks: Range<usize>, out: &mut Vec<u8>) -> Result<()> {
        let id = file.parts.get(part).ok_or_else(|| Error::damaged("the manifest", "a file lacks a part"))?;
        let (name, stride) = (format!("{PARTS}/{id}"), BLOCK + TAG_LEN);
        let end = (blocks.end * stride).min(sealed_size(file.len, part) as usize);
        let mut sealed = vec![0; end - blocks.start * stride];
        self.storage.read_at(&name, (blocks.start * stride) as u64, &mut sealed)?;
        let seal = self.master.seal(&name);
        for (number, block) in blocks.zip(sealed.chunks_mut(stride)) {
            out.extend_from_slice(
                seal.open(number as u64, block)
                    .ok_or_else(|| Error::damaged(&name, "it fails verification"))?,
            );
        }
        Ok(())
    }

    /// The bytes of some blocks, numbered through the whole file.
    fn read_blocks(&self, file: &StoredFile, blocks: Range<usize>) -> Result<OwnedBytes> {
        let per_part = PART / BLOCK;
        let key = file
            .parts
            .get(blocks.start / per_part)
            .filter(|_| blocks.len() == 1)
            .map(|id| (*id, blocks.start));
        if let Some(block) = key.and_then(|key| self.blocks.get(&key)) {
            return Ok((*block).clone());
        }
        let mut bytes = Vec::with_capacity(blocks.len() * BLOCK);
        for part in blocks.start / per_part..blocks.end.div_ceil(per_part) {
            let first = part * per_part;
            self.read(
                file,
                part,
                blocks.start.saturating_sub(first)..(blocks.end - first).min(per_part),
                &mut bytes,
            )?;
        }
        let bytes = OwnedBytes::new(bytes);
        key.map(|key| self.blocks.insert(key, bytes.clone(), BLOCK));
        Ok(bytes)
    }

    /// Reads and verifies all of a segment.
    pub fn verify(&self, segment: &SegmentFiles) -> Result<()> {
        for file in segment.files.values() {
            for part in 0..file.parts.len() {
                crate::base::interrupt::check()?;
                self.read(
                    file,
                    part,
                    0..(sealed_size(file.len, part) as usize).div_ceil(BLOCK + TAG_LEN),
                    &mut Vec::new(),
                )?;
            }
        }
        Ok(())
    }

    fn write(&self, plain: &[u8]) -> Result<Id> {
        let id = crypto::random_id();
        let name = format!("{PARTS}/{id}");
        let (seal, mut sealed) =
            (self.master.seal(&name), Vec::with_capacity(sealed_size(plain.len() as u64, 0) as usize));
        for (number, block) in (0..).zip(plain.chunks(BLOCK)) {
            let start = sealed.len();
            sealed.extend_from_slice(block);
            seal.close(number, &mut sealed, start);
        }
        self.storage.write(&name, &sealed)?;
        Ok(id)
    }
}

/// The files of one segment. Nothing is ever deleted from it, and only its maker writes to it.
#[derive(Clone)]
pub struct Directory {
    vault: Arc<Vault>,
    pub segment: Arc<Mutex<SegmentFiles>>,
}

struct Reading(Arc<Vault>, StoredFile);

struct Writing {
    directory: Directory,
    name: String,
    file: StoredFile,
}

impl Directory {
    pub fn new(vault: &Arc<Vault>, segment: SegmentFiles) -> Self {
        Self { vault: vault.clone(), segment: Arc::new(Mutex::new(segment)) }
    }

    fn file(&self, path: &Path) -> Result<StoredFile, OpenReadError> {
        let file = self.segment.lock().files.get(&*path.to_string_lossy()).cloned();
        file.ok_or_else(|| OpenReadError::FileDoesNotExist(path.into()))
    }
}

impl std::fmt::Debug for Directory {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("the index")
    }
}

impl std::fmt::Debug for Reading {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a file of the index")
    }
}

impl tantivy::HasLen for Reading {
    fn len(&self) -> usize {
        self.1.len as usize
    }
}

impl FileHandle for Reading {
    fn read_bytes(&self, range: Range<usize>) -> io::Result<OwnedBytes> {
        let Self(vault, file) = self;
        if range.end as u64 > file.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if range.is_empty() || file.parts.is_empty() {
            return Ok(OwnedBytes::new(file.inline.get(range).unwrap_or_default().to_vec()));
        }
        let blocks = vault
            .read_blocks(file, range.start / BLOCK..range.end.div_ceil(BLOCK))
            .map_err(io::Error::other)?;
        Ok(blocks.slice(range.start % BLOCK..range.start % BLOCK + range.len()))
    }
}

impl Writing {
    /// Until then, the bytes wait in `inline`.
    fn write_part(&mut self) -> io::Result<()> {
        self.file.parts.push(self.directory.vault.write(&self.file.inline).map_err(io::Error::other)?);
        self.file.inline.clear();
        Ok(())
    }
}

impl Write for Writing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.file.inline.len() == PART {
            self.write_part()?;
        }
        let taken = bytes.len().min(PART - self.file.inline.len());
        self.file.inline.extend_from_slice(&bytes[..taken]);
        self.file.len += taken as u64;
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl TerminatingWrite for Writing {
    fn terminate_ref(&mut self, _: AntiCallToken) -> io::Result<()> {
        if self.file.len > INLINE as u64 {
            self.write_part()?;
        }
        self.file.inline.shrink_to_fit();
        self.directory.segment.lock().files.insert(self.name.clone(), std::mem::take(&mut self.file));
        Ok(())
    }
}

impl tantivy::Directory for Directory {
    fn get_file_handle(&self, path: &Path) -> Result<Arc<dyn FileHandle>, OpenReadError> {
        Ok(Arc::new(Reading(self.vault.clone(), self.file(path)?)))
    }

    fn exists(&self, path: &Path) -> Result<bool, OpenReadError> {
        Ok(self.file(path).is_ok())
    }

    fn open_write(&self, path: &Path) -> Result<WritePtr, OpenWriteError> {
        let name = path.to_string_lossy().into();
        Ok(BufWriter::new(Box::new(Writing { directory: self.clone(), name, file: StoredFile::default() })))
    }

    fn atomic_read(&self, path: &Path) -> Result<Vec<u8>, OpenReadError> {
        Ok(self.file(path)?.inline)
    }

    fn atomic_write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let file = StoredFile { len: bytes.len() as u64, parts: Vec::new(), inline: bytes.to_vec() };
        self.segment.lock().files.insert(path.to_string_lossy().into(), file);
        Ok(())
    }

    fn delete(&self, path: &Path) -> Result<(), DeleteError> {
        Err(DeleteError::FileDoesNotExist(path.into()))
    }

    fn sync_directory(&self) -> io::Result<()> {
        Ok(())
    }

    fn acquire_lock(&self, _: &Lock) -> Result<DirectoryLock, LockError> {
        Ok(Box::new(()).into())
    }

    fn watch(&self, _: WatchCallback) -> tantivy::Result<WatchHandle> {
        Ok(WatchHandle::empty())
    }
}
