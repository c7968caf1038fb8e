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
        #[cfg(target_arch = "x86_64")]
        if self.kind == HashKind::Blake3 && super::batch::pays_for_one(bytes) {
            return Id::from_digest(&super::batch::keyed_hashes(&self.key, &[bytes])[0]);
        }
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
    fn a_batch_gets_the_fingerprints_of_its_messages_whichever_code_takes_it() {
        let mut random = fastrand::Rng::with_seed(1);
        let data: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(140 << 10).collect();
        for kind in [HashKind::Blake3, HashKind::Sha1] {
            let fingerprinter = Fingerprinter::new(kind, [7; 32].into());
            for (count, len) in [(0, 0), (1, 9000), (3, 100), (20, 9000), (3, 100_000)] {
                let batch: Vec<_> = (0..count).map(|start| &data[start..start + len]).collect();
                let expected: Vec<_> = batch.iter().map(|message| fingerprinter.of(message)).collect();
                for (message, id) in batch.iter().zip(&expected).filter(|_| kind == HashKind::Blake3) {
                    assert_eq!(*id, Id::from_digest(blake3::keyed_hash(&[7; 32], message).as_bytes()));
                }
                assert_eq!(fingerprinter.of_each(&batch), expected);
            }
        }
    }
}
