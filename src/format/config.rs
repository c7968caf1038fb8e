//! The repository's configuration: its format, its id and the choices made at `init`.
//!
//! It is plain JSON, so that any version can say why it cannot open a repository. Nothing opens
//! without it, so it is stored twice.

use super::codec::{Codec, DEFAULT_LEVEL};
use super::parity::ParityShare;
use crate::base::{self, Error, Id, Result};
use crate::chunker::{AVERAGE_SIZES, Algorithm};
use crate::crypto::{HashKind, MasterKey};
use serde::{Deserialize, Serialize};
use std::fmt;

pub const NAME: &str = "config";
pub const COPY_NAME: &str = "config.copy";
/// Both files, in the order in which every release tries them.
pub const NAMES: [&str; 2] = [NAME, COPY_NAME];

pub const DEFAULT_SECTION_SIZE: u32 = 128;

/// The version of the stored bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Format {
    #[value(name = "1")]
    One = 1,
    #[value(name = "2")]
    Two = 2,
}

impl Format {
    pub fn number(self) -> u32 {
        self as u32
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "format {}", self.number())
    }
}

/// What can be chosen for a new repository.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub format: Format,
    /// Format 1 has no sections, and ignores this.
    pub section_size: u32,
    pub chunker: Algorithm,
    pub chunk_size: usize,
    pub hash: HashKind,
    pub compression: Codec,
    /// Needs format 2.
    pub parity: Option<ParityShare>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            format: Format::Two,
            section_size: DEFAULT_SECTION_SIZE,
            chunker: Algorithm::Gear,
            chunk_size: 8 << 10,
            hash: HashKind::Blake3,
            compression: Codec::Zstd(DEFAULT_LEVEL),
            parity: None,
        }
    }
}

/// The configuration of a repository that exists.
#[derive(Clone, Debug)]
pub struct Config {
    pub format: Format,
    pub id: Id,
    pub encrypted: bool,
    pub chunker: Algorithm,
    pub chunk_size: usize,
    pub hash: HashKind,
    pub compression: Codec,
    /// How many containers fill a section. Format 1 stores none, and has the default here.
    pub section_size: u32,
    pub parity: Option<ParityShare>,
    /// Features that a program must know before it changes anything. This version knows none.
    pub write_features: Vec<String>,
    /// The line as it is stored. It is never encoded again, so fields of later releases survive.
    json: Vec<u8>,
}

/// What a program must understand before it reads any further.
#[derive(Serialize, Deserialize)]
struct Requirements {
    format: u32,
    features: Vec<String>,
}

/// The JSON object. Releases that know only format 1 compare the file with what they would write
/// themselves, so the order of these fields must not change.
#[derive(Serialize, Deserialize)]
struct ConfigJson {
    #[serde(flatten)]
    requirements: Requirements,
    #[serde(with = "super::record::hex_id")]
    id: Id,
    encrypted: bool,
    chunker: Algorithm,
    chunk_size: usize,
    hash: HashKind,
    compression: Codec,
    #[serde(skip_serializing_if = "Option::is_none")]
    section_size: Option<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    write_features: Vec<String>,
    /// In percent.
    #[serde(skip_serializing_if = "Option::is_none")]
    parity: Option<f64>,
}

impl Config {
    pub fn new(settings: Settings, encrypted: bool) -> Result<Self> {
        let Settings { format, section_size, chunker, chunk_size, hash, compression, parity } = settings;
        if parity.is_some() && format == Format::One {
            return Err(Error::Usage("parity needs format 2".into()));
        }
        if !AVERAGE_SIZES.contains(&chunk_size) {
            return Err(Error::Usage("the chunk size must be from 64 bytes to 1M".into()));
        }
        if section_size == 0 {
            return Err(Error::Usage("the section size must be at least 1".into()));
        }
        let object = ConfigJson {
            requirements: Requirements { format: format.number(), features: Vec::new() },
            id: base::random_id(),
            encrypted,
            chunker,
            chunk_size,
            hash,
            compression,
            section_size: (format == Format::Two).then_some(section_size),
            write_features: Vec::new(),
            parity: parity.map(ParityShare::percent),
        };
        Self::decode(NAME, &serde_json::to_vec(&object).expect("a configuration is plain data"))
    }

