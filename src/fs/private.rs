//! Folders and files that only their owner may read, such as those of the cache.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

/// Also creates the folders above it. One that exists keeps its mode.
pub fn create_folder(folder: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// Writes a draft and renames it, so that another process sees all of it or none. It is not synced, so
/// this is for bytes that are verified when they are read, and that can be had again.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<File> {
    let folder = path.parent().ok_or(ErrorKind::InvalidInput)?;
    create_folder(folder)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    Ok(file.persist(path)?)
}
