//! Where a repository's files live. A [`Storage`] knows names and bytes, and nothing of their meaning.

mod local;
mod memory;
pub mod protocol;
pub mod remote;
pub mod serve;
mod throttle;

pub use local::Local;
pub use memory::Memory;
pub use throttle::{Limits, Throttle};

use crate::base::Result;
use rayon::prelude::*;
use std::path::Path;
use std::time::SystemTime;

/// How many small requests go to remote storage at once.
pub const OVERLAP: usize = 16;

/// The folders that have subfolders. Any other may be the user's own, and is not looked into.
const NESTING: [&str; 4] = ["catalogue", "data", "log", "parity"];

/// A file that is still being written is named with this, and then so many random characters.
const TEMPORARY: &str = ".dedup-tmp-";
const RANDOM_LEN: usize = 12;

fn temporary_name() -> String {
    format!("{TEMPORARY}{}", hex::encode(crate::base::random::<{ RANDOM_LEN / 2 }>()))
}

fn is_unfinished(name: &str) -> bool {
    name.strip_prefix(TEMPORARY).is_some_and(|rest| rest.len() == RANDOM_LEN)
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listed {
    /// The name within its folder.
    pub name: String,
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For work that only reads or adds files.
    Shared,
    /// For work that deletes them.
    Exclusive,
}

/// A held lock, released when dropped.
pub trait Lock: Send + Sync {
    /// Why it may fail to keep other hosts out, if the storage has shown such a flaw.
    fn doubt(&self) -> Option<&'static str> {
        None
    }

    /// Fails if the lock may have lapsed. Called before a commit, and before deleting.
    fn confirm(&self) -> Result<()> {
        Ok(())
    }
}

/// Names are `file`, `folder/file` or `folder/subfolder/file`. A missing file gives an error for which
/// [`is_not_found`](crate::base::Error::is_missing_file) holds.
///
/// A read or a listing that fails gives [`Unavailable`](crate::base::Error::Unavailable), after a few
/// more tries, unless the failure is evidence about the bytes: the file is missing or too short, or
/// a disk of this machine cannot deliver it.
pub trait Storage: Send + Sync {
    /// The location, for messages.
    fn location(&self) -> String;

    /// The directory, if it is on this machine.
    fn directory(&self) -> Option<&Path> {
        None
    }

    /// Whether each call waits for a network, so that calls are worth saving and overlapping.
    fn is_remote(&self) -> bool {
        false
    }

    /// Whether a server refuses to replace or remove the files that exist.
    fn is_append_only(&self) -> Result<bool> {
        Ok(false)
    }

    /// The time by the clock of the machine that holds the files, where that can be asked.
    fn now(&self) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }

    /// Every file directly in `folder`, which is empty for the top. A missing folder has none.
    fn list(&self, folder: &str) -> Result<Vec<Listed>>;

    /// The names of the folders directly in `folder`. One that is empty may be left out.
    fn list_folders(&self, folder: &str) -> Result<Vec<String>>;

    fn read(&self, name: &str) -> Result<Vec<u8>>;

    /// Fills `buffer` from `offset` on. A file that is too short is an error.
    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// Stores a file. It appears whole or not at all, and is durable on return.
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()>;

    /// Deletes a file, durably. One that is already gone is no error.
    fn remove(&self, name: &str) -> Result<()>;

    /// Makes durable the last write or removal of any process that was killed in the middle of it.
    /// Until then others can see that change, and yet a power cut may undo it. Of the subfolders, it
    /// covers those that this process has listed, since it can rely on no others.
    fn settle(&self) -> Result<()> {
        Ok(())
    }

    /// Deletes what writes that never finished have left behind, and may delete empty subfolders.
    /// Needs the exclusive lock.
    fn remove_unfinished(&self) -> Result<()> {
        Ok(())
    }

    /// How many more bytes fit, if that is known.
    fn free_space(&self) -> Option<u64> {
        None
    }

    /// `None` while another process holds a lock that conflicts.
    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>>;
}

impl dyn Storage + '_ {
    /// Maps `items` with a function that calls this storage: on the pool, or if calls mostly wait
    /// for a network, on more threads than that has.
    pub fn overlap<T: Sync, R: Send>(&self, items: &[T], call: impl Fn(&T) -> R + Sync) -> Vec<R> {
        if items.len() < 2 {
            return items.iter().map(call).collect();
        }
        self.with_threads(items.len(), || items.par_iter().with_max_len(1).map(&call).collect())
    }

    /// Runs parallel `work` that calls this storage: on the pool, or if calls mostly wait for a network,
    /// on up to `most_threads` threads of its own.
    pub fn with_threads<R: Send>(&self, most_threads: usize, work: impl FnOnce() -> R + Send) -> R {
        if self.is_remote()
            && let Ok(threads) =
                rayon::ThreadPoolBuilder::new().num_threads(most_threads.min(OVERLAP)).build()
        {
            return threads.install(work);
        }
        work()
    }
}
