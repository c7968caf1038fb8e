//! Applies the filters for snapshots to those of another program.

use super::ForeignHistory;
use crate::base::{Error, Missing, Result};
use crate::format::Snapshot;
use crate::store::{LATEST, SnapshotFilter};

pub struct ForeignSelection<'a> {
    /// Places in the list of snapshots, oldest first.
    pub positions: Vec<usize>,
    /// The unreadable snapshots that might have passed the filter.
    pub unreadable: Vec<&'a (String, Error)>,
}

pub fn select<'a>(history: &'a dyn ForeignHistory, filter: &SnapshotFilter) -> Result<ForeignSelection<'a>> {
    let all = history.snapshots();
    let mut positions = Vec::new();
    for (position, foreign) in all.iter().enumerate() {
        let host = foreign.host.clone();
        let snapshot =
            Snapshot { time: foreign.time, host, tags: foreign.tags.clone(), ..Snapshot::default() };
        if filter.admits(&snapshot) {
            positions.push(position);
        }
    }
    positions.sort_by_key(|&position| all[position].time);
    let mut unreadable = Vec::from_iter(history.unreadable());
    if filter.names.is_empty() {
        return Ok(ForeignSelection { positions, unreadable });
    }

    let mut named = Vec::new();
    let mut latest = None;
    for name in &filter.names {
        if name == LATEST && !all.iter().any(|foreign| foreign.name == LATEST) {
            let none = || Error::not_found(Missing::Other, "no snapshot of the source passes the filters");
            latest = Some(*positions.last().ok_or_else(none)?);
        } else {
            named.push(complete(history, name)?);
        }
    }
    positions.retain(|&position| latest == Some(position) || named.contains(&all[position].name.as_str()));
    unreadable.retain(|(name, _)| latest.is_some() || named.contains(&name.as_str()));
    Ok(ForeignSelection { positions, unreadable })
}

/// The whole name of the one snapshot that `typed` stands for.
fn complete<'a>(history: &'a dyn ForeignHistory, typed: &str) -> Result<&'a str> {
    let readable = history.snapshots().iter().map(|foreign| foreign.name.as_str());
    let names = readable.chain(history.unreadable().iter().map(|(name, _)| name.as_str()));
    let prefix = typed.to_ascii_lowercase();
    let may_abbreviate = history.names_are_ids() && !typed.is_empty();
    let mut found = names.filter(|&name| name == typed || (may_abbreviate && name.starts_with(&prefix)));
    let message = match (found.next(), found.next()) {
        (Some(name), None) => return Ok(name),
        (None, _) => format!("the source has no snapshot named '{typed}'"),
        _ => format!("several snapshots of the source start with '{typed}'; give more of the id"),
    };
    Err(Error::not_found(Missing::Other, message))
}
