//! Chooses what a small file, or each large chunk of a large one, is compared with.
//!
//! There are four places to look: the file's previous version, the stored signatures of large files,
//! the parent's files under [other paths](super::renamed), and [this backup's](super::recent) files.

use super::context::BackupContext;
use super::probe;
use super::recent::{FileInProgress, RecentMatch};
use super::renamed::{FileClues, MIN_COMPARED, ScoredFile, WantedBase};
use crate::base::Result;
use crate::chunker::Chunk;
use crate::format::{Content, Link};
use crate::similarity::signature::{STORED, Signature};
use crate::similarity::{Candidate, Mode, Signed};
use crate::store::Reader;

/// After this many guesses in a row that saved nothing, `auto` guesses only once in so many.
const PATIENCE: u32 = 3;
const RETRY: u32 = 16;

/// A smaller file is not sought among this backup's. Its near copies tend to share its region,
/// where compression finds them.
const MIN_SKETCHED: usize = 4 << 10;
/// A file of this backup is considered if it shares this many signatures with the new data. A licence
/// at the start and a closing line may give two.
const MIN_SHARED: usize = 3;
/// The windows of a large chunk are longer, so edits spoil more of them, and each says more.
const MIN_SHARED_IF_LARGE: usize = 2;
/// It must also promise to save this much, after compression, since reading it may decode a region.
const MIN_GAIN: u64 = 3 << 10;
/// This backup's files can find the first so many large chunks of a file, and then one in so many.
/// A comparison goes on from there.
const RECENT_STRIDE: u64 = 16;

/// What to do with a small file.
pub(super) enum SmallBase {
    None,
    Similar(Link),
    /// This backup has saved the same bytes already.
    Same(Content),
}

/// The state for one file that is all in memory.
pub(super) struct SmallBaseChooser<'a> {
    pub context: &'a BackupContext<'a>,
    pub clues: FileClues,
    pub data: &'a [u8],
    pub chunks: &'a [Chunk],
    pub identity: Link,
    /// Is set if later files of this backup can find this one. They wait until it is finished.
    pub in_progress: Option<FileInProgress>,
}

impl SmallBaseChooser<'_> {
    pub fn choose(&mut self, reader: &mut Reader, previous: Option<Content>) -> Result<SmallBase> {
        let Self { context, clues, data, chunks, .. } = *self;
        let otherwise = previous.map_or(SmallBase::None, |previous| SmallBase::Similar(previous.recipe));
        if data.len() < MIN_COMPARED {
            return Ok(if context.options.similarity == Mode::Always { otherwise } else { SmallBase::None });
        }
        // What had this path may be another file, as when logs are rotated.
        let mut scored = None;
        if let Some(Content { recipe, .. }) = previous {
            if probe::shares_a_chunk(reader, recipe, chunks)? {
                return Ok(otherwise);
            }
            scored = Some(ScoredFile { recipe, score: probe::score(reader, recipe, data, 0)? });
        }
        let previous_score = scored.map_or(0, |previous| previous.score);
        if previous_score >= probe::STRONG {
            return Ok(otherwise);
        }
        let wanted = WantedBase { clues, data, chunks, offset: 0, previous: scored };
        if let Some(recipe) = context.renamed.find(reader, &wanted)? {
            return Ok(SmallBase::Similar(recipe));
        }
        if previous_score >= probe::WEAK || data.len() < MIN_SKETCHED {
            return Ok(otherwise);
        }
        Ok(self.choose_recent(reader)?.unwrap_or(otherwise))
    }

    fn choose_recent(&mut self, reader: &mut Reader) -> Result<Option<SmallBase>> {
        let BackupContext { recent, packer, store, signatures, .. } = self.context;
        let sketch = signatures.signer.sketch(self.data);
        let own = self.in_progress.insert(FileInProgress::default());
        let found = recent.small.exchange(own, &sketch, sketch.len());
        let Some(found) = found.filter(|found| found.shared_count >= MIN_SHARED) else { return Ok(None) };
        found.file.wait();
        let Some(content) = found.file.content() else { return Ok(None) };
        // Damage that came to light since may have taken chunks that the other file counted on.
        if content.identity == self.identity && store.fault_count() == 0 {
            return Ok(Some(SmallBase::Same(content)));
        }
        let gain = likely_gain(self.context, reader, self.data, self.chunks);
        let is_near_copy = || probe::is_near_copy(reader, content.recipe, self.data, 0);
        let is_usable = gain >= MIN_GAIN && recent.serves_as_base(packer, &content, gain, is_near_copy)?;
        Ok(is_usable.then_some(SmallBase::Similar(content.recipe)))
    }

    pub fn finish(self, content: Content) {
        if let Some(in_progress) = self.in_progress {
            in_progress.finish(content);
        }
    }
}

/// The compressed size of those `chunks` of `data` that are neither stored nor on their way.
fn likely_gain(context: &BackupContext, reader: &mut Reader, data: &[u8], chunks: &[Chunk]) -> u64 {
    let mut bytes = 0;
    for chunk in chunks {
        if !chunk.is_stored
            && !context.packer.is_pending(&chunk.id)
            && reader.finder.find(&chunk.id).is_none()
        {
            bytes += chunk.len as u64;
        }
    }
    (bytes as f32 * probe::compressed_share(data)) as u64
}

