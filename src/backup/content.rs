//! Turns bytes in memory into stored chunks and a recipe.

use super::bases::{SmallBase, SmallBaseChooser};
use super::context::BackupContext;
use super::renamed::FileClues;
use crate::base::{Id, Result, unless_damaged};
use crate::chunker::bundle::size_of_all;
use crate::chunker::{Chunk, Cutter, HintStats};
use crate::content::FileReader;
use crate::format::recipe::RecipeBuilder;
use crate::format::{Content, Kind, Link};
use crate::similarity::{BasePlace, Mode, Patched, SimilarData};
use crate::store::Reader;
use crate::store::hints::HintedIndex;

/// Edits seldom hit a sample of this length, and chance never makes one.
const SAMPLE_LEN: u64 = 16;

/// After this many new chunks in a row, the next ones are likely new too, and so have no hints.
/// They are cut this many at a time and fingerprinted together.
const STREAK: usize = 16;

/// What threads count as they save content.
#[derive(Clone, Copy, Debug, Default)]
pub struct ContentStats {
    pub hints: HintStats,
    /// Bytes of new chunks that were found in similar data.
    pub matched_bytes: u64,
    /// The new bytes of large compressed files that have next to nothing in common with their last versions.
    pub recompressed_bytes: u64,
}

/// What became of some chunks.
pub(super) struct SavedChunks {
    pub patched: Patched,
    pub was_compared: bool,
    /// The bytes that identity did not find.
    pub unknown_bytes: u64,
}

impl std::ops::AddAssign for ContentStats {
    fn add_assign(&mut self, other: Self) {
        self.hints += other.hints;
        self.matched_bytes += other.matched_bytes;
        self.recompressed_bytes += other.recompressed_bytes;
    }
}

/// One thread's state for saving content.
pub(super) struct ContentSaver<'a> {
    pub context: &'a BackupContext<'a>,
    pub reader: Reader<'a>,
    index: HintedIndex<'a>,
    /// How many of the latest chunks were new.
    streak: usize,
    pub stats: ContentStats,
    /// Those of the file that is being saved.
    pub clues: FileClues,
    /// The file's previous version has lost plain chunks, which bundles would not bring back.
    pub avoids_bundles: bool,
}

impl<'a> ContentSaver<'a> {
    pub fn new(context: &'a BackupContext<'a>) -> Self {
        Self {
            context,
            reader: Reader::new(context.store),
            index: context.hints.index(context.options.hints),
            streak: 0,
            stats: ContentStats::default(),
            clues: FileClues::default(),
            avoids_bundles: false,
        }
    }

    /// Cuts chunks off the front of `data` until it holds no more.
    pub fn cut(&mut self, mut data: &[u8], at_end: bool) -> Vec<Chunk> {
        let mut cutter = Cutter::new(&self.context.repo.chunker, self.context.options.hints);
        let mut chunks = Vec::new();
        loop {
            let first = chunks.len();
            if self.streak < STREAK {
                chunks.extend(cutter.next(data, at_end, &mut self.index));
            } else {
                chunks.extend(cutter.next_unhinted(STREAK, data, at_end, &mut self.index));
            }
            if chunks.len() == first {
                self.stats.hints += cutter.stats;
                return chunks;
            }
            for chunk in &chunks[first..] {
                data = &data[chunk.len..];
                self.streak = if chunk.is_stored { 0 } else { self.streak + 1 };
            }
        }
    }

    /// As [`Self::cut`], but one chunk at a time, and only until `stop` accepts an offset.
    pub fn cut_until(
        &mut self,
        data: &[u8],
        at_end: bool,
        mut stop: impl FnMut(usize) -> bool,
    ) -> Vec<Chunk> {
        let mut cutter = Cutter::new(&self.context.repo.chunker, self.context.options.hints);
        let (mut chunks, mut offset) = (Vec::new(), 0);
        while !stop(offset)
            && let Some(chunk) = cutter.next(&data[offset..], at_end, &mut self.index)
        {
            offset += chunk.len;
            chunks.push(chunk);
        }
        self.stats.hints += cutter.stats;
        chunks
    }

    /// Stores `data`, which starts with `chunks`: as patches on `base` where that pays, and otherwise
    /// as whole chunks and bundles.
    pub fn store(&mut self, data: &[u8], chunks: &[Chunk], base: Option<BasePlace>) -> Result<SavedChunks> {
        let BackupContext { packer, store, options, allowance, .. } = self.context;
        let mut data = &data[..size_of_all(chunks)];
        let mut bundled = self.bundle(data, chunks);
        if base.is_some() {
            // A base from this backup may have been written since the chunks were looked up.
            for chunk in &mut bundled {
                chunk.is_stored = chunk.is_stored || self.reader.finder.find(&chunk.id).is_some();
            }
        }
        let is_all_new_and_random =
            bundled.len() * 4 < chunks.len() && !bundled.iter().any(|chunk| chunk.is_stored);
        let chunks = &bundled[..];
        let unknown_bytes =
            chunks.iter().filter(|chunk| !chunk.is_stored).map(|chunk| chunk.len as u64).sum();
        let was_compared = base.is_some() && unknown_bytes > 0;
        if let Some(base) = base
            && was_compared
            && (!is_all_new_and_random || options.similarity == Mode::Always || self.resembles(data, base)?)
        {
            let similar = SimilarData { data, chunks, base };
            if let Some(patched) = similar.store(packer, &mut self.reader, options.partitioner, allowance)? {
                return Ok(SavedChunks { patched, was_compared, unknown_bytes });
            }
        }
        for chunk in chunks {
            let bytes;
            (bytes, data) = data.split_at(chunk.len);
            // Damage that came to light since the lookup may have taken the stored copy.
            if !chunk.is_stored || store.fault_count() > 0 {
                packer.put(&mut self.reader.finder, Kind::Content, &chunk.id, bytes, chunk.is_cut)?;
            }
        }
        let patched = Patched { links: whole_links(chunks).collect(), matched_bytes: 0 };
        Ok(SavedChunks { patched, was_compared, unknown_bytes })
    }

