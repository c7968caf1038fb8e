//! The temporary name of a file that is being restored, by which a later restore knows it too.

use crate::base;

/// A draft's name is this, and then twice [`RANDOM_BYTES`] hex digits.
const PREFIX: &str = ".dedup-";
const RANDOM_BYTES: usize = 8;

pub(super) fn is_draft_name(name: &[u8]) -> bool {
    let Some(digits) = name.strip_prefix(PREFIX.as_bytes()) else { return false };
    digits.len() == 2 * RANDOM_BYTES && digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}

pub(super) fn new_draft_name() -> Vec<u8> {
    format!("{PREFIX}{}", hex::encode(base::random::<RANDOM_BYTES>())).into_bytes()
}
