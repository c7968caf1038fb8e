//! Limits what the server's directory may hold, however many servers write to it at once.
//!
//! A server measures the directory once. From then on it follows a counter in a file, to which every
//! server adds what it is about to write. The counter knows nothing of deletions, so before a write
//! is refused, the directory is measured again.

use super::place::entries;
use crate::base::{Error, IoContext, Result};
use crate::storage::local;
use crate::text::units::show_size;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

pub(super) const COUNTER: &str = ".dedup-quota";

/// Each file and folder counts as whole blocks, so that empty ones are not free.
pub(super) const BLOCK: u64 = 4096;

pub(super) struct Quota {
    directory: PathBuf,
    limit: u64,
    measured: Mutex<Option<Measurement>>,
}

#[derive(Clone, Copy)]
struct Measurement {
    used: u64,
    /// What the counter said at that time.
    counter: u64,
}

impl Quota {
    pub fn new(directory: &Path, limit: u64) -> Self {
        Self { directory: directory.into(), limit, measured: Mutex::default() }
    }

    /// Runs `create` if `size` more bytes fit. It must give its file that size at once, for others to measure.
    pub fn admit<T>(&self, size: u64, create: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut measured = self.measured.lock();
        let path = self.directory.join(COUNTER);
        let (file, counter) = self.lock_counter(&path).during("update", path.display())?;
        // The extra block is for a new folder, or for the record of the file's arrival.
        let needed = blocks(size) + BLOCK;
        let fits = |Measurement { used, counter: then }| {
            used.saturating_add(counter.wrapping_sub(then)).saturating_add(needed) <= self.limit
        };
        if !measured.is_some_and(fits) {
            let fresh = *measured.insert(Measurement { used: measure(&self.directory)?, counter });
            if !fits(fresh) {
                let (limit, used, size) = (show_size(self.limit), show_size(fresh.used), show_size(size));
                return Err(Error::Unavailable {
                    message: format!("the quota of {limit} has no room for {size} more, with {used} in use"),
                    cause: ErrorKind::QuotaExceeded,
                });
            }
        }
        file.write_all_at(&counter.wrapping_add(needed).to_le_bytes(), 0).during("update", path.display())?;
        create()
    }

    /// The lock ends when the file is closed. The value matters only to running servers, so it is never synced.
    fn lock_counter(&self, path: &Path) -> io::Result<(File, u64)> {
        local::create_directory(&self.directory, &self.directory)?;
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR)?);
        local::share(&self.directory, &file);
        file.lock()?;
        let mut bytes = [0; 8];
        match file.read_exact_at(&mut bytes, 0) {
            Err(e) if e.kind() != ErrorKind::UnexpectedEof => Err(e),
            _ => Ok((file, u64::from_le_bytes(bytes))),
        }
    }

    pub fn room(&self) -> Result<u64> {
        Ok(self.limit.saturating_sub(measure(&self.directory)?))
    }
}

fn blocks(size: u64) -> u64 {
    size.max(1).next_multiple_of(BLOCK)
}

/// Links are not followed.
fn measure(directory: &Path) -> Result<u64> {
    let mut used = 0u64;
    let mut folders = vec![directory.to_path_buf()];
    while let Some(folder) = folders.pop() {
        let listed = match entries(&folder) {
            // Such as lost+found, in which no client can have written.
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::PermissionDenied => continue,
            listed => listed?,
        };
        for entry in listed {
            let size = match entry.metadata() {
                Ok(status) if status.is_dir() => {
                    folders.push(entry.path());
                    0
                }
                Ok(status) => status.len(),
                Err(e) if e.kind() == ErrorKind::NotFound => continue,
                Err(e) => return Err(e).during("examine", entry.path().display()),
            };
            used = used.saturating_add(blocks(size));
        }
    }
    Ok(used)
}
