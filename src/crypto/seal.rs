//! Protects the parts of one file: AES-256-GCM, or a checksum where there is no secret.

use super::Key;
use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

pub const TAG_LEN: usize = 16;

/// Each file has a key of its own and is written once, so a part's number is a safe nonce.
pub struct Seal {
    method: SealMethod,
}

enum SealMethod {
    Encrypt(LessSafeKey),
    Checksum(Key),
}

impl Seal {
    pub fn encrypting(key: &[u8; 32]) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, key).expect("the key has AES-256's length");
        Self { method: SealMethod::Encrypt(LessSafeKey::new(key)) }
    }

    pub fn checksumming(key: Key) -> Self {
        Self { method: SealMethod::Checksum(key) }
    }

    /// Seals `buffer[from..]` in place, and appends its tag.
    pub fn close(&self, part: u64, buffer: &mut Vec<u8>, from: usize) {
        let tag = self.close_in_place(part, &mut buffer[from..]);
        buffer.extend_from_slice(&tag);
    }

    /// Seals `bytes`, and gives the tag that has to follow them.
    pub fn close_in_place(&self, part: u64, bytes: &mut [u8]) -> [u8; TAG_LEN] {
        match &self.method {
            SealMethod::Encrypt(key) => {
                let tag = key.seal_in_place_separate_tag(nonce(part), Aad::empty(), bytes);
                tag.expect("a part is far below GCM's limit")
                    .as_ref()
                    .try_into()
                    .expect("GCM's tag has this length")
            }
            SealMethod::Checksum(key) => checksum(key, part, bytes),
        }
    }

    /// Opens a sealed part in place. `None` if any bit of it has changed.
    pub fn open<'a>(&self, part: u64, sealed: &'a mut [u8]) -> Option<&'a [u8]> {
        match &self.method {
            SealMethod::Encrypt(key) => Some(key.open_in_place(nonce(part), Aad::empty(), sealed).ok()?),
            SealMethod::Checksum(key) => {
                let (bytes, tag) = sealed.split_last_chunk::<TAG_LEN>()?;
                (checksum(key, part, bytes) == *tag).then_some(bytes)
            }
        }
    }
}

fn nonce(part: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&part.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

fn checksum(key: &Key, part: u64, bytes: &[u8]) -> [u8; TAG_LEN] {
    let hash = blake3::Hasher::new_keyed(key).update(bytes).update(&part.to_le_bytes()).finalize();
    std::array::from_fn(|i| hash.as_bytes()[i])
}
