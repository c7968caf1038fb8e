//! Gives a repository's group the same rights to each new file and folder as it has to the top folder.
//!
//! The umask has no say, since one member's would lock the others out. All other users get nothing.

use std::fs::{File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

const GROUP_READ_WRITE: u32 = 0o060;
const GROUP_ALL: u32 = 0o070;
const SET_GROUP_ID: u32 = 0o2000;

/// `new` was made for its owner alone, and stays so where the file system or the user lacks the means.
pub(in crate::storage) fn share(root: &Path, new: &File) {
    let Ok(top) = root.metadata() else { return };
    if top.mode() & GROUP_READ_WRITE == 0 {
        return;
    }
    let Ok(own) = new.metadata() else { return };
    // The rights are meant for that group, and for no other.
    if own.gid() != top.gid() && fchown(new, None, Some(top.gid())).is_err() {
        return;
    }
    let mode = if own.is_dir() {
        0o700 | (top.mode() & (GROUP_ALL | SET_GROUP_ID))
    } else {
        0o600 | (top.mode() & GROUP_READ_WRITE)
    };
    let _ = new.set_permissions(Permissions::from_mode(mode));
}
