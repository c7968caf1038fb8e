//! A directory of the target: makes or opens it, and clears what a killed restore left in it.

use super::RestoreContext;
use super::attrs::{FileOwner, InitialAttrs};
use super::draft_name::is_draft_name;
use super::names::OldNames;
use crate::base::{Error, IoContext, Result};
use crate::format::attrs::Attrs;
use crate::format::{Link, Tree};
use crate::fs::ListedName;
use crate::fs::acl::DEFAULT_ACL;
use crate::fs::xattr::Holder;
use crate::fs::{Dir, Status, Type};
use crate::store::Reader;
use crate::text::shared_path::SharedPath;
use parking_lot::{Mutex, Once};
use rustix::fs::{Access, AtFlags, FlockOperation, Mode, flock};
use rustix::io::Errno;
use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(super) struct TargetFolder {
    /// `None` where it does not exist, and is not to be made.
    dir: Option<Dir>,
    pub path: SharedPath,
    /// Made by this restore.
    is_new: bool,
    /// `None` if it is only looked into, and was not listed.
    old_names: Option<OldNames>,
    /// In a dry run, why the real one could not write here.
    refusal: Option<Errno>,
    /// In a dry run, the directories anywhere in the target that `--delete` would have removed by now.
    pub cleared: Option<Arc<HashSet<Vec<u8>>>>,
    /// What files get by being created here.
    pub initial: InitialAttrs,
    /// Held from the check that a name is free until it is taken, where the system cannot do both at once.
    pub naming: Mutex<()>,
    /// Takes the lock of [`Self::dir_for_drafts`].
    draft_lock: Once,
}

impl TargetFolder {
    /// A directory as it is, to be looked into and not changed.
    pub fn unlisted(dir: Option<Dir>, path: SharedPath) -> Self {
        Self {
            dir,
            path,
            is_new: false,
            old_names: None,
            refusal: None,
            cleared: None,
            initial: InitialAttrs::default(),
            naming: Mutex::default(),
            draft_lock: Once::new(),
        }
    }

    /// A directory that is there, ready to be filled with the names that `is_stored` accepts.
    pub fn existing(
        context: &RestoreContext,
        dir: Dir,
        path: SharedPath,
        is_stored: impl Fn(&[u8]) -> bool,
    ) -> Result<Self> {
        let mut old_names = OldNames::default();
        let mut drafts = Vec::new();
        for ListedName { name, is_dir } in dir.list().during("read", &path)? {
            if is_stored(&name) {
                old_names.stored.push(name);
            } else if !is_dir && is_draft_name(&name) {
                drafts.push(name);
            } else {
                old_names.foreign.push(name);
            }
        }
        let refusal = if context.options.dry_run { write_refusal(&dir) } else { None };
        if !drafts.is_empty() && refusal.is_none() {
            remove_dead_drafts(context, &dir, &drafts);
        }
        let initial = initial_attrs_in(&dir);
        let cleared = context.cleared.get().cloned();
        Ok(Self { old_names: Some(old_names), refusal, cleared, initial, ..Self::unlisted(Some(dir), path) })
    }

    pub fn dir(&self) -> io::Result<&Dir> {
        self.dir.as_ref().ok_or(ErrorKind::NotFound.into())
    }

    /// The directory, with a shared lock that tells other restores that its drafts are in use.
    pub fn dir_for_drafts(&self) -> io::Result<&Dir> {
        let dir = self.dir()?;
        // Without the lock, the worst is that a draft vanishes and its file is reported as failed.
        self.draft_lock.call_once(|| _ = flock(dir, FlockOperation::NonBlockingLockShared));
        Ok(dir)
    }

    /// Whether it is known to have held nothing, so that nothing in it is in the way.
    pub fn was_empty(&self) -> bool {
        self.old_names.as_ref().is_some_and(OldNames::is_empty)
    }

    /// In a dry run, fails as a write would.
    pub fn check_writable(&self) -> io::Result<()> {
        match self.refusal {
            Some(refusal) => Err(refusal.into()),
            None => Ok(()),
        }
    }

    /// Whether the directory is to get `attrs`. Those that a backup made up for a parent, which
    /// are marked to be read again, must not replace the real ones of a directory that was there.
    pub fn takes(&self, attrs: &Attrs) -> bool {
        self.is_new || !attrs.read_again
    }

    /// What the directory itself has already.
    pub fn own_initial_attrs(&self) -> InitialAttrs {
        InitialAttrs { may_have_acls: self.initial.may_have_acls || !self.is_new, ..self.initial }
    }

    /// What was there under a stored name. Fails if the name leads to another name's file.
    pub fn status(&self, name: &[u8]) -> Result<Option<Status>> {
        let Some(dir) = &self.dir else { return Ok(None) };
        let is_cleared = |paths: &Arc<HashSet<_>>| paths.contains(&self.path.join(name).to_vec());
        if self.was_empty() || self.cleared.as_ref().is_some_and(is_cleared) {
            return Ok(None);
        }
        match dir.status(name) {
            Ok(status) if self.old_names.as_ref().is_none_or(|old| old.claim(name)) => Ok(Some(status)),
            Ok(_) => Err(self.describe("restore", name, ErrorKind::AlreadyExists.into())),
            Err(e) if e.kind() == ErrorKind::NotFound => Ok(None),
            Err(e) => Err(self.describe("examine", name, e)),
        }
    }

