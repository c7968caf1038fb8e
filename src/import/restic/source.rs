//! Walks one restic snapshot for the backup.

use super::blobs::{BlobReader, GroupPlanner};
use super::file::ResticFile;
use super::layout::{self, Layout};
use super::node::{NodeKind, ResticId, ResticNode, tree_key};
use super::remembered::Remembered;
use super::snapshot::ResticSnapshot;
use crate::base::{Error, Id, Monitor, Result, interrupt};
use crate::format::attrs::Attrs;
use crate::format::snapshot::OwnerNames;
use crate::format::tree::MAX_DEPTH;
use crate::source::{OwnerIds, SavedEntry, SnapshotSink, Source, SourceStep, invented};
use crate::storage::OVERLAP;
use crate::text::shared_path::SharedPath;
use std::io;
use std::sync::atomic::AtomicBool;

/// No more steps than this wait for their group of blobs to fill.
const MAX_HELD_STEPS: usize = 4096;

pub struct ResticSource<'a> {
    record: &'a ResticSnapshot,
    layout: Layout,
    blobs: &'a BlobReader,
    remembered: &'a Remembered,
    monitor: &'a dyn Monitor,
}

impl<'a> ResticSource<'a> {
    pub fn open(
        record: &'a ResticSnapshot,
        blobs: &'a BlobReader,
        remembered: &'a Remembered,
        monitor: &'a dyn Monitor,
    ) -> Result<Self> {
        match Layout::of(record, blobs) {
            Ok(layout) => {
                if layout.is_unplaced {
                    monitor.warn("the next snapshot has relative sources whose places are unclear, so its files lie below / as restic restores them");
                }
                Ok(Self { record, layout, blobs, remembered, monitor })
            }
            // A pack that is missing costs this snapshot alone.
            Err(e) if e.affects_one_item() => Err(Error::Unreadable(e.to_string())),
            Err(e) => Err(e),
        }
    }

    /// Starts a directory that restic has no node for.
    fn enter_invented(&self, name: &[u8]) -> SourceStep<'static> {
        SourceStep::Enter {
            name: name.to_vec(),
            attrs: Attrs { mtime: self.record.time, ..invented::directory_attrs() },
        }
    }
}

impl Source for ResticSource<'_> {
    fn paths(&self) -> &[Vec<u8>] {
        &self.layout.paths
    }

    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        let mut walk =
            NodeWalk { source: self, sink, planner: GroupPlanner::new(self.blobs), held: Vec::new() };
        walk.push(self.enter_invented(b""))?;
        let mut entered: Vec<&[u8]> = Vec::new();
        for (names, node) in &self.layout.tops {
            let above = &names[..names.len() - usize::from(node.is_some())];
            let shared = entered.iter().zip(above).take_while(|(a, b)| a[..] == b[..]).count();
            for _ in entered.drain(shared..) {
                walk.push(SourceStep::Leave { id: None })?;
            }
            for name in &above[shared..] {
                walk.push(self.enter_invented(name))?;
                entered.push(name);
            }
            if let Some(node) = node {
                walk.visit(node.clone(), &SharedPath::new(&layout::join(above)), above.len())?;
            }
        }
        for _ in 0..=entered.len() {
            walk.push(SourceStep::Leave { id: None })?;
        }
        walk.planner.close();
        walk.release()
    }

    fn owner_names(&self, _: &OwnerIds) -> OwnerNames {
        self.remembered.owners.lock().clone()
    }

    fn measure(&self, _: &AtomicBool) -> Option<u64> {
        self.record.bytes()
    }

    fn remember(&self, id: Id, saved: &SavedEntry) {
        self.remembered.add(id, saved);
    }
}

struct NodeWalk<'w, 's> {
    source: &'s ResticSource<'s>,
    sink: &'w mut dyn SnapshotSink<'s>,
    planner: GroupPlanner<'s>,
    /// A file goes to the backup only once it is known with which others its blobs are fetched.
    held: Vec<SourceStep<'s>>,
}

impl<'s> NodeWalk<'_, 's> {
    /// `depth` is the number of names in the path of `directory`.
    fn visit(&mut self, node: ResticNode, directory: &SharedPath, depth: usize) -> Result<()> {
        let ResticSource { blobs, remembered, monitor, .. } = *self.source;
        remembered.note_owners(&node);
        if let Some(saved) = remembered.find(&node) {
            monitor.advance(saved.counts.bytes);
            return self.push(SourceStep::Saved(Box::new(saved)));
        }
        let path = directory.join(&node.name);
        match node.kind {
            NodeKind::Unusable(why) => self.fail(path, why),
            NodeKind::Dir(_) if depth >= MAX_DEPTH => self.fail(path, "it is nested too deeply"),
            NodeKind::Dir(tree) => self.visit_directory(&node, &tree, path, depth + 1),
            _ => {
                let waiting = self.planner.open_count();
                match ResticFile::new(blobs, &mut self.planner, directory, node) {
                    Ok(file) => {
                        // The file has filled the group that the earlier ones were waiting for.
                        if self.planner.open_count() < waiting {
                            self.release()?;
                        }
                        self.push(SourceStep::File(Box::new(file)))
                    }
                    Err(e) if e.affects_one_item() => self.fail(path, e),
                    Err(e) => Err(e),
                }
            }
        }
    }

    fn visit_directory(
        &mut self,
        node: &ResticNode,
        tree: &ResticId,
        path: SharedPath,
        depth: usize,
    ) -> Result<()> {
        interrupt::check()?;
        let ResticSource { blobs, remembered, .. } = *self.source;
        let children = match blobs.tree(tree) {
            Ok(children) => children,
            Err(e) if e.affects_one_item() => return self.fail(path, e),
            Err(e) => return Err(e),
        };
        let mut new_trees = Vec::new();
        for child in &children {
            if let NodeKind::Dir(id) = child.kind
                && !remembered.has_directory(tree_key(&id))
            {
                new_trees.push(id);
            }
        }
        let mut unasked = new_trees.iter();
        for id in unasked.by_ref().take(OVERLAP / 2) {
            blobs.expect_tree(id);
        }

        self.push(SourceStep::Enter { name: node.name.clone(), attrs: node.attrs() })?;
        for child in children {
            if let NodeKind::Dir(_) = child.kind
                && let Some(id) = unasked.next()
            {
                blobs.expect_tree(id);
            }
            self.visit(child, &path, depth)?;
        }
        self.push(SourceStep::Leave { id: Some(tree_key(tree)) })
    }

    fn fail(&mut self, path: SharedPath, why: impl ToString) -> Result<()> {
        self.push(SourceStep::Failed { path, error: io::Error::other(why.to_string()) })
    }

    fn push(&mut self, step: SourceStep<'s>) -> Result<()> {
        self.held.push(step);
        if self.held.len() >= MAX_HELD_STEPS {
            self.planner.close();
        }
        if self.planner.open_count() == 0 { self.release() } else { Ok(()) }
    }

    fn release(&mut self) -> Result<()> {
        for step in self.held.drain(..) {
            self.sink.push(step)?;
        }
        Ok(())
    }
}
