//! Storage in a directory of this machine.

mod draft;
mod fill;
mod lock;
pub(super) mod retry;
mod sharing;
mod volume;

pub(super) use draft::DraftFile;
pub(super) use sharing::share;

use super::remote::DEFAULT_LEASE;
use super::{Access, Limits, Listed, Lock, NESTING, Storage, is_unfinished, temporary_name};
use crate::base::{Error, IoContext, Result};
use lock::DirectoryLock;
use parking_lot::Mutex;
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;
use volume::FileSystem;

pub struct Local {
    root: PathBuf,
    limits: Limits,
    /// How long a lease lasts, where one is needed.
    lease: Duration,
    /// The file system that the directory was on when it was first locked.
    volume: OnceLock<FileSystem>,
    /// The subfolders that have been listed, and not synced since.
    unsettled: Mutex<BTreeSet<String>>,
}

impl Local {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self::limited(root, Limits::default(), DEFAULT_LEASE)
    }

    /// For a directory that is mounted over a network. The limits hold on average, file by file.
    pub fn limited(root: impl Into<PathBuf>, limits: Limits, lease: Duration) -> Self {
        Self { root: root.into(), limits, lease, volume: OnceLock::new(), unsettled: Mutex::default() }
    }

    /// Whether the directory has gone since it was locked, as when its disk is unplugged or unmounted.
    fn has_gone(&self) -> bool {
        let Some(locked) = self.volume.get() else { return false };
        !retry::reading(|| FileSystem::of(&self.root)).is_ok_and(|now| now.device == locked.device)
    }

    fn gone(&self) -> Error {
        Error::unavailable(format_args!("{} has gone away; check its disk or mount", self.root.display()))
    }

    /// The error for a read that has failed for good. It implies damage only if the file is missing or
    /// a disk of this machine cannot deliver it.
    fn failed_read(&self, path: &Path, source: io::Error) -> Error {
        let is_on_disk =
            || retry::reading(|| FileSystem::of(&self.root)).is_ok_and(|volume| !volume.is_served);
        let is_evidence = source.kind() == ErrorKind::NotFound || (is_bad_medium(&source) && is_on_disk());
        let error = Error::Io { action: "read", path: path.display().to_string(), source };
        if !is_evidence {
            error.into_unavailable()
        } else if self.has_gone() {
            self.gone()
        } else {
            error
        }
    }

    /// Missing folders are made, which must not put the file on the disk beneath a mount point.
    pub(super) fn check_can_hold(&self, path: &Path) -> Result<()> {
        if !parent(path).is_dir() && self.has_gone() { Err(self.gone()) } else { Ok(()) }
    }

    /// Passes a range of a file, or else all of it, to `take`, in parts of at most `part_size` bytes.
    pub(super) fn read_in_parts(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        part_size: usize,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let path = self.root.join(name);
        let failed = |error: io::Error| match error.kind() {
            ErrorKind::UnexpectedEof => Error::damaged(name, "it is cut short"),
            _ => self.failed_read(&path, error),
        };
        let file = retry::reading(|| File::open(&path)).map_err(failed)?;
        let size = retry::reading(|| file.metadata()).map_err(failed)?.len();
        let Range { mut start, end } = range.unwrap_or(0..size);
        if start < end && size < end {
            return Err(failed(ErrorKind::UnexpectedEof.into()));
        }
        let mut part = Vec::new();
        while start < end {
            part.resize((end - start).min(part_size as u64) as usize, 0);
            retry::reading(|| file.read_exact_at(&mut part, start)).map_err(failed)?;
            take(&part)?;
            start += part.len() as u64;
        }
        Ok(())
    }

    /// The names of the folders at the top, with the empty one for the top itself.
    fn top_folders(&self) -> Result<Vec<String>> {
        Ok([vec![String::new()], self.list_folders("")?].concat())
    }

    /// A folder that cannot be listed, such as lost+found, is not ours.
    fn remove_unfinished_in(&self, folder: &str) -> Result<()> {
        for Listed { name, .. } in self.list(folder).unwrap_or_default() {
            if is_unfinished(&name) {
                self.remove(format!("{folder}/{name}").trim_start_matches('/'))?;
            }
        }
        Ok(())
    }
}

