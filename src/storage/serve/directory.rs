//! One client's repository: local storage, behind the server's guards.

use super::output::PendingAnswer;
use super::place::{self, Place};
use super::quota::{BLOCK, Quota};
use super::{ServeOptions, append_only};
use crate::base::{Error, IoContext, Result};
use crate::storage::local::{self, DraftFile};
use crate::storage::protocol::MAX_PART;
use crate::storage::remote::LEASE_FOLDER;
use crate::storage::{Access, Limits, Listed, Local, Lock, NESTING, Storage};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;

/// A client needs one at a time.
const MAX_LOCKS: usize = 8;

/// Changing one of these would let two processes hold the lock.
const LOCK_NAMES: [&str; 2] = ["lock", LEASE_FOLDER];

pub(super) struct ServedDirectory {
    place: Place,
    local: Local,
    is_append_only: bool,
    quota: Option<Quota>,
    /// By the id of the request that took each.
    locks: Mutex<BTreeMap<u64, HeldLock>>,
}

struct HeldLock {
    lock: Box<dyn Lock>,
    access: Access,
}

/// A file on its way in.
pub(super) struct Upload {
    name: String,
    path: PathBuf,
    draft: DraftFile,
}

impl Upload {
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.draft.append(bytes).during("write", self.path.display())
    }
}

impl ServedDirectory {
    pub fn open(options: &ServeOptions, path: &str) -> Result<Self> {
        let place = Place::find(&options.directory, path)?;
        if options.is_append_only {
            append_only::check_not_nested(&place)?;
        }
        Ok(Self {
            local: Local::limited(&place.root, Limits::default(), options.timeout),
            is_append_only: options.is_append_only,
            quota: options.quota.map(|limit| Quota::new(&place.top, limit)),
            locks: Mutex::default(),
            place,
        })
    }

    /// The names to leave out of a listing. Only the top may have any, since it may hold the owner's own files.
    fn hidden_in(&self, folder: &str) -> Result<Vec<String>> {
        if folder.is_empty() {
            return self.place.oddities(folder);
        }
        self.place.check_no_oddities(folder)?;
        Ok(Vec::new())
    }

    pub fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let hidden = self.hidden_in(folder)?;
        let mut files = self.local.list(folder)?;
        files.retain(|file| !hidden.contains(&file.name));
        Ok(files)
    }

    pub fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        let hidden = self.hidden_in(folder)?;
        let mut folders = self.local.list_folders(folder)?;
        folders.retain(|name| !hidden.contains(name));
        Ok(folders)
    }

    pub fn read(&self, name: &str, range: Option<Range<u64>>, answer: &PendingAnswer) -> Result<()> {
        self.place.path(name)?;
        self.local.read_in_parts(name, range, MAX_PART, |bytes| answer.send_part(bytes))
    }

    /// The path of a file that is to be written or removed.
    fn path_to_change(&self, name: &str) -> Result<PathBuf> {
        if name.split('/').next().is_some_and(|first| LOCK_NAMES.contains(&first)) {
            return Err(Error::Refused(format!(
                "the server keeps the lock itself, and does not change {name}"
            )));
        }
        self.place.path(name)
    }

    fn check_may_write(&self, name: &str) -> Result<()> {
        if !self.is_append_only {
            return Ok(());
        }
        let is_creating = self.locks.lock().values().any(|held| held.access == Access::Exclusive);
        append_only::check_write(&self.place, name, is_creating)
    }

    pub fn begin_upload(&self, name: String, size: u64) -> Result<Upload> {
        let path = self.path_to_change(&name)?;
        self.check_may_write(&name)?;
        self.local.check_can_hold(&path)?;
        let create = || {
            local::retry::changing(|| DraftFile::create(&self.place.root, local::parent(&path)))
                .during("write", path.display())
        };
        let draft = match &self.quota {
            Some(quota) => quota.admit(size, || {
                let draft = create()?;
                draft.announce_size(size).during("write", path.display())?;
                Ok(draft)
            })?,
            None => create()?,
        };
        Ok(Upload { name, path, draft })
    }

    /// Gives a complete upload its name, durably.
    pub fn publish(&self, Upload { name, path, draft }: Upload) -> Result<()> {
        let draft = draft.finish().during("write", path.display())?;
        if self.is_append_only {
            // The client decides how long an upload takes, so much may have changed since it began.
            if !name.contains('/') {
                self.check_may_write(&name)?;
            }
            append_only::stamp_arrival(&self.place, &self.local, &name)?;
            // The kernel refuses a name that is taken, so two servers cannot both find it free.
            match draft.persist_noclobber(&path) {
                Err(e) if e.error.kind() == ErrorKind::AlreadyExists => {
                    append_only::check_same_bytes(&e.path, &path, &name)?;
                }
                renamed => renamed.during("write", path.display())?,
            }
        } else {
            draft.persist(&path).during("write", path.display())?;
        }
        local::sync_directory(local::parent(&path)).during("write", path.display())
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        if self.is_append_only {
            return Err(append_only::refusal("it removes no file"));
        }
        self.path_to_change(name)?;
        self.local.remove(name)
    }

    pub fn remove_unfinished(&self) -> Result<()> {
        if self.is_append_only {
            return Err(append_only::refusal("it removes no file"));
        }
        // Local storage would follow a link in place of a folder.
        for folder in [""].into_iter().chain(NESTING) {
            self.place.check_no_oddities(folder)?;
        }
        self.local.remove_unfinished()
    }

    pub fn settle(&self) -> Result<()> {
        self.local.settle()
    }

    pub fn free_space(&self) -> Option<u64> {
        let in_quota = self.quota.as_ref().and_then(|quota| quota.room().ok());
        self.local.free_space().into_iter().chain(in_quota).min()
    }

    /// Returns false while another process holds a lock that conflicts.
    pub fn lock(&self, id: u64, access: Access) -> Result<bool> {
        let mut locks = self.locks.lock();
        if locks.len() >= MAX_LOCKS || locks.contains_key(&id) {
            return Err(Error::Refused("the client holds too many locks, or one of that id".into()));
        }
        for name in LOCK_NAMES {
            self.place.path(name)?;
        }
        self.check_may_lock(access)?;
        let lock = match &self.quota {
            // Locking makes the folder, and those above it.
            Some(quota) if !place::exists(&self.place.root)? => {
                let depth = self.place.root.iter().count() - self.place.top.iter().count();
                quota.admit(depth as u64 * BLOCK, || self.local.try_lock(access))?
            }
            _ => self.local.try_lock(access)?,
        };
        let Some(lock) = lock else { return Ok(false) };
        // Another `init` may have finished just before the lock was free.
        self.check_may_lock(access)?;
        locks.insert(id, HeldLock { lock, access });
        Ok(true)
    }

    fn check_may_lock(&self, access: Access) -> Result<()> {
        match access {
            _ if !self.is_append_only => Ok(()),
            Access::Exclusive => append_only::check_vacant(&self.place),
            Access::Shared if append_only::is_repository(&self.place.root)? => Ok(()),
            Access::Shared => Err(append_only::refusal("it locks only a repository")),
        }
    }

    pub fn confirm(&self, id: u64) -> Result<()> {
        match self.locks.lock().get(&id) {
            Some(held) => held.lock.confirm(),
            None => Err(Error::Locked("the server holds no such lock".into())),
        }
    }

    pub fn unlock(&self, id: u64) {
        self.locks.lock().remove(&id);
    }
}