    /// Opens or makes the directory `name`, ready to be filled from the stored `tree`.
    pub fn enter(
        &self,
        context: &RestoreContext,
        reader: &mut Reader,
        name: &[u8],
        tree: Link,
    ) -> Result<Self> {
        let failed = |e| self.describe("create", name, e);
        let path = self.path.join(name);
        let status = self.status(name)?;
        if let Some(status) = status
            && status.kind == Type::Dir
        {
            let dir = self.open_up(name, status.mode, context.options.dry_run).map_err(failed)?;
            let tree = tree_or_empty(reader, tree)?;
            return Self::existing(context, dir, path, |name| tree.find(name).is_some());
        }
        if status.is_some() && !context.options.overwrite {
            return Err(self.in_the_way(name, DIFFERENT_FILE));
        }
        self.check_writable().map_err(failed)?;
        if context.options.dry_run {
            return Ok(Self::unlisted(None, path));
        }
        let dir = self.make(name, status.is_some()).map_err(failed)?;
        // What we made ourselves passes on what it got, so only the topmost new directory is asked.
        let initial = if self.is_new { self.initial } else { initial_attrs_in(&dir) };
        Ok(Self {
            is_new: true,
            old_names: Some(OldNames::default()),
            initial,
            ..Self::unlisted(Some(dir), path)
        })
    }

    /// The directory `name` as it is, or one that holds nothing if it cannot be opened.
    pub fn look_into(&self, name: &[u8]) -> Self {
        Self::unlisted(self.dir.as_ref().and_then(|dir| dir.open_dir(name).ok()), self.path.join(name))
    }

    /// An earlier restore may have closed a directory to its owner. Its mode is set again after.
    fn open_up(&self, name: &[u8], mode: u32, dry_run: bool) -> io::Result<Dir> {
        let dir = self.dir()?;
        if !dry_run && mode & 0o700 != 0o700 {
            let mode = Mode::from_raw_mode((mode | 0o700) as _);
            let _ = match dir.open_dir(name) {
                Ok(opened) => rustix::fs::fchmod(opened, mode),
                Err(_) => rustix::fs::chmodat(dir, name, mode, AtFlags::empty()),
            };
        }
        dir.open_dir(name)
    }

    fn make(&self, name: &[u8], replaces_file: bool) -> io::Result<Dir> {
        let dir = self.dir()?;
        if replaces_file {
            dir.remove_file(name)?;
        }
        dir.create_dir(name)?;
        dir.open_dir(name)
    }

    /// The error for a call on `name` that failed.
    pub fn describe(&self, action: &'static str, name: &[u8], source: io::Error) -> Error {
        if source.kind() == ErrorKind::AlreadyExists {
            return self.in_the_way(name, NAME_TAKEN);
        }
        Error::Io { action, path: self.path.join(name).to_string(), source }
    }

    pub fn in_the_way(&self, name: &[u8], why: &'static str) -> Error {
        let source = io::Error::new(ErrorKind::AlreadyExists, why);
        Error::Io { action: "restore", path: self.path.join(name).to_string(), source }
    }
}

pub(super) const DIFFERENT_FILE: &str = "a different file is there; --overwrite replaces it";
const NAME_TAKEN: &str =
    "another file has taken that name, as happens on a disk that ignores case; restore it to another folder";

/// A tree that is damaged counts as empty here. The walk reports it when it comes to it.
pub(super) fn tree_or_empty(reader: &mut Reader, tree: Link) -> Result<Tree> {
    match reader.tree(tree) {
        Err(e) if e.affects_one_item() => Ok(Tree::default()),
        other => other,
    }
}

/// What files get by being created in `dir`.
fn initial_attrs_in(dir: &Dir) -> InitialAttrs {
    let ours =
        FileOwner { uid: rustix::process::geteuid().as_raw(), gid: rustix::process::getegid().as_raw() };
    // Files take the directory's group under its set-group-id bit, and on some systems always.
    let owner = match Status::of(dir) {
        Ok(status) if status.uid == ours.uid && status.gid == ours.gid => Some(ours),
        _ => None,
    };
    let xattrs = Holder::Open(dir.as_fd()).xattrs().unwrap_or_default();
    InitialAttrs { owner, has_mode: false, may_have_acls: xattrs.iter().any(|(key, _)| key == DEFAULT_ACL) }
}

/// Asks the system whether this user may create files in the directory `name`.
pub(super) fn check_access(dir: &Dir, name: &[u8]) -> Result<(), Errno> {
    rustix::fs::accessat(dir, name, Access::WRITE_OK | Access::EXEC_OK, AtFlags::empty())
}

/// Why a restore could not write in `dir`. The mode does not stop its owner, who can change that.
pub(super) fn write_refusal(dir: &Dir) -> Option<Errno> {
    let refusal = check_access(dir, b".").err()?;
    let is_ours = Status::of(dir).is_ok_and(|status| status.uid == rustix::process::geteuid().as_raw());
    if refusal == Errno::ACCESS && is_ours { None } else { Some(refusal) }
}

/// Removes `drafts`, unless a restore that is still running has drafts in `dir`.
fn remove_dead_drafts(context: &RestoreContext, dir: &Dir, drafts: &[Vec<u8>]) {
    if flock(dir, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
        return;
    }
    let _ = flock(dir, FlockOperation::Unlock);
    for name in drafts {
        if context.options.dry_run || dir.remove_file(name).is_ok() {
            context.dead_drafts.fetch_add(1, Relaxed);
        }
    }
}
