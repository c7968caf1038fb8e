//! Hard links: one name of a file is written or found in place, and the others are linked to it.

use super::draft::Draft;
use super::folder::TargetFolder;
use super::place::{FilePlace, FoundThere};
use super::{RestoreContext, write};
use crate::base::Result;
use crate::fs::Dir;
use crate::store::Reader;
use crate::text::glob::Position;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::LinkKey;
use crate::walk::snapshot::{Encounter, SnapshotWalk};
use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::sync::Arc;

/// The name of a file that its other names are linked to.
struct Original {
    path: SharedPath,
    /// A dry run has left the old file there, if there is one, in place of the new.
    is_only_planned: bool,
}

pub(super) struct HardLinks<'a> {
    context: &'a RestoreContext<'a>,
    root: Arc<TargetFolder>,
    /// A second walk of what is being restored, until the target has been searched with it.
    search: Option<SnapshotWalk<'a>>,
    /// For each file with several names that was met: a name that is in place, if any.
    originals: HashMap<LinkKey, Option<Original>>,
}

impl<'a> HardLinks<'a> {
    pub fn new(
        context: &'a RestoreContext<'a>,
        root: Arc<TargetFolder>,
        top: &Entry,
        position: &Position,
    ) -> Self {
        let mut search = None;
        if !root.was_empty() && root.dir().is_ok() {
            search =
                Some(SnapshotWalk::new(root.path.clone(), top, &context.options.filter, position.clone()));
        }
        Self { context, root, search, originals: HashMap::new() }
    }

    /// Whether another name stands for the file of `entry`, so that this one is only to be linked.
    pub fn has_original(&mut self, reader: &mut Reader, entry: &Entry) -> Result<bool> {
        let Some(key) = entry.link_key() else { return Ok(false) };
        // Most snapshots have no hard links, so the search waits for the first.
        if let Some(walk) = self.search.take() {
            self.find_survivors(reader, walk)?;
        }
        if self.originals.contains_key(&key) {
            return Ok(true);
        }
        self.originals.insert(key, None);
        Ok(false)
    }

    /// Notes that `place` holds its file, now that what was `found` there has been dealt with.
    pub fn note_in_place(&mut self, place: &FilePlace, found: FoundThere) {
        let Some(key) = place.entry.link_key() else { return };
        if let Some(original @ None) = self.originals.get_mut(&key) {
            let is_only_planned = self.context.options.dry_run && found != FoundThere::Same;
            *original = Some(Original { path: place.path(), is_only_planned });
        }
    }

    /// Finds the files that are in the target under a later name, while an earlier one is missing.
    /// Without this look ahead, the restore would write such a file a second time.
    fn find_survivors(&mut self, reader: &mut Reader, mut walk: SnapshotWalk) -> Result<()> {
        let mut missing = HashSet::new();
        let mut folders = vec![self.root.clone()];
        while let Some(encounter) = walk.next(reader)? {
            let folder = &folders[folders.len() - 1];
            match encounter {
                Encounter::File(mut entry) => {
                    self.context.owners.translate(&mut entry.attrs);
                    if let Some(key) = entry.link_key()
                        && !self.originals.contains_key(&key)
                    {
                        self.look_at(
                            reader,
                            key,
                            &FilePlace { folder: folder.clone(), entry },
                            &mut missing,
                        )?;
                    }
                }
                Encounter::Enter { entry, .. } => folders.push(Arc::new(folder.look_into(&entry.name))),
                Encounter::Leave => _ = folders.pop(),
                // Damage, and whatever is in the way, is for the restore itself to report.
                Encounter::Unreadable(_) => {}
            }
        }
        Ok(())
    }

    /// Takes `place` for the original of its file, if it has the content and an earlier name is `missing`.
    fn look_at(
        &mut self,
        reader: &mut Reader,
        key: LinkKey,
        place: &FilePlace,
        missing: &mut HashSet<LinkKey>,
    ) -> Result<()> {
        if !missing.contains(&key) {
            if matches!(place.status(), Ok(None)) {
                missing.insert(key);
            }
            return Ok(());
        }
        match place.examine(reader, self.context.options.overwrite) {
            Ok(FoundThere::Same) => {
                self.originals.insert(key, Some(Original { path: place.path(), is_only_planned: false }));
            }
            Err(e) if !e.affects_one_item() => return Err(e),
            _ => {}
        }
        Ok(())
    }

    /// Gives a file a further name. Where that cannot be done, restores a copy.
    pub fn link(&self, reader: &mut Reader, place: &FilePlace) -> Result<FoundThere> {
        let context = self.context;
        let original = place.entry.link_key().and_then(|key| self.originals.get(&key)?.as_ref());
        let reached = match original {
            Some(original) if !original.is_only_planned => self.reach(&original.path),
            _ => None,
        };
        if let Some(present) = place.status()?
            && let Some((dir, name)) = &reached
            && let Ok(wanted) = dir.status(name)
            && wanted.device == present.device
            && wanted.inode == present.inode
        {
            return Ok(FoundThere::Same);
        }
        let mut found = place.examine(reader, context.options.overwrite)?;
        // A separate file with the same content still differs from the snapshot.
        if found == FoundThere::Same && context.options.overwrite && original.is_some() {
            found = FoundThere::Replaceable;
        }
        if !write::is_due(context, place, found)? {
            return Ok(found);
        }
        if let Some((from, from_name)) = reached {
            let create = |dir: &Dir, name: &[u8]| dir.create_link(name, &from, from_name);
            let linked = if found == FoundThere::Nothing {
                let _naming = place.folder.naming.lock();
                place.folder.dir().and_then(|dir| create(dir, &place.entry.name))
            } else {
                Draft::create(place, create).and_then(|(draft, ())| draft.keep(&place.entry.name, found))
            };
            match linked {
                Ok(()) => return Ok(found),
                Err(e) if e.kind() == ErrorKind::AlreadyExists => return Err(place.describe("link", e)),
                // The file system may lack hard links, or the two names lie on different ones.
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
