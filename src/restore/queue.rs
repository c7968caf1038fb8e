//! Hands files to the pool, and finishes on the calling thread what must wait for them.
//!
//! Small files go in batches, and a large one goes a window at a time. Results are taken in the
//! order of the walk, so a step that rides with a batch runs after all that came before it.

use super::ahead::{self, Announcer};
use super::folder::TargetFolder;
use super::links::HardLinks;
use super::place::{FilePlace, FoundThere};
use super::write::{self, LargeFile};
use super::{RestoreContext, Summary, ends_restore};
use crate::base::{Error, Result, Tasks, interrupt};
use crate::content::{WINDOW_SIZE, Windows};
use crate::format::attrs::Attrs;
use crate::fs::xattr::Holder;
use crate::store::Reader;
use std::os::fd::AsFd;
use std::sync::Arc;

/// A batch ends at a window's worth of bytes, or at this many files or open directories.
const BATCH_FILES: usize = 256;
const BATCH_DIRS: usize = 16;

/// What the pool hands back.
pub(super) enum TaskResult {
    Batch { batch: FileBatch, outcomes: Result<Vec<Result<FoundThere>>> },
    Window { size: u64, outcome: Result<()> },
}

/// Small files that one task writes, and the steps that follow them.
#[derive(Default)]
pub(super) struct FileBatch {
    places: Vec<FilePlace>,
    bytes: u64,
    last_steps: Vec<LastStep>,
}

/// Work for the calling thread, once everything before it is written.
enum LastStep {
    /// A further name of a file with hard links.
    Link(FilePlace),
    /// A large file, with the error that kept its recipe from being read to the end.
    CloseLarge {
        place: FilePlace,
        file: Arc<LargeFile>,
        error: Option<Error>,
    },
    CloseDirectory(Arc<TargetFolder>, Attrs),
}

pub(super) struct WriteQueue<'t, 'a, 'scope> {
    context: &'scope RestoreContext<'scope>,
    tasks: &'t mut Tasks<'a, 'scope, TaskResult>,
    /// The calling thread's.
    pub reader: Reader<'scope>,
    batch: FileBatch,
    links: HardLinks<'scope>,
    /// The first failure among the windows of the large file being written.
    window_error: Option<Error>,
    /// Only for remote storage.
    announcer: Option<Announcer>,
    summary: Summary,
}

fn reads_ahead(context: &RestoreContext) -> bool {
    context.store.repo.storage.is_remote() && !context.options.dry_run
}

/// How many tasks may wait.
pub(super) fn length(context: &RestoreContext) -> usize {
    let mut length = rayon::current_num_threads() * 8;
    if reads_ahead(context) {
        length = length.max(ahead::QUEUE);
    }
    // Each batch keeps its directories open, and all together get a quarter of the descriptors.
    let descriptors = crate::fs::raise_descriptor_limit() as usize;
    length.min(descriptors / 4 / BATCH_DIRS).max(1)
}

impl<'t, 'a, 'scope> WriteQueue<'t, 'a, 'scope> {
    pub fn new(
        context: &'scope RestoreContext<'scope>,
        tasks: &'t mut Tasks<'a, 'scope, TaskResult>,
        links: HardLinks<'scope>,
    ) -> Self {
        Self {
            context,
            tasks,
            reader: Reader::new(context.store),
            batch: FileBatch::default(),
            links,
            window_error: None,
            announcer: reads_ahead(context).then(Announcer::default),
            summary: Summary::default(),
        }
    }

    pub fn add_file(&mut self, place: FilePlace) -> Result<()> {
        if self.links.has_original(&mut self.reader, &place.entry)? {
            return self.defer(LastStep::Link(place));
        }
        if place.recipe().size > WINDOW_SIZE {
            return self.add_large(place);
        }
        // The path counts too, because an error holds a copy of it.
        let size = place.recipe().size + place.folder.path.size() as u64;
        if self.batch.bytes + size > WINDOW_SIZE || self.batch.places.len() >= BATCH_FILES {
            self.send_batch()?;
        }
        self.batch.bytes += size;
        self.batch.places.push(place);
        Ok(())
    }

    /// Gives a directory its attributes, once all that was added so far is written.
    pub fn close_directory(&mut self, folder: Arc<TargetFolder>, attrs: Attrs) -> Result<()> {
        self.defer(LastStep::CloseDirectory(folder, attrs))
    }

