//! 160-bit names: fingerprints of blobs, and the names of repository files.

use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id(pub [u8; Id::LEN]);

pub type IdMap<V> = HashMap<Id, V, foldhash::fast::RandomState>;
pub type IdSet = HashSet<Id, foldhash::fast::RandomState>;

impl Id {
    pub const LEN: usize = 20;

    /// The leading bytes of a digest at least as long as an id.
    pub fn from_digest(digest: &[u8]) -> Self {
        Self(std::array::from_fn(|i| digest[i]))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut id = Self::default();
        hex::decode_to_slice(text, &mut id.0).ok()?;
        (!text.bytes().any(|b| b.is_ascii_uppercase())).then_some(id)
    }

    /// Bytes 0 to 7, which key the fingerprint map.
    pub fn prefix(&self) -> u64 {
        u64::from_be_bytes(*self.0.first_chunk().expect("an id is longer"))
    }

    /// Bytes 8 to 15, which are independent of the prefix and never reach the cache.
    pub fn middle(&self) -> u64 {
        u64::from_le_bytes(*self.0[8..].first_chunk().expect("an id is longer"))
    }

    /// The first eight hex digits, as shown to people.
    pub fn short(&self) -> String {
        hex::encode(&self.0[..4])
    }
}

impl Hash for Id {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.prefix());
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.short())
    }
}
