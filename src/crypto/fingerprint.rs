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

    /// Gives what [`Self::of`] gives for each message, and is faster for many short ones.
    pub fn of_each(&self, messages: &[&[u8]]) -> Vec<Id> {
        #[cfg(target_arch = "x86_64")]
        if self.kind == HashKind::Blake3 && super::batch::pays(messages) {
            let digests = super::batch::keyed_hashes(&self.key, messages);
            return digests.iter().map(|digest| Id::from_digest(digest)).collect();
        }
        messages.iter().map(|message| self.of(message)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_gets_the_digests_of_the_blake3_crate() {
        let mut random = fastrand::Rng::with_seed(1);
        let data: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(140 << 10).collect();
        let key: [u8; 32] = std::array::from_fn(|_| random.u8(..));
        let fingerprinter = Fingerprinter::new(HashKind::Blake3, key.into());
        // Every length of a last leaf, and every shape of tree up to 130 leaves.
        let edges = (3..130).flat_map(|leaves| [leaves * 1024 - 1, leaves * 1024, leaves * 1024 + 1]);
        let mut messages: Vec<_> =
            (0..2100).chain(edges).map(|len| &data[random.usize(..4096)..][..len]).collect();
        for size in [1, 2, 7, 8, 9, 64, messages.len()] {
            random.shuffle(&mut messages);
            for batch in messages.chunks(size) {
                let expected = batch.iter().map(|m| Id::from_digest(blake3::keyed_hash(&key, m).as_bytes()));
                assert_eq!(fingerprinter.of_each(batch), Vec::from_iter(expected), "batches of {size}");
            }
        }
        assert_eq!(fingerprinter.of_each(&[]), []);
    }
}
