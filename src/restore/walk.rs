//! Walks a snapshot, hands out windows of output, and finishes what must wait for them.

use super::ahead::{self, Herald};
use super::place::{Draft, Folder, Found, Place};
use super::{Context, Summary, write};
use crate::base::{Error, Result, Tasks, interrupt, with_tasks};
use crate::fs::xattr::Holder;
use crate::fs::{Dir, Status};
use crate::repo::attrs::Attrs;
use crate::repo::entry::LinkKey;
use crate::repo::{Entry, Extent, Extents, Item, Reader, tree::check_depth};
use crate::text::{glob::Position, path};
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

/// A batch ends at a window's worth of bytes, or at this many files or open directories.
const BATCH_FILES: usize = 256;
const BATCH_DIRS: usize = 16;

/// What the pool hands back, in the order of the walk.
enum Done {
    Files(Vec<Place>, Vec<Result<Found>>, Vec<Later>),
    Window(u64, Result<()>),
}

/// Work for the calling thread, once everything before it is written.
enum Later {
    /// A further name of a file with hard links.
    Link(Place),
    Large(Arc<(Place, File)>, Draft, Option<Error>),
    Leave(Arc<Folder>, Attrs),
}

/// A directory on the current path, which is made only once something is selected in it.
struct Level {
    name: Vec<u8>,
    folder: Option<Arc<Folder>>,
    has_failed: bool,
}

struct Walker<'t, 'a, 'scope> {
    context: &'scope Context<'scope>,
    tasks: &'t mut Tasks<'a, 'scope, Done>,
    reader: Reader<'scope>,
    root: Arc<Folder>,
    levels: Vec<Level>,
    batch: Vec<Place>,
    batch_bytes: u64,
    later: Vec<Later>,
    /// For each file with hard links that was met: the path of a name that is in place, if any.
    links: HashMap<LinkKey, Option<Vec<u8>>>,
    /// The first failure among the windows of the large file being written.
    window_error: Option<Error>,
    /// Only for remote storage.
    herald: Option<Herald>,
    summary: Summary,
}

pub(super) fn run(
    context: &Context,
    root: Arc<Folder>,
    inside: &[u8],
    entry: &Entry,
    takes_attrs: bool,
) -> Result<Summary> {
    let filter = &context.options.filter;
    let is_dir = matches!(entry.item, Item::Dir(_));
    let above = path::components(inside).count() - usize::from(!is_dir);
    // An anchored glob may be meant from the snapshot's root, or from the directory being restored.
    let from_root = filter.root().and_then(|root| {
        path::components(inside).take(above).try_fold(root, |at, name| filter.step(&at, name, true))
    });
    let position = from_root
        .or_else(|| filter.root().filter(|root| !root.is_selected))
        .and_then(|at| filter.restart(at));

    let descriptors = crate::fs::raise_descriptor_limit() as usize;
    let reads_ahead = context.store.repo.storage.is_remote() && !context.options.dry_run;
    let least = if reads_ahead { ahead::QUEUE } else { 0 };
    let depth = (rayon::current_num_threads() * 8).max(least).min(descriptors / 4 / BATCH_DIRS).max(1);
    with_tasks(depth, |tasks| {
        let mut walker = Walker {
            context,
            tasks,
            reader: Reader::new(context.store),
            root: root.clone(),
            levels: Vec::new(),
            batch: Vec::new(),
            batch_bytes: 0,
            later: Vec::new(),
            links: HashMap::new(),
            window_error: None,
            herald: reads_ahead.then(Herald::default),
            summary: Summary::default(),
        };
        match position {
            Some(position) if is_dir => walker.children(entry, &position)?,
            Some(position) => walker.visit(entry.clone(), &position)?,
            None => {}
        }
        if is_dir && takes_attrs {
            walker.later.push(Later::Leave(root, entry.attrs.clone()));
        }
        walker.send_batch()?;
        walker.herald.iter_mut().for_each(|herald| herald.flush(&walker.reader.finder));
        while let Some(done) = walker.tasks.pop() {
            walker.take(done)?;
        }
        Ok(walker.summary)
    })
}

