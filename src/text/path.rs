//! Stored paths: absolute, made of bytes, with no `.`, `..` or doubled slash.

use crate::base::{IoContext, Result};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    [folder.strip_suffix(b"/").unwrap_or(folder), b"/", name].concat()
}

/// Appends a name to `path`, and gives the length to cut it back to. A walk that keeps one path
/// this way needs no copy of it for each level.
pub fn push(path: &mut Vec<u8>, name: &[u8]) -> usize {
    let len = path.len();
    if !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend_from_slice(name);
    len
}

/// What follows `folder` in `path`, if `path` is `folder` or lies below it.
pub fn below<'a>(path: &'a [u8], folder: &[u8]) -> Option<&'a [u8]> {
    let rest = path.strip_prefix(folder.strip_suffix(b"/").unwrap_or(folder))?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") }
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(std::ffi::OsStr::from_bytes(bytes))
}

/// The stored form of a path as typed. Symbolic links stay, unless a `..` comes right after one.
pub fn absolute(path: &Path) -> Result<Vec<u8>> {
    let mut clean = PathBuf::new();
    for component in std::path::absolute(path).during("resolve", path.display())?.components() {
        if component == Component::ParentDir {
            if clean.is_symlink() {
                clean = clean.canonicalize().during("resolve", clean.display())?;
            }
            clean.pop();
        } else {
            clean.push(component);
        }
    }
    Ok(clean.into_os_string().into_vec())
}
