//! Adds, replaces and removes the keys of a repository, without ever locking the user out.
//!
//! Removing a key takes the exclusive lock, so that two processes cannot remove each other's.

use super::{JobMonitor, Milestone, OpenedRepo, Opener};
use crate::base::{Error, Id, IoContext, Missing, Monitor, Result};
use crate::crypto::Secret;
use crate::format::keys::{KeyRecord, file_name};
use crate::storage::Access;
use crate::store::{Repo, keys};
use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// Gives the new secret. It is called only once the repository is open, because it may ask the user.
pub type NewSecretReader<'a> = &'a dyn Fn() -> Result<Secret>;

pub struct ListedKey {
    pub id: Id,
    /// `None` if it cannot be read.
    pub record: Option<KeyRecord>,
    pub is_in_use: bool,
}

pub fn list(opener: &dyn Opener, monitor: &dyn Monitor) -> Result<Vec<ListedKey>> {
    let keyring = Keyring::open(opener, Access::Shared, monitor)?;
    let in_use = keyring.key_in_use()?;
    let mut listed = Vec::new();
    for (id, record) in keys::list(&*keyring.repo.storage)? {
        listed.push(ListedKey { id, record: record.ok(), is_in_use: id == in_use });
    }
    Ok(listed)
}

pub fn add(opener: &dyn Opener, new_secret: NewSecretReader, monitor: &dyn JobMonitor) -> Result<()> {
    let keyring = Keyring::open(opener, Access::Shared, monitor)?;
    keyring.add(&new_secret()?, monitor)?;
    Ok(())
}

/// Removes the one key whose id starts with `typed`, unless that is the key in use.
pub fn remove(opener: &dyn Opener, typed: &str, monitor: &dyn JobMonitor) -> Result<()> {
    let keyring = Keyring::open(opener, Access::Exclusive, monitor)?;
    let in_use = keyring.key_in_use()?;
    let prefix = typed.to_ascii_lowercase();
    let mut matching = Vec::new();
    for (id, _) in keys::list(&*keyring.repo.storage)? {
        if !prefix.is_empty() && id.to_string().starts_with(&prefix) {
            matching.push(id);
        }
    }
    match matching[..] {
        [id] if id == in_use => {
            Err(Error::Refused("that key is in use; open the repository with another to remove it".into()))
        }
        [id] => keyring.remove(id, monitor),
        _ => Err(Error::not_found(Missing::Key, format!("'{typed}' does not name exactly one key"))),
    }
}

/// Adds a key for the new secret, and only then removes every key of the secret in use.
pub fn replace(opener: &dyn Opener, new_secret: NewSecretReader, monitor: &dyn JobMonitor) -> Result<()> {
    let keyring = Keyring::open(opener, Access::Exclusive, monitor)?;
    let mut old_ids = keys::opened_by(&*keyring.repo.storage, &keyring.repo.config.id, &keyring.secret)?;
    // Another process may have replaced it while this one waited for the lock.
    if old_ids.is_empty() {
        return Err(Error::Secret("the key in use has just been removed, so nothing changed".into()));
    }
    let new_id = keyring.add(&new_secret()?, monitor)?;
    old_ids.retain(|&id| id != new_id);
    if old_ids.is_empty() {
        return Err(Error::Refused("the new secret is the one in use, so nothing changed".into()));
    }
    for id in old_ids {
        keyring.remove(id, monitor)?;
    }
    Ok(())
}

/// An encrypted repository under a lock, with the secret that opened it.
struct Keyring {
    repo: Repo,
    secret: Secret,
}

impl Keyring {
    fn open(opener: &dyn Opener, access: Access, monitor: &dyn Monitor) -> Result<Self> {
        let OpenedRepo { mut repo, secret: Some(secret) } = opener.open_unlocked()? else {
            return Err(Error::Refused("the repository is not encrypted, so it has no keys".into()));
        };
        repo.lock(access, monitor)?;
        Ok(Self { repo, secret })
    }

    fn key_in_use(&self) -> Result<Id> {
        match self.key_of(&self.secret) {
            // The secret has opened the repository, so it did that through the record's mirror.
            Err(Error::Secret(_)) => {
                Err(Error::Refused("the record of this key is damaged; run `dedup repair`".into()))
            }
            found => found,
        }
    }

    fn key_of(&self, secret: &Secret) -> Result<Id> {
        let is_right = |master: &crate::crypto::MasterKey| master.bytes() == self.repo.master.bytes();
        let (id, master) = keys::unlock(&*self.repo.storage, &self.repo.config.id, secret, is_right, None)?;
        if !is_right(&master) {
            return Err(Error::Secret(format!("the key record {} is not this repository's", id.short())));
        }
        Ok(id)
    }

    /// Gives the id of the key for `secret`. A secret gets one key only, or it would still open the
    /// repository after its key was removed.
    fn add(&self, secret: &Secret, monitor: &dyn JobMonitor) -> Result<Id> {
        match self.key_of(secret) {
            Ok(id) => {
                monitor.reached(Milestone::KeyKnown(id))?;
                Ok(id)
            }
            Err(Error::Secret(_)) => {
                keys::add(&*self.repo.storage, &self.repo.config.id, &self.repo.master, secret)?;
                // The old key may be about to go, so the new one has to prove itself.
                let id = self.key_of(secret)?;
                monitor.reached(Milestone::KeyAdded(id))?;
                Ok(id)
            }
            Err(e) => Err(e),
        }
    }

    fn remove(&self, id: Id, monitor: &dyn JobMonitor) -> Result<()> {
        self.repo.remove_all([file_name(&id)])?;
        monitor.reached(Milestone::KeyRemoved(id))
    }
}

/// Writes a new random key to a file that does not exist yet, and that only its owner can read.
pub fn write_key_file(path: &Path) -> Result<()> {
    let file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(e) if e.kind() == ErrorKind::AlreadyExists => {
            return Err(Error::Refused(format!(
                "{} exists, and may be a key in use; choose another name",
                path.display()
            )));
        }
        other => other.during("create", path.display())?,
    };
    let whole = std::path::absolute(path).during("resolve", path.display())?;
    write_durably(file, whole.parent().unwrap_or(&whole)).during("write", path.display())
}

/// A repository may be encrypted with this key a moment later, so it has to survive a power cut.
fn write_durably(mut file: File, folder: &Path) -> io::Result<()> {
    file.write_all(Secret::new_key_file().as_bytes())?;
    file.sync_all()?;
    File::open(folder)?.sync_all()
}