/// Whether this is how a file system reports a bad sector, or a failed checksum of its own.
fn is_bad_medium(error: &io::Error) -> bool {
    match Errno::from_io_error(error) {
        Some(Errno::IO | Errno::BADMSG) => true,
        #[cfg(target_os = "linux")]
        Some(Errno::UCLEAN) => true,
        _ => false,
    }
}

pub(super) fn sync_directory(path: &Path) -> io::Result<()> {
    match retry::changing(|| File::open(path))?.sync_all() {
        // Some network file systems have no such call, and commit a rename before they answer.
        Err(e) if matches!(e.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        other => other,
    }
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Creates `path` and its missing parents, so that they survive a power cut. Those below the
/// repository's `root` are [shared](sharing) as that is.
pub(super) fn create_directory(root: &Path, path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_directory(root, parent(path))?;
    match DirBuilder::new().mode(0o700).create(path) {
        Err(e) if !path.is_dir() => return Err(e),
        Ok(()) if parent(path).starts_with(root) => share(root, &File::open(path)?),
        _ => {}
    }
    sync_directory(parent(path))
}

/// Some network file systems send the bytes only now, and dropping the file would hide their failure.
fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// The file is durable once its folder has been synced.
fn write_and_rename(root: &Path, path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = DraftFile::create(root, parent(path))?;
    draft.append(bytes)?;
    Ok(draft.finish()?.persist(path)?)
}

/// Makes an empty file, or has the file system put its own time on one.
pub(super) fn touch(root: &Path, path: &Path) -> io::Result<()> {
    create_directory(root, parent(path))?;
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    share(root, &file);
    close(file)
}

/// Makes a mount forget the listing that it has kept of `folder`, by changing the folder. Otherwise
/// sshfs, for one, hides for 20 seconds what other hosts have done. One who may only read goes without.
pub(super) fn refresh(folder: &Path) {
    let path = folder.join(temporary_name());
    if fs::create_dir(&path).is_ok() {
        let _ = fs::remove_dir(&path);
    } else if File::create_new(&path).is_ok() {
        // A full disk has no room for a folder, but still for an empty file.
        let _ = fs::remove_file(&path);
    }
}

pub(super) struct FoundFile {
    name: String,
    pub status: Metadata,
}

impl FoundFile {
    pub fn listed(&self) -> Listed {
        Listed { name: self.name.clone(), size: self.status.len() }
    }
}

/// Links are followed. One that leads nowhere is given as itself.
pub(super) fn list_files(folder: &Path) -> io::Result<Vec<FoundFile>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let status = match fs::metadata(entry.path()) {
            Err(e) if e.kind() == ErrorKind::NotFound => fs::symlink_metadata(entry.path()),
            followed => followed,
        };
        match status {
            Ok(status) if status.is_dir() => {}
            Ok(status) => files.push(FoundFile { name: entry.file_name().to_string_lossy().into(), status }),
            // Another process has just renamed its temporary file.
            Err(e) if e.kind() == ErrorKind::NotFound => {}
            Err(e) => return Err(e),
        }
    }
    Ok(files)
}

/// What it leads to may be on a disk that is absent.
fn broken_link(path: &Path) -> Error {
    Error::unavailable(format_args!("{} is a link that leads nowhere", path.display()))
}

impl Storage for Local {
    fn location(&self) -> String {
        self.root.display().to_string()
    }

