//! Keeps a client inside the server's directory.
//!
//! No call makes a link, so the only ones are those that somebody on the server has made. A name is
//! checked just before it is used, which trusts whoever can write to the directory on the server itself.

use crate::base::{Error, IoContext, Result};
use std::fs::{self, FileType};
use std::io::ErrorKind;
use std::path::{Component, Path, PathBuf};

/// How many folders a name may have, with the file's own name.
const MAX_DEPTH: usize = 3;
const MAX_NAME: usize = 255;

pub(super) struct Place {
    /// The server's directory, without links.
    pub top: PathBuf,
    /// The repository, which is that directory or lies below it. It need not exist.
    pub root: PathBuf,
}

impl Place {
    /// A `path` that leads into `directory` means what it says. Any other is taken from `directory`.
    pub fn find(directory: &Path, path: &str) -> Result<Self> {
        let outside =
            || Error::Refused("that path leads outside the directory that the server offers".into());
        if path.contains(char::is_control) {
            return Err(Error::Refused("the path has a control character".into()));
        }
        let path = Path::new(if path.is_empty() { "/" } else { path });
        if path.components().any(|part| part == Component::ParentDir) {
            return Err(outside());
        }
        let absolute = |path: &Path| std::path::absolute(path).during("resolve", path.display());
        let (typed, whole) = (absolute(directory)?, absolute(path)?);
        let top = without_links(&typed)?;
        let below = whole.strip_prefix(&typed).or(whole.strip_prefix(&top));
        let below = below.or(path.strip_prefix("/")).unwrap_or(path);
        let root = without_links(&top.join(below).components().collect::<PathBuf>())?;
        if root.starts_with(&top) { Ok(Self { top, root }) } else { Err(outside()) }
    }

    /// The path of a file or folder, if its name is plain and no link is on the way to it.
    pub fn path(&self, name: &str) -> Result<PathBuf> {
        let is_plain = |part: &str| {
            (1..=MAX_NAME).contains(&part.len())
                && !part.starts_with('.')
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        if !name.split('/').all(is_plain) || name.split('/').count() > MAX_DEPTH {
            return Err(Error::Refused(format!("{name:?} is not a name that the server accepts")));
        }
        let mut path = self.root.clone();
        for part in name.split('/') {
            path.push(part);
            match fs::symlink_metadata(&path) {
                Ok(status) => check_ordinary(&path, status.file_type())?,
                Err(e) if e.kind() == ErrorKind::NotFound => {}
                Err(e) => return Err(e).during("examine", path.display()),
            }
        }
        Ok(path)
    }

    /// The names in `folder` that are neither files nor folders. The empty name stands for the top.
    pub fn oddities(&self, folder: &str) -> Result<Vec<String>> {
        let path = if folder.is_empty() { self.root.clone() } else { self.path(folder)? };
        let mut names = Vec::new();
        for entry in entries(&path)? {
            // One that cannot be examined has just been renamed, or else fails the listing proper.
            if entry.file_type().is_ok_and(|kind| !kind.is_file() && !kind.is_dir()) {
                names.push(entry.file_name().to_string_lossy().into());
            }
        }
        Ok(names)
    }

    /// Fails if `folder` holds a link. Leaving that out of a listing would make it look lost.
    pub fn check_no_oddities(&self, folder: &str) -> Result<()> {
        match self.oddities(folder)?.first() {
            Some(name) => Err(not_ordinary(&self.root.join(folder).join(name))),
            None => Ok(()),
        }
    }
}

/// A missing folder has none.
pub(super) fn entries(folder: &Path) -> Result<Vec<fs::DirEntry>> {
    match fs::read_dir(folder).and_then(Iterator::collect) {
        Err(e) if e.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        listed => listed.during("list", folder.display()),
    }
}

/// Whether anything has that name, be it a link that leads nowhere.
pub(super) fn exists(path: &Path) -> Result<bool> {
    match fs::symlink_metadata(path) {
        Err(e) if e.kind() == ErrorKind::NotFound => Ok(false),
        found => found.map(|_| true).during("examine", path.display()),
    }
}

fn not_ordinary(path: &Path) -> Error {
    Error::unavailable(format_args!("{} is a link or a special file, which is not served", path.display()))
}

fn check_ordinary(path: &Path, kind: FileType) -> Result<()> {
    if kind.is_file() || kind.is_dir() { Ok(()) } else { Err(not_ordinary(path)) }
}

/// Resolves as much of an absolute path as exists.
fn without_links(path: &Path) -> Result<PathBuf> {
    let mut missing = Vec::new();
    let mut start = path;
    while !exists(start)?
        && let (Some(parent), Some(name)) = (start.parent(), start.file_name())
    {
        missing.push(name);
        start = parent;
    }
    let mut resolved = start.canonicalize().during("resolve", start.display())?;
    resolved.extend(missing.iter().rev());
    Ok(resolved)
}
