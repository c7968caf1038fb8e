//! Reads and writes the two copies of a repository's configuration.

use super::keys;
use crate::base::{Error, Result};
use crate::crypto::{MasterKey, Secret};
use crate::format::Format;
use crate::format::config::{Config, NAME, NAMES};
use crate::parity::ParityFindings;
use crate::storage::{Listed, Storage};

/// A configuration that was read and verified.
pub(super) struct LoadedConfig {
    pub config: Config,
    pub master: MasterKey,
    /// It is the copy, and the storage would not say what the first file holds.
    pub is_unconfirmed: bool,
}

impl LoadedConfig {
    /// Why this process must not change the repository, if it must not.
    pub fn write_refusal(&self) -> Option<String> {
        if let Some(feature) = self.config.write_features.first() {
            return Some(format!(
                "the repository uses the feature '{feature}', which this version does not know, \
                 so it can read the repository but not change it; install a newer dedup"
            ));
        }
        // A migration changes the copy first, and an older release may still be using the other.
        if self.is_unconfirmed && self.config.format == Format::Two {
            return Some(format!(
                "the repository's file '{NAME}' cannot be read just now, so nothing was changed; \
                 check its permissions, and try again"
            ));
        }
        None
    }
}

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
    findings: &ParityFindings,
) -> Result<LoadedConfig> {
    let mut ask = Some(ask);
    let mut secret = None;
    first_sound(storage, |config, is_right| {
        if !config.encrypted {
            return Ok(MasterKey::public(&config.id));
        }
        if let Some(ask) = ask.take() {
            secret = Some(ask()?);
        }
        // Asking failed for the first copy, and that error is the one reported.
        let Some(secret) = &secret else { return Err(Error::Interrupted) };
        let mirrors = config.parity.map(|_| findings);
        keys::unlock(storage, &config.id, secret, is_right, mirrors).map(|(_, master)| master)
    })
}

/// Reads the configuration again. That of another repository fails verification under this key.
pub(super) fn reload(storage: &dyn Storage, master: &MasterKey) -> Result<LoadedConfig> {
    first_sound(storage, |_, _| Ok(master.clone()))
}

/// Tries each copy in turn, with the key that `unlock` gives for it and for a test of keys.
/// If both fail, returns the error that says more.
fn first_sound(
    storage: &dyn Storage,
    mut unlock: impl FnMut(&Config, &dyn Fn(&MasterKey) -> bool) -> Result<MasterKey>,
) -> Result<LoadedConfig> {
    let mut failure: Option<Error> = None;
    for name in NAMES {
        let is_unconfirmed = matches!(failure, Some(Error::Unavailable { .. }));
        let outcome = storage.read(name).and_then(|file| {
            let config = Config::decode(name, &file)?;
            let master = unlock(&config, &|master| config.verify(name, &file, master).is_ok())?;
            config.verify(name, &file, &master)?;
            Ok(LoadedConfig { config, master, is_unconfirmed })
        });
        match outcome {
            Err(e) if e.is_missing_file() => {}
            // A copy that could not be read may be sound, so the other's damage is not the verdict.
            Err(e @ Error::Unavailable { .. }) if failure.as_ref().is_some_and(Error::affects_one_item) => {
                failure = Some(e);
            }
            // Damage can look like a newer format or a wrong secret, so the copy gets its turn.
            Err(e) => failure = failure.or(Some(e)),
            loaded => return loaded,
        }
    }
    Err(failure.unwrap_or_else(|| Error::NoRepository(storage.location())))
}
