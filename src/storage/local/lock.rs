//! The lock on a directory: the kernel's, and beside it a lease wherever that may not reach everyone.
//!
//! A process that comes by SFTP, or through another mount, sees only leases. It makes their folder, and
//! from then on processes on the disk's own machine take leases too. Until then they pay nothing.

use super::retry;
use super::volume::FileSystem;
use crate::base::{Error, IoContext, Result};
use crate::storage::remote::{LEASE_FOLDER, mounted};
use crate::storage::{Access, Lock};
use rustix::io::Errno;
use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(super) struct DirectoryLock {
    root: PathBuf,
    /// It comes first so as to be dropped first: whoever gets the kernel's lock finds it gone.
    lease: Option<Box<dyn Lock>>,
    /// The kernel's lock is on this open file, and ends with the process.
    _file: File,
}

impl DirectoryLock {
    /// `None` while another process holds a lock or a lease that conflicts.
    pub fn acquire(root: &Path, volume: FileSystem, access: Access, term: Duration) -> Result<Option<Self>> {
        // The file is never replaced: a new one would let two holders lock different inodes.
        let path = root.join("lock");
        let file = retry::changing(|| open(root, &path, access)).during("open", path.display())?;
        let outcome = match access {
            Access::Shared => file.try_lock_shared(),
            Access::Exclusive => file.try_lock(),
        };
        let has_kernel_lock = match outcome {
            Ok(()) => true,
            Err(TryLockError::WouldBlock) => return Ok(None),
            Err(TryLockError::Error(e)) if lacks_locks(&e) => false,
            Err(TryLockError::Error(e)) => return Err(e).during("lock", path.display()),
        };
        let mut lease = None;
        if !has_kernel_lock || volume.may_have_other_mounts() || has_leases(root) {
            lease = mounted::try_lease(root, access, term)?;
            if lease.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(Self { root: root.into(), lease, _file: file }))
    }
}

fn open(root: &Path, path: &Path, access: Access) -> io::Result<File> {
    let is_new = !path.exists();
    match File::options().read(true).append(true).create(true).mode(0o600).open(path) {
        // Read-only media still allow a shared lock; without the file, on the directory.
        Err(e) if access == Access::Shared && !retry::is_shortage(&e) => match File::open(path) {
            Err(e) if !retry::is_shortage(&e) => File::open(root),
            opened => opened,
        },
        Ok(file) if is_new => {
            super::share(root, &file);
            Ok(file)
        }
        opened => opened,
    }
}

fn lacks_locks(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported || Errno::from_io_error(error) == Some(Errno::NOLCK)
}

fn has_leases(root: &Path) -> bool {
    root.join(LEASE_FOLDER).is_dir()
}

impl Lock for DirectoryLock {
    fn confirm(&self) -> Result<()> {
        match &self.lease {
            Some(lease) => lease.confirm(),
            // The newcomer could not see this lock, and may have come and gone.
            None if has_leases(&self.root) => Err(Error::Locked(format!(
                "another host has begun to use {} meanwhile; nothing more was committed or deleted; \
                 run the command again",
                self.root.display()
            ))),
            None => Ok(()),
        }
    }
}
