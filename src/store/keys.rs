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

/// A record's id, with the record or with why it cannot be read.
type ListedRecord = (Id, Result<KeyRecord>);

pub fn list(storage: &dyn Storage) -> Result<Vec<ListedRecord>> {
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

/// The mirrors that say something else than the `records` themselves, or whose record is gone.
fn differing_mirrors(storage: &dyn Storage, records: &[ListedRecord]) -> Result<Vec<ListedRecord>> {
    let mut mirrors = Vec::new();
    for id in storage.list(&mirror::name_of(FOLDER))?.iter().filter_map(|file| Id::parse(&file.name)) {
        let name = file_name(&id);
        let Some(bytes) = base::unless_damaged(mirror::read(storage, &name))? else { continue };
        let is_same = |(other, record): &ListedRecord| {
            *other == id && record.as_ref().is_ok_and(|record| record.encode() == bytes)
        };
        if !records.iter().any(is_same) {
            mirrors.push((id, KeyRecord::decode(&name, &bytes)));
        }
    }
    Ok(mirrors)
}

/// The first record that `secret` opens to a master key that `is_right`, and that key. Whoever knows the secret
/// can add a record of another key. If no key is right, the first is given, since the fault may lie elsewhere.
///
/// With `mirrors`, those are tried after the records, and one that stands in is noted there.
pub fn unlock(
    storage: &dyn Storage,
    repository: &Id,
    secret: &Secret,
    is_right: impl Fn(&MasterKey) -> bool,
    mirrors: Option<&ParityFindings>,
) -> Result<(Id, MasterKey)> {
    let mut first_opened = None;
    let mut find_right = |records: &[ListedRecord]| {
        let mut readable: Vec<_> =
            records.iter().filter_map(|(id, record)| Some((*id, record.as_ref().ok()?))).collect();
        readable.sort_by_key(|(_, record)| record.stretch.turn());
        for (id, record) in readable {
            match record.open(&id, repository, secret) {
                Some(master) if is_right(&master) => return Some((id, master)),
                Some(master) if first_opened.is_none() => first_opened = Some((id, master)),
                _ => {}
            }
        }
        None
    };
    let records = list(storage)?;
    if let Some(right) = find_right(&records) {
        return Ok(right);
    }
    if let Some(findings) = mirrors
        && let Some((id, master)) = find_right(&differing_mirrors(storage, &records)?)
    {
        let name = file_name(&id);
        findings.note_bypassed(&name, &Error::damaged(&name, "it is missing, or differs from its mirror"));
        return Ok((id, master));
    }
    let mut trouble = records.is_empty().then(|| "it has no key records".to_string());
    for error in records.into_iter().filter_map(|(_, record)| record.err()) {
        if !error.affects_one_item() {
            return Err(error);
        }
        trouble = Some(error.to_string());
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
