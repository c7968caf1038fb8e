//! Reads and writes the two copies of a repository's configuration.

use super::keys;
use crate::base::{Error, Result};
use crate::crypto::{MasterKey, Secret};
use crate::format::config::{Config, NAME, NAMES};
use crate::storage::{Listed, Storage};

pub fn exists(storage: &dyn Storage) -> Result<bool> {
    Ok(storage.list("")?.iter().any(|file| NAMES.contains(&file.name.as_str())))
}

pub(super) fn save(storage: &dyn Storage, config: &Config, master: &MasterKey) -> Result<()> {
    for name in NAMES {
        storage.write(name, &config.encode(master))?;
    }
    Ok(())
}

/// Tries each kind of call that a restore needs on the configuration that was just saved.
pub(super) fn read_back(storage: &dyn Storage, config: &Config, master: &MasterKey) -> Result<()> {
    let saved = config.encode(master);
    let middle = 1..saved.len() - 1;
    let mut part = vec![0; middle.len()];
    storage.read_at(NAME, middle.start as u64, &mut part)?;
    let flaw = if part != saved[middle] {
        "gives the wrong bytes for a part of a file"
    } else if storage.read(NAME)? != saved {
        "gives back other bytes than were written"
    } else if !storage.list("")?.contains(&Listed { name: NAME.into(), size: saved.len() as u64 }) {
        "does not list a file as it was just written"
    } else {
        return Ok(());
    };
    Err(Error::Refused(format!("{} {flaw}, so nothing could be restored from it", storage.location())))
}

/// Reads the first copy that is sound, and unlocks the master key. `ask` is called at most once.
pub(super) fn load(
    storage: &dyn Storage,
    ask: impl FnOnce() -> Result<Secret>,
) -> Result<(Config, MasterKey)> {
    let mut ask = Some(ask);
    let mut secret = None;
    first_sound(storage, |name| {
        let file = storage.read(name)?;
        let config = Config::decode(name, &file)?;
        let master = if config.encrypted {
            if let Some(ask) = ask.take() {
                secret = Some(ask()?);
            }
            // Asking failed for the first copy, and that error is the one reported.
            let Some(secret) = &secret else { return Err(Error::Interrupted) };
            keys::unlock(storage, &config.id, secret)?.1
        } else {
            MasterKey::public(&config.id)
        };
        config.verify(name, &file, &master)?;
        Ok((config, master))
    })
}

/// Tries `open` on each copy in turn. If both fail, returns the error that says more.
fn first_sound<T>(storage: &dyn Storage, mut open: impl FnMut(&str) -> Result<T>) -> Result<T> {
    let mut failure = None;
    for name in NAMES {
        match open(name) {
            Err(e) if e.is_not_found() => {}
            // A copy that could not be read may be sound, so the other's damage is not the verdict.
            Err(e @ Error::Unavailable { .. }) if failure.as_ref().is_some_and(Error::is_local) => {
                failure = Some(e);
            }
            // Damage can look like a newer format or a wrong secret, so the copy gets its turn.
            Err(e) => failure = failure.or(Some(e)),
            opened => return opened,
        }
    }
    Err(failure.unwrap_or_else(|| Error::NoRepository(storage.location())))
}
