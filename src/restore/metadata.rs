//! Sets owner, mode, extended attributes and time, in the one order that keeps them all.

use crate::format::attrs::Attrs;
use crate::fs::xattr::Holder;
use crate::text::units::show_count;
use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How often each kind of attribute could not be set. They make one warning, not one per file.
#[derive(Default)]
pub(super) struct Refusals {
    owners: AtomicU64,
    xattrs: AtomicU64,
    modes: AtomicU64,
    times: AtomicU64,
}

/// What a file has already, by the way it was made.
#[derive(Clone, Copy, Default)]
pub(super) struct Given {
    pub owner: Option<(u32, u32)>,
    /// A symbolic link has no mode of its own, and so always has the right one.
    pub has_mode: bool,
    pub may_have_acls: bool,
}

impl Refusals {
    pub fn describe(&self) -> Option<String> {
        let kinds = [
            (&self.owners, "owner"),
            (&self.xattrs, "extended attributes"),
            (&self.modes, "mode"),
            (&self.times, "time"),
        ];
        let counted = kinds
            .into_iter()
            .map(|(count, what)| (count.load(Relaxed), what))
            .filter(|(count, _)| *count > 0);
        let parts: Vec<_> =
            counted.map(|(count, what)| format!("the {what} of {}", show_count(count, "file"))).collect();
        (!parts.is_empty()).then(|| parts.join(", "))
    }

    /// A change of owner clears set-id bits and capabilities, so it comes first. Setting a user
    /// attribute takes write permission, so the mode comes after those.
    pub fn apply(&self, file: Holder, attrs: &Attrs, given: Given) {
        let count = |refusals: &AtomicU64, failed: bool| _ = failed.then(|| refusals.fetch_add(1, Relaxed));
        let mut mode = attrs.mode;
        if given.owner != Some((attrs.uid, attrs.gid)) && !set_owner(file, Some(attrs.uid), attrs.gid) {
            count(&self.owners, true);
            // These bits would now lend the rights of whoever restores, not of the old owner.
            mode &= if set_owner(file, None, attrs.gid) { !0o4000 } else { !0o6000 };
        }
        if given.may_have_acls {
            file.clear_acls();
        }
        // An ACL can take away the write permission that the others need, and sorts before them.
        let refused = attrs.xattrs.iter().rev().filter(|(key, value)| file.set_xattr(key, value).is_err());
        count(&self.xattrs, refused.count() > 0);
        if !given.has_mode {
            let mode = Mode::from_raw_mode(mode as _);
            let outcome = match file {
                Holder::Open(fd) => fs::fchmod(fd, mode),
                Holder::Named(dir, name) => fs::chmodat(dir, name, mode, AtFlags::empty()),
            };
            count(&self.modes, outcome.is_err());
        }
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
            last_modification: Timespec { tv_sec: attrs.mtime.seconds, tv_nsec: attrs.mtime.nanos.into() },
        };
        let outcome = match file {
            Holder::Open(fd) => fs::futimens(fd, &times),
            Holder::Named(dir, name) => fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        };
        count(&self.times, outcome.is_err());
    }
}

fn set_owner(file: Holder, uid: Option<u32>, gid: u32) -> bool {
    // The value -1 means "leave it", and is no owner.
    let real = |id: &u32| *id != u32::MAX;
    let (uid, gid) = (uid.filter(real).map(Uid::from_raw), Some(gid).filter(real).map(Gid::from_raw));
    match file {
        Holder::Open(fd) => fs::fchown(fd, uid, gid),
        Holder::Named(dir, name) => fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
    }
    .is_ok()
}