    fn bundle(&mut self, data: &[u8], chunks: &[Chunk]) -> Vec<Chunk> {
        let BackupContext { repo, options, .. } = self.context;
        if self.avoids_bundles {
            return chunks.to_vec();
        }
        repo.chunker.bundle(data, chunks, |bytes| {
            let id = repo.fingerprint(Kind::Content, bytes);
            let is_stored = self.reader.finder.find(&id).is_some();
            // Only similarity keeps an edit from costing a whole bundle.
            let is_wanted = is_stored || options.similarity != Mode::Off;
            is_wanted.then_some(Chunk { id, len: bytes.len(), is_cut: false, is_stored })
        })
    }

    /// Whether incompressible `data` has any of a few short samples of `base`. A file that is compressed
    /// anew each night has none, and reading and indexing all of its base would be wasted.
    fn resembles(&mut self, data: &[u8], base: BasePlace) -> Result<bool> {
        let start = base.start.max(0) as u64;
        let end = (base.start.saturating_add(data.len() as i64).max(0) as u64).min(base.recipe.size);
        let mut file = FileReader::new(&mut self.reader, base.recipe);
        for eighths in [4, 1, 7] {
            let place = start + end.saturating_sub(start) / 8 * eighths;
            let Some(sample) = unless_damaged(file.read_range(place..place + SAMPLE_LEN))? else {
                return Ok(false);
            };
            if !sample.is_empty() && memchr::memmem::find(data, &sample).is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Adds stored data to a file's recipe.
    pub fn extend(&mut self, recipe: &mut RecipeBuilder, patched: Patched) -> Result<()> {
        self.stats.matched_bytes += patched.matched_bytes;
        let mut save = |node: &[u8]| self.context.packer.put_log(&mut self.reader.finder, node);
        for link in patched.links {
            recipe.push(link, &mut save)?;
        }
        Ok(())
    }

    /// Stores the last nodes of a recipe.
    pub fn finish(&mut self, recipe: RecipeBuilder) -> Result<Link> {
        recipe.finish(&mut |node| self.context.packer.put_log(&mut self.reader.finder, node))
    }

    /// Names a node of a file's [identity](Content::identity), and stores nothing.
    pub fn name_only(&self) -> impl FnMut(&[u8]) -> Result<Id> + use<'a> {
        let repo = self.context.repo;
        move |node| Ok(repo.fingerprint(Kind::Log, node))
    }

    /// Whether all its chunks are stored.
    pub fn is_intact(&mut self, content: &Content) -> Result<bool> {
        self.reader.is_present(content.recipe)
    }

    /// `previous`, if it is intact and has the bytes of `identity`. Unchanged content keeps its
    /// recipe, and so its tree and its signatures.
    pub fn if_unchanged(&mut self, previous: Option<Content>, identity: Link) -> Result<Option<Content>> {
        match previous {
            Some(previous) if previous.identity == identity && self.is_intact(&previous)? => {
                Ok(Some(previous))
            }
            _ => Ok(None),
        }
    }

    /// Whether to compare at all. A file that has lost chunks is stored as whole chunks, because
    /// only those can heal the snapshots that lack them.
    pub fn may_compare(&mut self, previous: Option<&Content>) -> Result<bool> {
        self.avoids_bundles = false;
        if let Some(previous) = previous
            && !self.is_intact(previous)?
        {
            self.avoids_bundles = previous.recipe == previous.identity;
            return Ok(false);
        }
        Ok(self.context.options.similarity != Mode::Off)
    }

    /// Saves a file that is all in memory.
    pub fn save_whole(&mut self, data: &[u8], previous: Option<Content>) -> Result<Content> {
        self.context.monitor.advance(data.len() as u64);
        let chunks = self.cut(data, true);
        let identity = self.identity(&chunks)?;
        if let Some(same) = self.if_unchanged(previous, identity)? {
            return Ok(same);
        }
        let Self { context, clues, .. } = *self;
        let mut bases =
            SmallBaseChooser { context, clues, data, chunks: &chunks, identity, in_progress: None };
        let mut base = None;
        if has_new(&chunks) && self.may_compare(previous.as_ref())? {
            match bases.choose(&mut self.reader, previous)? {
                SmallBase::None => {}
                SmallBase::Similar(recipe) => base = Some(BasePlace { recipe, start: 0 }),
                SmallBase::Same(content) => return Ok(content),
            }
        }
        let patched = self.store(data, &chunks, base)?.patched;
        let mut recipe = RecipeBuilder::default();
        self.extend(&mut recipe, patched)?;
        let content = Content { recipe: self.finish(recipe)?, identity };
        bases.finish(content);
        Ok(content)
    }

    fn identity(&self, chunks: &[Chunk]) -> Result<Link> {
        let mut identity = RecipeBuilder::default();
        let mut name = self.name_only();
        for link in whole_links(chunks) {
            identity.push(link, &mut name)?;
        }
        identity.finish(&mut name)
    }
}

/// A link to the whole of each chunk.
pub(super) fn whole_links(chunks: &[Chunk]) -> impl Iterator<Item = Link> {
    chunks.iter().map(|chunk| Link::chunk(chunk.id, chunk.len))
}

pub(super) fn has_new(chunks: &[Chunk]) -> bool {
    chunks.iter().any(|chunk| !chunk.is_stored)
}
