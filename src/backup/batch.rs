//! Saves the files of one batch of steps: the small ones on the pool, and the large ones on reading threads.

use super::buffers::BLOCK_SIZE;
use super::content::ContentStats;
use super::context::BackupContext;
use super::file::{FileOutcome, FileSaver};
use crate::base::Result;
use crate::format::Content;
use crate::source::{SmallFile, SourceStep};
use crate::walk::Entry;
use crossbeam_channel::{Receiver, Sender};

/// Once a thread has read this much of a batch, it offers half of the rest to other threads.
const SHARED_AFTER: u64 = BLOCK_SIZE as u64;
/// A cold disk is asked for no more than this of one batch in advance.
const MAX_PREFETCHED: u64 = 32 << 20;
/// Files in memory are shared out among the threads down to this many bytes.
const SMALL_FILES_TOGETHER: usize = 512 << 10;

pub(super) struct QueuedStep<'s> {
    pub step: SourceStep<'s>,
    /// For a file, the entry of the same path in the parent snapshot.
    pub previous: Option<Entry>,
}

pub(super) struct SavedStep<'s> {
    pub step: SourceStep<'s>,
    /// Present for a file.
    pub outcome: Option<FileOutcome>,
}

#[allow(clippy::large_enum_variant, reason = "nearly every step is the large one")]
pub(super) enum StepProgress<'s> {
    Saved(SavedStep<'s>),
    /// A reading thread is going to answer.
    Reading(Receiver<Result<ReadStep<'s>>>),
}

pub(super) struct ReadStep<'s> {
    pub saved: SavedStep<'s>,
    pub stats: ContentStats,
}

#[derive(Default)]
pub(super) struct SavedBatch<'s> {
    pub steps: Vec<StepProgress<'s>>,
    pub stats: ContentStats,
}

/// A file that has to be saved outside the pool.
pub(super) struct ReadRequest<'s> {
    queued: QueuedStep<'s>,
    answer: Sender<Result<ReadStep<'s>>>,
}

fn save_step(saver: &mut FileSaver, queued: &QueuedStep) -> Result<Option<FileOutcome>> {
    match &queued.step {
        SourceStep::File(file) => Ok(Some(saver.save(&**file, queued.previous.as_ref())?)),
        _ => Ok(None),
    }
}

/// Runs on the pool.
pub(super) fn save<'s>(
    context: &BackupContext,
    steps: Vec<QueuedStep<'s>>,
    readers: &Sender<ReadRequest<'s>>,
) -> Result<SavedBatch<'s>> {
    context.check_running()?;
    let mut saver = FileSaver::in_pool(context);
    let mut batch = SavedBatch { steps: Vec::with_capacity(steps.len()), ..SavedBatch::default() };
    let mut rest = steps.into_iter();
    let mut is_prefetched = false;
    while (saver.bytes_read < SHARED_AFTER || rest.len() < 2)
        && let Some(queued) = rest.next()
    {
        batch.steps.push(match save_step(&mut saver, &queued)? {
            Some(FileOutcome::Deferred) => {
                let (answer, receiver) = crossbeam_channel::bounded(1);
                readers
                    .send(ReadRequest { queued, answer })
                    .expect("the reading threads outlast the batches");
                StepProgress::Reading(receiver)
            }
            outcome => StepProgress::Saved(SavedStep { step: queued.step, outcome }),
        });
        if saver.is_disk_cold && !is_prefetched {
            prefetch(&saver, rest.as_slice());
            is_prefetched = true;
        }
    }
    batch.stats = saver.stats();
    drop(saver);
    if rest.len() > 0 {
        let mut first_half = Vec::from_iter(rest);
        let second_half = first_half.split_off(first_half.len() / 2);
        let halves =
            rayon::join(|| save(context, first_half, readers), || save(context, second_half, readers));
        for half in <[_; 2]>::from(halves) {
            let half = half?;
            batch.steps.extend(half.steps);
            batch.stats += half.stats;
        }
    }
    Ok(batch)
}

/// Saves files that are in memory, on the pool. `previous` has the earlier version of each.
pub(super) fn save_small(
    context: &BackupContext,
    files: &[SmallFile],
    previous: &[Option<Content>],
) -> Result<(Vec<Content>, ContentStats)> {
    context.check_running()?;
    if files.len() > 1 && files.iter().map(|file| file.bytes.len()).sum::<usize>() > SMALL_FILES_TOGETHER {
        let middle = files.len() / 2;
        let (first, second) = rayon::join(
            || save_small(context, &files[..middle], &previous[..middle]),
            || save_small(context, &files[middle..], &previous[middle..]),
        );
        let (mut contents, mut stats) = first?;
        let (later_contents, later_stats) = second?;
        contents.extend(later_contents);
        stats += later_stats;
        return Ok((contents, stats));
    }
    let mut saver = FileSaver::in_pool(context);
    let mut contents = Vec::with_capacity(files.len());
    for (file, &previous) in files.iter().zip(previous) {
        contents.push(saver.save_small(file, previous)?);
    }
    Ok((contents, saver.stats()))
}

/// A disk serves many requests at once far faster than one after another.
fn prefetch(saver: &FileSaver, steps: &[QueuedStep]) {
    let mut bytes = 0;
    for queued in steps {
        if let SourceStep::File(file) = &queued.step
            && bytes < MAX_PREFETCHED
        {
            bytes += saver.prefetch(&**file, queued.previous.as_ref());
        }
    }
}

/// The body of a reading thread. It may wait for the pool, and for a disk without idling a core.
pub(super) fn serve(context: &BackupContext, requests: Receiver<ReadRequest>) {
    for ReadRequest { queued, answer } in requests {
        let mut saver = FileSaver::outside_pool(context);
        let outcome = context.check_running().and_then(|()| save_step(&mut saver, &queued));
        let read =
            |outcome| ReadStep { saved: SavedStep { step: queued.step, outcome }, stats: saver.stats() };
        // Nobody waits for the answer if the backup has failed.
        let _ = answer.send(outcome.map(read));
    }
}
