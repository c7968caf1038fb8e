//! Walks two directories side by side, and pairs their entries by name. Equal trees are not read.
//!
//! Unlike [`versions`](super::versions), this walk has attributes, tells what is missing from either
//! side, and can take the live file system for the newer one.

mod side;

pub use side::{OnDisk, Side, Sides};

use super::entry::Entries;
use crate::base::{Error, IoContext, Result, interrupt};
use crate::format::tree::check_depth;
use crate::fs::Dir;
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::text::shared_path::SharedPath;
use std::collections::VecDeque;

pub trait PairVisitor {
    /// Receives a path, and returns whether to go on to what is in it. A directory that is not
    /// selected is only on the way to what may be.
    fn visit(&mut self, reader: &mut Reader, sides: Sides, is_selected: bool) -> Result<bool>;
    /// Receives a path that cannot be read, or whose visit met damage.
    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()>;
}

pub struct PairWalk<'a, 's, V> {
    pub reader: &'a mut Reader<'s>,
    pub filter: &'a PathFilter,
    /// Whether to enter equal trees if the attributes in them differ.
    pub with_attrs: bool,
    pub visitor: &'a mut V,
}

impl<V: PairVisitor> PairWalk<'_, '_, V> {
    /// Visits `top`, and all below it. The filter sees the paths of the newest side.
    pub fn run(&mut self, top: Sides) -> Result<()> {
        match self.filter.position(&top.newest().path.to_vec(), top.has_dir()) {
            Some(position) => self.pair(top, &position, 0),
            None => Ok(()),
        }
    }

    fn pair(&mut self, sides: Sides, position: &Position, depth: usize) -> Result<()> {
        let outcome = match self.visitor.visit(self.reader, sides, position.is_selected) {
            Ok(true) if sides.has_dir() && !self.is_same_tree(sides) => self.children(sides, position, depth),
            Ok(_) => Ok(()),
            Err(e) => Err(e),
        };
        match outcome {
            Err(e) if e.affects_one_item() => self.visitor.fail(&sides.newest().path, e),
            outcome => outcome,
        }
    }

    fn is_same_tree(&self, sides: Sides) -> bool {
        let (Some(old), Some(new)) = (sides.old, sides.new) else { return false };
        let has_same_attrs = old.entry.attrs.children == new.entry.attrs.children;
        new.live.is_none() && old.entry.item == new.entry.item && (has_same_attrs || !self.with_attrs)
    }

    fn children(&mut self, sides: Sides, position: &Position, depth: usize) -> Result<()> {
        interrupt::check()?;
        check_depth(depth)?;
        let mut olds = Children::of(self.reader, sides.old)?;
        let mut news = Children::of(self.reader, sides.new)?;
        loop {
            interrupt::check()?;
            let name = match (olds.next_name(), news.next_name()) {
                (Some(old), Some(new)) => old.min(new).to_vec(),
                (Some(only), None) | (None, Some(only)) => only.to_vec(),
                (None, None) => return Ok(()),
            };
            let old = olds.take(&name, sides.oldest().path.join(&name))?;
            let new_path = sides.newest().path.join(&name);
            let new = match news.take(&name, new_path.clone()) {
                Ok(new) => new,
                // One live file that cannot be examined says nothing about the others.
                Err(e) => {
                    self.visitor.fail(&new_path, e)?;
                    continue;
                }
            };
            // A live file may have vanished since its directory was listed.
            if old.is_none() && new.is_none() {
                continue;
            }
            let pair = Sides { old: old.as_ref(), new: new.as_ref() };
            if let Some(inner) = self.filter.step(position, &name, pair.has_dir()) {
                self.pair(pair, &inner, depth + 1)?;
            }
        }
    }
}

/// What is yet to be visited in one side's directory, in the order of names.
enum Children {
    Stored(Entries),
    Live { dir: Dir, names: VecDeque<Vec<u8>> },
}

impl Children {
    /// A side that is missing, or is no directory, has none.
    fn of(reader: &mut Reader, side: Option<&Side>) -> Result<Self> {
        let Some(side) = side.filter(|side| side.entry.item.is_dir()) else {
            return Ok(Self::Stored(Entries::default()));
        };
        let Some(live) = side.live else { return Ok(Self::Stored(reader.entries(&side.entry)?)) };
        let dir = live.parent.open_dir(&side.entry.name).during("read", &side.path)?;
        let names = dir.list().during("read", &side.path)?.into_iter().map(|listed| listed.name).collect();
        Ok(Self::Live { dir, names })
    }

    fn next_name(&self) -> Option<&[u8]> {
        match self {
            Self::Stored(entries) => entries.peek(),
            Self::Live { names, .. } => names.front().map(Vec::as_slice),
        }
    }

    /// The next child, if it has this `name`.
    fn take(&mut self, name: &[u8], path: SharedPath) -> Result<Option<Side<'_>>> {
        if self.next_name() != Some(name) {
            return Ok(None);
        }
        match self {
            Self::Stored(entries) => Ok(entries.seek(name)?.map(|entry| Side::stored(path, entry))),
            Self::Live { dir, names } => {
                names.pop_front();
                Side::live(path, dir, name.to_vec())
            }
        }
    }
}
