//! Tells whether a snapshot's files came from the paths that they are stored under.
//!
//! `backup --as-path` stores a source under another name, and only format 2 records the real one.

use crate::base::Result;
use crate::format::snapshot::Provenance;
use crate::format::{Item, Snapshot};
use crate::fs::Dir;
use crate::store::Reader;
use crate::text::path;
use crate::walk::Entry;
use std::collections::VecDeque;

/// How many stored entries are tried before the live files count as other ones.
const SAMPLE: usize = 1000;

#[derive(PartialEq)]
pub enum LiveOrigin {
    /// They did, or came from a file system's snapshot of that place.
    InPlace,
    /// There is no telling, as for a stream that is named after a live file.
    Unknown,
    Elsewhere,
    /// They came from this path, which still exists.
    At(Vec<u8>),
}

pub fn of(reader: &mut Reader, snapshot: &Snapshot) -> Result<LiveOrigin> {
    if snapshot.provenance == Provenance::InPlace {
        return Ok(LiveOrigin::InPlace);
    }
    // Where the source was a file system's snapshot of the stored path, the live files are at that
    // path, even if the file system's snapshot is still mounted.
    let guessed = guess(reader, snapshot)?;
    match &snapshot.provenance {
        Provenance::Renamed(real) if guessed != LiveOrigin::InPlace && Dir::CURRENT.status(real).is_ok() => {
            Ok(LiveOrigin::At(real.clone()))
        }
        _ => Ok(guessed),
    }
}

/// Judges by the stored files alone.
fn guess(reader: &mut Reader, snapshot: &Snapshot) -> Result<LiveOrigin> {
    let [source] = &snapshot.paths[..] else { return Ok(LiveOrigin::InPlace) };
    // Above a renamed source or a stream, a backup makes up every directory and marks it so.
    // Nothing lies above `/`, which may therefore be either.
    let is_renamed = reader.require(snapshot, b"/")?.attrs.read_again;
    if !is_renamed && source != b"/" {
        return Ok(LiveOrigin::InPlace);
    }
    let Some(top) = reader.resolve(snapshot, source)? else { return Ok(LiveOrigin::Unknown) };
    let is_stream = matches!(top.item, Item::File(_)) && top.attrs.inode == 0;
    if source != b"/" && Dir::CURRENT.status(source).is_err() {
        Ok(LiveOrigin::Elsewhere)
    } else if shares_an_inode(reader, source, top)? {
        Ok(LiveOrigin::InPlace)
    } else if is_stream || source == b"/" {
        Ok(LiveOrigin::Unknown)
    } else {
        Ok(LiveOrigin::Elsewhere)
    }
}

/// Whether some file near the top has the inode number that the live file at its path has.
///
/// This takes a sample, breadth first, so that one large subdirectory cannot use it all up.
fn shares_an_inode(reader: &mut Reader, source: &[u8], top: Entry) -> Result<bool> {
    let mut pending = VecDeque::from([(source.to_vec(), top)]);
    let mut room = SAMPLE;
    while let Some((path, entry)) = pending.pop_front() {
        let Ok(live) = Dir::CURRENT.status(&path) else { continue };
        if !entry.item.is_dir() && live.inode == entry.attrs.inode {
            return Ok(true);
        }
        let entries = match reader.entries(&entry) {
            // The comparison reports the damage.
            Err(e) if e.affects_one_item() => continue,
            entries => entries?,
        };
        for child in entries.flatten().take(room) {
            room -= 1;
            pending.push_back((path::join(&path, &child.name), child));
        }
    }
    Ok(false)
}
