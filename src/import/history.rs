//! What an import needs to know of another program's data.

use crate::base::{Error, Id, Monitor, Result};
use crate::format::Snapshot;
use crate::fs::Time;
use crate::source::Source;
use crate::store::Reader;

/// A snapshot or archive of another program, as far as it is known before it is opened.
#[derive(Clone, Debug, Default)]
pub struct ForeignSnapshot {
    /// What that program and its users call it.
    pub name: String,
    /// The same whenever this snapshot is listed, and different for any other: see
    /// [`Self::origin_from`]. Without it, as for a pipe, every run imports the snapshot anew.
    pub origin: Option<Id>,
    pub time: Time,
    pub host: String,
    pub tags: Vec<String>,
}

impl ForeignSnapshot {
    /// Makes an origin of the name of a program and whatever identifies a snapshot to it. Snapshots
    /// store the result, so what goes in must not change between releases.
    pub fn origin_from(program: &str, identity: &[&[u8]]) -> Id {
        let mut hasher = blake3::Hasher::new_derive_key("dedup import origin");
        for part in [program.as_bytes()].iter().chain(identity) {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        Id::from_digest(hasher.finalize().as_bytes())
    }
}

/// The snapshots of another program.
pub trait ForeignHistory {
    /// In any order. Those of the same time are imported in this one.
    fn snapshots(&self) -> &[ForeignSnapshot];

    /// Opens the snapshot at `position` in that list. `Damaged` or `Unreadable`, from here or from the
    /// walk, costs this snapshot alone. Any other error ends the import.
    fn open<'a>(&'a self, position: usize, monitor: &'a dyn Monitor) -> Result<Box<dyn Source + 'a>>;

    /// The space that all of it takes where it is now, if that is known.
    fn stored_bytes(&self) -> Option<u64>;

    /// Whether the names are ids in hex, for which a unique prefix may stand.
    fn names_are_ids(&self) -> bool {
        false
    }

    /// The snapshots that are too damaged to be listed, by name.
    fn unreadable(&self) -> &[(String, Error)] {
        &[]
    }

    /// The snapshot that was opened last was not saved, so what its source was told to
    /// [remember](Source::remember) may not be stored.
    fn discard_remembered(&self) {}

    /// The earlier snapshot that the one at `position` has most in common with, if it can be [recalled](Self::recall).
    fn previous(&self, _position: usize) -> Option<usize> {
        None
    }

    /// Tells that an earlier run has saved the snapshot at `position`, whole, as `imported`. What the
    /// next snapshot shares with it then need not be read.
    fn recall(&self, _position: usize, _imported: &Snapshot, _: &mut Reader, _: &dyn Monitor) -> Result<()> {
        Ok(())
    }
}
