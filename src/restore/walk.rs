//! Walks the snapshot, makes the directories, and hands the files to the [queue](super::queue).

use super::folder::TargetFolder;
use super::links::HardLinks;
use super::place::FilePlace;
use super::queue::{self, WriteQueue};
use super::target::TargetRoot;
use super::{RestoreContext, Summary};
use crate::base::{Result, with_tasks};
use crate::format::Item;
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::text::path;
use crate::walk::Entry;
use crate::walk::snapshot::{Encounter, SnapshotWalk};
use std::sync::Arc;

/// Restores `entry`, which the snapshot holds at `inside`.
pub(super) fn run(
    context: &RestoreContext,
    target: &TargetRoot,
    inside: &[u8],
    entry: &Entry,
) -> Result<Summary> {
    let filter = &context.options.filter;
    let Some(position) = start(filter, inside, entry.item.is_dir()) else { return Ok(Summary::default()) };
    let root = &target.folder;
    with_tasks(queue::length(context), |tasks| {
        let mut queue =
            WriteQueue::new(context, tasks, HardLinks::new(context, root.clone(), entry, &position));
        if entry.item.is_dir() {
            let walk = SnapshotWalk::new(root.path.clone(), entry, filter, position);
            restore_directory(context, walk, root.clone(), &mut queue)?;
        } else if filter.step(&position, &entry.name, false).is_some() {
            let entry = Entry { name: target.file_name.clone(), ..entry.clone() };
            queue.add_file(FilePlace { folder: root.clone(), entry })?;
        }
        queue.drain()
    })
}

/// The position of the directory whose entries go into the target. `None` if it is excluded.
pub(super) fn start(filter: &PathFilter, inside: &[u8], is_dir: bool) -> Option<Position> {
    let above = path::components(inside).count() - usize::from(!is_dir);
    let root = filter.root()?;
    // An anchored glob may be meant from the snapshot's root, or from the directory being restored.
    let mut names = path::components(inside).take(above);
    match names.try_fold(root.clone(), |at, name| filter.step(&at, name, true)) {
        Some(from_root) => filter.restart(from_root),
        None if root.is_selected => None,
        None => filter.restart(root),
    }
}

fn restore_directory(
    context: &RestoreContext,
    mut walk: SnapshotWalk,
    root: Arc<TargetFolder>,
    queue: &mut WriteQueue,
) -> Result<()> {
    let mut path = CurrentPath { context, root, levels: Vec::new() };
    while let Some(encounter) = walk.next(&mut queue.reader)? {
        match encounter {
            Encounter::File(mut entry) => {
                context.owners.translate(&mut entry.attrs);
                if let Some(folder) = path.make(&mut queue.reader)? {
                    queue.add_file(FilePlace { folder, entry })?;
                }
            }
            Encounter::Enter { mut entry, is_selected } => {
                context.owners.translate(&mut entry.attrs);
                path.levels.push(PathLevel { entry, folder: None, has_failed: false });
                if is_selected && path.make(&mut queue.reader)?.is_none() {
                    walk.skip_directory();
                }
            }
            Encounter::Leave => {
                if let Some(PathLevel { entry, folder: Some(folder), .. }) = path.levels.pop() {
                    queue.close_directory(folder, entry.attrs)?;
                }
            }
            Encounter::Unreadable(error) => context.fail(walk.directory(), error)?,
        }
    }
    Ok(())
}

/// The directories that the walk is in. Each is made only once something is selected in it.
struct CurrentPath<'a> {
    context: &'a RestoreContext<'a>,
    root: Arc<TargetFolder>,
    /// Those below the root, from the top down.
    levels: Vec<PathLevel>,
}

struct PathLevel {
    entry: Entry,
    /// `None` until it is made.
    folder: Option<Arc<TargetFolder>>,
    has_failed: bool,
}

impl CurrentPath<'_> {
    /// The innermost directory, made now if need be. `None` if that failed, which is reported once.
    fn make(&mut self, reader: &mut Reader) -> Result<Option<Arc<TargetFolder>>> {
        let mut folder = &self.root;
        let mut made = 0;
        for (index, level) in self.levels.iter().enumerate().rev() {
            if let Some(deepest) = &level.folder {
                folder = deepest;
                made = index + 1;
                break;
            }
        }
        let mut folder = folder.clone();
        for level in &mut self.levels[made..] {
            let Entry { name, item: Item::Dir(tree), .. } = &level.entry else { return Ok(None) };
            if level.has_failed {
                return Ok(None);
            }
            match folder.enter(self.context, reader, name, *tree) {
                Ok(entered) => folder = level.folder.insert(Arc::new(entered)).clone(),
                Err(e) => {
                    level.has_failed = true;
                    self.context.fail(&folder.path.join(name), e)?;
                    return Ok(None);
                }
            }
        }
        Ok(Some(folder))
    }
}
