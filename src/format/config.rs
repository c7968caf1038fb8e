//! The repository's configuration: its format, its id and the choices made at `init`.
//!
//! It is plain JSON, so that any version can say why it cannot open a repository. Nothing opens
//! without it, so it is stored twice.

use super::codec::Codec;
use super::keys;
use crate::base::{self, Error, Id, Result};
use crate::chunker::{AVERAGE_SIZES, Algorithm};
use crate::crypto::{HashKind, MasterKey, Secret};
use crate::storage::{Listed, Storage};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
pub const NAMES: [&str; 2] = ["config", "config.copy"];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub chunker: Algorithm,
    pub chunk_size: usize,
    pub hash: HashKind,
    pub compression: Codec,
}

impl Default for Settings {
    fn default() -> Self {
        let compression = Codec::Zstd(super::codec::DEFAULT_LEVEL);
        Self { chunker: Algorithm::Gear, chunk_size: 8 << 10, hash: HashKind::Blake3, compression }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Config {
    #[serde(flatten)]
    needs: Needs,
    #[serde(with = "super::record::hex_id")]
    pub id: Id,
    pub encrypted: bool,
    #[serde(flatten)]
    pub settings: Settings,
}

/// What a program must understand before it reads any further.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Needs {
    format: u32,
    features: Vec<String>,
}

impl Config {
    pub fn new(settings: Settings, encrypted: bool) -> Result<Self> {
        if !AVERAGE_SIZES.contains(&settings.chunk_size) {
            return Err(Error::Usage("the chunk size must be from 64 bytes to 1M".into()));
        }
        let needs = Needs { format: FORMAT, features: Vec::new() };
        Ok(Self { needs, id: base::random_id(), encrypted, settings })
    }

    /// One line of JSON, then one line that authenticates it.
    pub fn encode(&self, master: &MasterKey) -> Vec<u8> {
        let json = serde_json::to_string(self).expect("a configuration is plain data");
        format!("{json}\n{}\n", authenticator(json.as_bytes(), master)).into_bytes()
    }

    pub fn save(&self, storage: &dyn Storage, master: &MasterKey) -> Result<()> {
        NAMES.iter().try_for_each(|name| storage.write(name, &self.encode(master)))
    }

    /// Tries each kind of call that a restore needs on the configuration that was just saved.
    pub fn read_back(&self, storage: &dyn Storage, master: &MasterKey) -> Result<()> {
        let (name, saved) = (NAMES[0], self.encode(master));
        let middle = 1..saved.len() - 1;
        let mut part = vec![0; middle.len()];
        storage.read_at(name, middle.start as u64, &mut part)?;
        let flaw = if part != saved[middle] {
            "gives the wrong bytes for a part of a file"
        } else if storage.read(name)? != saved {
            "gives back other bytes than were written"
        } else if !storage.list("")?.contains(&Listed { name: name.into(), size: saved.len() as u64 }) {
            "does not list a file as it was just written"
        } else {
            return Ok(());
        };
        Err(Error::Refused(format!("{} {flaw}, so nothing could be restored from it", storage.location())))
    }

    /// Reads the first copy that is sound, and unlocks the master key.
    pub fn load(storage: &dyn Storage, secret: impl FnOnce() -> Result<Secret>) -> Result<(Self, MasterKey)> {
        let mut ask = Some(secret);
        let mut secret = None;
        let mut failure = None;
        for name in NAMES {
            let mut attempt = || {
                let bytes = storage.read(name)?;
                let mut lines = bytes.split(|&byte| byte == b'\n');
                let json = lines.next().unwrap_or_default();
                let config = Self::decode(name, json)?;
                let master = if config.encrypted {
                    secret = ask.take().map(|ask| ask()).transpose()?.or(secret.take());
                    let Some(secret) = &secret else { return Err(Error::Interrupted) };
                    keys::unlock(storage, &config.id, secret)?.1
                } else {
                    MasterKey::public(&config.id)
                };
                if lines.next() != Some(authenticator(json, &master).as_bytes()) {
                    return Err(Error::damaged(name, "it fails verification"));
                }
                Ok((config, master))
            };
            match attempt() {
                Err(e) if e.is_not_found() => {}
                // A copy that could not be read may be sound, so the other's damage is not the verdict.
                Err(e @ Error::Unavailable { .. }) if failure.as_ref().is_some_and(Error::is_local) => {
                    failure = Some(e);
                }
                // Damage can look like a newer format or a wrong secret, so the copy gets its turn.
                Err(e) => failure = failure.or(Some(e)),
                opened => return opened,
            }
        }
        Err(failure.unwrap_or_else(|| Error::NoRepository(storage.location())))
    }

    pub fn decode(name: &str, json: &[u8]) -> Result<Self> {
        let damaged = |e| Error::damaged(name, format_args!("it is no dedup configuration ({e})"));
        let needs: Needs = serde_json::from_slice(json).map_err(damaged)?;
        let unknown = match needs.features.first() {
            _ if needs.format != FORMAT => Some(format!("format {}", needs.format)),
            feature => feature.map(|feature| format!("the feature '{feature}'")),
        };
        if let Some(unknown) = unknown {
            let advice = "which this version does not know; install a newer dedup";
            return Err(Error::Refused(format!("the repository uses {unknown}, {advice}")));
        }
        let config: Self = serde_json::from_slice(json).map_err(damaged)?;
        if !AVERAGE_SIZES.contains(&config.settings.chunk_size) {
            return Err(Error::damaged(name, "its chunk size is out of range"));
        }
        Ok(config)
    }
}

pub fn exists(storage: &dyn Storage) -> Result<bool> {
    Ok(storage.list("")?.iter().any(|file| NAMES.contains(&file.name.as_str())))
}

fn authenticator(json: &[u8], master: &MasterKey) -> String {
    hex::encode(*master.derive("config", json))
}
