//! Where a backup gets its entries and their bytes.
//!
//! A [`Source`] goes through its tree, and gives each [`SourceStep`] to a [`SnapshotSink`], which is the
//! backup. The source knows nothing of chunks, and the backup nothing of where the bytes lie.
//! The bytes of a file can cross in three ways:
//!
//! - If they can be read at any time, the source hands over a [`SourceFile`]. The backup reads it on
//!   the pool, or not at all if it has not changed. The [`live`] file system works this way.
//! - If they come once, the source passes a [`ByteStream`] to [`SnapshotSink::store`] as they come, and later
//!   names the result in a step. The order of the bytes is then free. A [`stream`] works this way.
//! - If the source has ids for its files or directories, it can [remember](Source::remember) what
//!   became of one, and name that in place of reading it again.

mod bytes;
mod file;
pub mod invented;
pub mod live;
mod owners;
mod request;
mod step;
pub mod stream;
pub mod warnings;

pub use bytes::{ByteStream, FileBytes, NextBytes, PlainBytes};
pub use file::{OpenFile, ReadError, SourceFile};
pub use owners::OwnerIds;
pub use request::Sources;
pub use step::{EntryCounts, SavedEntry, SourceStep};

use crate::base::{Error, Id, Result};
use crate::format::Content;
use crate::format::snapshot::{ExclusionRules, OwnerNames, Provenance};
use std::sync::atomic::AtomicBool;

/// The entries and bytes of one snapshot.
pub trait Source: Sync {
    /// The stored paths that the snapshot is a backup of, sorted. There is at least one.
    fn paths(&self) -> &[Vec<u8>];

    /// Gives `sink` the whole tree, from entering `/` to leaving it: depth first, and in each
    /// directory in the byte order of the names.
    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()>;

    /// Where the files really lie. A snapshot of format 2 records this and the next two.
    fn provenance(&self) -> Provenance {
        Provenance::Unrecorded
    }

    /// What the walk leaves out on purpose, if that is known.
    fn exclusions(&self) -> Option<ExclusionRules> {
        None
    }

    /// The names of the owners that the walk has met, as they are where the files come from.
    fn owner_names(&self, _ids: &OwnerIds) -> OwnerNames {
        OwnerNames::default()
    }

    /// The paths that were asked for and not found.
    fn missing(&self) -> &[MissingPath] {
        &[]
    }

    /// The bytes of all files, for the progress bar. It runs beside the walk, on a thread of its
    /// own, and should give up once `is_done`.
    fn measure(&self, _is_done: &AtomicBool) -> Option<u64> {
        None
    }

    /// Whether a file's content is sure to be the same while its size, times and inode are.
    fn times_show_changes(&self) -> bool {
        false
    }

    /// How many directories may have files that wait to be read.
    fn max_waiting_directories(&self) -> usize {
        usize::MAX
    }

    /// Tells what became of a file or directory that the walk gave an id. One that was not saved
    /// whole is passed over. `saved` serves for the rest of this backup, and for later ones only if
    /// this one is committed and its snapshot is still there. The call may come from within
    /// [`SnapshotSink::push`], so the walk must hold no lock that this takes.
    fn remember(&self, _id: Id, _saved: &SavedEntry) {}
}

/// The backup, as a source sees it. An error from it ends the walk.
pub trait SnapshotSink<'s> {
    /// Takes the next step of the walk, which may be carried out later.
    fn push(&mut self, step: SourceStep<'s>) -> Result<()>;

    /// Reads `bytes` to their end and stores them, at any point of the walk. They enter the snapshot
    /// only through [`SourceStep::Saved`]. `path` is the stored path that they are meant for, at
    /// which an earlier version is sought. A dry run reads nothing.
    fn store(&mut self, path: &[u8], bytes: &mut dyn ByteStream) -> Result<Content, ReadError>;

    /// As [`Self::store`] for each of `files`, on all cores. The contents come in the same order.
    fn store_small(&mut self, files: &[SmallFile]) -> Result<Vec<Content>>;
}

/// A file that is in memory, and has at most [`Self::MAX_SIZE`] bytes.
pub struct SmallFile {
    pub path: Vec<u8>,
    pub bytes: Vec<u8>,
}

impl SmallFile {
    pub const MAX_SIZE: u64 = 1 << 20;
}

pub struct MissingPath {
    /// As it was typed.
    pub path: Vec<u8>,
    pub error: Error,
}