    /// Waits until everything is written.
    pub fn drain(mut self) -> Result<Summary> {
        self.send_batch()?;
        if let Some(announcer) = &mut self.announcer {
            announcer.flush(&self.reader.finder);
        }
        while let Some(result) = self.tasks.pop() {
            self.take(result)?;
        }
        Ok(self.summary)
    }

    fn defer(&mut self, step: LastStep) -> Result<()> {
        self.batch.last_steps.push(step);
        if self.batch.last_steps.len() >= BATCH_DIRS { self.send_batch() } else { Ok(()) }
    }

    fn send(&mut self, task: impl FnOnce() -> TaskResult + Send + 'scope) -> Result<()> {
        match self.tasks.push(task) {
            Some(oldest) => self.take(oldest),
            None => Ok(()),
        }
    }

    fn send_batch(&mut self) -> Result<()> {
        let context = self.context;
        let batch = std::mem::take(&mut self.batch);
        if let Some(announcer) = &mut self.announcer {
            announcer.add_files(&mut self.reader, &batch.places)?;
        }
        self.send(move || TaskResult::Batch { outcomes: write::small_files(context, &batch.places), batch })
    }

    fn add_large(&mut self, place: FilePlace) -> Result<()> {
        let context = self.context;
        let found = match place.examine(&mut self.reader, context.options.overwrite) {
            Ok(found) => found,
            Err(e) => return self.count(&place, Err(e)),
        };
        let created = match write::is_due(context, &place, found) {
            Ok(true) => LargeFile::create(&place, found),
            Ok(false) => return self.count(&place, Ok(found)),
            Err(e) => Err(e),
        };
        let file = match created {
            Ok(file) => Arc::new(file),
            Err(e) => return self.count(&place, Err(e)),
        };
        self.send_batch()?;
        let mut windows = Windows::new(place.recipe());
        let error = loop {
            let window = match windows.next(&mut self.reader) {
                Ok(Some(window)) => window,
                Ok(None) => break None,
                Err(e) if e.affects_one_item() => break Some(e),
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
                TaskResult::Window { size: window.size, outcome }
            })?;
        };
        // It is sent at once, so that no window of another file comes before it.
        self.batch.last_steps.push(LastStep::CloseLarge { place, file, error });
        self.send_batch()
    }

    fn take(&mut self, result: TaskResult) -> Result<()> {
        match result {
            TaskResult::Window { size, outcome } => {
                self.context.monitor.advance(size);
                match outcome {
                    Err(e) if ends_restore(&e) => return Err(e),
                    Err(e) => _ = self.window_error.get_or_insert(e),
                    Ok(()) => {}
                }
                interrupt::check()
            }
            TaskResult::Batch { batch, outcomes } => {
                for (place, outcome) in batch.places.iter().zip(outcomes?) {
                    self.context.monitor.advance(place.recipe().size);
                    self.count(place, outcome)?;
                }
                for step in batch.last_steps {
                    self.finish(step)?;
                }
                Ok(())
            }
        }
    }

    fn finish(&mut self, step: LastStep) -> Result<()> {
        match step {
            LastStep::Link(place) => {
                let outcome = self.links.link(&mut self.reader, &place);
                self.count(&place, outcome)
            }
            LastStep::CloseLarge { place, file, error } => {
                let outcome = match self.window_error.take().or(error) {
                    Some(e) => Err(e),
                    None => Arc::into_inner(file).expect("its windows are done").finish(self.context),
                };
                self.count(&place, outcome)
            }
            LastStep::CloseDirectory(folder, attrs) => {
                self.summary.directories += 1;
                if let Ok(dir) = folder.dir()
                    && !self.context.options.dry_run
                    && folder.takes(&attrs)
                {
                    self.context.refused_attrs.apply(
                        Holder::Open(dir.as_fd()),
                        &attrs,
                        folder.own_initial_attrs(),
                    );
                }
                Ok(())
            }
        }
    }

    fn count(&mut self, place: &FilePlace, outcome: Result<FoundThere>) -> Result<()> {
        let found = match outcome {
            Ok(found) => found,
            Err(e) => return self.context.fail(&place.path(), e),
        };
        if found == FoundThere::Same {
            self.summary.unchanged += 1;
        } else {
            self.summary.restored += 1;
            self.summary.bytes = self.summary.bytes.saturating_add(place.recipe().size);
        }
        self.links.note_in_place(place, found);
        Ok(())
    }
}
