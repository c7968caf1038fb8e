//! Marks the trees and attributes of a snapshot, and names the paths that have lost something.

use super::{Branch, Directory, Marker};
use crate::base::{Error, Result, interrupt};
use crate::format::attrs::{Attrs, AttrsReader};
use crate::format::tree::{MAX_DEPTH, check_depth};
use crate::format::{Item, Link, Target, Tree};
use crate::maintain::rows::{SOUND_ATTRS, SOUND_LONG_DIRECTORY, SOUND_TREE};
use crate::text::path;

/// Directories with more bytes of names and attributes are walked one at a time, to bound the memory.
const LARGE_DIRECTORY: u64 = 1 << 20;
/// The pool's threads have smaller stacks, so their walk starts afresh at each multiple of this depth.
const DEPTH_OF_ONE_STACK: usize = 64;

/// Whether all from a directory down is there.
#[derive(Clone, Copy)]
pub(super) struct Soundness {
    trees: bool,
    attrs: bool,
}

fn mismatch() -> Error {
    Error::damaged("a list of attributes", "it does not match its tree")
}

/// The bytes of a node may also be taken for a short tree or list, which says nothing about what it leads to.
fn flag_for(directory: Link, flag: u8) -> u8 {
    if matches!(directory.target, Target::Node(_)) { SOUND_LONG_DIRECTORY } else { flag }
}

impl Marker<'_> {
    pub(super) fn snapshot(&mut self, index: usize) -> Result<()> {
        let snapshot = &self.round.snapshots[index];
        self.damage.enter(snapshot.id);
        self.owner = index as u32;
        self.recent = [None; 2];
        let root =
            self.stream(snapshot.attrs).and_then(|bytes| AttrsReader::new(bytes).next().ok_or_else(mismatch));
        let attrs = self.noting(root)?.map(|root| root.children);
        self.directory(snapshot.tree, attrs, 0).map(drop)
    }

    /// Records damage at the current path, and passes on any other error. A team passes on damage too.
    fn noting<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(e) if e.affects_one_item() && self.team.is_none() => {
                self.damage.note_path(&self.path, &e);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Whether the blob at the top of `link` [is covered](Self::is_covered). An empty link is.
    fn is_link_covered(&mut self, link: Link, flag: u8) -> bool {
        let Some(id) = link.id() else { return true };
        self.touch(id, true).is_ok_and(|marked| self.is_covered(marked.row, flag_for(link, flag)))
    }

    fn set_flag(&mut self, link: Link, flag: u8) {
        if let Some(id) = link.id()
            && let Ok(marked) = self.touch(id, true)
        {
            self.round.rows.add(marked.row, flag_for(link, flag));
        }
    }

    /// `attrs` is `None` where they are lost.
    fn directory(&mut self, tree: Link, attrs: Option<Link>, depth: usize) -> Result<Soundness> {
        interrupt::check()?;
        let is_walked = self.is_link_covered(tree, SOUND_TREE);
        let are_attrs_walked = attrs.is_none_or(|attrs| self.is_link_covered(attrs, SOUND_ATTRS));
        if !is_walked || !are_attrs_walked {
            let directory = Directory { tree, attrs, depth, is_walked };
            let Some(team) = self.team else { return self.entries(directory) };
            let size = tree.size.saturating_add(attrs.map_or(0, |attrs| attrs.size));
            if size > LARGE_DIRECTORY || (depth + 1).is_multiple_of(DEPTH_OF_ONE_STACK) {
                team.put_off(Branch::Directory(directory));
            } else {
                self.share(team, Branch::Directory(directory))?;
            }
        }
        Ok(Soundness { trees: true, attrs: attrs.is_some() })
    }

    pub(super) fn entries(
        &mut self,
        Directory { tree: link, attrs, depth, is_walked }: Directory,
    ) -> Result<Soundness> {
        let tree = self.stream(link).and_then(|bytes| {
            check_depth(depth)?;
            Tree::decode(bytes).map_err(|why| Error::damaged("a tree", why))
        });
        let records = attrs.map(|attrs| self.stream(attrs)).transpose();
        let tree = self.noting(tree)?;
        let mut records = self.noting(records)?.flatten().map(AttrsReader::new);
        let Some(tree) = tree else {
            // They are kept for the day that a backup brings the tree back.
            for record in records.into_iter().flatten() {
                self.orphans(record.children, depth)?;
            }
            return Ok(Soundness { trees: false, attrs: false });
        };
        let mut sound = Soundness { trees: true, attrs: records.is_some() };
        for (name, item) in tree.iter() {
            // Only the attributes below a directory are walked, so nothing else may have any.
            let fits = |record: &Attrs| item.is_dir() || record.children.id().is_none();
            let record =
                records.as_mut().map(|records| records.next().filter(fits).ok_or_else(mismatch)).transpose();
            let record = self.noting(record)?.flatten();
            sound.attrs &= record.is_some();
            let parent_len = path::push(&mut self.path, name);
            match item {
                Item::Dir(child) => {
                    let below = self.directory(*child, record.map(|record| record.children), depth + 1)?;
                    sound.trees &= below.trees;
                    sound.attrs &= below.attrs;
                }
                Item::File(content) if !is_walked => {
                    if let Err(e) = self.content(content.recipe, 0) {
                        sound.trees = false;
                        self.noting::<()>(Err(e))?;
                        self.damage.note_content(*content);
                    }
                }
                _ => {}
            }
            self.path.truncate(parent_len);
        }
        if records.is_some_and(|mut records| records.next().is_some()) {
            sound.attrs = false;
            self.noting::<()>(Err(mismatch()))?;
        }
        if sound.trees {
            self.set_flag(link, SOUND_TREE);
        }
        if let Some(attrs) = attrs.filter(|_| sound.attrs) {
            self.set_flag(attrs, SOUND_ATTRS);
        }
        Ok(sound)
    }

    /// Marks attributes whose tree is lost.
    fn orphans(&mut self, attrs: Link, depth: usize) -> Result<()> {
        match self.stream(attrs) {
            Ok(bytes) if depth <= MAX_DEPTH => {
                AttrsReader::new(bytes).try_for_each(|record| self.orphans(record.children, depth + 1))
            }
            Err(e) if !e.affects_one_item() => Err(e),
            _ => Ok(()),
        }
    }
}
