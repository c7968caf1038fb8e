//! Compares a snapshot with another, or with the live files, and names each change.

use crate::base::{Error, IoContext, Monitor, Result};
use crate::content::{matches_live_file, same_bytes};
use crate::format::attrs::Attrs;
use crate::format::{Item, Snapshot};
use crate::fs::Dir;
use crate::fs::xattr::Holder;
use crate::source::warnings::RepeatedWarning;
use crate::store::Reader;
use crate::text::glob::PathFilter;
use crate::text::path;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::Entries;
use crate::walk::pair::{OnDisk, PairVisitor, PairWalk, Side, Sides};

#[derive(Clone, Copy, PartialEq)]
pub enum ChangeKind {
    Added,
    Removed,
    Modified,
    /// A file became a directory, or the like.
    Type,
    /// Only the mode, owner, time or extended attributes differ.
    Metadata,
}

pub trait ChangeVisitor {
    fn change(&mut self, reader: &mut Reader, change: ChangeKind, sides: Sides) -> Result<()>;
    /// Receives a path that cannot be compared.
    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()>;
}

pub struct Diff<'a, 's, V> {
    pub reader: &'a mut Reader<'s>,
    pub filter: &'a PathFilter,
    pub with_metadata: bool,
    /// Live directories that no backup enters, by device and inode.
    pub skipped: Vec<(u64, u64)>,
    pub monitor: &'a dyn Monitor,
    pub visitor: &'a mut V,
}

/// What follows "12 more", if the extended attributes of many live files cannot be read.
const WITHOUT_XATTRS: &str = "paths have extended attributes that cannot be read, and were not compared";

impl<V: ChangeVisitor> Diff<'_, '_, V> {
    pub fn between(&mut self, sides: Sides) -> Result<()> {
        let mut without_xattrs = RepeatedWarning::new(self.monitor, WITHOUT_XATTRS);
        self.walk(sides, &mut without_xattrs)?;
        without_xattrs.finish();
        Ok(())
    }

    fn walk(&mut self, sides: Sides, without_xattrs: &mut RepeatedWarning) -> Result<()> {
        if sides.old.is_none() && sides.new.is_none() {
            return Ok(());
        }
        // Each level of live directories holds a descriptor.
        crate::fs::raise_descriptor_limit();
        let visitor = &mut ChangeJudge {
            with_metadata: self.with_metadata,
            skipped: &self.skipped,
            monitor: self.monitor,
            without_xattrs,
            visitor: &mut *self.visitor,
        };
        PairWalk { reader: self.reader, filter: self.filter, with_attrs: self.with_metadata, visitor }
            .run(sides)
    }

    /// Compares those of the snapshot's sources that lie within `scope` with the live files.
    /// Returns false if there are none.
    pub fn against_live(&mut self, snapshot: &Snapshot, scope: &[u8]) -> Result<bool> {
        let mut sources: Vec<Vec<&[u8]>> = Vec::new();
        for source in &snapshot.paths {
            if path::below(scope, source).is_some() {
                sources.push(path::components(scope).collect());
            } else if path::below(source, scope).is_some() {
                sources.push(path::components(source).collect());
            }
        }
        sources.sort_unstable();
        let root = self.reader.resolve(snapshot, b"/")?;
        let mut without_xattrs = RepeatedWarning::new(self.monitor, WITHOUT_XATTRS);
        self.descend(snapshot, SharedPath::new(b"/"), root, &sources, 0, &mut without_xattrs)?;
        without_xattrs.finish();
        Ok(!sources.is_empty())
    }

    /// Goes down to the `sources`, all of which start with the `depth` names of `path`. What lies
    /// beside them was never backed up.
    fn descend(
        &mut self,
        snapshot: &Snapshot,
        path: SharedPath,
        old: Option<Entry>,
        sources: &[Vec<&[u8]>],
        depth: usize,
        without_xattrs: &mut RepeatedWarning,
    ) -> Result<()> {
        if sources.first().is_some_and(|names| names.len() == depth) {
            return match self.compare_source(snapshot, &path, old, without_xattrs) {
                Err(e) if e.affects_one_item() => self.visitor.fail(&path, e),
                outcome => outcome,
            };
        }
        let mut entries = match old {
            Some(old) => self.reader.entries(&old)?,
            None => Entries::default(),
        };
        for group in sources.chunk_by(|a, b| a[depth] == b[depth]) {
            let name = group[0][depth];
            self.descend(snapshot, path.join(name), entries.seek(name)?, group, depth + 1, without_xattrs)?;
        }
        Ok(())
    }

