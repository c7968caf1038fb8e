//! Rebuilds a snapshot's directories in the destination, and reads only the files that are new.

use super::translate::{Translation, Translator};
use crate::base::{Error, Monitor, Result, Tasks, interrupt, unless_damaged, with_tasks};
use crate::content::WINDOW_SIZE;
use crate::format::attrs::Attrs;
use crate::format::tree::check_depth;
use crate::format::{Content, Item, Link, Snapshot, Tree};
use crate::text::escape::Escaped;
use crate::text::path;
use crate::walk::Entry;
use crate::walk::build::{RootLinks, TreeBuilder};

/// A batch ends at a window's worth of bytes to read, or at this many steps.
const BATCH_STEPS: usize = 256;

/// A larger file is translated by the calling thread.
const MAX_POOL_FILE: u64 = 64 * WINDOW_SIZE;

/// A snapshot that both repositories hold. Its two forms stem from one backup, so any path that
/// both have has the same content.
#[derive(Clone, Copy)]
pub(super) struct Precedent<'a> {
    pub source: &'a Snapshot,
    pub copy: &'a Snapshot,
    /// The walk is to heal the copy, so a file that both sides have lost stays as it is there.
    pub is_healed: bool,
}

/// Something of the precedent, as each of the two repositories has it.
#[derive(Clone, Copy)]
struct BothSides<T> {
    source: T,
    copy: T,
}

impl BothSides<Tree> {
    fn find(&self, name: &[u8]) -> Option<BothSides<&Item>> {
        Some(BothSides { source: self.source.find(name)?, copy: self.copy.find(name)? })
    }
}

/// The walk, flattened. The pool translates the files, and the steps come back in order.
enum CopyStep {
    Enter {
        name: Vec<u8>,
        attrs: Attrs,
    },
    /// A regular file, whose content is replaced by its translation.
    File {
        entry: Entry,
        /// For messages.
        path: Vec<u8>,
        /// What the precedent has for this content in the destination.
        suggested: Option<Content>,
    },
    /// A symbolic link or a special file, which is the same in any repository.
    Other(Entry),
    Leave,
}

/// What it takes to translate the file of a step, on any thread.
#[derive(Clone, Copy)]
struct FileCopier<'a> {
    monitor: &'a dyn Monitor,
    /// See [`Precedent::is_healed`].
    keeps_lost: bool,
}

struct CopyWalker<'t, 'q, 'scope> {
    translation: &'scope Translation<'scope>,
    copier: FileCopier<'scope>,
    tasks: &'t mut Tasks<'q, 'scope, Result<Vec<CopyStep>>>,
    /// The calling thread's own.
    translator: Translator<'scope>,
    trees: TreeBuilder<'scope>,
    batch: Vec<CopyStep>,
    batch_bytes: u64,
    /// The path of the entry that is being walked.
    path: Vec<u8>,
}

/// Stores in the destination all that a copy of `snapshot` refers to.
pub(super) fn snapshot(
    translation: &Translation,
    snapshot: &Snapshot,
    precedent: Option<Precedent>,
    monitor: &dyn Monitor,
) -> Result<RootLinks> {
    let keeps_lost = precedent.is_some_and(|precedent| precedent.is_healed);
    let earlier = precedent.map(|both| BothSides { source: both.source.tree, copy: both.copy.tree });
    with_tasks(rayon::current_num_threads() * 4, |tasks| {
        let mut walker = CopyWalker {
            translation,
            copier: FileCopier { monitor, keeps_lost },
            tasks,
            translator: Translator::outside_pool(translation),
            trees: TreeBuilder::new(translation.packer),
            batch: Vec::new(),
            batch_bytes: 0,
            path: b"/".to_vec(),
        };
        let root = walker.translator.source.require(snapshot, b"/")?;
        walker.directory(root, earlier, 0)?;
        walker.drain()?;
        walker.trees.finish()
    })
}

/// Makes damage name the path that it concerns.
fn at_path(path: &[u8], error: Error) -> Error {
    if error.affects_one_item() { Error::damaged(Escaped(path), error) } else { error }
}

