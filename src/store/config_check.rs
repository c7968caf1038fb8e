//! Compares each copy of the configuration with the one that is in force.

use super::Repo;
use crate::base::{Error, Result};
use crate::format::Format;
use crate::format::config::{COPY_NAME, Config};

/// What one of the two files holds, if it is sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConfigState {
    /// The configuration in force.
    Current,
    /// Its form in format 2, as a migration that was cut short leaves in the copy.
    Migrating,
    /// The same with another share of parity, as a change of that leaves in the copy if it is cut short.
    ChangingParity,
}

/// Fails with damage unless the file `name` is in one of those states.
pub fn run(repo: &Repo, name: &str) -> Result<ConfigState> {
    let file = repo.storage.read(name)?;
    if file == repo.config.encode(&repo.master) {
        return Ok(ConfigState::Current);
    }
    let may_be_ahead = name == COPY_NAME && repo.config.format == Format::One;
    if may_be_ahead && file == repo.config.migrated()?.encode(&repo.master) {
        return Ok(ConfigState::Migrating);
    }
    if name == COPY_NAME
        && let Ok(copy) = Config::decode(name, &file)
        && file == repo.config.with_parity(copy.parity)?.encode(&repo.master)
    {
        return Ok(ConfigState::ChangingParity);
    }
    Err(Error::damaged(name, "it differs from its copy"))
}
