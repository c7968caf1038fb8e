//! Makes a repository, on request or for a first backup.

use super::{JobMonitor, Milestone, Opener, SecretOffer};
use crate::base::{Error, Monitor, Result};
use crate::crypto::Secret;
use crate::format::Settings;
use crate::maintain::reserve;
use crate::storage::{Access, Memory, Storage};
use crate::store::{Repo, Resources, config};
use std::sync::Arc;

pub fn run(
    opener: &dyn Opener,
    storage: Arc<dyn Storage>,
    settings: Settings,
    is_encrypted: bool,
    monitor: &dyn Monitor,
) -> Result<Repo> {
    // Nobody should type a password twice, only to hear that the place is taken.
    Repo::check_vacant(&*storage)?;
    let secret = if is_encrypted { Some(opener.new_secret()?) } else { None };
    let repo = create(opener, storage, settings, secret.as_ref(), monitor)?;
    reserve::keep(&repo)?;
    Ok(repo)
}

/// Opens the repository that new snapshots go to. Only the default one is made unasked, and only if
/// `check_first` passes: any other place may be an absent disk's mount point.
pub(super) fn open_or_create(
    opener: &dyn Opener,
    dry_run: bool,
    check_first: impl FnOnce() -> Result<()>,
    monitor: &dyn JobMonitor,
) -> Result<Repo> {
    opener.warn_of_doubtful_location();
    match opener.open(Access::Shared) {
        Err(Error::NoRepository(_)) if opener.is_default() => {
            check_first()?;
            for_first_backup(opener, dry_run, monitor)
        }
        opened => opened,
    }
}

/// Makes a repository with the usual settings, which is encrypted if a secret is set.
/// A dry run gets an empty one in memory.
fn for_first_backup(opener: &dyn Opener, dry_run: bool, monitor: &dyn JobMonitor) -> Result<Repo> {
    let storage = opener.storage()?;
    let is_encrypted = match opener.secret_offer() {
        SecretOffer::Given => true,
        SecretOffer::Absent => false,
        // The command that was to fill the variable may have failed.
        SecretOffer::EmptyVariable(name) => {
            let advice = "give it a value, or unset it to store backups in the clear";
            return Err(Error::Secret(format!(
                "{name} is set, but empty, so no repository was made; {advice}"
            )));
        }
    };
    if !is_encrypted {
        opener.encryption_guard().allow_plain(&*storage)?;
    }
    if dry_run {
        return Repo::create(Arc::new(Memory::default()), Settings::default(), None, Resources::default());
    }
    let secret = if is_encrypted { Some(opener.new_secret()?) } else { None };
    let repo = match create(opener, storage.clone(), Settings::default(), secret.as_ref(), monitor) {
        // Another first backup got there sooner.
        Err(_) if config::exists(&*storage)? => return opener.open(Access::Shared),
        created => created?,
    };
    monitor.reached(Milestone::CreatedUnasked(&repo))?;
    Ok(repo)
}

/// The repository is encrypted if there is a `secret`.
fn create(
    opener: &dyn Opener,
    storage: Arc<dyn Storage>,
    settings: Settings,
    secret: Option<&Secret>,
    monitor: &dyn Monitor,
) -> Result<Repo> {
    let guard = opener.encryption_guard();
    if secret.is_none() {
        guard.check_is_optional(&*storage)?;
    }
    let mut repo = Repo::create(storage, settings, secret, opener.resources())?;
    guard.note_new(&mut repo, monitor)?;
    Ok(repo)
}
