//! Takes the steps of a source, has the pool save their files in batches, and passes the results
//! on in the order of the steps.

use super::assemble::{Assembled, Assembler};
use super::content::ContentStats;
use super::context::BackupContext;
use super::file::{FileOutcome, FileSaver};
use super::parent::PreviousVersions;
use crate::base::{Result, Tasks, with_tasks};
use crate::format::Content;
use crate::source::{ByteStream, ReadError, SnapshotSink, Source, SourceStep};
use crate::store::Reader;
use crate::walk::Entry;

/// A batch ends at this many steps, or at this many directories, each of which may be held open.
const BATCH_STEPS: usize = 128;
const BATCH_DIRS: usize = 8;

/// Batches differ a thousandfold in work, so it takes a long queue to keep all cores busy.
const BATCHES_PER_THREAD: usize = 32;

struct QueuedStep<'s> {
    step: SourceStep<'s>,
    /// For a file, the entry of the same path in the parent snapshot.
    previous: Option<Entry>,
}

struct SavedBatch<'s> {
    steps: Vec<QueuedStep<'s>>,
    /// One for each step that is a file.
    outcomes: Vec<FileOutcome>,
    stats: ContentStats,
}

struct BackupPipeline<'t, 'q, 's> {
    context: &'s BackupContext<'s>,
    previous: PreviousVersions<'s>,
    /// The batch that is being filled, and how many directories it enters.
    batch: Vec<QueuedStep<'s>>,
    batch_dirs: usize,
    tasks: &'t mut Tasks<'q, 's, Result<SavedBatch<'s>>>,
    assembler: Assembler<'s>,
}

/// Saves all that `source` gives.
pub(super) fn run<'s>(context: &'s BackupContext<'s>, source: &'s dyn Source) -> Result<Assembled> {
    let wanted = rayon::current_num_threads() * BATCHES_PER_THREAD;
    let queue_length = wanted.min(source.max_waiting_directories() / BATCH_DIRS).max(1);
    with_tasks(queue_length, |tasks| {
        let mut pipeline = BackupPipeline {
            context,
            previous: PreviousVersions::new(context.parent, Reader::new(context.store)),
            batch: Vec::new(),
            batch_dirs: 0,
            tasks,
            assembler: Assembler::new(context, source),
        };
        source.walk(&mut pipeline)?;
        pipeline.send_batch()?;
        while let Some(saved) = pipeline.tasks.pop() {
            pipeline.assemble(saved?)?;
        }
        pipeline.assembler.finish()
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
        self.assembler.store_stream(bytes, previous)
    }
}

impl<'s> BackupPipeline<'_, '_, 's> {
    /// When the queue is full, this waits for the oldest batch.
    fn send_batch(&mut self) -> Result<()> {
        let context = self.context;
        let steps = std::mem::replace(&mut self.batch, Vec::with_capacity(BATCH_STEPS));
        self.batch_dirs = 0;
        if let Some(oldest) = self.tasks.push(move || save_batch(context, steps)) {
            self.assemble(oldest?)?;
        }
        Ok(())
    }

    fn assemble(&mut self, batch: SavedBatch<'s>) -> Result<()> {
        self.assembler.count(batch.stats);
        let mut outcomes = batch.outcomes.into_iter();
        for QueuedStep { step, previous } in batch.steps {
            let outcome = if let SourceStep::File(_) = step { outcomes.next() } else { None };
            self.assembler.take(step, previous.as_ref(), outcome)?;
        }
        self.context.packer.checkpoint()
    }
}

/// Runs on the pool.
fn save_batch<'s>(context: &BackupContext, steps: Vec<QueuedStep<'s>>) -> Result<SavedBatch<'s>> {
    let mut saver = FileSaver::in_pool(context);
    let mut outcomes = Vec::with_capacity(steps.len());
    for queued in &steps {
        if let SourceStep::File(file) = &queued.step {
            outcomes.push(saver.save(&**file, queued.previous.as_ref())?);
        }
    }
    Ok(SavedBatch { steps, outcomes, stats: saver.stats() })
}