    /// The same configuration in format 2.
    pub fn migrated(&self) -> Result<Self> {
        self.edited(|object| {
            object.insert("format".into(), Format::Two.number().into());
            object.insert("section_size".into(), self.section_size.into());
        })
    }

    /// The same configuration with another share of parity.
    pub fn with_parity(&self, share: Option<ParityShare>) -> Result<Self> {
        self.edited(|object| {
            object.shift_remove("parity");
            object.extend(share.map(|share| ("parity".into(), share.percent().into())));
        })
    }

    /// Keeps every field that `edit` leaves alone, known or not.
    fn edited(&self, edit: impl FnOnce(&mut serde_json::Map<String, serde_json::Value>)) -> Result<Self> {
        let mut object = serde_json::from_slice(&self.json).map_err(|e| Error::damaged(NAME, e))?;
        edit(&mut object);
        Self::decode(NAME, &serde_json::to_vec(&object).expect("a configuration is plain data"))
    }

    /// The whole file: one line of JSON, then one line that authenticates it.
    pub fn encode(&self, master: &MasterKey) -> Vec<u8> {
        [&self.json[..], b"\n", self.authenticator(master).as_bytes(), b"\n"].concat()
    }

    /// Reads the first line of the file `name`. Nothing in the result can be trusted before
    /// [`Self::verify`], which needs the key that the result leads to.
    pub fn decode(name: &str, file: &[u8]) -> Result<Self> {
        let json = lines(file).next().unwrap_or_default();
        let damaged = |e| Error::damaged(name, format_args!("it is no dedup configuration ({e})"));
        let format = serde_json::from_slice::<Requirements>(json).map_err(damaged)?.check()?;
        let object: ConfigJson = serde_json::from_slice(json).map_err(damaged)?;
        if !AVERAGE_SIZES.contains(&object.chunk_size) {
            return Err(Error::damaged(name, "its chunk size is out of range"));
        }
        let section_size = match (format, object.section_size) {
            (Format::One, _) => DEFAULT_SECTION_SIZE,
            (Format::Two, Some(size @ 1..)) => size,
            (Format::Two, _) => return Err(Error::damaged(name, "its section size is out of range")),
        };
        let parity = match object.parity.filter(|_| format == Format::Two).map(ParityShare::from_percent) {
            Some(None) => return Err(Error::damaged(name, "its share of parity is out of range")),
            share => share.flatten(),
        };
        Ok(Self {
            format,
            parity,
            id: object.id,
            encrypted: object.encrypted,
            chunker: object.chunker,
            chunk_size: object.chunk_size,
            hash: object.hash,
            compression: object.compression,
            section_size,
            write_features: object.write_features,
            json: json.to_vec(),
        })
    }

    /// Checks the second line of the file that this was decoded from.
    pub fn verify(&self, name: &str, file: &[u8], master: &MasterKey) -> Result<()> {
        if lines(file).nth(1) != Some(self.authenticator(master).as_bytes()) {
            return Err(Error::damaged(name, "it fails verification"));
        }
        Ok(())
    }

    fn authenticator(&self, master: &MasterKey) -> String {
        hex::encode(*master.derive("config", &self.json))
    }
}

impl Requirements {
    /// The format, unless the repository needs something that this version lacks.
    fn check(&self) -> Result<Format> {
        let unknown = match (self.format, self.features.first()) {
            (1, None) => return Ok(Format::One),
            (2, None) => return Ok(Format::Two),
            (1 | 2, Some(feature)) => format!("the feature '{feature}'"),
            (format, _) => format!("format {format}"),
        };
        let advice = "which this version does not know; install a newer dedup";
        Err(Error::Refused(format!("the repository uses {unknown}, {advice}")))
    }
}

fn lines(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    file.split(|&byte| byte == b'\n')
}
