//! One file of the text cache: a stream of bytes, compressed and encrypted in blocks.
//!
//! It starts with the id of its owner's recipe and a random salt. Each block follows behind its
//! length. The key depends on the file's name and on that header, and the nonce on a block's number
//! and on whether it is the last, so nothing can be moved, changed or cut off unnoticed.

use crate::base::{self, Budget, Id};
use crate::crypto::{MasterKey, Seal};
use crate::format::codec::{self, Codec};
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const BLOCK_SIZE: usize = 256 << 10;
const SALT_LEN: usize = 16;
const HEADER_LEN: usize = Id::LEN + SALT_LEN;
/// Even the smallest file takes this much of a disk.
pub const DISK_BLOCK: usize = 4096;

/// Even a plain repository's texts are encrypted, so that no scan of the disk comes upon them.
fn seal(master: &MasterKey, name: &Id, header: &[u8]) -> Seal {
    Seal::encrypting(&master.derive("text cache", &[&name.0, header].concat()))
}

fn nonce(block_number: u64, is_last: bool) -> u64 {
    block_number << 1 | u64::from(is_last)
}

/// The recipe of the stored file that an entry was made from.
pub fn owner(path: &Path) -> io::Result<Id> {
    let mut owner = Id::default();
    File::open(path)?.read_exact(&mut owner.0)?;
    Ok(owner)
}

pub struct EntryReader {
    file: File,
    size: u64,
    seal: Seal,
    /// The place in the file and the number of the next block.
    offset: u64,
    block_number: u64,
    block: Cursor<Vec<u8>>,
}

impl EntryReader {
    /// Verifies all of the entry first, because text that has been searched cannot be taken back.
    pub fn open(file: File, size: u64, master: &MasterKey, name: &Id) -> io::Result<Self> {
        let mut header = [0; HEADER_LEN];
        file.read_exact_at(&mut header, 0)?;
        let seal = seal(master, name, &header);
        let offset = HEADER_LEN as u64;
        let mut entry = Self { file, size, seal, offset, block_number: 0, block: Cursor::default() };
        entry.load_block()?;
        let second_block = entry.offset;
        while entry.offset < size {
            entry.next_compressed()?;
        }
        entry.offset = second_block;
        entry.block_number = 1;
        Ok(entry)
    }

    fn next_compressed(&mut self) -> io::Result<Vec<u8>> {
        let mut len = [0; 4];
        self.file.read_exact_at(&mut len, self.offset)?;
        let len = u32::from_le_bytes(len) as usize;
        if len > 2 * BLOCK_SIZE {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut bytes = vec![0; len];
        self.file.read_exact_at(&mut bytes, self.offset + 4)?;
        self.offset += 4 + len as u64;
        let nonce = nonce(self.block_number, self.offset == self.size);
        self.block_number += 1;
        let opened_len = self.seal.open(nonce, &mut bytes).ok_or(ErrorKind::InvalidData)?.len();
        bytes.truncate(opened_len);
        Ok(bytes)
    }

    fn load_block(&mut self) -> io::Result<()> {
        let bytes = self.next_compressed()?;
        let (packed, &len) = bytes.split_last_chunk().ok_or(ErrorKind::InvalidData)?;
        let len = (u32::from_le_bytes(len) as usize).min(BLOCK_SIZE);
        self.block.set_position(0);
        codec::decompress(packed, len, self.block.get_mut()).ok_or(ErrorKind::InvalidData)?;
        Ok(())
    }
}

impl Read for EntryReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.block.position() == self.block.get_ref().len() as u64 && self.offset < self.size {
            self.load_block()?;
        }
        self.block.read(out)
    }
}

/// Writes an entry, which takes its name only when it is finished. Any error means that it is given up.
pub struct EntryWriter<'a> {
    path: PathBuf,
    header: Vec<u8>,
    seal: Seal,
    /// Made for the first block.
    draft: Option<NamedTempFile>,
    block: Vec<u8>,
    block_number: u64,
    /// The room in the cache, how much of it this entry has taken, and how much it may.
    room: &'a Budget,
    taken: usize,
    limit: usize,
    /// How many bytes it has been given.
    pub plain_size: u64,
}

impl<'a> EntryWriter<'a> {
    pub fn new(
        folder: &Path,
        master: &MasterKey,
        name: &Id,
        owner: &Id,
        room: &'a Budget,
        limit: usize,
    ) -> Self {
        let header = [&owner.0[..], &base::random::<SALT_LEN>()].concat();
        Self {
            path: folder.join(name.to_string()),
            seal: seal(master, name, &header),
            header,
            draft: None,
            block: Vec::new(),
            block_number: 0,
            room,
            taken: 0,
            limit,
            plain_size: 0,
        }
    }

    pub fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.plain_size += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.block.len() == BLOCK_SIZE {
                self.write_block(false)?;
            }
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(BLOCK_SIZE - self.block.len()));
            self.block.extend_from_slice(part);
        }
        Ok(())
    }

    /// There is no sync, since an entry that a crash has torn fails verification.
    pub fn finish(mut self) -> io::Result<()> {
        self.write_block(true)?;
        if let Some(draft) = self.draft.take() {
            draft.persist(&self.path)?;
            self.taken = 0;
        }
        Ok(())
    }

    fn write_block(&mut self, is_last: bool) -> io::Result<()> {
        let mut sealed = Codec::Zstd(1).compress(&self.block);
        sealed.extend_from_slice(&(self.block.len() as u32).to_le_bytes());
        self.block.clear();
        self.seal.close(nonce(self.block_number, is_last), &mut sealed, 0);
        self.block_number += 1;
        let bytes =
            [&std::mem::take(&mut self.header), &(sealed.len() as u32).to_le_bytes()[..], &sealed].concat();
        let needed = bytes.len() + if is_last { DISK_BLOCK } else { 0 };
        if self.taken + needed > self.limit || !self.room.take(needed) {
            return Err(ErrorKind::StorageFull.into());
        }
        self.taken += needed;
        let draft = match &mut self.draft {
            Some(draft) => draft,
            none => none.insert(NamedTempFile::new_in(self.path.parent().ok_or(ErrorKind::NotFound)?)?),
        };
        draft.write_all(&bytes)
    }
}

impl Drop for EntryWriter<'_> {
    fn drop(&mut self) {
        self.room.give(self.taken);
    }
}

/// A shorter stream is decompressed in about the time that its entry would take.
const MIN_CACHED_STREAM: u64 = 64 << 10;

/// Passes on a decompressed stream, and caches it if it is read to a clean end.
pub struct CachingReader<'a, R> {
    pub inner: R,
    pub cached: Option<EntryWriter<'a>>,
}

impl<R: Read> Read for CachingReader<'_, R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let cached = self.cached.take();
        let len = self.inner.read(out)?;
        if let Some(mut cached) = cached {
            if len == 0 && cached.plain_size >= MIN_CACHED_STREAM {
                let _ = cached.finish();
            } else if cached.append(&out[..len]).is_ok() {
                self.cached = Some(cached);
            }
        }
        Ok(len)
    }
}
