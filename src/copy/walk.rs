//! Rebuilds a snapshot's directories in the destination, and reads only the files that are new.

use super::translate::{Hands, Translator};
use crate::base::{Error, Monitor, Result, Tasks, interrupt, with_tasks};
use crate::content::WINDOW_SIZE;
use crate::format::tree::check_depth;
use crate::format::{Content, Item, Link, Snapshot, Tree};
use crate::text::escape::Escaped;
use crate::text::path;
use crate::walk::Entry;
use crate::walk::build::{DirWriter, put_root};

/// A batch ends at a window's worth of bytes to read, or at this many steps.
const BATCH_STEPS: usize = 256;

/// A snapshot that both repositories hold. Its two forms stem from one backup, so any path that
/// both have has the same content.
#[derive(Clone, Copy)]
pub(super) struct Precedent<'a> {
    pub source: &'a Snapshot,
    pub copy: &'a Snapshot,
    /// The walk is to heal the copy, so a file that both sides have lost stays as it is there.
    pub is_healed: bool,
}

/// A directory of the precedent: its tree in the source and in the destination.
type Twins = (Link, Link);

/// The walk, flattened. The pool translates the files, and the steps come back in order.
enum Step {
    Enter,
    /// With a path for messages, and what the precedent suggests for the content.
    File(Entry, Vec<u8>, Option<Content>),
    Done(Entry),
    Leave(Entry),
}

struct Walker<'t, 'a, 'scope> {
    translator: &'scope Translator<'scope>,
    monitor: &'scope dyn Monitor,
    tasks: &'t mut Tasks<'a, 'scope, Result<Vec<Step>>>,
    hands: Hands<'scope>,
    batch: Vec<Step>,
    batch_bytes: u64,
    /// The directories that have been entered and not left.
    open: Vec<DirWriter>,
    root: Option<Entry>,
    /// Of the entry being walked.
    path: Vec<u8>,
    keeps_lost: bool,
}

/// Gives the links to the tree and the attributes of the copy.
pub(super) fn snapshot(
    translator: &Translator,
    snapshot: &Snapshot,
    precedent: Option<Precedent>,
    monitor: &dyn Monitor,
) -> Result<(Link, Link)> {
    with_tasks(rayon::current_num_threads() * 4, |tasks| {
        let (batch, batch_bytes, open, root) = Default::default();
        let hands = translator.hands();
        let (path, keeps_lost) = (b"/".to_vec(), precedent.is_some_and(|precedent| precedent.is_healed));
        let mut walker =
            Walker { translator, monitor, tasks, hands, batch, batch_bytes, open, root, path, keeps_lost };
        let root = walker.hands.source.require(snapshot, b"/")?;
        walker.directory(root, precedent.map(|both| (both.source.tree, both.copy.tree)), 0)?;
        walker.drain()?;
        let root = walker.root.expect("the last step leaves the root");
        put_root(&root, translator.packer, &mut walker.hands.destination.finder)
    })
}

fn locate(path: &[u8], error: Error) -> Error {
    if error.is_local() { Error::damaged(Escaped(path), error) } else { error }
}

fn perform(hands: &mut Hands, step: Step, keeps_lost: bool, monitor: &dyn Monitor) -> Result<Step> {
    let Step::File(mut entry, path, suggested) = step else { return Ok(step) };
    if let Item::File(content) = &mut entry.item {
        let is_intact = |copy: &Content| hands.destination.check_present(copy.recipe).is_ok();
        *content = match suggested.filter(is_intact) {
            Some(copy) => copy,
            None => match (hands.file(*content), suggested) {
                (Err(e), Some(lost)) if e.is_local() && keeps_lost => lost,
                (translated, _) => translated.map_err(|e| locate(&path, e))?,
            },
        };
        monitor.advance(content.size());
    }
    Ok(Step::Done(entry))
}

impl Walker<'_, '_, '_> {
    fn directory(&mut self, dir: Entry, twins: Option<Twins>, depth: usize) -> Result<()> {
        check_depth(depth)?;
        // A precedent that cannot be read costs only time.
        let read = |(source, copy)| {
            Some((self.hands.source.tree(source).ok()?, self.hands.destination.tree(copy).ok()?))
        };
        let before: Option<(Tree, Tree)> = twins.and_then(read);
        self.push(Step::Enter, 0)?;
        for entry in self.hands.source.entries(&dir).map_err(|e| locate(&self.path, e))? {
            interrupt::check()?;
            let entry = entry?;
            let parent_len = path::push(&mut self.path, &entry.name);
            let earlier =
                before.as_ref().and_then(|(old, new)| old.find(&entry.name).zip(new.find(&entry.name)));
            match (&entry.item, earlier) {
                (Item::Dir(_), Some((Item::Dir(old), Item::Dir(new)))) => {
                    self.directory(entry, Some((*old, *new)), depth + 1)?
                }
                (Item::Dir(_), _) => self.directory(entry, None, depth + 1)?,
                (Item::File(now), Some((Item::File(old), Item::File(new))))
                    if now == old && now.size() == new.size() =>
                {
                    self.file(now.size(), Step::File(entry.clone(), self.path.clone(), Some(*new)))?
                }
                (Item::File(now), _) => self.file(now.size(), Step::File(entry, self.path.clone(), None))?,
                _ => self.push(Step::Done(entry), 0)?,
            }
            self.path.truncate(parent_len);
        }
        self.push(Step::Leave(dir), 0)
    }

    fn file(&mut self, size: u64, step: Step) -> Result<()> {
        if size <= 64 * WINDOW_SIZE {
            return self.push(step, size + self.path.len() as u64);
        }
        // Only this thread may write out the log, which the recipe of a huge file would fill memory with.
        self.drain()?;
        self.hands.checkpoints = true;
        let done = perform(&mut self.hands, step, self.keeps_lost, self.monitor)?;
        self.assemble(vec![done])
    }

    fn push(&mut self, step: Step, size: u64) -> Result<()> {
        self.batch.push(step);
        self.batch_bytes += size;
        if self.batch_bytes >= WINDOW_SIZE || self.batch.len() >= BATCH_STEPS { self.send() } else { Ok(()) }
    }

    fn send(&mut self) -> Result<()> {
        let (translator, monitor, batch) = (self.translator, self.monitor, std::mem::take(&mut self.batch));
        self.batch_bytes = 0;
        let keeps_lost = self.keeps_lost;
        let done = self.tasks.push(move || {
            let mut hands = translator.hands();
            batch.into_iter().map(|step| perform(&mut hands, step, keeps_lost, monitor)).collect()
        });
        done.map_or(Ok(()), |steps| self.assemble(steps?))
    }

    fn drain(&mut self) -> Result<()> {
        self.send()?;
        while let Some(steps) = self.tasks.pop() {
            self.assemble(steps?)?;
        }
        Ok(())
    }

    fn assemble(&mut self, steps: Vec<Step>) -> Result<()> {
        let packer = self.translator.packer;
        for step in steps {
            let entry = match step {
                Step::Enter => {
                    self.open.push(DirWriter::default());
                    continue;
                }
                Step::Done(entry) => entry,
                Step::Leave(Entry { name, attrs, .. }) => {
                    let writer = self.open.pop().expect("a directory is entered before it is left");
                    writer.finish(name, attrs, packer, &mut self.hands.destination.finder)?
                }
                Step::File(..) => unreachable!("every file is translated before it comes back"),
            };
            match self.open.last_mut() {
                Some(parent) => parent.push(&entry),
                None => self.root = Some(entry),
            }
        }
        packer.checkpoint()
    }
}
