//! A file that the backup may read when it likes, on any thread, and more than once.

use crate::base::{Error, Id};
use crate::format::attrs::Attrs;
use crate::fs::Status;
use crate::fs::xattr::{ReadableXattrs, Xattrs};
use std::io;
use std::ops::Range;

/// Why a file was not saved.
#[derive(Debug)]
pub enum ReadError {
    /// The trouble concerns this file alone, and the backup goes on. `NotFound` means that the file
    /// has vanished, which is no failure.
    Unreadable(io::Error),
    /// The backup cannot go on, as when the repository is full or the whole source is out of reach.
    Fatal(Error),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(error)
    }
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

/// Anything but a directory. It is made during the walk, so the work belongs in its methods.
pub trait SourceFile: Send {
    /// Its name in the snapshot.
    fn name(&self) -> &[u8];

    /// Its path, for messages.
    fn path(&self) -> Vec<u8>;

    /// With an id, the source is [told](super::Source::remember) what became of the file.
    fn id(&self) -> Option<Id> {
        None
    }

    /// Files that have several `links` and the same device and inode are names of one file.
    fn status(&self) -> Result<Status, ReadError>;

    /// Reads the extended attributes without opening the file.
    fn xattrs(&self) -> ReadableXattrs;

    /// What is stored beside the content. Unless this sets `volume` for a file with several names,
    /// the backup numbers the devices in the order in which it meets them.
    fn attrs(&self, status: &Status, xattrs: Xattrs) -> Attrs {
        Attrs::new(status, xattrs)
    }

    /// Is called only for a symbolic link.
    fn link_target(&self) -> Result<Vec<u8>, ReadError>;

    /// Is called only for a regular file.
    fn open(&self) -> Result<Box<dyn OpenFile + '_>, ReadError>;
}

/// A regular file that is being read, from its start to its end.
pub trait OpenFile {
    /// Reads into `buffer`, and gives the number of bytes, which is 0 only at the end.
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize, ReadError>;

    /// The status now. If it differs from the one before, the file is read again.
    fn status(&self) -> Result<Status, ReadError>;

    fn xattrs(&self) -> ReadableXattrs;

    /// Whether its start can be read without waiting for a disk.
    fn is_in_memory(&self) -> bool {
        true
    }

    /// Starts to fetch all of it, and does not wait.
    fn prefetch(&self) {}

    fn has_holes(&self, _status: &Status) -> bool {
        false
    }

    /// The first stretch of data from `offset` on, in a file of `size` bytes that has holes. It is
    /// empty, at `size`, when only a hole is left.
    fn next_data(&self, offset: u64, size: u64) -> Range<u64> {
        offset..size
    }
}
