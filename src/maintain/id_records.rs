//! A set of ids, kept as sealed records in one folder of the repository.
//!
//! Records are only added and removed, so the set is the union of all that are there.

use crate::base::{self, Error, Id, IdSet, Result};
use crate::format::record;
use crate::store::Repo;

/// A larger record could not be read back.
const IDS_PER_RECORD: usize = 1 << 20;

pub fn names(repo: &Repo, folder: &str) -> Result<Vec<String>> {
    Ok(repo.list(folder)?.iter().map(|(id, _)| format!("{folder}/{id}")).collect())
}

fn read(repo: &Repo, name: &str) -> Result<Vec<Id>> {
    record::decode(name, &repo.read_sealed(name)?)
}

/// The ids in those of the records that are sound.
pub fn read_all(repo: &Repo, names: &[String]) -> Result<IdSet> {
    let mut ids = IdSet::default();
    for name in names {
        match read(repo, name) {
            Err(Error::Damaged { .. }) => {}
            // Another backup has healed all that it listed.
            Err(e) if e.is_missing_file() => {}
            listed => ids.extend(listed?),
        }
    }
    Ok(ids)
}

/// Adds `ids` to `folder`. It writes at least one record, because an empty one has a meaning too.
pub fn write(repo: &Repo, folder: &str, ids: &[&Id]) -> Result<()> {
    if ids.is_empty() {
        return write_one(repo, folder, ids);
    }
    for batch in ids.chunks(IDS_PER_RECORD) {
        write_one(repo, folder, batch)?;
    }
    Ok(())
}

fn write_one(repo: &Repo, folder: &str, ids: &[&Id]) -> Result<()> {
    repo.write_sealed(&format!("{folder}/{}", base::random_id()), record::encode(&ids))?;
    Ok(())
}
