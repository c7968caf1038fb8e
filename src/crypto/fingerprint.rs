//! Keyed fingerprints. Without the key nobody can confirm a guess at content or craft a collision.

use super::Key;
use crate::base::Id;
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum HashKind {
    Blake3,
    Sha1,
}

pub struct Fingerprinter {
    kind: HashKind,
    key: Key,
}

impl Fingerprinter {
    pub fn new(kind: HashKind, key: Key) -> Self {
        Self { kind, key }
    }

    pub fn of(&self, bytes: &[u8]) -> Id {
        match self.kind {
            HashKind::Blake3 => Id::from_digest(blake3::keyed_hash(&self.key, bytes).as_bytes()),
            HashKind::Sha1 => {
                Id::from_digest(&Sha1::new_with_prefix(*self.key).chain_update(bytes).finalize())
            }
        }
    }
}
