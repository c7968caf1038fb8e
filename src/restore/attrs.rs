//! Sets owner, mode, extended attributes and time, in the one order that keeps them all.

use crate::format::attrs::Attrs;
use crate::fs::Time;
use crate::fs::xattr::Holder;
use crate::text::units::show_count;
use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const SET_USER_ID: u32 = 0o4000;
const SET_GROUP_ID: u32 = 0o2000;

/// How often each kind of attribute could not be set. They make one warning, not one per file.
#[derive(Default)]
pub(super) struct RefusedAttrs {
    owners: AtomicU64,
    xattrs: AtomicU64,
    modes: AtomicU64,
    times: AtomicU64,
}

/// What a file has already, by the way it was made. Knowing that spares calls to the system.
#[derive(Clone, Copy, Default)]
pub(super) struct InitialAttrs {
    /// `None` if it is not known.
    pub owner: Option<FileOwner>,
    /// A symbolic link has no mode of its own, and so always has the right one.
    pub has_mode: bool,
    /// It may have inherited them from its directory.
    pub may_have_acls: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct FileOwner {
    pub uid: u32,
    pub gid: u32,
}

impl RefusedAttrs {
    /// As in "the owner of 3 files, the time of 1 file". `None` if nothing was refused.
    pub fn describe(&self) -> Option<String> {
        let kinds = [
            (&self.owners, "owner"),
            (&self.xattrs, "extended attributes"),
            (&self.modes, "mode"),
            (&self.times, "time"),
        ];
        let mut parts = Vec::new();
        for (count, what) in kinds {
            let count = count.load(Relaxed);
            if count > 0 {
                parts.push(format!("the {what} of {}", show_count(count, "file")));
            }
        }
        if parts.is_empty() { None } else { Some(parts.join(", ")) }
    }

    /// A change of owner clears set-id bits and capabilities, so it comes first. Setting a user
    /// attribute takes write permission, so the mode comes after those.
    pub fn apply(&self, file: Holder, attrs: &Attrs, initial: InitialAttrs) {
        let mut mode = attrs.mode;
        let has_owner = initial.owner == Some(FileOwner { uid: attrs.uid, gid: attrs.gid });
        if !has_owner && !set_owner(file, Some(attrs.uid), attrs.gid) {
            self.owners.fetch_add(1, Relaxed);
            // These bits would now lend the rights of whoever restores, not of the old owner.
            mode &= !SET_USER_ID;
            if !set_owner(file, None, attrs.gid) {
                mode &= !SET_GROUP_ID;
            }
        }
        if initial.may_have_acls {
            file.clear_acls();
        }
        if !set_xattrs(file, attrs) {
            self.xattrs.fetch_add(1, Relaxed);
        }
        if !initial.has_mode && !set_mode(file, mode) {
            self.modes.fetch_add(1, Relaxed);
        }
        if !set_mtime(file, attrs.mtime) {
            self.times.fetch_add(1, Relaxed);
        }
    }
}

// Each of these returns whether it succeeded.

fn set_owner(file: Holder, uid: Option<u32>, gid: u32) -> bool {
    // The value -1 means "leave it", and is no owner.
    let is_real = |id: &u32| *id != u32::MAX;
    let uid = uid.filter(is_real).map(Uid::from_raw);
    let gid = Some(gid).filter(is_real).map(Gid::from_raw);
    match file {
        Holder::Open(fd) => fs::fchown(fd, uid, gid).is_ok(),
        Holder::Named(dir, name) => fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW).is_ok(),
    }
}

fn set_xattrs(file: Holder, attrs: &Attrs) -> bool {
    let mut has_set_all = true;
    // An ACL can take away the write permission that the others need, and sorts before them.
    for (key, value) in attrs.xattrs.iter().rev() {
        has_set_all &= file.set_xattr(key, value).is_ok();
    }
    has_set_all
}

fn set_mode(file: Holder, mode: u32) -> bool {
    let mode = Mode::from_raw_mode(mode as _);
    match file {
        Holder::Open(fd) => fs::fchmod(fd, mode).is_ok(),
        Holder::Named(dir, name) => fs::chmodat(dir, name, mode, AtFlags::empty()).is_ok(),
    }
}

pub(super) fn set_mtime(file: Holder, mtime: Time) -> bool {
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec { tv_sec: mtime.seconds, tv_nsec: mtime.nanos.into() },
    };
    match file {
        Holder::Open(fd) => fs::futimens(fd, &times).is_ok(),
        Holder::Named(dir, name) => fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW).is_ok(),
    }
}
