//! RapidCDC: after a duplicate chunk, try the sizes that followed it before, and skip the hash.

use super::Chunker;
use crate::base::Id;

/// What a hinted cut must pass to be accepted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum HintRule {
    /// Always roll the hash
    Off,
    /// Accept every hint
    Ff,
    /// Test the rolling hash at the hinted cut
    FfRwt,
    /// Compare the byte before the hinted cut
    FfMt,
    /// Test the rolling hash, then the fingerprint; cuts exactly as "off" does
    #[default]
    FfRwtFpt,
}

/// The size and last byte (the paper's marker) of a chunk that once came next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hint {
    pub size: u32,
    pub marker: u8,
}

/// The paper's size list, most recently hit first.
pub type Hints = [Option<Hint>; 2];

/// What is known of a stored chunk.
#[derive(Clone, Copy)]
pub struct KnownChunk {
    /// The chunker chose its end, as opposed to the end of a file or an unchecked hint.
    pub is_cut: bool,
    pub hints: Hints,
}

/// The stored chunks, as the cutter sees them.
pub trait ChunkIndex {
    fn fingerprint(&self, chunk: &[u8]) -> Id;
    fn fingerprints(&self, chunks: &[&[u8]]) -> Vec<Id> {
        chunks.iter().map(|chunk| self.fingerprint(chunk)).collect()
    }
    fn look_up(&mut self, id: &Id) -> Option<KnownChunk>;
    fn set_hints(&mut self, id: &Id, hints: Hints);
}

/// A chunk of new data, whose bytes lie with the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub id: Id,
    pub len: usize,
    /// See [`KnownChunk::is_cut`].
    pub is_cut: bool,
    pub is_stored: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct HintStats {
    /// Chunks for which a hint was tried.
    pub tried: u64,
    pub hits: u64,
}

/// Where a chunk ends.
#[derive(Clone, Copy)]
struct ChunkEnd {
    len: usize,
    /// See [`KnownChunk::is_cut`].
    is_cut: bool,
}

/// A possible chunk that has been fingerprinted and looked up.
#[derive(Clone, Copy)]
struct LookedUp {
    len: usize,
    id: Id,
    known: Option<KnownChunk>,
}

impl LookedUp {
    fn new(chunk: &[u8], index: &mut impl ChunkIndex) -> Self {
        let id = index.fingerprint(chunk);
        Self { len: chunk.len(), id, known: index.look_up(&id) }
    }
}

/// A chunk that was stored already, with the hints for what follows it.
#[derive(Clone, Copy)]
struct DuplicateChunk {
    id: Id,
    hints: Hints,
}

/// Cuts and fingerprints the chunks of one file, in order.
pub struct Cutter<'a> {
    chunker: &'a Chunker,
    rule: HintRule,
    /// The chunk before, if it was a duplicate.
    previous: Option<DuplicateChunk>,
    pub stats: HintStats,
}

impl<'a> Cutter<'a> {
    pub fn new(chunker: &'a Chunker, rule: HintRule) -> Self {
        // A fixed-size cut has no hash to skip, and depends on bytes beyond the chunk.
        let rule = if chunker.is_content_defined() { rule } else { HintRule::Off };
        Self { chunker, rule, previous: None, stats: HintStats::default() }
    }