    fn directory(&self) -> Option<&Path> {
        Some(&self.root)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let path = self.root.join(folder);
        // The top may hold the user's own files, and nothing in it is judged by a listing.
        let is_top = folder.is_empty();
        if !is_top && self.volume.get().is_some_and(FileSystem::may_have_other_mounts) {
            refresh(&path);
        }
        let files = match retry::reading(|| list_files(&path)) {
            Err(e) if e.kind() == ErrorKind::NotFound && self.has_gone() => return Err(self.gone()),
            Err(e) if e.kind() == ErrorKind::NotFound && !is_top && path.is_symlink() => {
                return Err(broken_link(&path));
            }
            Err(e) if e.kind() == ErrorKind::NotFound => Vec::new(),
            listed => listed.during("list", path.display()).map_err(Error::into_unavailable)?,
        };
        if folder.contains('/') && !files.is_empty() {
            self.unsettled.lock().insert(folder.into());
        }
        match files.iter().find(|file| file.status.is_symlink()) {
            Some(link) if !is_top => Err(broken_link(&path.join(&link.name))),
            _ => Ok(files.iter().map(FoundFile::listed).collect()),
        }
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        let path = self.root.join(folder);
        if !folder.is_empty() && self.volume.get().is_some_and(FileSystem::may_have_other_mounts) {
            refresh(&path);
        }
        let entries = match retry::reading(|| fs::read_dir(&path)?.collect::<io::Result<Vec<_>>>()) {
            Err(e) if e.kind() == ErrorKind::NotFound && self.has_gone() => return Err(self.gone()),
            Err(e) if e.kind() == ErrorKind::NotFound => Vec::new(),
            listed => listed.during("list", path.display()).map_err(Error::into_unavailable)?,
        };
        let mut folders = Vec::new();
        for entry in entries {
            // A folder that was taken for a file would hide all that is in it.
            match retry::reading(|| fs::metadata(entry.path())) {
                Ok(status) if status.is_dir() => folders.extend(entry.file_name().into_string()),
                Err(e) if e.kind() != ErrorKind::NotFound && !folder.is_empty() => {
                    return Err(e).during("list", path.display()).map_err(Error::into_unavailable);
                }
                _ => {}
            }
        }
        Ok(folders)
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let path = self.root.join(name);
        let bytes = retry::reading(|| fs::read(&path)).map_err(|e| self.failed_read(&path, e))?;
        self.limits.download.pass(bytes.len());
        Ok(bytes)
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let path = self.root.join(name);
        self.limits.download.pass(buffer.len());
        match retry::reading(|| File::open(&path)?.read_exact_at(buffer, offset)) {
            Err(e) if e.kind() == ErrorKind::UnexpectedEof => Err(Error::damaged(name, "it is cut short")),
            other => other.map_err(|e| self.failed_read(&path, e)),
        }
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.root.join(name);
        self.check_can_hold(&path)?;
        self.limits.upload.pass(bytes.len());
        retry::changing(|| write_and_rename(&self.root, &path, bytes)).during("write", path.display())?;
        sync_directory(parent(&path)).during("write", path.display())
    }

    fn remove(&self, name: &str) -> Result<()> {
        let path = self.root.join(name);
        match fs::remove_file(&path) {
            Err(e) if e.kind() == ErrorKind::NotFound => Ok(()),
            other => other.and_then(|()| sync_directory(parent(&path))).during("delete", path.display()),
        }
    }

    fn settle(&self) -> Result<()> {
        // Held throughout, so that no other thread returns before these are synced.
        let mut unsettled = self.unsettled.lock();
        for folder in self.top_folders()?.iter().chain(&*unsettled) {
            let path = self.root.join(folder);
            match sync_directory(&path) {
                // Such as lost+found, which is not ours, or a subfolder that was emptied and removed.
                Err(e)
                    if matches!(e.kind(), ErrorKind::PermissionDenied | ErrorKind::NotFound)
                        && !self.has_gone() => {}
                other => other.during("sync", path.display())?,
            }
        }
        unsettled.clear();
        Ok(())
    }

    fn remove_unfinished(&self) -> Result<()> {
        for folder in self.top_folders()? {
            self.remove_unfinished_in(&folder)?;
            if !NESTING.contains(&&*folder) {
                continue;
            }
            for name in self.list_folders(&folder)? {
                let subfolder = format!("{folder}/{name}");
                self.remove_unfinished_in(&subfolder)?;
                // This fails unless it is empty.
                if fs::remove_dir(self.root.join(subfolder)).is_ok() {
                    sync_directory(&self.root.join(&folder)).during("sync", &folder)?;
                }
            }
        }
        Ok(())
    }

    fn free_space(&self) -> Option<u64> {
        let volume = rustix::fs::statvfs(&self.root).ok()?;
        let blocks = if rustix::process::geteuid().is_root() { volume.f_bfree } else { volume.f_bavail };
        Some(blocks.saturating_mul(volume.f_frsize))
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        if !self.root.is_dir() && self.has_gone() {
            return Err(self.gone());
        }
        create_directory(&self.root, &self.root).during("create", self.root.display())?;
        let volume = retry::reading(|| FileSystem::of(&self.root)).during("open", self.root.display())?;
        self.volume.get_or_init(|| volume);
        match DirectoryLock::acquire(&self.root, volume, access, self.lease)? {
            Some(lock) => Ok(Some(Box::new(lock))),
            None => Ok(None),
        }
    }
}
