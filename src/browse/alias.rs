//! Finds the stored name of a path that a symbolic link on this machine gives a second name.
//!
//! A folder that was backed up through a link is stored under the link's name, while the current
//! directory is always known by its real one.

use crate::base::{Monitor, Result};
use crate::format::{Item, Snapshot};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::path;
use std::collections::BTreeSet;
use std::os::unix::ffi::OsStringExt;

/// The other paths within the sources of `snapshots` that lead to the same place as `typed` today.
pub fn of(typed: &[u8], snapshots: &[&Snapshot]) -> Vec<Vec<u8>> {
    let real = without_links(typed);
    let sources: BTreeSet<_> = snapshots.iter().flat_map(|snapshot| &snapshot.paths).collect();
    let mut aliases = Vec::new();
    for source in sources {
        let alias = match path::below(&real, &without_links(source)) {
            Some(b"") => source.clone(),
            Some(rest) => path::join(source, rest),
            None => continue,
        };
        if alias != typed && !aliases.contains(&alias) {
            aliases.push(alias);
        }
    }
    aliases
}

/// The name that `snapshot` has for `typed`: that path itself, unless only an alias is stored.
pub fn stored_path(
    reader: &mut Reader,
    snapshot: &Snapshot,
    typed: Vec<u8>,
    monitor: &dyn Monitor,
) -> Result<Vec<u8>> {
    if snapshot.covers(&typed) || reader.resolve(snapshot, &typed)?.is_some() {
        return Ok(typed);
    }
    for alias in of(&typed, &[snapshot]) {
        let Some(entry) = reader.resolve(snapshot, &alias)? else { continue };
        // A link that was saved as a link does not stand for what it points to.
        if !matches!(entry.item, Item::Symlink(_)) || path::as_path(&typed).is_symlink() {
            note(&typed, &alias, monitor);
            return Ok(alias);
        }
    }
    Ok(typed)
}

pub fn note(typed: &[u8], alias: &[u8], monitor: &dyn Monitor) {
    monitor.note(&format!("{} was backed up as {}", Escaped(typed), Escaped(alias)));
}

/// `typed` with the links to directories resolved, as far as it exists.
fn without_links(typed: &[u8]) -> Vec<u8> {
    let whole = path::as_path(typed);
    for above in whole.ancestors().filter(|above| above.is_dir()) {
        if let (Ok(mut real), Ok(rest)) = (above.canonicalize(), whole.strip_prefix(above)) {
            real.extend(rest);
            return real.into_os_string().into_vec();
        }
    }
    typed.to_vec()
}
