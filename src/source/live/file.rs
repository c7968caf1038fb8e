//! A file of this machine, reached through the open directory that holds it.

use crate::fs::xattr::{Holder, ReadableXattrs};
use crate::fs::{Dir, Status, sparse};
use crate::source::{OpenFile, ReadError, SourceFile};
use crate::text::shared_path::SharedPath;
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// An open directory. It stays open until the last of its files has been read.
pub(super) struct LiveDirectory {
    pub dir: Dir,
    /// Its path on this machine; empty for the current directory.
    pub path: SharedPath,
}

impl LiveDirectory {
    pub fn current() -> Self {
        Self { dir: Dir::CURRENT, path: SharedPath::new(b"") }
    }
}

/// A name in a directory, of which nothing else is known yet.
pub(super) struct LiveEntry {
    pub parent: Arc<LiveDirectory>,
    pub name: Vec<u8>,
    /// The whole path of a source, used in place of `name` to reach it.
    pub location: Option<Vec<u8>>,
}

impl LiveEntry {
    /// What to pass to the calls of `parent.dir`.
    pub fn local_name(&self) -> &[u8] {
        self.location.as_ref().unwrap_or(&self.name)
    }

    pub fn shared_path(&self) -> SharedPath {
        match &self.location {
            Some(location) => SharedPath::new(location),
            None => self.parent.path.join(&self.name),
        }
    }
}

impl SourceFile for LiveEntry {
    fn name(&self) -> &[u8] {
        &self.name
    }

    fn path(&self) -> Vec<u8> {
        self.shared_path().to_vec()
    }

    fn status(&self) -> Result<Status, ReadError> {
        Ok(self.parent.dir.status(self.local_name())?)
    }

    fn xattrs(&self) -> ReadableXattrs {
        Holder::Named(&self.parent.dir, self.local_name()).readable_xattrs()
    }

    fn link_target(&self) -> Result<Vec<u8>, ReadError> {
        Ok(self.parent.dir.read_link(self.local_name())?)
    }

    fn open(&self) -> Result<Box<dyn OpenFile + '_>, ReadError> {
        Ok(Box::new(self.parent.dir.open_file(self.local_name())?))
    }
}

impl OpenFile for File {
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize, ReadError> {
        Ok(FileExt::read_at(self, buffer, offset)?)
    }

    fn status(&self) -> Result<Status, ReadError> {
        Ok(Status::of(self)?)
    }

    fn xattrs(&self) -> ReadableXattrs {
        Holder::Open(self.as_fd()).readable_xattrs()
    }

    #[cfg(target_os = "linux")]
    fn is_in_memory(&self) -> bool {
        use rustix::io::{Errno, ReadWriteFlags, preadv2};
        let mut byte = [0];
        let read = preadv2(self, &mut [std::io::IoSliceMut::new(&mut byte)], 0, ReadWriteFlags::NOWAIT);
        read != Err(Errno::AGAIN)
    }

    #[cfg(target_os = "linux")]
    fn prefetch(&self) {
        let _ = rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::WillNeed);
    }

    fn has_holes(&self, status: &Status) -> bool {
        sparse::has_holes(self, status)
    }

    fn next_data(&self, offset: u64, size: u64) -> Range<u64> {
        sparse::next_data(self, offset, size)
    }
}
