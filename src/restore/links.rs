//! Hard links: one name of a file is written or found in place, and the others are linked to it.

use super::draft::Draft;
use super::folder::Folder;
use super::place::{Found, Place};
use super::{Context, write};
use crate::base::{Result, interrupt};
use crate::format::tree::check_depth;
use crate::fs::{Dir, Status};
use crate::store::Reader;
use crate::text::glob::Position;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::LinkKey;
use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::sync::Arc;

/// The name of a file that its other names are linked to.
struct Original {
    path: SharedPath,
    /// A dry run has left the old file there, if there is one, in place of the new.
    is_only_planned: bool,
}

pub(super) struct Links<'a> {
    context: &'a Context<'a>,
    root: Arc<Folder>,
    /// The stored directory that is being restored, until the target has been searched for it.
    unsearched: Option<(Entry, Position)>,
    /// For each file with several names that was met: a name that is in place, if any.
    originals: HashMap<LinkKey, Option<Original>>,
}

impl<'a> Links<'a> {
    pub fn new(context: &'a Context<'a>, root: Arc<Folder>, top: &Entry, position: &Position) -> Self {
        let unsearched = (!root.was_empty() && root.dir().is_ok()).then(|| (top.clone(), position.clone()));
        Self { context, root, unsearched, originals: HashMap::new() }
    }

    /// Whether another name stands for the file of `entry`, so that this one is only to be linked.
    pub fn has_original(&mut self, reader: &mut Reader, entry: &Entry) -> Result<bool> {
        let Some(key) = entry.link_key() else { return Ok(false) };
        if let Some((top, position)) = self.unsearched.take() {
            let root = self.root.clone();
            self.find_survivors(reader, &mut HashSet::new(), &root, &top, &position, 0)?;
        }
        if self.originals.contains_key(&key) {
            return Ok(true);
        }
        self.originals.insert(key, None);
        Ok(false)
    }

    /// Notes that `place` holds its file, now that what was `found` there has been dealt with.
    pub fn note_in_place(&mut self, place: &Place, found: Found) {
        if let Some(original) = place.entry.link_key().and_then(|key| self.originals.get_mut(&key)) {
            let is_only_planned = self.context.options.dry_run && found != Found::Same;
            original.get_or_insert_with(|| Original { path: place.path(), is_only_planned });
        }
    }

    /// Finds the files that are in the target under a later name, while an earlier one is `missing`.
    /// Without this look ahead, the walk would write such a file a second time.
    fn find_survivors(
        &mut self,
        reader: &mut Reader,
        missing: &mut HashSet<LinkKey>,
        folder: &Arc<Folder>,
        stored: &Entry,
        position: &Position,
        depth: usize,
    ) -> Result<()> {
        let options = self.context.options;
        // Damage, and whatever is in the way, is for the walk to report.
        let entries = match check_depth(depth).and_then(|()| reader.entries(stored)) {
            Err(e) if e.is_local() => return Ok(()),
            entries => entries?,
        };
        for entry in entries.flatten() {
            interrupt::check()?;
            let Some(inner) = options.filter.step(position, &entry.name, entry.item.is_dir()) else {
                continue;
            };
            if entry.item.is_dir() {
                let below = Arc::new(folder.look_into(&entry.name));
                self.find_survivors(reader, missing, &below, &entry, &inner, depth + 1)?;
                continue;
            }
            let Some(key) = entry.link_key().filter(|key| !self.originals.contains_key(key)) else {
                continue;
            };
            let place = Place { folder: folder.clone(), entry };
            if !missing.contains(&key) {
                if matches!(place.status(), Ok(None)) {
                    missing.insert(key);
                }
                continue;
            }
            match place.examine(reader, options.overwrite) {
                Ok(Found::Same) => {
                    self.originals.insert(key, Some(Original { path: place.path(), is_only_planned: false }));
                }
                Err(e) if !e.is_local() => return Err(e),
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives a file a further name. Where that cannot be done, restores a copy.
    pub fn link(&self, reader: &mut Reader, place: &Place) -> Result<Found> {
        let context = self.context;
        let original = place.entry.link_key().and_then(|key| self.originals.get(&key)?.as_ref());
        let reached = original
            .filter(|original| !original.is_only_planned)
            .and_then(|original| self.reach(&original.path));
        let identity = |status: Status| (status.device, status.inode);
        let wanted = reached.as_ref().and_then(|(dir, name)| dir.status(name).ok()).map(identity);
        let present = place.status()?.map(identity);
        let mut found = match wanted {
            Some(_) if wanted == present => return Ok(Found::Same),
            _ => place.examine(reader, context.options.overwrite)?,
        };
        // A separate file with the same content still differs from the snapshot.
        if found == Found::Same && context.options.overwrite && original.is_some() {
            found = Found::Replaceable;
        }
        if !write::is_due(context, place, found)? {
            return Ok(found);
        }
        if let Some((from, from_name)) = reached {
            let create = |dir: &Dir, name: &[u8]| dir.create_link(name, &from, from_name);
            let linked = if found == Found::Nothing {
                let _naming = place.folder.naming.lock();
                place.folder.dir().and_then(|dir| create(dir, &place.entry.name))
            } else {
                Draft::create(place, create).and_then(|(draft, ())| draft.keep(&place.entry.name, found))
            };
            match linked {
                Ok(()) => return Ok(found),
                Err(e) if e.kind() == ErrorKind::AlreadyExists => return Err(place.describe("link", e)),
                Err(_) => {}
            }
        }
        write::alone(context, reader, place, found)?;
        Ok(found)
    }

    /// The directory and name of a path in the target, reached without following a link.
    fn reach<'p>(&self, path: &'p SharedPath) -> Option<(Dir, &'p [u8])> {
        let mut names = path.joined_names();
        let last = names.pop()?;
        let mut dir = self.root.dir().ok()?.open_dir(b".").ok()?;
        for name in names {
            dir = dir.open_dir(name).ok()?;
        }
        Some((dir, last))
    }
}
