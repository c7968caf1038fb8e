//! Keys, fingerprints and authenticated encryption.
//!
//! Everything derives from one [`MasterKey`]. A repository without encryption has one too, made
//! from its public id, so both kinds share a format and differ only in their [`Seal`].

#[cfg(target_arch = "x86_64")]
mod batch;
mod fingerprint;
#[cfg(target_arch = "x86_64")]
mod lanes;
mod seal;
mod secret;
#[cfg(target_arch = "x86_64")]
mod wide_lanes;

pub use fingerprint::{Fingerprinter, HashKind};
pub use seal::{Seal, TAG_LEN};
pub use secret::{KeyDerivation, Secret};

use crate::base::Id;
use zeroize::Zeroizing;

pub type Key = Zeroizing<[u8; 32]>;

#[derive(Clone)]
pub struct MasterKey {
    key: Key,
    is_secret: bool,
}

impl MasterKey {
    pub fn secret(key: Key) -> Self {
        Self { key, is_secret: true }
    }

    pub fn public(repository: &Id) -> Self {
        let key = blake3::derive_key("dedup 1 public master key", &repository.0);
        Self { key: key.into(), is_secret: false }
    }

    /// Puts a key together again from its [bytes](Self::bytes) and from whether it [is secret](Self::is_secret).
    pub fn from_bytes(key: Key, is_secret: bool) -> Self {
        Self { key, is_secret }
    }

    pub fn is_secret(&self) -> bool {
        self.is_secret
    }

    pub fn bytes(&self) -> &[u8; 32] {
        &self.key
    }

    /// An independent key for each `purpose` and `subject`.
    pub fn derive(&self, purpose: &str, subject: &[u8]) -> Key {
        let mut hasher = blake3::Hasher::new_keyed(&self.key);
        hasher.update(purpose.as_bytes()).update(&[0]).update(subject);
        Zeroizing::new(*hasher.finalize().as_bytes())
    }

    /// The seal of one repository file. Its key depends on the name, so a file that was moved to
    /// another's place does not open.
    pub fn seal(&self, name: &str) -> Seal {
        let key = self.derive("file", name.as_bytes());
        if self.is_secret { Seal::encrypting(&key) } else { Seal::checksumming(key) }
    }
}
