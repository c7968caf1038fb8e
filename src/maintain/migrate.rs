//! Turns a repository of format 1 into one of format 2, in place.
//!
//! Format 2 reads all that format 1 stored, so no content and no snapshot is rewritten. The catalogue
//! is added, and then the configuration changes. The order of its two files matters. Older releases
//! try `config` and then its copy, and use whichever says format 1. So the copy changes first and
//! `config` last: until then the repository is of format 1 to every release, and from then on to none.

use super::check::fault_of;
use crate::base::{Error, Monitor, Result, interrupt};
use crate::format::Format;
use crate::format::config::{COPY_NAME, Config, NAME};
use crate::store::catalogue::upkeep;
use crate::store::config_check::{self, ConfigState};
use crate::store::{Repo, Store};

/// What a migration found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MigrationState {
    NotBegun,
    /// An earlier run was cut short.
    HalfDone,
    Done,
}

/// Changes nothing, so the shared lock is enough.
pub fn state(repo: &Repo) -> Result<MigrationState> {
    if repo.config.format == Format::Two {
        return Ok(MigrationState::Done);
    }
    match config_check::run(repo, COPY_NAME) {
        Ok(ConfigState::Migrating) => Ok(MigrationState::HalfDone),
        Err(e) if !e.affects_one_item() => Err(e),
        _ => Ok(MigrationState::NotBegun),
    }
}

/// Needs the exclusive lock. Returns the state that it found, and leaves `repo` open in format 2.
pub fn run(repo: &mut Repo, monitor: &dyn Monitor) -> Result<MigrationState> {
    let found = state(repo)?;
    if found == MigrationState::Done {
        mend_first_file(repo)?;
        // The run before may have been killed before its last write was durable.
        repo.storage.settle()?;
        return Ok(found);
    }
    // Without it, backups in format 2 would not find the old chunks. Format 1 ignores it, and so
    // one that an earlier run left may be out of date.
    upkeep::start(&Store::open_whole(repo, monitor)?)?;
    let migrated = repo.config.migrated()?;
    replace_config(repo, migrated)?;
    Ok(found)
}

/// Writes both files, the one that counts last, and puts `config` in force.
pub(super) fn replace_config(repo: &mut Repo, config: Config) -> Result<()> {
    mend_first_file(repo)?;
    replace(repo, COPY_NAME, &config)?;
    replace(repo, NAME, &config)?;
    repo.set_config(config);
    Ok(())
}

/// Some servers replace a file by deleting it first, so the other one has to be sound by then.
fn mend_first_file(repo: &Repo) -> Result<()> {
    if fault_of(config_check::run(repo, NAME))?.is_some() {
        replace(repo, NAME, &repo.config)?;
    }
    Ok(())
}

/// Reads the file back, because hardly anything else asks a server to overwrite one.
fn replace(repo: &Repo, name: &str, config: &Config) -> Result<()> {
    interrupt::check()?;
    repo.confirm_lock()?;
    let file = config.encode(&repo.master);
    repo.storage.write(name, &file)?;
    if repo.storage.read(name)? != file {
        let place = repo.storage.location();
        return Err(Error::Refused(format!(
            "{place} did not replace its file '{name}', so its configuration is unchanged"
        )));
    }
    Ok(())
}
