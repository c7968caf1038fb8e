//! Snapshots: the small records that commit backups.

use super::Link;
use crate::base::Id;
use crate::fs::Time;
use serde::{Deserialize, Serialize};

pub const FOLDER: &str = "snapshots";

/// The clocks of two hosts may differ by this many seconds before anyone calls it the future.
const CLOCK_SLACK: i64 = 15 * 60;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
    /// The first snapshot that this one was rewritten or copied from.
    pub original: Option<Id>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub path: Vec<u8>,
    pub message: String,
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

impl Snapshot {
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
