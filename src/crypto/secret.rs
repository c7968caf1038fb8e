//! What a user holds, a password or a key file, and how it becomes a key.

use super::Key;
use crate::base::random;
use argon2::{Algorithm, Argon2, Params, Version};
use memchr::memmem;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

const KEY_FILE_PREFIX: &str = "dedup-key-1:";

#[derive(Clone)]
pub enum Secret {
    /// May be guessable, so it is stretched.
    Password(Zeroizing<Vec<u8>>),
    Random(Key),
    /// Text that holds a key, and came where a password may. New records are made for the key.
    /// Earlier releases took such text for a password, so it opens their records too.
    KeyInText {
        key: Key,
        password: Zeroizing<Vec<u8>>,
    },
}

/// How a secret is turned into a key.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(tag = "method", rename_all = "lowercase")]
pub enum KeyDerivation {
    Argon2id { memory_kib: u32, passes: u32, lanes: u32 },
    None,
}

/// The memory and passes of RFC 9106's second recommendation.
const FOR_PASSWORDS: KeyDerivation = KeyDerivation::Argon2id { memory_kib: 64 << 10, passes: 3, lanes: 1 };

impl KeyDerivation {
    /// Orders key records for trying: those like ours first, and the others by their cost, so that an added
    /// record that takes minutes holds nobody up.
    pub fn turn(self) -> u64 {
        match self {
            Self::None => 0,
            _ if self == FOR_PASSWORDS => 1,
            Self::Argon2id { memory_kib, passes, .. } => 2 + u64::from(memory_kib) * u64::from(passes),
        }
    }
}

impl Secret {
    /// A password, unless the text holds a key.
    pub fn from_text(bytes: &[u8]) -> Self {
        Self::from_saved_text(bytes, bytes)
    }

    /// As [`Self::from_text`], for the bytes of a file and the text that they decode to.
    pub fn from_saved_text(saved: &[u8], decoded: &[u8]) -> Self {
        // Keyboards differ in how they compose accents, so text is normalised.
        let password = Zeroizing::new(match str::from_utf8(saved) {
            Ok(text) => text.nfc().collect::<String>().into_bytes(),
            Err(_) => saved.to_vec(),
        });
        match find_key(decoded) {
            Some(key) => Self::KeyInText { key, password },
            None => Self::Password(password),
        }
    }

    /// Whether this is a password that looks as if it was meant to be a key.
    pub fn is_broken_key(&self) -> bool {
        matches!(self, Self::Password(text) if memmem::find(text, KEY_FILE_PREFIX.as_bytes()).is_some())
    }

    /// The content of a new key file.
    pub fn new_key_file() -> Zeroizing<String> {
        Zeroizing::new(format!("{KEY_FILE_PREFIX}{}\n", hex::encode(random::<32>())))
    }

    /// The key in the text of a key file, if it is one.
    pub fn from_key_file(text: &[u8]) -> Option<Self> {
        let mut key = Key::default();
        let digits = text.trim_ascii().strip_prefix(KEY_FILE_PREFIX.as_bytes())?;
        hex::decode_to_slice(digits, key.as_mut()).ok()?;
        Some(Self::Random(key))
    }

    /// The method for a new key record.
    pub fn stretch(&self) -> KeyDerivation {
        match self {
            Self::Password(_) => FOR_PASSWORDS,
            Self::Random(_) | Self::KeyInText { .. } => KeyDerivation::None,
        }
    }

    /// `None` if the method is for the other kind of secret, or asks for unreasonable work.
    pub fn derive(&self, stretch: KeyDerivation, salt: &[u8]) -> Option<Key> {
        match (self, stretch) {
            (Self::Random(key) | Self::KeyInText { key, .. }, KeyDerivation::None) => {
                Some((*blake3::keyed_hash(key, salt).as_bytes()).into())
            }
            (
                Self::Password(password) | Self::KeyInText { password, .. },
                KeyDerivation::Argon2id { memory_kib, passes, lanes },
            ) if memory_kib <= 1 << 20 && passes <= 64 && lanes <= 64 => {
                let params = Params::new(memory_kib, passes, lanes, Some(32)).ok()?;
                let mut key = Key::default();
                Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                    .hash_password_into(password, salt, key.as_mut())
                    .ok()?;
                Some(key)
            }
            _ => None,
        }
    }
}

/// The one key in `text`, which may have a note or quotes around it.
fn find_key(text: &[u8]) -> Option<Key> {
    let mut starts = memmem::find_iter(text, KEY_FILE_PREFIX);
    let rest = &text[starts.next()? + KEY_FILE_PREFIX.len()..];
    if starts.next().is_some() {
        return None;
    }
    let len = rest.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
    let mut key = Key::default();
    hex::decode_to_slice(&rest[..len], key.as_mut()).ok()?;
    Some(key)
}
