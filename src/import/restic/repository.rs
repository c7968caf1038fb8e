//! The files of a restic repository, and the key that opens them.

use super::keys::{KeyFile, ResticKey};
use crate::base::{Error, Missing, Result, interrupt, unless_damaged};
use crate::storage::{Listed, Storage};
use serde::Deserialize;
use std::io::Read;
use std::sync::Arc;
use zeroize::Zeroizing;

/// The first byte of a compressed file. Any other is the start of its JSON.
const COMPRESSED: u8 = 2;
/// An index file, which is the largest kind, has some 10 MB.
const MAX_JSON_SIZE: u64 = 1 << 30;

pub struct ResticRepo {
    pub storage: Arc<dyn Storage>,
    pub key: ResticKey,
}

#[derive(Deserialize)]
struct ResticConfig {
    version: u64,
}

impl ResticRepo {
    pub fn open(
        storage: Arc<dyn Storage>,
        password: impl FnOnce() -> Result<Zeroizing<Vec<u8>>>,
    ) -> Result<Self> {
        let key_files = list_ids(&*storage, "keys")?;
        let absent = || {
            Error::not_found(
                Missing::Other,
                format!("there is no restic repository at {}", storage.location()),
            )
        };
        let mut config = match storage.read("config") {
            Err(e) if e.is_missing_file() => return Err(absent()),
            Ok(_) if key_files.is_empty() => return Err(absent()),
            outcome => outcome?,
        };
        let key = find_key(&*storage, &key_files, &password()?)?;
        let json = key.unseal(&mut config).ok_or_else(|| damaged("config", "its seal does not hold"))?;
        match serde_json::from_slice(json) {
            Ok(ResticConfig { version: 1 | 2 }) => Ok(Self { storage, key }),
            Ok(ResticConfig { version }) => Err(Error::Refused(format!(
                "the restic repository has version {version}, and dedup reads only versions 1 and 2"
            ))),
            Err(_) => Err(damaged("config", "it does not decode")),
        }
    }

    pub fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        list_ids(&*self.storage, folder)
    }

    pub fn list_packs(&self) -> Result<Vec<Listed>> {
        let folders = self.storage.list_folders("data")?;
        let mut packs = Vec::new();
        for listed in self.storage.overlap(&folders, |folder| self.list(&format!("data/{folder}"))) {
            packs.extend(listed?);
        }
        Ok(packs)
    }

    pub fn stored_bytes(&self) -> Result<u64> {
        let mut files = self.list_packs()?;
        for folder in ["index", "keys", "snapshots"] {
            files.extend(self.list(folder)?);
        }
        Ok(files.iter().map(|file| file.size).sum())
    }

    /// Reads a snapshot or an index file.
    pub fn read_json(&self, name: &str) -> Result<Vec<u8>> {
        let mut sealed = self.storage.read(name)?;
        let plain = self.key.unseal(&mut sealed).ok_or_else(|| damaged(name, "its seal does not hold"))?;
        let [COMPRESSED, packed @ ..] = plain else { return Ok(plain.to_vec()) };
        let mut json = Vec::new();
        zstd::Decoder::with_buffer(packed)
            .and_then(|decoder| decoder.take(MAX_JSON_SIZE).read_to_end(&mut json))
            .map_err(|_| damaged(name, "it does not decompress"))?;
        Ok(json)
    }
}

pub fn damaged(name: &str, why: &str) -> Error {
    Error::damaged(format_args!("restic's {name}"), why)
}

/// The files that are named by an id, sorted. Others are unfinished, or none of restic's.
fn list_ids(storage: &dyn Storage, folder: &str) -> Result<Vec<Listed>> {
    let mut files = storage.list(folder)?;
    files.retain(|file| file.name.len() == 64 && file.name.bytes().all(|byte| byte.is_ascii_hexdigit()));
    files.sort_unstable();
    Ok(files)
}

fn find_key(storage: &dyn Storage, files: &[Listed], password: &[u8]) -> Result<ResticKey> {
    let mut message = "the password opens no key of the restic repository".to_string();
    for file in files {
        interrupt::check()?;
        let json = unless_damaged(storage.read(&format!("keys/{}", file.name)))?;
        let Some(key_file) = json.and_then(|json| KeyFile::parse(&json)) else {
            message += &format!("; its key {} is damaged", &file.name[..8]);
            continue;
        };
        if let Some(key) = key_file.open(password) {
            return Ok(key);
        }
    }
    Err(Error::Secret(message))
}