impl<'scope> Walker<'_, '_, 'scope> {
    fn children(&mut self, dir: &Entry, position: &Position) -> Result<()> {
        let entries = check_depth(self.levels.len()).and_then(|()| self.reader.entries(dir));
        let outcome =
            entries.and_then(|mut entries| entries.try_for_each(|entry| self.visit(entry?, position)));
        outcome.or_else(|e| match e {
            Error::Damaged { .. } | Error::Lost { .. } => {
                let path =
                    self.levels.iter().fold(self.root.path.clone(), |p, level| path::join(&p, &level.name));
                self.context.fail(&path, e)
            }
            e => Err(e),
        })
    }

    fn visit(&mut self, entry: Entry, parent: &Position) -> Result<()> {
        interrupt::check()?;
        let is_dir = matches!(entry.item, Item::Dir(_));
        let Some(position) = self.context.options.filter.step(parent, &entry.name, is_dir) else {
            return Ok(());
        };
        if !is_dir {
            return self.folder()?.map_or(Ok(()), |folder| self.file(Place { folder, entry }));
        }
        self.levels.push(Level { name: entry.name.clone(), folder: None, has_failed: false });
        if !position.is_selected || self.folder()?.is_some() {
            self.children(&entry, &position)?;
        }
        let made = self.levels.pop().and_then(|level| level.folder);
        self.later.extend(made.map(|folder| Later::Leave(folder, entry.attrs)));
        if self.later.len() >= BATCH_DIRS { self.send_batch() } else { Ok(()) }
    }

    /// The current directory, made now if need be. `None` if that failed, which is reported once.
    fn folder(&mut self) -> Result<Option<Arc<Folder>>> {
        let first = self.levels.iter().rposition(|level| level.folder.is_some());
        let mut folder =
            first.and_then(|at| self.levels[at].folder.clone()).unwrap_or_else(|| self.root.clone());
        for level in &mut self.levels[first.map_or(0, |at| at + 1)..] {
            if level.has_failed {
                return Ok(None);
            }
            match folder.enter(&level.name, self.context.options.overwrite, self.context.options.dry_run) {
                Ok(entered) => folder = level.folder.insert(Arc::new(entered)).clone(),
                Err(e) => {
                    level.has_failed = true;
                    return self.context.fail(&path::join(&folder.path, &level.name), e).map(|()| None);
                }
            }
        }
        Ok(Some(folder))
    }

    fn file(&mut self, place: Place) -> Result<()> {
        if let Some(key) = place.entry.link_key() {
            if self.links.contains_key(&key) {
                self.later.push(Later::Link(place));
                return if self.later.len() >= BATCH_DIRS { self.send_batch() } else { Ok(()) };
            }
            self.links.insert(key, None);
        }
        let size = write::recipe_of(&place).size;
        if size > Reader::WINDOW {
            return self.large(place);
        }
        if self.batch_bytes + size > Reader::WINDOW || self.batch.len() >= BATCH_FILES {
            self.send_batch()?;
        }
        self.batch_bytes += size;
        self.batch.push(place);
        Ok(())
    }

    fn send(&mut self, task: impl FnOnce() -> Done + Send + 'scope) -> Result<()> {
        self.tasks.push(task).map_or(Ok(()), |done| self.take(done))
    }

    fn send_batch(&mut self) -> Result<()> {
        let (context, places, later) =
            (self.context, std::mem::take(&mut self.batch), std::mem::take(&mut self.later));
        self.batch_bytes = 0;
        if let Some(herald) = &mut self.herald {
            let due = places.iter().filter(|place| place.status().is_ok_and(|status| status.is_none()));
            let extents = due.flat_map(|place| self.reader.extents(write::recipe_of(place))).flatten();
            let extents: Vec<_> = extents.collect();
            herald.add(&mut self.reader.finder, &extents);
        }
        self.send(move || {
            let outcomes = write::small_files(context, places.iter());
            Done::Files(places, outcomes, later)
        })
    }

    fn large(&mut self, place: Place) -> Result<()> {
        let context = self.context;
        let (draft, file) = match write::examine(context, &mut self.reader, &place) {
            Ok((_, true)) => match write::create_file(&place, false) {
                Ok(created) => created,
                Err(e) => return self.count(&place, Err(place.describe("create", e))),
            },
            other => return self.count(&place, other.map(|(found, _)| found)),
        };
        self.send_batch()?;
        let mut extents = Extents::new(write::recipe_of(&place));
        let (target, mut offset) = (Arc::new((place, file)), 0);
        let error = loop {
            match self.reader.next_window(&mut extents) {
                Ok(window) if window.is_empty() => break None,
                Ok(window) => {
                    if let Some(herald) = &mut self.herald {
                        herald.add(&mut self.reader.finder, &window);
                    }
                    let (target, start, size) =
                        (target.clone(), offset, window.iter().map(Extent::size).sum());
                    offset += size;
                    self.send(move || {
                        Done::Window(size, write::window(context, &target.0, &target.1, start, &window))
                    })?;
                }
                Err(e) => break Some(e),
            }
        };
        self.later.push(Later::Large(target, draft, error));
        self.send_batch()
    }

