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
pub struct Known {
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
    fn look_up(&mut self, id: &Id) -> Option<Known>;
    fn set_hints(&mut self, id: &Id, hints: Hints);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub id: Id,
    pub len: usize,
    /// See [`Known::is_cut`].
    pub is_cut: bool,
    pub is_stored: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct HintStats {
    /// Chunks for which a hint was tried.
    pub tried: u64,
    pub hits: u64,
}

/// Cuts and fingerprints the chunks of one file, in order.
pub struct Cutter<'a> {
    chunker: &'a Chunker,
    rule: HintRule,
    /// The chunk before, if it was a duplicate.
    previous: Option<(Id, Hints)>,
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
        let mut hashed = None;
        let (len, is_cut, hinted) = match self.follow_hints(data, index, &mut hashed) {
            Some(len) => (len, self.rule == HintRule::FfRwtFpt, true),
            None => self.roll(data, at_end).map(|(len, is_cut)| (len, is_cut, false))?,
        };
        let (id, known) = match hashed {
            Some((hashed_len, id, known)) if hashed_len == len => (id, known),
            _ => identify(&data[..len], index),
        };
        if let Some((before, hints)) = self.previous.take()
            && (is_cut || hinted)
        {
            self.stats.tried += u64::from(hints[0].is_some());
            self.stats.hits += u64::from(hinted);
            let hint = Some(Hint { size: len as u32, marker: data[len - 1] });
            if hints[0] != hint {
                // A size whose marker has changed must not take both places.
                let other = hints.into_iter().flatten().find(|old| old.size as usize != len);
                index.set_hints(&before, [hint, other]);
            }
        }
        self.previous = known.filter(|_| self.rule != HintRule::Off).map(|known| (id, known.hints));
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
        let next =
            || self.roll(data, at_end).and_then(|(len, is_cut)| Some((data.split_off(..len)?, is_cut)));
        let (chunks, cuts): (Vec<_>, Vec<_>) = std::iter::from_fn(next).take(count).unzip();
        let ids = index.fingerprints(&chunks);
        let chunk = |((id, bytes), is_cut): ((Id, &[u8]), bool)| Chunk {
            id,
            len: bytes.len(),
            is_cut,
            is_stored: index.look_up(&id).is_some(),
        };
        ids.into_iter().zip(chunks).zip(cuts).map(chunk).collect()
    }

    /// The length of the chunk that starts `data`, by the rolling hash, and whether it ends in a cut.
    fn roll(&self, data: &[u8], at_end: bool) -> Option<(usize, bool)> {
        let last = (at_end && !data.is_empty()).then_some((data.len(), false));
        self.chunker.cut(data).map(|len| (len, true)).or(last)
    }

    /// The first hinted size that the rule accepts. A fingerprint taken on the way is left in
    /// `hashed`, because even a rejected size is usually the true one, of an edited chunk.
    fn follow_hints(
        &self,
        data: &[u8],
        index: &mut impl ChunkIndex,
        hashed: &mut Option<(usize, Id, Option<Known>)>,
    ) -> Option<usize> {
        let (_, hints) = self.previous?;
        hints.into_iter().flatten().find_map(|hint| {
            let len = hint.size as usize;
            let chunk = data.get(..len).filter(|_| (1..=self.chunker.longest()).contains(&len))?;
            let accepted = match self.rule {
                HintRule::Off => false,
                HintRule::Ff => true,
                HintRule::FfMt => chunk[len - 1] == hint.marker,
                HintRule::FfRwt => self.chunker.passes_window_test(chunk),
                // The same bytes were cut here before, and a cut depends on nothing else.
                HintRule::FfRwtFpt => {
                    self.chunker.passes_window_test(chunk) && {
                        let (id, known) = identify(chunk, index);
                        // The true cut never lies beyond a size that passes the window test.
                        if hashed.is_none_or(|(earlier, ..)| len < earlier) {
                            *hashed = Some((len, id, known));
                        }
                        known.is_some_and(|known| known.is_cut)
                    }
                }
            };
            accepted.then_some(len)
        })
    }
}

fn identify(chunk: &[u8], index: &mut impl ChunkIndex) -> (Id, Option<Known>) {
    let id = index.fingerprint(chunk);
    (id, index.look_up(&id))
}

impl std::ops::AddAssign for HintStats {
    fn add_assign(&mut self, other: Self) {
        self.tried += other.tried;
        self.hits += other.hits;
    }
}
