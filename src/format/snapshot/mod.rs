//! Snapshots: the small records that commit backups.
//!
//! Format 1 stores the fields of [`Snapshot`] in order, less those marked `skip`. Format 2 stores
//! all of them by [number](numbered). A repository that was migrated holds records of both kinds.

pub mod labels;
mod numbered;
pub mod removal;

use super::codec::Codec;
use super::fields::UnknownFields;
use super::{Format, Link, record};
use crate::base::{Error, Id, Result};
use crate::fs::Time;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const FOLDER: &str = "snapshots";

/// The clocks of two hosts may differ by this many seconds before anyone calls it the future.
const CLOCK_SLACK: i64 = 15 * 60;

/// A snapshot records at most this many of its problems, and stops once they take this many bytes.
pub const MAX_PROBLEMS: usize = 1000;
pub const MAX_PROBLEM_BYTES: usize = 4 << 20;

/// The same for the paths in [`ExclusionRules::left_out`].
const MAX_LEFT_OUT: usize = 10_000;
const MAX_LEFT_OUT_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    /// The name of the file.
    #[serde(skip)]
    pub id: Id,
    /// The time that the user sees, and may choose.
    pub time: Time,
    /// When the backup really began. It breaks ties, and picks the snapshot to compare with.
    pub started: Time,
    pub host: String,
    pub paths: Vec<Vec<u8>>,
    /// As they are now: [labels] replace those that the record was written with.
    pub tags: Vec<String>,
    /// The tree of `/`, and a list of attributes with one record, for `/`.
    pub tree: Link,
    pub attrs: Link,
    /// Everything but directories, and the bytes of the regular files.
    pub files: u64,
    pub bytes: u64,
    /// What the backup wrote to containers and signature files.
    pub added_bytes: u64,
    /// How many paths could not be read, and the first of those and of the ones that changed.
    pub error_count: u64,
    pub problems: Vec<Problem>,
    /// The first snapshot that this one was rewritten or copied from, or the origin of an imported one.
    pub original: Option<Id>,

    /// The snapshot that came before this one in this repository. It has to exist, or to have a
    /// record of its [removal].
    #[serde(skip)]
    pub predecessor: Option<Id>,
    /// Something is missing that was meant to be saved, whether or not a path can be named for it.
    #[serde(skip)]
    pub is_incomplete: bool,
    /// No rule of retention removes it.
    #[serde(skip)]
    pub is_pinned: bool,
    #[serde(skip)]
    pub provenance: Provenance,
    /// `None` if it is not known what was left out on purpose.
    #[serde(skip)]
    pub exclusions: Option<ExclusionRules>,
    #[serde(skip)]
    pub owners: OwnerNames,
    #[serde(skip)]
    pub unknown_fields: UnknownFields,
    /// The unknown fields that belong to the labels, and are replaced with them.
    #[serde(skip)]
    pub unknown_labels: UnknownFields,
    /// How often the labels were changed since the record was written. Their files' names hold it.
    #[serde(skip)]
    pub label_generation: u64,
}

/// Where the files of a snapshot really came from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Provenance {
    /// Format 1 does not say.
    #[default]
    Unrecorded,
    /// From the paths that they are stored under.
    InPlace,
    /// From this absolute path, which is stored under another name.
    Renamed(Vec<u8>),
    /// From standard input or a command. The command is not recorded, as it may hold a secret.
    Stream,
}

/// What a backup was told to leave out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExclusionRules {
    /// In order, and in a spelling that means the same to any user in any directory.
    pub patterns: Vec<String>,
    pub exclude_caches: bool,
    pub one_file_system: bool,
    /// A rewrite has taken out more. It does not say what, since a name may be the secret.
    pub is_rewritten: bool,
    /// Of a directory that holds one of these names, nothing else was saved.
    pub markers: Vec<String>,
    /// Larger files were left out.
    pub max_size: Option<u64>,
    /// The stored paths of those files, of mounts that were not entered, and of marked directories. A file
    /// may shrink and a disk be unmounted, so the rules alone do not tell later what they took.
    pub left_out: Vec<Vec<u8>>,
    /// There were too many to list.
    pub has_more_left_out: bool,
}

/// Collects [`ExclusionRules::left_out`], as far as a snapshot has room.
#[derive(Default)]
pub struct LeftOutPaths {
    pub paths: Vec<Vec<u8>>,
    pub has_more: bool,
    bytes: usize,
}

impl LeftOutPaths {
    pub fn add(&mut self, stored: Vec<u8>) {
        if self.paths.len() < MAX_LEFT_OUT && self.bytes < MAX_LEFT_OUT_BYTES {
            self.bytes += stored.len();
            self.paths.push(stored);
        } else {
            self.has_more = true;
        }
    }
}

/// Why paths are missing from a snapshot that it does not name.
pub enum UnknownPaths {
    Unreadable,
    LeftOut,
}

/// What the machine that made a snapshot called the ids in its attributes. With the names here and
/// not in each file's attributes, both formats share their attribute lists.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnerNames {
    pub users: BTreeMap<u32, String>,
    pub groups: BTreeMap<u32, String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub path: Vec<u8>,
    pub message: String,
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

impl Snapshot {
    /// The record for a repository of `format`. A long one of format 2 is compressed with `codec`.
    pub fn encode(&self, format: Format, codec: Codec) -> Vec<u8> {
        match format {
            // Format 1 can only say that a snapshot is incomplete by counting an error.
            Format::One if self.is_incomplete && self.error_count == 0 => {
                record::encode(&Self { error_count: 1, ..self.clone() })
            }
            Format::One => record::encode(self),
            Format::Two => numbered::encode(self, codec),
        }
    }

    /// Decodes the record of the snapshot `id`, of either format.
    pub fn decode(id: Id, bytes: &[u8]) -> Result<Self> {
        let name = file_name(&id);
        let mut snapshot = if numbered::is_numbered(bytes) {
            numbered::decode(bytes).ok_or_else(|| Error::damaged(&name, "it does not decode"))?
        } else {
            record::decode(&name, bytes)?
        };
        snapshot.id = id;
        snapshot.is_incomplete |= snapshot.error_count > 0;
        Ok(snapshot)
    }

    pub fn unknown_paths(&self) -> Option<UnknownPaths> {
        let bytes: usize = self.problems.iter().map(|each| each.path.len() + each.message.len()).sum();
        // Files that merely changed share the list, and may have taken the room of those that failed.
        let is_full = self.problems.len() >= MAX_PROBLEMS || bytes >= MAX_PROBLEM_BYTES;
        let names_all = !is_full && (1..=self.problems.len() as u64).contains(&self.error_count);
        if self.is_incomplete && !names_all {
            return Some(UnknownPaths::Unreadable);
        }
        self.exclusions.as_ref()?.has_more_left_out.then_some(UnknownPaths::LeftOut)
    }

    pub fn is_in_future(&self, now: Time) -> bool {
        self.time.seconds > now.seconds.saturating_add(CLOCK_SLACK)
    }

    /// The key by which snapshots are in order of time.
    pub fn order(&self) -> (Time, Time, Id) {
        (self.time, self.started, self.id)
    }

    /// The id that all rewritten forms and copies of one backup share.
    pub fn origin(&self) -> Id {
        self.original.unwrap_or(self.id)
    }
}
