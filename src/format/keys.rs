//! Key records. Each holds the master key, encrypted under one password or key file.

use crate::base::{self, Error, Id, Result};
use crate::crypto::{self, Key, MasterKey, Seal, Secret, Stretch};
use crate::storage::Storage;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub const FOLDER: &str = "keys";

#[derive(Serialize, Deserialize)]
pub struct KeyRecord {
    /// Seconds since 1970.
    pub created: i64,
    #[serde(flatten)]
    pub stretch: Stretch,
    /// The sealed master key, in hex.
    sealed: String,
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

/// The record's own name is its salt. The repository's id ties it to this repository.
fn seal(secret: &Secret, stretch: Stretch, repository: &Id, record: &Id) -> Option<Seal> {
    Some(Seal::encrypting(&*secret.derive(stretch, &[repository.0, record.0].concat())?))
}

/// Lets `secret` open the repository. Returns the id of the new record.
pub fn add(storage: &dyn Storage, repository: &Id, master: &MasterKey, secret: &Secret) -> Result<Id> {
    let (id, stretch) = (base::random_id(), secret.stretch());
    let mut sealed = Vec::with_capacity(32 + crypto::TAG_LEN);
    sealed.extend_from_slice(master.bytes());
    seal(secret, stretch, repository, &id)
        .ok_or_else(|| Error::Secret("cannot derive a key from this secret".into()))?
        .close(0, &mut sealed, 0);
    let created = jiff::Timestamp::now().as_second();
    let record = KeyRecord { created, stretch, sealed: hex::encode(sealed) };
    storage.write(&file_name(&id), &serde_json::to_vec(&record).expect("a record is plain data"))?;
    Ok(id)
}

/// Every record, or why it cannot be read.
pub fn list(storage: &dyn Storage) -> Result<Vec<(Id, Result<KeyRecord>)>> {
    let read = |id: Id| {
        let name = file_name(&id);
        serde_json::from_slice(&storage.read(&name)?).map_err(|e| Error::damaged(&name, e))
    };
    let mut ids: Vec<_> = storage.list(FOLDER)?.iter().filter_map(|file| Id::parse(&file.name)).collect();
    ids.sort_unstable();
    Ok(storage.overlap(&ids, |&id| (id, read(id))))
}

impl KeyRecord {
    fn open(&self, id: &Id, repository: &Id, secret: &Secret) -> Option<MasterKey> {
        let mut sealed = Zeroizing::new(hex::decode(&self.sealed).ok()?);
        let key = seal(secret, self.stretch, repository, id)?.open(0, &mut sealed)?.try_into().ok()?;
        Some(MasterKey::secret(Key::new(key)))
    }
}

/// Every record that `secret` opens. A key's text may have one as a key and one as a password.
pub fn opened_by(storage: &dyn Storage, repository: &Id, secret: &Secret) -> Result<Vec<Id>> {
    let mut opened = Vec::new();
    for (id, record) in list(storage)? {
        match record {
            Ok(record) if record.open(&id, repository, secret).is_some() => opened.push(id),
            Err(e) if !e.is_local() => return Err(e),
            _ => {}
        }
    }
    Ok(opened)
}

/// The first record that `secret` opens, and the master key in it.
pub fn unlock(storage: &dyn Storage, repository: &Id, secret: &Secret) -> Result<(Id, MasterKey)> {
    let records = list(storage)?;
    let mut trouble = records.is_empty().then(|| "it has no key records".to_string());
    for (id, record) in records {
        match record.map(|record| record.open(&id, repository, secret)) {
            Ok(Some(master)) => return Ok((id, master)),
            Ok(None) => {}
            Err(e) if e.is_local() => trouble = Some(e.to_string()),
            Err(e) => return Err(e),
        }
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