    fn compare_source(
        &mut self,
        snapshot: &Snapshot,
        path: &SharedPath,
        old: Option<Entry>,
        without_xattrs: &mut RepeatedWarning,
    ) -> Result<()> {
        let old = old.map(|entry| Side::stored(path.clone(), entry));
        let was_dir = old.as_ref().is_some_and(|old| old.entry.item.is_dir());
        let mut name = path.to_vec();
        // A link to a directory was followed if the source was named with a final slash.
        if was_dir && snapshot.paths.binary_search(&name).is_ok() && path::as_path(&name).is_dir() {
            name = path::join(&name, b"");
        }
        let working_directory = Dir::CURRENT;
        let new = Side::live(path.clone(), &working_directory, name)?;
        self.walk(Sides { old: old.as_ref(), new: new.as_ref() }, without_xattrs)
    }
}

/// Tells for each pair of a walk what has changed, if anything.
struct ChangeJudge<'a, 'm, V> {
    with_metadata: bool,
    skipped: &'a [(u64, u64)],
    monitor: &'a dyn Monitor,
    without_xattrs: &'a mut RepeatedWarning<'m>,
    visitor: &'a mut V,
}

impl<V: ChangeVisitor> PairVisitor for ChangeJudge<'_, '_, V> {
    fn visit(&mut self, reader: &mut Reader, sides: Sides, is_selected: bool) -> Result<bool> {
        if let Some(OnDisk { status, .. }) = sides.newest().live
            && self.skipped.contains(&(status.device, status.inode))
        {
            return Ok(false);
        }
        self.monitor.advance(sides.newest().entry.item.size());
        if is_selected && let Some(change) = self.judge(reader, sides)? {
            self.visitor.change(reader, change, sides)?;
        }
        Ok(true)
    }

    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()> {
        self.visitor.fail(path, error)
    }
}

impl<V: ChangeVisitor> ChangeJudge<'_, '_, V> {
    fn judge(&mut self, reader: &mut Reader, sides: Sides) -> Result<Option<ChangeKind>> {
        let Some(Side { entry: old, .. }) = sides.old else { return Ok(Some(ChangeKind::Added)) };
        let Some(new) = sides.new else { return Ok(Some(ChangeKind::Removed)) };
        Ok(if old.item.kind() != new.entry.item.kind() {
            Some(ChangeKind::Type)
        } else if !has_same_content(reader, old, new)? {
            Some(ChangeKind::Modified)
        } else if self.with_metadata && !self.has_same_attrs(&old.attrs, new) {
            Some(ChangeKind::Metadata)
        } else {
            None
        })
    }

    fn has_same_attrs(&mut self, old: &Attrs, new: &Side) -> bool {
        let attrs = &new.entry.attrs;
        let has_same_owner = old.uid == attrs.uid && old.gid == attrs.gid;
        if !has_same_owner || old.mode != attrs.mode || old.mtime != attrs.mtime {
            return false;
        }
        let Some(live) = new.live else { return old.xattrs == attrs.xattrs };
        let readable = Holder::Named(live.parent, &new.entry.name).readable_xattrs();
        let Some(source) = readable.failure else { return old.xattrs == readable.xattrs };
        // Some file systems fail like this for every file, so a backup too only warns.
        let path = new.path.to_string();
        self.without_xattrs.warn(Error::Io { action: "read the extended attributes of", path, source });
        // One that is missing may be among those that could not be read.
        readable.xattrs.iter().all(|xattr| old.xattrs.contains(xattr))
    }
}

/// Any two directories count as alike.
fn has_same_content(reader: &mut Reader, old: &Entry, new: &Side) -> Result<bool> {
    match (&old.item, &new.entry.item, new.live) {
        (Item::Dir(_), Item::Dir(_), _) => Ok(true),
        (Item::File(was), Item::File(is), None) => same_bytes(reader, was, is),
        (Item::File(was), Item::File(is), Some(live)) if was.size() == is.size() => {
            if looks_untouched(&old.attrs, &new.entry.attrs) {
                return Ok(true);
            }
            let file = live.parent.open_file(&new.entry.name).during("read", &new.path)?;
            matches_live_file(reader, was.recipe, &file)
        }
        (was, is, _) => Ok(was == is),
    }
}

/// The same test that lets a backup skip a file.
fn looks_untouched(old: &Attrs, new: &Attrs) -> bool {
    !old.read_again && old.mtime == new.mtime && old.ctime == new.ctime && old.inode == new.inode
}