/// A large chunk that has new chunks in it.
pub(super) struct NewLargeChunk<'a> {
    pub data: &'a [u8],
    pub chunks: &'a [Chunk],
    /// Where it starts in its file.
    pub offset: u64,
    pub signatures: &'a [Signature],
}

/// The state for one large file or stream. It may wait for another file, so it is used outside the pool.
pub(super) struct BaseChooser<'a> {
    context: &'a BackupContext<'a>,
    reader: Reader<'a>,
    has_previous: bool,
    /// Until they have been followed.
    clues: Option<FileClues>,
    /// At first the file's previous version.
    last: Option<Candidate>,
    /// How many comparisons in a row saved nothing, and how many guesses were skipped since.
    failures: u32,
    skipped: u32,
    signatures: Vec<Signature>,
    in_progress: FileInProgress,
    /// How many large chunks were recorded, and the file of this backup that the last one is like.
    recorded: u64,
    recent: Option<RecentMatch>,
}

impl<'a> BaseChooser<'a> {
    pub fn new(context: &'a BackupContext<'a>, previous: Option<Content>, clues: FileClues) -> Self {
        Self {
            context,
            reader: Reader::new(context.store),
            has_previous: previous.is_some(),
            clues: Some(clues),
            last: previous.map(|content| Candidate { recipe: content.recipe, shift: 0 }),
            failures: 0,
            skipped: 0,
            signatures: Vec::new(),
            in_progress: FileInProgress::default(),
            recorded: 0,
            recent: None,
        }
    }

    /// Keeps the signatures of a large chunk, for other files to find. It comes before [`Self::choose`].
    pub fn record(&mut self, signatures: &[Signature]) {
        self.signatures.extend(signatures.iter().take(STORED));
        let is_kept = self.recorded < RECENT_STRIDE || self.recorded.is_multiple_of(RECENT_STRIDE);
        let kept = if is_kept { signatures.len() } else { 0 };
        self.recent = self.context.recent.large.exchange(&self.in_progress, signatures, kept);
        self.recorded += 1;
    }

    /// The place that the signatures point to, or else a guess: on from the last one.
    pub fn choose(&mut self, new: &NewLargeChunk) -> Result<Option<Candidate>> {
        let index = self.context.signatures.stored(self.context.repo)?;
        let mut found = index.choose(new.signatures, self.last);
        if found.is_none() && self.last.is_none() {
            found = self.choose_renamed(new)?;
        }
        // While the previous version pays, it is not worth waiting for another file.
        if found.is_none() && (!self.has_previous || self.failures > 0) {
            found = self.choose_recent(new)?;
        }
        if found.is_some() {
            self.last = found;
            return Ok(found);
        }
        self.skipped = (self.skipped + 1) % RETRY;
        let is_worth_guessing =
            self.context.options.similarity == Mode::Always || self.failures < PATIENCE || self.skipped == 0;
        Ok(if is_worth_guessing { self.last } else { None })
    }

    /// This finds a file that has no signatures, as when it was small or incompressible.
    fn choose_renamed(&mut self, new: &NewLargeChunk) -> Result<Option<Candidate>> {
        let Some(clues) = self.clues.take() else { return Ok(None) };
        let wanted =
            WantedBase { clues, data: new.data, chunks: new.chunks, offset: new.offset, previous: None };
        let found = self.context.renamed.find(&mut self.reader, &wanted)?;
        Ok(found.map(|recipe| Candidate { recipe, shift: 0 }))
    }

    fn choose_recent(&mut self, new: &NewLargeChunk) -> Result<Option<Candidate>> {
        let found = self.recent.take().filter(|found| found.shared_count >= MIN_SHARED_IF_LARGE);
        let Some(found) = found else { return Ok(None) };
        // Later on, this file may hold buffers that the other one needs.
        if self.recorded == 1 {
            found.file.wait();
        }
        let Some(content) = found.file.content() else { return Ok(None) };
        // What this large chunk gains, the rest of the file is likely to gain too.
        let large_chunks = (content.size() / new.data.len().max(1) as u64).max(1);
        let gain = likely_gain(self.context, &mut self.reader, new.data, new.chunks);
        let offset = new.offset.saturating_add_signed(found.shift);
        let BackupContext { recent, packer, .. } = self.context;
        let is_near_copy = || probe::is_near_copy(&mut self.reader, content.recipe, new.data, offset);
        let is_usable = gain >= MIN_GAIN
            && recent.serves_as_base(packer, &content, gain.saturating_mul(large_chunks), is_near_copy)?;
        Ok(is_usable.then_some(Candidate { recipe: content.recipe, shift: found.shift }))
    }

    /// Notes whether a comparison saved anything.
    pub fn learn(&mut self, has_paid: bool) {
        self.failures = if has_paid { 0 } else { self.failures + 1 };
    }

    /// Files the signatures under the content that the file got.
    pub fn finish(self, content: Content) {
        if !self.signatures.is_empty() {
            let signed = Signed { recipe: content.recipe, signatures: self.signatures };
            self.context.signatures.new.lock().push(signed);
        }
        self.in_progress.finish(content);
    }
}
