//! How a job reaches its repository, without knowing where the location and the secret come from.

use super::encryption::EncryptionGuard;
use crate::base::Result;
use crate::crypto::Secret;
use crate::storage::{Access, Storage};
use crate::store::{Repo, Resources};
use std::sync::Arc;

pub struct OpenedRepo {
    pub repo: Repo,
    /// The secret that opened it, if it is encrypted.
    pub secret: Option<Secret>,
}

/// Whether the user has set a secret, so that nobody has to be asked for one.
pub enum SecretOffer<'a> {
    Given,
    /// None is set, but this variable is there with no value.
    EmptyVariable(&'a str),
    Absent,
}

/// One repository, which may not exist yet.
pub trait Opener {
    /// Opens and locks the repository.
    fn open(&self, access: Access) -> Result<Repo>;

    fn open_unlocked(&self) -> Result<OpenedRepo>;

    /// Whether the user named no location, so that this is the default one.
    fn is_default(&self) -> bool;

    /// Warns if a backup may be going to another place than the user meant.
    fn warn_of_doubtful_location(&self);

    fn storage(&self) -> Result<Arc<dyn Storage>>;

    fn resources(&self) -> Resources;

    fn encryption_guard(&self) -> EncryptionGuard;

    fn secret_offer(&self) -> SecretOffer<'_>;

    /// The secret with which to encrypt a new repository.
    fn new_secret(&self) -> Result<Secret>;

    /// Opens the repository for work that deletes. A dry run only reads, and so shares the lock.
    fn open_to_delete(&self, dry_run: bool) -> Result<Repo> {
        self.open(if dry_run { Access::Shared } else { Access::Exclusive })
    }
}
