//! Paths and attributes for what exists only in the snapshot, such as a stream and its parents.

use crate::base::{Error, Result};
use crate::format::attrs::Attrs;
use crate::format::tree::MAX_DEPTH;
use crate::fs::Time;
use crate::text::path;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub fn directory_attrs() -> Attrs {
    attrs(0o755)
}

/// A stream is often a dump of a database, so only its owner may read it.
pub fn file_attrs() -> Attrs {
    attrs(0o600)
}

fn attrs(mode: u32) -> Attrs {
    let uid = rustix::process::geteuid().as_raw();
    let gid = rustix::process::getegid().as_raw();
    Attrs { mode, uid, gid, mtime: Time::now(), read_again: true, ..Attrs::default() }
}

/// The stored form of a path below `/` that the user made up. A relative one hangs from the root.
pub fn stored_path(typed: &Path) -> Result<Vec<u8>> {
    let not_plain =
        || Error::Usage(format!("'{}' is not a plain path such as /db/dump.sql", typed.display()));
    let mut stored = Vec::new();
    for name in path::components(typed.as_os_str().as_bytes()) {
        match name {
            b"." => {}
            b".." => return Err(not_plain()),
            _ => _ = path::push(&mut stored, name),
        }
    }
    if stored.is_empty() {
        return Err(not_plain());
    }
    check_components(&stored)?;
    Ok(stored)
}

/// Refuses a path that is deeper than a snapshot can be.
pub(super) fn check_components(stored: &[u8]) -> Result<()> {
    if path::components(stored).count() > MAX_DEPTH {
        return Err(Error::Usage(format!("a path has over {MAX_DEPTH} components")));
    }
    Ok(())
}
