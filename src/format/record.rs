//! Serialises the small records of format 1, and those of derived data. The only user of `bincode`.

use crate::base::{Error, Result};
use serde::{Serialize, de::DeserializeOwned};

pub fn encode(record: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(record, bincode::config::standard()).expect("a record is plain data")
}

pub fn decode<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T> {
    // The limit bounds what a stored length can make the decoder allocate. It has to be a constant,
    // and a number stored in one byte counts for up to eight.
    match bytes.len() >> 10 {
        ..32 => decode_within::<T, { 256 << 10 }>(name, bytes),
        32..1024 => decode_within::<T, { 8 << 20 }>(name, bytes),
        _ => decode_within::<T, { 256 << 20 }>(name, bytes),
    }
}

fn decode_within<T: DeserializeOwned, const LIMIT: usize>(name: &str, bytes: &[u8]) -> Result<T> {
    match bincode::serde::decode_from_slice(bytes, bincode::config::standard().with_limit::<LIMIT>()) {
        Ok((record, used)) if used == bytes.len() => Ok(record),
        _ => Err(Error::damaged(name, "it does not decode")),
    }
}

/// An id as hex digits, for JSON.
pub mod hex_id {
    use crate::base::Id;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(id: &Id, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(id)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Id, D::Error> {
        Id::parse(&String::deserialize(deserializer)?).ok_or_else(|| D::Error::custom("bad id"))
    }
}
