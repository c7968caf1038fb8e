//! Key records. Each holds the master key, encrypted under one password or key file.

use crate::base::{Error, Id, Result};
use crate::crypto::{self, Key, KeyDerivation, MasterKey, Seal, Secret};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub const FOLDER: &str = "keys";

#[derive(Serialize, Deserialize)]
pub struct KeyRecord {
    /// Seconds since 1970.
    pub created: i64,
    #[serde(flatten)]
    pub stretch: KeyDerivation,
    /// The sealed master key, in hex.
    sealed: String,
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

impl KeyRecord {
    /// The record to be stored as `id`, with which `secret` opens the repository.
    pub fn new(id: &Id, repository: &Id, master: &MasterKey, secret: &Secret) -> Result<Self> {
        let stretch = secret.stretch();
        let Some(seal) = wrapping_seal(secret, stretch, repository, id) else {
            return Err(Error::Secret("cannot derive a key from this secret".into()));
        };
        // With room for the tag the buffer never moves, which would leave the key behind in the clear.
        let mut sealed = Vec::with_capacity(master.bytes().len() + crypto::TAG_LEN);
        sealed.extend_from_slice(master.bytes());
        seal.close(0, &mut sealed, 0);
        Ok(Self { created: jiff::Timestamp::now().as_second(), stretch, sealed: hex::encode(sealed) })
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a record is plain data")
    }

    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes).map_err(|e| Error::damaged(name, e))
    }

    /// The master key, if `secret` is the one that this record was made for.
    pub fn open(&self, id: &Id, repository: &Id, secret: &Secret) -> Option<MasterKey> {
        let mut sealed = Zeroizing::new(hex::decode(&self.sealed).ok()?);
        let seal = wrapping_seal(secret, self.stretch, repository, id)?;
        let key = seal.open(0, &mut sealed)?.try_into().ok()?;
        Some(MasterKey::secret(Key::new(key)))
    }
}

/// The record's own name is its salt. The repository's id ties it to this repository.
fn wrapping_seal(secret: &Secret, stretch: KeyDerivation, repository: &Id, record: &Id) -> Option<Seal> {
    let salt = [repository.0, record.0].concat();
    Some(Seal::encrypting(&*secret.derive(stretch, &salt)?))
}
