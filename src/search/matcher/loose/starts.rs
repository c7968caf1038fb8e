//! Proposes the places at which a loose phrase may start.
//!
//! No word of a phrase is a literal, since any letter may bear an accent or be followed by a soft
//! hyphen. So the filter knows which pairs of bytes can occur at each of the first eight offsets of a
//! match, in any spelling. It takes one lookup for two bytes, whatever the text holds, and the text is
//! never folded. The phrases are dealt into eight buckets, so that their pairs mix less.

use super::phrase::{Joint, Phrase};
use super::plain::FORMS;
use std::collections::{BTreeMap, BTreeSet};

const OFFSETS: usize = 8;
const BUCKETS: usize = 8;

pub struct StartPairs {
    /// For each pair, a byte for each offset of the pair's second byte, with a bit for each bucket
    /// that rules it out there.
    table: Box<[u64; 1 << 16]>,
}

/// The bytes of the characters that may stand between two letters.
#[derive(Default)]
struct Fillers {
    /// Those that may come first within a word, where whitespace can only follow a hyphen.
    in_word: Vec<Vec<u8>>,
    all: Vec<Vec<u8>>,
}

/// How far some spelling of a phrase has come.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Progress {
    bytes: usize,
    letters: usize,
    is_in_gap: bool,
}

/// One way in which a spelling can go on.
struct Step {
    /// Those of one character.
    bytes: Vec<u8>,
    /// How many letters of the phrase it stands for, which is none for a filler.
    letters: usize,
}

impl Progress {
    /// All that can come next in a phrase which has letters left.
    fn steps(&self, phrase: &Phrase, fillers: &Fillers) -> Vec<Step> {
        let mut steps = Vec::new();
        for variant in FORMS.variants(Some(phrase.letters[self.letters])) {
            if phrase.has_at(self.letters, variant.plain()) {
                for bytes in FORMS.spellings(variant.c) {
                    steps.push(Step { bytes, letters: variant.plain().len() });
                }
            }
        }
        if self.letters > 0 {
            let is_tight = matches!(phrase.joints[self.letters], Joint::Tight | Joint::InWord);
            let allowed = if is_tight && !self.is_in_gap { &fillers.in_word } else { &fillers.all };
            for filler in allowed {
                steps.push(Step { bytes: filler.clone(), letters: 0 });
            }
        }
        steps
    }

    fn after(&self, step: &Step) -> Self {
        Self {
            bytes: self.bytes + step.bytes.len(),
            letters: self.letters + step.letters,
            is_in_gap: step.letters == 0,
        }
    }
}

impl Fillers {
    fn new() -> Self {
        let spellings = |first| FORMS.variants(first).flat_map(|variant| FORMS.spellings(variant.c));
        let in_word: Vec<_> = spellings(None).chain(spellings(Some('-'))).collect();
        Self { all: in_word.iter().cloned().chain(spellings(Some(' '))).collect(), in_word }
    }
}

impl StartPairs {
    /// Phrases that start alike should be neighbours.
    pub fn new(phrases: &[&Phrase]) -> Self {
        let table = vec![u64::MAX; 1 << 16].try_into().expect("it has that length");
        let mut pairs = Self { table };
        let fillers = Fillers::new();
        let mut beyond_ends = 0;
        for (bucket, phrases) in phrases.chunks(phrases.len().div_ceil(BUCKETS)).enumerate() {
            for phrase in phrases {
                let shortest = pairs.allow_phrase(phrase, &fillers, bucket);
                for offset in shortest + 1..OFFSETS {
                    beyond_ends |= bit(offset, bucket);
                }
            }
        }
        for entry in pairs.table.iter_mut() {
            *entry &= !beyond_ends;
        }
        pairs
    }

    fn allow(&mut self, pair: [u8; 2], offset: usize, bucket: usize) {
        if offset < OFFSETS {
            self.table[usize::from(u16::from_le_bytes(pair))] &= !bit(offset, bucket);
        }
    }

