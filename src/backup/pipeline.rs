//! Takes the steps of a source, has the pool save their files in batches, and passes the results
//! on in the order of the steps.

use super::assemble::{Assembled, Assembler};
use super::batch::{self, QueuedStep, ReadRequest, ReadStep, SavedBatch, SavedStep, StepProgress};
use super::context::BackupContext;
use super::parent::PreviousVersions;
use crate::base::{Error, Result, Tasks, with_tasks};
use crate::format::Content;
use crate::source::{ByteStream, ReadError, SmallFile, SnapshotSink, Source, SourceStep};
use crate::store::Reader;
use crossbeam_channel::Sender;
use std::sync::atomic::Ordering::Relaxed;

/// A batch ends at this many steps, or at this many directories, each of which may be held open.
const BATCH_STEPS: usize = 128;
const BATCH_DIRS: usize = 8;

/// Batches differ a thousandfold in work, so it takes a long queue to keep all cores busy.
const BATCHES_PER_THREAD: usize = 32;

struct BackupPipeline<'t, 'q, 's> {
    context: &'s BackupContext<'s>,
    previous: PreviousVersions<'s>,
    /// The batch that is being filled, and how many directories it enters.
    batch: Vec<QueuedStep<'s>>,
    batch_dirs: usize,
    tasks: &'t mut Tasks<'q, 's, Result<SavedBatch<'s>>>,
    readers: Sender<ReadRequest<'s>>,
    assembler: Assembler<'s>,
}

/// Saves all that `source` gives.
pub(super) fn run<'s>(context: &'s BackupContext<'s>, source: &'s dyn Source) -> Result<Assembled> {
    std::thread::scope(|scope| {
        let (readers, requests) = crossbeam_channel::unbounded();
        // Each needs a buffer to be of use. Two more than the pool has keep it busy while they wait for a disk.
        for _ in 0..(rayon::current_num_threads() + 2).min(context.buffers.count - 1) {
            let requests = requests.clone();
            let started = std::thread::Builder::new().spawn_scoped(scope, || batch::serve(context, requests));
            started.map_err(|e| Error::unavailable(format_args!("cannot start a thread: {e}")))?;
        }
        let wanted = rayon::current_num_threads() * BATCHES_PER_THREAD;
        let queue_length = wanted.min(source.max_waiting_directories() / BATCH_DIRS).max(1);
        with_tasks(queue_length, |tasks| {
            let pipeline = BackupPipeline {
                context,
                previous: PreviousVersions::new(context.parent, Reader::new(context.store)),
                batch: Vec::new(),
                batch_dirs: 0,
                tasks,
                readers,
                assembler: Assembler::new(context, source),
            };
            pipeline.save(source).inspect_err(|_| context.has_failed.store(true, Relaxed))
        })
    })
}

impl<'s> SnapshotSink<'s> for BackupPipeline<'_, '_, 's> {
    fn push(&mut self, step: SourceStep<'s>) -> Result<()> {
        let mut previous = None;
        match &step {
            SourceStep::Enter { name, .. } => {
                self.previous.enter(name)?;
                self.batch_dirs += 1;
            }
            SourceStep::Leave { .. } => self.previous.leave(),
            SourceStep::File(file) => previous = self.previous.find(file.name())?,
            _ => {}
        }
        self.batch.push(QueuedStep { step, previous });
        if self.batch.len() >= BATCH_STEPS || self.batch_dirs >= BATCH_DIRS {
            self.send_batch()?;
        }
        Ok(())
    }

    fn store(&mut self, path: &[u8], bytes: &mut dyn ByteStream) -> Result<Content, ReadError> {
        let previous = self.previous.content_at(path)?;
        self.assembler.store_stream(path, bytes, previous)
    }

    fn store_small(&mut self, files: &[SmallFile]) -> Result<Vec<Content>> {
        let mut previous = Vec::with_capacity(files.len());
        for file in files {
            previous.push(self.previous.content_at(&file.path)?);
        }
        self.assembler.store_small(files, &previous)
    }
}

impl<'s> BackupPipeline<'_, '_, 's> {
    fn save(mut self, source: &'s dyn Source) -> Result<Assembled> {
        source.walk(&mut self)?;
        self.send_batch()?;
        while let Some(saved) = self.tasks.pop() {
            self.assemble(saved?)?;
        }
        self.assembler.finish()
    }

    /// When the queue is full, this waits for the oldest batch.
    fn send_batch(&mut self) -> Result<()> {
        let context = self.context;
        let steps = std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH_STEPS));
        self.batch_dirs = 0;
        let readers = self.readers.clone();
        if let Some(oldest) = self.tasks.push(move || batch::save(context, steps, &readers)) {
            self.assemble(oldest?)?;
        }
        Ok(())
    }

    fn assemble(&mut self, batch: SavedBatch<'s>) -> Result<()> {
        self.assembler.count(batch.stats);
        for progress in batch.steps {
            let SavedStep { step, outcome } = match progress {
                StepProgress::Saved(saved) => saved,
                StepProgress::Reading(answer) => {
                    let ReadStep { saved, stats } = answer.recv().expect("a reading thread panicked")?;
                    self.assembler.count(stats);
                    if let SourceStep::File(file) = &saved.step
                        && stats.recompressed_bytes > 0
                    {
                        self.assembler.note_recompressed(file.path());
                    }
                    saved
                }
            };
            self.assembler.take(step, outcome)?;
        }
        self.context.packer.checkpoint()
    }
}
