//! Refuses a plain repository where an encrypted one is expected.
//!
//! Whoever can write to the storage can put a plain repository in place of an encrypted one, and
//! read the next backup. Nothing in the storage can reveal that, so this machine remembers which
//! locations were encrypted.

mod record;

use crate::base::{Error, Monitor, Result};
use crate::storage::Storage;
use crate::store::Repo;
use record::EncryptionRecord;
use std::path::PathBuf;

pub struct EncryptionGuard {
    /// No plain repository is acceptable.
    pub is_required: bool,
    /// The user has confirmed that a repository which was encrypted is now meant to be plain.
    pub accepts_change: bool,
    /// Where the records are kept. `None` for a user who has no home.
    pub folder: Option<PathBuf>,
    /// The server that an `s3://` location refers to. Empty for Amazon's own.
    pub s3_endpoint: String,
}

impl EncryptionGuard {
    /// Remembers a repository that is encrypted, and refuses one that should be and is not.
    /// It also tells `repo` where this machine keeps what else it knows of the location.
    pub fn admit(&self, repo: &mut Repo, monitor: &dyn Monitor) -> Result<()> {
        repo.resources.seen_folder = self.record(&*repo.storage).seen_folder();
        if repo.config.encrypted {
            self.remember(repo, monitor);
            return Ok(());
        }
        self.allow_plain(&*repo.storage)?;
        if self.accepts_change {
            self.record(&*repo.storage).remove()?;
        }
        Ok(())
    }

    /// The locations of the other encrypted repositories that this machine has used, sorted.
    pub fn other_locations(&self, repo: &Repo) -> Vec<Vec<u8>> {
        self.record(&*repo.storage).others()
    }

    /// A repository that this machine has just made replaces all that was known of its location.
    pub(super) fn note_new(&self, repo: &mut Repo, monitor: &dyn Monitor) -> Result<()> {
        repo.resources.seen_folder = self.record(&*repo.storage).seen_folder();
        if repo.config.encrypted {
            self.remember(repo, monitor);
            return Ok(());
        }
        self.record(&*repo.storage).remove()
    }

    /// Fails if `storage` is no place for a plain repository.
    pub(super) fn allow_plain(&self, storage: &dyn Storage) -> Result<()> {
        self.check_is_optional(storage)?;
        if self.accepts_change || !self.record(storage).exists() {
            return Ok(());
        }
        Err(Error::Secret(format!(
            "{} was encrypted when this machine last used it, and is not now; someone may have replaced \
             it to read your next backup. If the change was meant, run this once with --accept-unencrypted",
            storage.location()
        )))
    }

    /// Fails if the user has asked for encryption, whatever the location held before.
    pub(super) fn check_is_optional(&self, storage: &dyn Storage) -> Result<()> {
        if !self.is_required {
            return Ok(());
        }
        let why = "is refused by --require-encryption, or by that key in the configuration file";
        Err(Error::Secret(format!("a repository at {} that is not encrypted {why}", storage.location())))
    }

    /// A home that cannot be written must not stop a backup, or a restore from a rescue system.
    fn remember(&self, repo: &Repo, monitor: &dyn Monitor) {
        if let Err(e) = self.record(&*repo.storage).save() {
            monitor.note(&format!("this machine cannot remember that the repository is encrypted: {e}"));
        }
    }

    fn record(&self, storage: &dyn Storage) -> EncryptionRecord {
        EncryptionRecord::of(storage, self.folder.clone(), &self.s3_endpoint)
    }
}
