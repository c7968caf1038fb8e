//! Adds key records to a repository, and finds the one that a secret opens.

use crate::base::{self, Error, Id, Result};
use crate::crypto::{MasterKey, Secret};
use crate::format::keys::{FOLDER, KeyRecord, file_name};
use crate::parity::{ParityFindings, mirror};
use crate::storage::Storage;

/// Lets `secret` open the repository. Returns the id of the new record.
pub fn add(storage: &dyn Storage, repository: &Id, master: &MasterKey, secret: &Secret) -> Result<Id> {
    let id = base::random_id();
    storage.write(&file_name(&id), &KeyRecord::new(&id, repository, master, secret)?.encode())?;
    Ok(id)
}

/// Every record, or why it cannot be read.
pub fn list(storage: &dyn Storage) -> Result<Vec<(Id, Result<KeyRecord>)>> {
    let mut ids: Vec<_> = storage.list(FOLDER)?.iter().filter_map(|file| Id::parse(&file.name)).collect();
    ids.sort_unstable();
    Ok(storage.overlap(&ids, |&id| (id, read(storage, &id))))
}

fn read(storage: &dyn Storage, id: &Id) -> Result<KeyRecord> {
    let name = file_name(id);
    KeyRecord::decode(&name, &storage.read(&name)?)
}

/// Every record that `secret` opens. A key's text may have one as a key and one as a password.
pub fn opened_by(storage: &dyn Storage, repository: &Id, secret: &Secret) -> Result<Vec<Id>> {
    let mut opened = Vec::new();
    for (id, record) in list(storage)? {
        match record {
            Ok(record) if record.open(&id, repository, secret).is_some() => opened.push(id),
            Err(e) if !e.affects_one_item() => return Err(e),
            _ => {}
        }
    }
    Ok(opened)
}

/// The first record that `secret` opens to a master key that `is_right`, and that key. Whoever knows the secret
/// can add a record of another key. If no key is right, the first is given, since the fault may lie elsewhere.
pub fn unlock(
    storage: &dyn Storage,
    repository: &Id,
    secret: &Secret,
    is_right: impl Fn(&MasterKey) -> bool,
) -> Result<(Id, MasterKey)> {
    let mut records = list(storage)?;
    records.sort_by_key(|(_, record)| record.as_ref().map_or(u64::MAX, |record| record.stretch.turn()));
    let mut first_opened = None;
    let mut trouble = records.is_empty().then(|| "it has no key records".to_string());
    for (id, record) in records {
        match record.map(|record| record.open(&id, repository, secret)) {
            Ok(Some(master)) if is_right(&master) => return Ok((id, master)),
            Ok(Some(master)) => first_opened = first_opened.or(Some((id, master))),
            Ok(None) => {}
            Err(e) if e.affects_one_item() => trouble = Some(e.to_string()),
            Err(e) => return Err(e),
        }
    }
    if let Some(opened) = first_opened {
        return Ok(opened);
    }
    let what = match secret {
        Secret::Password(_) => "password",
        Secret::Random(_) => "key file",
        Secret::KeyInText { .. } => "key",
    };
    let place = storage.location();
    Err(Error::Secret(match trouble {
        Some(trouble) => format!("this {what} does not open {place}: {trouble}"),
        None => format!("wrong {what} for {place}"),
    }))
}

/// The master key in the first mirror of a record that `secret` opens.
pub(super) fn unlock_by_mirror(
    storage: &dyn Storage,
    repository: &Id,
    secret: &Secret,
    findings: &ParityFindings,
) -> Result<Option<MasterKey>> {
    for id in storage.list(&mirror::name_of(FOLDER))?.iter().filter_map(|file| Id::parse(&file.name)) {
        let name = file_name(&id);
        let record = mirror::read(storage, &name).and_then(|bytes| KeyRecord::decode(&name, &bytes));
        if let Some(record) = base::unless_damaged(record)?
            && let Some(master) = record.open(&id, repository, secret)
        {
            findings
                .note_bypassed(&name, &Error::damaged(&name, "it is missing, or differs from its mirror"));
            return Ok(Some(master));
        }
    }
    Ok(None)
}
