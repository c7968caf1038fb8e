//! Gives a file its real name only once it is complete, so that a kill leaves no partial file there.

use super::draft_name::new_draft_name;
use super::folder::TargetFolder;
use super::place::{FilePlace, FoundThere};
use crate::fs::Dir;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;

/// A file under a temporary name, which is removed again unless it is kept.
pub(super) struct Draft {
    folder: Arc<TargetFolder>,
    name: Vec<u8>,
    is_kept: bool,
}

impl Draft {
    /// Runs `create` with a temporary name beside `place`.
    pub fn create<T>(
        place: &FilePlace,
        create: impl FnOnce(&Dir, &[u8]) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let name = new_draft_name();
        let created = create(place.folder.dir_for_drafts()?, &name)?;
        Ok((Self { folder: place.folder.clone(), name, is_kept: false }, created))
    }

    /// A regular file, which stays private until it is complete.
    pub fn create_file(place: &FilePlace) -> io::Result<(Self, File)> {
        Self::create(place, |dir, name| dir.create_file(name, 0o600))
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Gives it its real name. Where nothing was `found`, nothing is replaced: whatever has the
    /// name by now may be another file of this restore, on a disk that ignores case.
    pub fn keep(mut self, name: &[u8], found: FoundThere) -> io::Result<()> {
        let dir = self.folder.dir()?;
        if found == FoundThere::Nothing {
            self.rename_to_free_name(dir, name)?;
        } else {
            match dir.rename(&self.name, name) {
                Err(e) if e.kind() == ErrorKind::IsADirectory => {
                    dir.remove_empty_dir(name)?;
                    dir.rename(&self.name, name)?;
                }
                other => other?,
            }
        }
        self.is_kept = true;
        Ok(())
    }

    fn rename_to_free_name(&self, dir: &Dir, name: &[u8]) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        match rustix::fs::renameat_with(dir, &self.name[..], dir, name, rustix::fs::RenameFlags::NOREPLACE) {
            // NFS and many FUSE file systems lack the flag, and some containers forbid the call.
            Err(rustix::io::Errno::INVAL | rustix::io::Errno::NOSYS | rustix::io::Errno::NOTSUP) => {}
            Err(rustix::io::Errno::PERM) => {}
            other => return Ok(other?),
        }
        let _naming = self.folder.naming.lock();
        match dir.status(name) {
            Ok(_) => Err(ErrorKind::AlreadyExists.into()),
            Err(e) if e.kind() == ErrorKind::NotFound => dir.rename(&self.name, name),
            Err(e) => Err(e),
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_kept {
            let _ = self.folder.dir().and_then(|dir| dir.remove_file(&self.name));
        }
    }
}

/// Network and FUSE file systems may report a failed write only now.
pub(super) fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// Files that have no name until they are complete. That changes the directory once, where a
/// [`Draft`] changes it three times, which shows in a restore of many small files.
#[cfg(target_os = "linux")]
pub(super) mod unnamed {
    use super::{Dir, File, io};
    use rustix::fs::{self, AtFlags, Mode, OFlags};
    use std::os::fd::AsRawFd;

    pub fn create(dir: &Dir) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC;
        Ok(fs::openat(dir, c".", flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Fails if the name is taken.
    pub fn keep(file: File, dir: &Dir, name: &[u8]) -> io::Result<()> {
        match fs::linkat(&file, c"", dir, name, AtFlags::EMPTY_PATH) {
            // Older kernels allow the short way only to root.
            Err(rustix::io::Errno::NOENT) => {
                let path = format!("/proc/self/fd/{}", file.as_raw_fd());
                fs::linkat(fs::CWD, path, dir, name, AtFlags::SYMLINK_FOLLOW)?;
            }
            other => other?,
        }
        super::close(file).inspect_err(|_| _ = dir.remove_file(name))
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) mod unnamed {
    use super::{Dir, File, io};

    pub fn create(_: &Dir) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn keep(_: File, _: &Dir, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