    fn take(&mut self, done: Done) -> Result<()> {
        let (places, outcomes, later) = match done {
            Done::Files(places, outcomes, later) => (places, outcomes, later),
            Done::Window(size, outcome) => {
                self.context.monitor.advance(size);
                self.window_error = self.window_error.take().or(outcome.err());
                return interrupt::check();
            }
        };
        for (place, outcome) in places.iter().zip(outcomes) {
            self.context.monitor.advance(write::recipe_of(place).size);
            self.count(place, outcome)?;
        }
        for task in later {
            match task {
                Later::Link(place) => {
                    let outcome = self.link(&place);
                    self.count(&place, outcome)?;
                }
                Later::Large(target, draft, error) => {
                    let (place, file) = &*target;
                    let outcome = match self.window_error.take().or(error) {
                        Some(e) => Err(e),
                        None => write::finish_file(self.context, place, draft, file, true)
                            .map_err(|e| place.describe("write", e)),
                    };
                    self.count(place, outcome.map(|()| Found::Nothing))?;
                }
                Later::Leave(folder, attrs) => {
                    self.summary.directories += u64::from(!Arc::ptr_eq(&folder, &self.root));
                    if let Ok(dir) = folder.dir()
                        && !self.context.options.dry_run
                        && folder.takes(&attrs)
                    {
                        self.context.refusals.apply(Holder::Open(dir.as_fd()), &attrs, folder.own_given());
                    }
                }
            }
        }
        Ok(())
    }

    fn count(&mut self, place: &Place, outcome: Result<Found>) -> Result<()> {
        match outcome {
            Err(e) => return self.context.fail(&place.path(), e),
            Ok(Found::Same) => self.summary.unchanged += 1,
            Ok(_) => {
                self.summary.restored += 1;
                self.summary.bytes = self.summary.bytes.saturating_add(write::recipe_of(place).size);
            }
        }
        if let Some(first) = place.entry.link_key().and_then(|key| self.links.get_mut(&key)) {
            first.get_or_insert_with(|| place.path());
        }
        Ok(())
    }

    /// Gives a file a further name. Where that cannot be done, restores a copy.
    fn link(&mut self, place: &Place) -> Result<Found> {
        let first = place.entry.link_key().and_then(|key| self.open_first(self.links.get(&key)?.as_ref()?));
        let identity = |status: Status| (status.device, status.inode);
        let original = first.as_ref().and_then(|(dir, name)| dir.status(name).ok()).map(identity);
        if original.is_some() && original == place.status()?.map(identity) {
            return Ok(Found::Same);
        }
        let (found, is_due) = write::examine(self.context, &mut self.reader, place)?;
        // A separate file with the same content still differs from the snapshot.
        let relinks = self.context.options.overwrite && !self.context.options.dry_run && first.is_some();
        if !is_due && !relinks {
            return Ok(found);
        }
        let create = |dir: &Dir, name: &[u8]| match &first {
            Some((from, original)) => dir.create_link(name, from, original),
            None => Err(std::io::ErrorKind::NotFound.into()),
        };
        let draft = match Draft::create(place, found == Found::Nothing, create) {
            Ok((draft, ())) => draft,
            Err(_) => return write::alone(self.context, &mut self.reader, place).map(|()| Found::Nothing),
        };
        draft.keep(&place.entry.name).map_err(|e| place.describe("link", e))?;
        Ok(Found::Nothing)
    }

    /// The directory and name of a path in the target, reached without following a link.
    fn open_first(&self, path: &[u8]) -> Option<(Dir, Vec<u8>)> {
        let mut names = path::components(path::below(path, &self.root.path)?);
        let name = names.next_back()?.to_vec();
        let top = self.root.dir().ok()?.open_dir(b".").ok()?;
        Some((names.try_fold(top, |dir, name| dir.open_dir(name)).ok()?, name))
    }
}
