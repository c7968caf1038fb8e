//! What a walk of the live file system leaves out.

use super::exclude::Excludes;
use crate::fs::{Dir, Status, Type};
use crate::store::Repo;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

/// The file that marks a cache, by the Cache Directory Tagging Specification, and how it starts.
pub const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
pub const CACHE_SIGNATURE: [u8; 43] = *b"Signature: 8a477f597d28d172789f06886806bc55";

#[derive(Clone)]
pub struct LiveRules<'a> {
    pub excludes: &'a Excludes,
    pub exclude_caches: bool,
    /// Of a directory that holds one of these names, nothing else is saved.
    pub markers: &'a [String],
    pub max_size: Option<u64>,
    /// Save the bytes of block devices and FIFOs.
    pub read_special: bool,
    pub one_file_system: bool,
    pub own_directories: Vec<OwnDirectory>,
    /// Report each path that is left out, with the reason.
    pub dry_run: bool,
}

impl<'a> LiveRules<'a> {
    /// Rules that leave out nothing but `excludes`.
    pub fn excluding(excludes: &'a Excludes) -> Self {
        Self {
            excludes,
            exclude_caches: false,
            markers: &[],
            max_size: None,
            read_special: false,
            one_file_system: false,
            own_directories: Vec::new(),
            dry_run: false,
        }
    }

    pub(super) fn own_directory(&self, status: &Status) -> Option<&OwnDirectory> {
        self.own_directories.iter().find(|own| own.device == status.device && own.inode == status.inode)
    }
}

/// A directory that the backup writes to, and so must not descend into.
#[derive(Clone)]
pub struct OwnDirectory {
    pub device: u64,
    pub inode: u64,
    /// What messages call it.
    pub role: &'static str,
}

pub fn own_directories(repo: &Repo) -> Vec<OwnDirectory> {
    let candidates = [(repo.storage.directory(), "repository"), (repo.resources.cache.as_deref(), "cache")];
    let mut found = Vec::new();
    for (directory, role) in candidates {
        // The slash makes the call follow a symbolic link.
        if let Some(directory) = directory
            && let Ok(status) = Dir::CURRENT.status(&[directory.as_os_str().as_bytes(), b"/"].concat())
        {
            found.push(OwnDirectory { device: status.device, inode: status.inode, role });
        }
    }
    found
}

/// Whether the [`CACHE_TAG`] in `dir` is a true one.
pub fn has_valid_cache_tag(dir: &Dir) -> bool {
    if !matches!(dir.status(CACHE_TAG), Ok(Status { kind: Type::File, .. })) {
        return false;
    }
    let Ok(mut file) = dir.open_file(CACHE_TAG) else { return false };
    let mut start = [0; CACHE_SIGNATURE.len()];
    file.read_exact(&mut start).is_ok() && start == CACHE_SIGNATURE
}

/// A name for `--exclude-if-present`. A path would never be found in a listing.
pub fn parse_marker(text: &str) -> Result<String, String> {
    if matches!(text, "" | "." | "..") || text.contains('/') {
        return Err("expected the name of a file, without a slash".into());
    }
    Ok(text.into())
}
