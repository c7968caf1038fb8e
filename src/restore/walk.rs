//! Walks a snapshot, hands out windows of output, and finishes what must wait for them.

use super::ahead::{self, Announcer};
use super::folder::Folder;
use super::links::Links;
use super::place::{Found, Place};
use super::target::Target;
use super::write::{self, LargeFile};
use super::{Context, Summary};
use crate::base::{Error, Result, Tasks, interrupt, with_tasks};
use crate::content::{WINDOW_SIZE, Windows};
use crate::format::attrs::Attrs;
use crate::format::tree::check_depth;
use crate::format::{Item, Link};
use crate::fs::xattr::Holder;
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::text::path;
use crate::walk::Entry;
use std::os::fd::AsFd;
use std::sync::Arc;

/// A batch ends at a window's worth of bytes, or at this many files or open directories.
const BATCH_FILES: usize = 256;
const BATCH_DIRS: usize = 16;

/// What the pool hands back, in the order of the walk.
enum Done {
    Files { places: Vec<Place>, outcomes: Result<Vec<Result<Found>>>, later: Vec<Later> },
    Window { size: u64, outcome: Result<()> },
}

/// Work for the calling thread, once everything before it is written.
enum Later {
    /// A further name of a file with hard links.
    Link(Place),
    /// A large file, with the error that kept its recipe from being read to the end.
    Large {
        place: Place,
        file: Arc<LargeFile>,
        error: Option<Error>,
    },
    Leave(Arc<Folder>, Attrs),
}

/// A directory on the current path, which is made only once something is selected in it.
struct Level {
    name: Vec<u8>,
    tree: Link,
    folder: Option<Arc<Folder>>,
    has_failed: bool,
}

struct Restorer<'t, 'a, 'scope> {
    context: &'scope Context<'scope>,
    tasks: &'t mut Tasks<'a, 'scope, Done>,
    reader: Reader<'scope>,
    root: Arc<Folder>,
    levels: Vec<Level>,
    batch: Vec<Place>,
    batch_bytes: u64,
    later: Vec<Later>,
    links: Links<'scope>,
    /// The first failure among the windows of the large file being written.
    window_error: Option<Error>,
    /// Only for remote storage.
    announcer: Option<Announcer>,
    summary: Summary,
}

/// Restores `entry`, which the snapshot holds at `inside`.
pub(super) fn run(context: &Context, target: &Target, inside: &[u8], entry: &Entry) -> Result<Summary> {
    let filter = &context.options.filter;
    let Some(position) = start(filter, inside, entry.item.is_dir()) else { return Ok(Summary::default()) };
    let descriptors = crate::fs::raise_descriptor_limit() as usize;
    let reads_ahead = context.store.repo.storage.is_remote() && !context.options.dry_run;
    let least = if reads_ahead { ahead::QUEUE } else { 0 };
    let depth = (rayon::current_num_threads() * 8).max(least).min(descriptors / 4 / BATCH_DIRS).max(1);
    with_tasks(depth, |tasks| {
        let mut restorer = Restorer {
            context,
            tasks,
            reader: Reader::new(context.store),
            root: target.folder.clone(),
            levels: Vec::new(),
            batch: Vec::new(),
            batch_bytes: 0,
            later: Vec::new(),
            links: Links::new(context, target.folder.clone(), entry, &position),
            window_error: None,
            announcer: reads_ahead.then(Announcer::default),
            summary: Summary::default(),
        };
        if entry.item.is_dir() {
            restorer.children(entry, &position)?;
        } else if filter.step(&position, &entry.name, false).is_some() {
            let entry = Entry { name: target.file_name.clone(), ..entry.clone() };
            restorer.file(Place { folder: target.folder.clone(), entry })?;
        }
        restorer.send_batch()?;
        if let Some(announcer) = &mut restorer.announcer {
            announcer.flush(&restorer.reader.finder);
        }
        while let Some(done) = restorer.tasks.pop() {
            restorer.take(done)?;
        }
        Ok(restorer.summary)
    })
}