    /// Goes through the starts of all spellings. Returns the length of the shortest, up to [`OFFSETS`].
    fn allow_phrase(&mut self, phrase: &Phrase, fillers: &Fillers, bucket: usize) -> usize {
        let mut shortest = OFFSETS;
        // The bytes with which the spellings so far can end.
        let mut endings = BTreeMap::<Progress, BTreeSet<u8>>::new();
        endings.insert(Progress { bytes: 0, letters: 0, is_in_gap: false }, (0..=255).collect());
        while let Some((progress, last_bytes)) = endings.pop_first()
            && progress.bytes < OFFSETS
        {
            let mut next_bytes = BTreeSet::new();
            if progress.letters == phrase.letters.len() {
                shortest = shortest.min(progress.bytes);
                next_bytes.extend(0..=255);
            } else {
                for step in progress.steps(phrase, fillers) {
                    next_bytes.insert(step.bytes[0]);
                    for at in 1..step.bytes.len() {
                        self.allow([step.bytes[at - 1], step.bytes[at]], progress.bytes + at, bucket);
                    }
                    endings
                        .entry(progress.after(&step))
                        .or_default()
                        .insert(step.bytes[step.bytes.len() - 1]);
                }
            }
            for &last in &last_bytes {
                for &next in &next_bytes {
                    self.allow([last, next], progress.bytes, bucket);
                }
            }
        }
        shortest
    }

    /// Proposes, in order, every position at which a phrase might start, until `propose` returns false.
    pub fn starts(&self, text: &[u8], mut propose: impl FnMut(usize) -> bool) -> bool {
        let (pairs, odd) = text.as_chunks::<2>();
        // Zeros follow the text, so that its last starts are judged too.
        let mut padding = [[0; 2]; OFFSETS / 2];
        padding[0][..odd.len()].copy_from_slice(odd);
        // Byte `n` has the buckets that rule out the start `n` bytes before the last byte seen.
        let mut state = u64::MAX;
        for (skipped, pairs) in [(0, pairs), (pairs.len(), &padding[..])] {
            let mut done = 0;
            while let Some(taken) = self.advance(&mut state, &pairs[done..]) {
                done += taken;
                let last = 2 * (skipped + done) - 1;
                for offset in [OFFSETS - 1, OFFSETS - 2] {
                    let is_open = state.to_le_bytes()[offset] != u8::MAX;
                    if is_open && last - offset < text.len() && !propose(last - offset) {
                        return false;
                    }
                }
            }
        }
        true
    }

    /// Takes pairs until a start has passed all its tests, and says how many that were.
    #[inline(never)]
    fn advance(&self, state: &mut u64, pairs: &[[u8; 2]]) -> Option<usize> {
        const BOTH_RULED_OUT: u64 = 0xffff << 48;
        let mut current = *state;
        let mut is_open = |pair: &[u8; 2]| {
            current = current << 16 | self.table[usize::from(u16::from_le_bytes(*pair))];
            current < BOTH_RULED_OUT
        };
        // In blocks of a fixed size, the compiler unrolls the loop.
        let (blocks, rest) = pairs.as_chunks::<8>();
        let mut blocks = blocks.iter().enumerate();
        let found = blocks
            .find_map(|(number, block)| Some(8 * number + block.iter().position(&mut is_open)?))
            .or_else(|| Some(pairs.len() - rest.len() + rest.iter().position(&mut is_open)?));
        *state = current;
        found.map(|at| at + 1)
    }
}

fn bit(offset: usize, bucket: usize) -> u64 {
    1 << (8 * offset + bucket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_starts_are_proposed_in_code_or_in_noise() {
        let mut noise = vec![0; 100_000];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        for typed in ["the rest of it", "don't panic", "café au lait", "東京都の天気"] {
            let pairs = StartPairs::new(&[&Phrase::new(typed).unwrap()]);
            for text in [&include_bytes!("phrase.rs")[..], &noise] {
                let mut proposed = 0;
                pairs.starts(text, |_| {
                    proposed += 1;
                    true
                });
                assert!(proposed * 500 < text.len(), "{typed}: {proposed} of {}", text.len());
            }
        }
    }
}
