//! Gives tantivy a directory whose files live in the [`PartStore`].

use super::manifest::{SegmentFiles, StoredFile};
use super::part_store::{PART, PartStore};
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

/// A file up to this size stays in the manifest.
const INLINE: usize = 4 << 10;

/// The files of one segment. Nothing is ever deleted from it, and only its maker writes to it.
#[derive(Clone)]
pub struct Directory {
    pub part_store: Arc<PartStore>,
    pub segment: Arc<Mutex<SegmentFiles>>,
}

struct ReadHandle {
    part_store: Arc<PartStore>,
    file: StoredFile,
}

struct WriteHandle {
    directory: Directory,
    name: String,
    file: StoredFile,
}

impl Directory {
    pub fn new(part_store: &Arc<PartStore>, segment: SegmentFiles) -> Self {
        Self { part_store: part_store.clone(), segment: Arc::new(Mutex::new(segment)) }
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

impl std::fmt::Debug for ReadHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a file of the index")
    }
}

impl tantivy::HasLen for ReadHandle {
    fn len(&self) -> usize {
        self.file.len as usize
    }
}

impl FileHandle for ReadHandle {
    fn read_bytes(&self, range: Range<usize>) -> io::Result<OwnedBytes> {
        let Self { part_store, file } = self;
        if range.end as u64 > file.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if range.is_empty() || file.parts.is_empty() {
            return Ok(OwnedBytes::new(file.inline.get(range).unwrap_or_default().to_vec()));
        }
        part_store.read(file, range).map_err(|e| part_store.hand_over(e))
    }
}

impl WriteHandle {
    /// Stores the bytes that have gathered in `inline` as the file's next part.
    fn write_part(&mut self) -> io::Result<()> {
        let part_store = &self.directory.part_store;
        self.file.parts.push(part_store.write(&self.file.inline).map_err(|e| part_store.hand_over(e))?);
        self.file.inline.clear();
        Ok(())
    }
}

impl Write for WriteHandle {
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

impl TerminatingWrite for WriteHandle {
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
        Ok(Arc::new(ReadHandle { part_store: self.part_store.clone(), file: self.file(path)? }))
    }

    fn exists(&self, path: &Path) -> Result<bool, OpenReadError> {
        Ok(self.file(path).is_ok())
    }

    fn open_write(&self, path: &Path) -> Result<WritePtr, OpenWriteError> {
        let name = path.to_string_lossy().into();
        Ok(BufWriter::new(Box::new(WriteHandle {
            directory: self.clone(),
            name,
            file: StoredFile::default(),
        })))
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

    /// Nobody else can write to this segment, so there is nothing to lock.
    fn acquire_lock(&self, _: &Lock) -> Result<DirectoryLock, LockError> {
        Ok(Box::new(()).into())
    }

    fn watch(&self, _: WatchCallback) -> tantivy::Result<WatchHandle> {
        Ok(WatchHandle::empty())
    }
}