/// The position of the directory whose entries go into the target. `None` if it is excluded.
fn start(filter: &PathFilter, inside: &[u8], is_dir: bool) -> Option<Position> {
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

impl<'scope> Restorer<'_, '_, 'scope> {
    fn children(&mut self, dir: &Entry, position: &Position) -> Result<()> {
        let entries = match check_depth(self.levels.len()).and_then(|()| self.reader.entries(dir)) {
            Ok(entries) => entries,
            Err(e) => return self.fail_directory(e),
        };
        for entry in entries {
            match entry {
                Ok(entry) => self.visit(entry, position)?,
                Err(e) => return self.fail_directory(e),
            }
        }
        Ok(())
    }

    fn fail_directory(&self, error: Error) -> Result<()> {
        let mut path = self.root.path.clone();
        for level in &self.levels {
            path = path.join(&level.name);
        }
        self.context.fail(&path, error)
    }

    fn visit(&mut self, entry: Entry, parent: &Position) -> Result<()> {
        interrupt::check()?;
        let Some(position) = self.context.options.filter.step(parent, &entry.name, entry.item.is_dir())
        else {
            return Ok(());
        };
        let Item::Dir(tree) = entry.item else {
            let Some(folder) = self.folder()? else { return Ok(()) };
            return self.file(Place { folder, entry });
        };
        self.levels.push(Level { name: entry.name.clone(), tree, folder: None, has_failed: false });
        if !position.is_selected || self.folder()?.is_some() {
            self.children(&entry, &position)?;
        }
        match self.levels.pop().and_then(|level| level.folder) {
            Some(folder) => self.defer(Later::Leave(folder, entry.attrs)),
            None => Ok(()),
        }
    }

    /// The current directory, made now if need be. `None` if that failed, which is reported once.
    fn folder(&mut self) -> Result<Option<Arc<Folder>>> {
        let deepest = self.levels.iter().rposition(|level| level.folder.is_some());
        let mut folder =
            deepest.and_then(|at| self.levels[at].folder.clone()).unwrap_or_else(|| self.root.clone());
        for level in &mut self.levels[deepest.map_or(0, |at| at + 1)..] {
            if level.has_failed {
                return Ok(None);
            }
            match folder.enter(self.context, &mut self.reader, &level.name, level.tree) {
                Ok(entered) => folder = level.folder.insert(Arc::new(entered)).clone(),
                Err(e) => {
                    level.has_failed = true;
                    self.context.fail(&folder.path.join(&level.name), e)?;
                    return Ok(None);
                }
            }
        }
        Ok(Some(folder))
    }

    fn file(&mut self, place: Place) -> Result<()> {
        if self.links.has_original(&mut self.reader, &place.entry)? {
            return self.defer(Later::Link(place));
        }
        if place.recipe().size > WINDOW_SIZE {
            return self.large(place);
        }
        // The path counts too, because an error holds a copy of it.
        let size = place.recipe().size + place.folder.path.size() as u64;
        if self.batch_bytes + size > WINDOW_SIZE || self.batch.len() >= BATCH_FILES {
            self.send_batch()?;
        }
        self.batch_bytes += size;
        self.batch.push(place);
        Ok(())
    }

    fn defer(&mut self, task: Later) -> Result<()> {
        self.later.push(task);
        if self.later.len() >= BATCH_DIRS { self.send_batch() } else { Ok(()) }
    }

    fn send(&mut self, task: impl FnOnce() -> Done + Send + 'scope) -> Result<()> {
        match self.tasks.push(task) {
            Some(done) => self.take(done),
            None => Ok(()),
        }
    }

    fn send_batch(&mut self) -> Result<()> {
        let context = self.context;
        let places = std::mem::take(&mut self.batch);
        let later = std::mem::take(&mut self.later);
        self.batch_bytes = 0;
        if let Some(announcer) = &mut self.announcer {
            let mut extents = Vec::new();
            for place in places.iter().filter(|place| matches!(place.status(), Ok(None))) {
                match self.reader.extents(place.recipe()) {
                    Ok(own) => extents.extend(own),
                    // The task meets the same damage, and reports it.
                    Err(e) if e.is_local() => {}
                    Err(e) => return Err(e),
                }
            }
            announcer.add(&mut self.reader.finder, &extents);
        }
        self.send(move || Done::Files { outcomes: write::small_files(context, &places), places, later })
    }

    fn large(&mut self, place: Place) -> Result<()> {
        let context = self.context;
        let found = match place.examine(&mut self.reader, context.options.overwrite) {
            Ok(found) => found,
            Err(e) => return self.count(&place, Err(e)),
        };
        let file = match write::is_due(context, &place, found) {
            Ok(true) => LargeFile::create(&place, found),
            Ok(false) => return self.count(&place, Ok(found)),
            Err(e) => Err(e),
        };
        let file = match file {
            Ok(file) => Arc::new(file),
            Err(e) => return self.count(&place, Err(e)),
        };
        self.send_batch()?;
        let mut windows = Windows::new(place.recipe());
        let error = loop {
            let window = match windows.next(&mut self.reader) {
                Ok(Some(window)) => window,
                Ok(None) => break None,
                Err(e) if e.is_local() => break Some(e),
                Err(e) => return Err(e),
            };
            if let Some(announcer) = &mut self.announcer {
                announcer.add(&mut self.reader.finder, &window.extents);
            }
            let file = file.clone();
            self.send(move || {
                let outcome = file.write_window(context, &window);
                // The calling thread closes the file, and must be its last holder by then.
                drop(file);
                Done::Window { size: window.size, outcome }
            })?;
        };
        self.later.push(Later::Large { place, file, error });
        self.send_batch()
    }

    fn take(&mut self, done: Done) -> Result<()> {
        match done {
            Done::Window { size, outcome } => {
                self.context.monitor.advance(size);
                match outcome {
                    Err(e) if super::ends_restore(&e) => return Err(e),
                    Err(e) => _ = self.window_error.get_or_insert(e),
                    Ok(()) => {}
                }
                interrupt::check()
            }
            Done::Files { places, outcomes, later } => {
                for (place, outcome) in places.iter().zip(outcomes?) {
                    self.context.monitor.advance(place.recipe().size);
                    self.count(place, outcome)?;
                }
                later.into_iter().try_for_each(|task| self.finish(task))
            }
        }
    }

    fn finish(&mut self, task: Later) -> Result<()> {
        match task {
            Later::Link(place) => {
                let outcome = self.links.link(&mut self.reader, &place);
                self.count(&place, outcome)
            }
            Later::Large { place, file, error } => {
                let outcome = match self.window_error.take().or(error) {
                    Some(e) => Err(e),
                    None => Arc::into_inner(file).expect("its windows are done").finish(self.context),
                };
                self.count(&place, outcome)
            }
            Later::Leave(folder, attrs) => {
                self.summary.directories += 1;
                if let Ok(dir) = folder.dir()
                    && !self.context.options.dry_run
                    && folder.takes(&attrs)
                {
                    self.context.refusals.apply(Holder::Open(dir.as_fd()), &attrs, folder.own_given());
                }
                Ok(())
            }
        }
    }

    fn count(&mut self, place: &Place, outcome: Result<Found>) -> Result<()> {
        let found = match outcome {
            Ok(found) => found,
            Err(e) => return self.context.fail(&place.path(), e),
        };
        if found == Found::Same {
            self.summary.unchanged += 1;
        } else {
            self.summary.restored += 1;
            self.summary.bytes = self.summary.bytes.saturating_add(place.recipe().size);
        }
        self.links.note_in_place(place, found);
        Ok(())
    }
}