    /// The chunk that starts `data`. `None` when `data` is empty, or holds no cut and more follows.
    pub fn next(&mut self, data: &[u8], at_end: bool, index: &mut impl ChunkIndex) -> Option<Chunk> {
        let mut looked_up = None;
        let hinted = self.follow_hints(data, index, &mut looked_up);
        let ChunkEnd { len, is_cut } = match hinted {
            // Only the strictest rule proves that the hash would have cut here.
            Some(len) => ChunkEnd { len, is_cut: self.rule == HintRule::FfRwtFpt },
            None => self.roll(data, at_end)?,
        };
        let LookedUp { id, known, .. } = match looked_up {
            Some(same) if same.len == len => same,
            _ => LookedUp::new(&data[..len], index),
        };
        // The end of a file says nothing of what will follow the chunk before it next time.
        if let Some(previous) = self.previous.take()
            && (is_cut || hinted.is_some())
        {
            let [first_hint, _] = previous.hints;
            self.stats.tried += u64::from(first_hint.is_some());
            self.stats.hits += u64::from(hinted.is_some());
            let hint = Some(Hint { size: len as u32, marker: data[len - 1] });
            if first_hint != hint {
                // A size whose marker has changed must not take both places.
                let other = previous.hints.into_iter().flatten().find(|old| old.size as usize != len);
                index.set_hints(&previous.id, [hint, other]);
            }
        }
        if let Some(known) = known
            && self.rule != HintRule::Off
        {
            self.previous = Some(DuplicateChunk { id, hints: known.hints });
        }
        Some(Chunk { id, len, is_cut, is_stored: known.is_some() })
    }

    /// Up to `count` chunks from the start of `data`. No hint is tried, so no fingerprint has to wait
    /// for the one before, and all are taken together.
    pub fn next_unhinted(
        &mut self,
        count: usize,
        mut data: &[u8],
        at_end: bool,
        index: &mut impl ChunkIndex,
    ) -> Vec<Chunk> {
        self.previous = None;
        let mut chunks = Vec::new();
        let mut slices = Vec::new();
        while chunks.len() < count
            && let Some(ChunkEnd { len, is_cut }) = self.roll(data, at_end)
        {
            chunks.push(Chunk { id: Id::default(), len, is_cut, is_stored: false });
            slices.push(&data[..len]);
            data = &data[len..];
        }
        for (chunk, id) in chunks.iter_mut().zip(index.fingerprints(&slices)) {
            chunk.id = id;
            chunk.is_stored = index.look_up(&id).is_some();
        }
        chunks
    }

    /// The end of the chunk that starts `data`, by the rolling hash.
    fn roll(&self, data: &[u8], at_end: bool) -> Option<ChunkEnd> {
        match self.chunker.cut(data) {
            Some(len) => Some(ChunkEnd { len, is_cut: true }),
            None if at_end && !data.is_empty() => Some(ChunkEnd { len: data.len(), is_cut: false }),
            None => None,
        }
    }

    /// The first hinted size that the rule accepts. A fingerprint taken on the way is left in
    /// `looked_up`, because even a rejected size is usually the true one, of an edited chunk.
    fn follow_hints(
        &self,
        data: &[u8],
        index: &mut impl ChunkIndex,
        looked_up: &mut Option<LookedUp>,
    ) -> Option<usize> {
        for hint in self.previous?.hints.into_iter().flatten() {
            let len = hint.size as usize;
            // Hints come from the cache, which may hold anything.
            if len == 0 || len > self.chunker.longest() || len > data.len() {
                continue;
            }
            let chunk = &data[..len];
            let is_accepted = match self.rule {
                HintRule::Off => false,
                HintRule::Ff => true,
                HintRule::FfMt => chunk[len - 1] == hint.marker,
                HintRule::FfRwt => self.chunker.passes_window_test(chunk),
                HintRule::FfRwtFpt => {
                    self.chunker.passes_window_test(chunk) && was_cut_here(chunk, index, looked_up)
                }
            };
            if is_accepted {
                return Some(len);
            }
        }
        None
    }
}

/// The fingerprint test: the same bytes were cut here before, and a cut depends on nothing else.
fn was_cut_here(chunk: &[u8], index: &mut impl ChunkIndex, shortest: &mut Option<LookedUp>) -> bool {
    let looked_up = LookedUp::new(chunk, index);
    // The true cut never lies beyond a size that passes the window test.
    if shortest.is_none_or(|earlier| looked_up.len < earlier.len) {
        *shortest = Some(looked_up);
    }
    matches!(looked_up.known, Some(KnownChunk { is_cut: true, .. }))
}

impl std::ops::AddAssign for HintStats {
    fn add_assign(&mut self, other: Self) {
        self.tried += other.tried;
        self.hits += other.hits;
    }
}
