//! Compares a snapshot with another, or with the live files. Equal trees are not read.

use super::side::Side;
use crate::base::{Error, IoContext, Monitor, Result, interrupt};
use crate::format::Snapshot;
use crate::fs::Dir;
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::text::path;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::Entries;

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Added,
    Removed,
    Modified,
    /// A file became a directory, or the like.
    Type,
    /// Only the mode, owner, time or extended attributes differ.
    Metadata,
}

pub trait Visitor {
    fn change(&mut self, reader: &mut Reader, change: Change, sides: Sides) -> Result<()>;
    /// Receives a path that cannot be compared.
    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()>;
}

/// What was at a path, and what is there now. One at least is present.
#[derive(Clone, Copy)]
pub struct Sides<'a> {
    pub old: Option<&'a Side<'a>>,
    pub new: Option<&'a Side<'a>>,
}

impl<'a> Sides<'a> {
    pub fn newest(self) -> &'a Side<'a> {
        self.new.or(self.old).expect("one side is present")
    }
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

impl<V: Visitor> Diff<'_, '_, V> {
    pub fn between(&mut self, sides: Sides) -> Result<()> {
        if sides.old.is_none() && sides.new.is_none() {
            return Ok(());
        }
        // Each level of live directories holds a descriptor.
        crate::fs::raise_descriptor_limit();
        let position = self.filter.position(&sides.newest().path.to_vec(), has_dir(sides));
        position.map_or(Ok(()), |position| self.compare(sides, &position, 0))
    }

    /// Compares those of the snapshot's sources that lie within `scope` with the live files.
    /// Returns false if there are none.
    pub fn against_live(&mut self, snapshot: &Snapshot, scope: &[u8]) -> Result<bool> {
        let narrow = |source: &'_ Vec<u8>| match path::below(scope, source) {
            Some(_) => Some(scope.to_vec()),
            None => path::below(source, scope).map(|_| source.clone()),
        };
        let sources: Vec<_> = snapshot.paths.iter().filter_map(narrow).collect();
        let mut names: Vec<Vec<_>> = sources.iter().map(|path| path::components(path).collect()).collect();
        names.sort_unstable();
        let root = self.reader.resolve(snapshot, b"/")?;
        self.descend(snapshot, SharedPath::new(b"/"), root, &names, 0).map(|()| !sources.is_empty())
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
    ) -> Result<()> {
        if sources.first().is_some_and(|names| names.len() == depth) {
            // A link to a directory was followed if the source was named with a final slash.
            let whole = path.to_vec();
            let follows = snapshot.paths.binary_search(&whole).is_ok()
                && old.as_ref().is_some_and(|old| old.item.is_dir())
                && path::as_path(&whole).is_dir();
            let name = if follows { path::join(&whole, b"") } else { whole };
            let old = old.map(|entry| Side::stored(path.clone(), entry));
            let outcome = Side::live(path.clone(), &Dir::CURRENT, name)
                .and_then(|new| self.between(Sides { old: old.as_ref(), new: new.as_ref() }));
            return self.noting(&path, outcome);
        }
        let mut entries = old.map(|old| self.reader.entries(&old)).transpose()?.unwrap_or_default();
        for group in sources.chunk_by(|a, b| a[depth] == b[depth]) {
            let name = group[0][depth];
            self.descend(snapshot, path.join(name), entries.seek(name)?, group, depth + 1)?;
        }
        Ok(())
    }

    fn noting(&mut self, path: &SharedPath, outcome: Result<()>) -> Result<()> {
        outcome.or_else(|e| if e.is_local() { self.visitor.fail(path, e) } else { Err(e) })
    }

    fn compare(&mut self, sides: Sides, position: &Position, depth: usize) -> Result<()> {
        let live = sides.new.and_then(|new| new.live);
        if live.is_some_and(|(_, status)| self.skipped.contains(&(status.device, status.inode))) {
            return Ok(());
        }
        self.monitor.advance(sides.newest().entry.item.size());
        let mut outcome = if position.is_selected { self.report(sides) } else { Ok(()) };
        if has_dir(sides) && !self.is_same_tree(sides) {
            outcome = outcome.and_then(|()| self.children(sides, position, depth));
        }
        self.noting(&sides.newest().path, outcome)
    }

    fn report(&mut self, sides: Sides) -> Result<()> {
        let change = match (sides.old.map(|old| &old.entry), sides.new) {
            (None, _) => Change::Added,
            (_, None) => Change::Removed,
            (Some(old), Some(new)) if old.item.kind() != new.entry.item.kind() => Change::Type,
            (Some(old), Some(new)) if !new.has_content_of(old, self.reader)? => Change::Modified,
            (Some(old), Some(new)) if self.with_metadata && !new.has_attrs_of(old)? => Change::Metadata,
            _ => return Ok(()),
        };
        self.visitor.change(self.reader, change, sides)
    }

    fn is_same_tree(&self, sides: Sides) -> bool {
        sides.old.zip(sides.new).is_some_and(|(old, new)| {
            let has_same_attrs = old.entry.attrs.children == new.entry.attrs.children;
            new.live.is_none() && old.entry.item == new.entry.item && (has_same_attrs || !self.with_metadata)
        })
    }

    fn stored_entries(&mut self, side: Option<&Side>) -> Result<Entries> {
        let stored = side.filter(|side| side.live.is_none());
        Ok(stored.map(|side| self.reader.entries(&side.entry)).transpose()?.unwrap_or_default())
    }

    fn children(&mut self, sides: Sides, at: &Position, depth: usize) -> Result<()> {
        super::may_enter(depth)?;
        let (mut olds, mut news) = (self.stored_entries(sides.old)?, self.stored_entries(sides.new)?);
        let (mut folder, mut lives) = (Dir::CURRENT, Vec::new());
        if let Some(Side { path, entry, live: Some((parent, _)) }) = sides.new
            && entry.item.is_dir()
        {
            folder = parent.open_dir(&entry.name).during("read", path)?;
            lives = folder.list().during("read", path)?;
        }
        let mut lives = lives.into_iter().map(|(name, _)| name).peekable();
        loop {
            interrupt::check()?;
            let heads = [olds.peek(), news.peek(), lives.peek().map(Vec::as_slice)];
            let Some(name) = heads.into_iter().flatten().min().map(<[u8]>::to_vec) else { return Ok(()) };
            let old_path = sides.old.unwrap_or(sides.newest()).path.join(&name);
            let new_path = sides.newest().path.join(&name);
            let old = olds.seek(&name)?.map(|entry| Side::stored(old_path, entry));
            let new = match lives.next_if_eq(&name) {
                Some(local) => Side::live(new_path.clone(), &folder, local),
                None => Ok(news.seek(&name)?.map(|entry| Side::stored(new_path.clone(), entry))),
            };
            match new {
                Err(e) => self.visitor.fail(&new_path, e)?,
                Ok(None) if old.is_none() => {}
                Ok(new) => {
                    let pair = Sides { old: old.as_ref(), new: new.as_ref() };
                    if let Some(position) = self.filter.step(at, &name, has_dir(pair)) {
                        self.compare(pair, &position, depth + 1)?;
                    }
                }
            }
        }
    }
}

fn has_dir(sides: Sides) -> bool {
    [sides.old, sides.new].into_iter().flatten().any(|side| side.entry.item.is_dir())
}
