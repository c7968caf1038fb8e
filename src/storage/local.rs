//! Storage in a directory of this machine.

use super::{Access, Limits, Listed, Lock, RANDOM_LEN, Storage, TEMPORARY, is_unfinished};
use crate::base::{Error, IoContext, Result};
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub struct Local {
    root: PathBuf,
    limits: Limits,
}

/// The kernel's lock on an open file, which ends with the process.
struct KernelLock {
    _file: File,
}

impl Lock for KernelLock {}

impl Local {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self::limited(root, Limits::default())
    }

    /// For a directory that is mounted over a network. The limits hold on average, file by file.
    pub fn limited(root: impl Into<PathBuf>, limits: Limits) -> Self {
        Self { root: root.into(), limits }
    }

    /// The names of all folders, with the empty one for the top.
    fn folders(&self) -> Result<Vec<String>> {
        let entries = fs::read_dir(&self.root).during("list", self.root.display())?.flatten();
        let folders = entries.filter(|entry| entry.path().is_dir());
        Ok(folders.filter_map(|entry| entry.file_name().into_string().ok()).chain([String::new()]).collect())
    }
}

fn sync_directory(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some network file systems have no such call, and commit a rename before they answer.
        Err(e) if matches!(e.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        other => other,
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Creates `path` and its missing parents, so that they survive a power cut.
fn create_directory(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_directory(parent(path))?;
    match DirBuilder::new().mode(0o700).create(path) {
        Err(e) if !path.is_dir() => Err(e),
        _ => sync_directory(parent(path)),
    }
}

fn write_durably(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = parent(path);
    create_directory(folder)?;
    let mut file = tempfile::Builder::new()
        .prefix(TEMPORARY)
        .rand_bytes(RANDOM_LEN)
        .make_in(folder, |path| File::options().write(true).create_new(true).mode(0o600).open(path))?;
    file.as_file_mut().write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_directory(folder)
}

fn list_files(folder: &Path) -> io::Result<Vec<Listed>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        match fs::metadata(entry.path()) {
            Ok(meta) if meta.is_dir() => {}
            Ok(meta) => {
                files.push(Listed { name: entry.file_name().to_string_lossy().into(), size: meta.len() });
            }
            // Another process has just renamed its temporary file.
            Err(e) if e.kind() == ErrorKind::NotFound => {}
            Err(e) => return Err(e),
        }
    }
    Ok(files)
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
        match list_files(&path) {
            Err(e) if e.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            other => other.during("list", path.display()),
        }
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        let path = self.root.join(name);
        fs::read(&path).inspect(|bytes| self.limits.download.pass(bytes.len())).during("read", path.display())
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let path = self.root.join(name);
        self.limits.download.pass(buffer.len());
        match File::open(&path).and_then(|file| file.read_exact_at(buffer, offset)) {
            Err(e) if e.kind() == ErrorKind::UnexpectedEof => Err(Error::damaged(name, "it is cut short")),
            other => other.during("read", path.display()),
        }
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.root.join(name);
        self.limits.upload.pass(bytes.len());
        write_durably(&path, bytes).during("write", path.display())
    }

    fn remove(&self, name: &str) -> Result<()> {
        let path = self.root.join(name);
        match fs::remove_file(&path) {
            Err(e) if e.kind() == ErrorKind::NotFound => Ok(()),
            other => other.and_then(|()| sync_directory(parent(&path))).during("delete", path.display()),
        }
    }

    fn settle(&self) -> Result<()> {
        self.folders()?.iter().map(|folder| self.root.join(folder)).try_for_each(|path| {
            match sync_directory(&path) {
                // Such as lost+found, which is not ours.
                Err(e) if e.kind() == ErrorKind::PermissionDenied => Ok(()),
                other => other.during("sync", path.display()),
            }
        })
    }

    fn remove_unfinished(&self) -> Result<()> {
        for folder in self.folders()? {
            // A folder that cannot be listed, such as lost+found, is not ours.
            for Listed { name, .. } in self.list(&folder).unwrap_or_default() {
                if is_unfinished(&name) {
                    self.remove(format!("{folder}/{name}").trim_start_matches('/'))?;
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
        // The file is never replaced: a new one would let two holders lock different inodes.
        let path = self.root.join("lock");
        create_directory(&self.root).during("create", self.root.display())?;
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)
            // Read-only media still allow a shared lock; without the file, on the directory.
            .or_else(|e| match access {
                Access::Shared => File::open(&path).or_else(|_| File::open(&self.root)),
                Access::Exclusive => Err(e),
            })
            .during("open", path.display())?;
        let outcome = match access {
            Access::Shared => file.try_lock_shared(),
            Access::Exclusive => file.try_lock(),
        };
        match outcome {
            Ok(()) => Ok(Some(Box::new(KernelLock { _file: file }))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(e)) => Err(e).during("lock", path.display()),
        }
    }
}