impl FileCopier<'_> {
    fn translate(&self, translator: &mut Translator, step: &mut CopyStep) -> Result<()> {
        let CopyStep::File { entry: Entry { item: Item::File(content), .. }, path, suggested } = step else {
            return Ok(());
        };
        *content = match *suggested {
            Some(copy) if translator.destination.is_present(copy.recipe)? => copy,
            _ => match (translator.file(*content), *suggested) {
                (Ok(translated), _) => translated,
                (Err(e), Some(lost)) if e.affects_one_item() && self.keeps_lost => lost,
                (Err(e), _) => return Err(at_path(path, e)),
            },
        };
        self.monitor.advance(content.size());
        Ok(())
    }
}

impl CopyWalker<'_, '_, '_> {
    /// `earlier` is the directory of the same path in the precedent.
    fn directory(&mut self, dir: Entry, earlier: Option<BothSides<Link>>, depth: usize) -> Result<()> {
        check_depth(depth)?;
        let earlier = self.read_precedent(earlier)?;
        let entries = self.translator.source.entries(&dir).map_err(|e| at_path(&self.path, e))?;
        self.push(CopyStep::Enter { name: dir.name, attrs: dir.attrs }, 0)?;
        for entry in entries {
            interrupt::check()?;
            let entry = entry?;
            let parent_len = path::push(&mut self.path, &entry.name);
            let before = earlier.as_ref().and_then(|trees| trees.find(&entry.name));
            match (&entry.item, before) {
                (Item::Dir(_), Some(BothSides { source: &Item::Dir(source), copy: &Item::Dir(copy) })) => {
                    self.directory(entry, Some(BothSides { source, copy }), depth + 1)?;
                }
                (Item::Dir(_), _) => self.directory(entry, None, depth + 1)?,
                (Item::File(now), Some(BothSides { source: Item::File(source), copy: Item::File(copy) }))
                    if now == source && now.size() == copy.size() =>
                {
                    self.file(entry, Some(*copy))?;
                }
                (Item::File(_), _) => self.file(entry, None)?,
                _ => self.push(CopyStep::Other(entry), 0)?,
            }
            self.path.truncate(parent_len);
        }
        self.push(CopyStep::Leave, 0)
    }

    /// A precedent that is damaged costs only time.
    fn read_precedent(&mut self, links: Option<BothSides<Link>>) -> Result<Option<BothSides<Tree>>> {
        if let Some(links) = links
            && let Some(source) = unless_damaged(self.translator.source.tree(links.source))?
            && let Some(copy) = unless_damaged(self.translator.destination.tree(links.copy))?
        {
            return Ok(Some(BothSides { source, copy }));
        }
        Ok(None)
    }

    fn file(&mut self, entry: Entry, suggested: Option<Content>) -> Result<()> {
        let size = entry.item.size();
        let mut step = CopyStep::File { entry, path: self.path.clone(), suggested };
        if size <= MAX_POOL_FILE {
            return self.push(step, size + self.path.len() as u64);
        }
        // Only this thread may write out the log, which the recipe of a huge file would fill memory with.
        self.drain()?;
        self.copier.translate(&mut self.translator, &mut step)?;
        self.assemble(vec![step])
    }

    fn push(&mut self, step: CopyStep, size: u64) -> Result<()> {
        self.batch.push(step);
        self.batch_bytes += size;
        if self.batch_bytes >= WINDOW_SIZE || self.batch.len() >= BATCH_STEPS {
            self.send_batch()?;
        }
        Ok(())
    }

    /// When the queue is full, this waits for the oldest batch.
    fn send_batch(&mut self) -> Result<()> {
        let Self { translation, copier, .. } = *self;
        let mut batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        let oldest = self.tasks.push(move || {
            let mut translator = Translator::in_pool(translation);
            for step in &mut batch {
                copier.translate(&mut translator, step)?;
            }
            Ok(batch)
        });
        if let Some(steps) = oldest {
            self.assemble(steps?)?;
        }
        Ok(())
    }

    /// Finishes all the steps so far.
    fn drain(&mut self) -> Result<()> {
        self.send_batch()?;
        while let Some(steps) = self.tasks.pop() {
            self.assemble(steps?)?;
        }
        Ok(())
    }

    /// Takes steps whose files have been translated.
    fn assemble(&mut self, steps: Vec<CopyStep>) -> Result<()> {
        for step in steps {
            match step {
                CopyStep::Enter { name, attrs } => self.trees.enter(name, attrs)?,
                CopyStep::File { entry, .. } | CopyStep::Other(entry) => self.trees.add(&entry)?,
                CopyStep::Leave => _ = self.trees.leave()?,
            }
        }
        self.translation.packer.checkpoint()
    }
}
