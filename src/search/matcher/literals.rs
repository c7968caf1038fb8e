//! Finds every occurrence of a set of byte strings, overlapping ones included.
//!
//! Aho-Corasick alone does that at half a gigabyte a second. So a faster filter proposes starts,
//! and the automaton only confirms them: vector code for a few strings, and a bit-parallel
//! shift-or over 4-byte grams for many. Where the filter lets too much through, the plain
//! automaton takes over.

use crate::base::{Error, Result};
use aho_corasick::automaton::Automaton;
use aho_corasick::nfa::contiguous::NFA;
use aho_corasick::{Anchored, Span, dfa::DFA, packed};
use memchr::memmem;

/// The most strings for which the vector filter stays selective.
const PACKED_LIMIT: usize = 16;
/// The shortest string that [`ShiftOr`] takes.
const SHIFT_OR_MIN: usize = 4;
/// Up to this many bytes of strings, the automaton is a full table.
const DFA_LIMIT: usize = 32 << 10;

/// Receives the index of a string and its start. Returns whether to go on.
pub trait Found: FnMut(usize, usize) -> bool {}

impl<F: FnMut(usize, usize) -> bool> Found for F {}

pub struct Literals {
    groups: Vec<Group>,
}

/// Strings that share a filter.
struct Group {
    indexes: Vec<usize>,
    engine: Engine,
}

enum Engine {
    One(Box<memmem::Finder<'static>>),
    Table(Filter, Box<DFA>),
    Compact(Filter, Box<NFA>),
}

enum Filter {
    Packed(packed::Searcher),
    ShiftOr(ShiftOr),
    None,
}

impl Literals {
    /// No string may be empty.
    pub fn new(strings: &[Vec<u8>]) -> Result<Self> {
        let is_short = |&index: &usize| strings.len() > PACKED_LIMIT && strings[index].len() < SHIFT_OR_MIN;
        let (short, long): (Vec<_>, Vec<_>) = (0..strings.len()).partition(is_short);
        let group = |indexes: Vec<usize>| {
            let strings: Vec<_> = indexes.iter().map(|&index| &strings[index][..]).collect();
            let engine =
                Engine::new(&strings).map_err(|e| Error::Usage(format!("too many keywords: {e}")))?;
            Ok(Group { indexes, engine })
        };
        Ok(Self {
            groups: [short, long].into_iter().filter(|g| !g.is_empty()).map(group).collect::<Result<_>>()?,
        })
    }

    /// Reports the occurrences in no particular order. Returns false if `found` stopped it.
    pub fn find(&self, text: &[u8], mut found: impl Found) -> bool {
        self.groups.iter().all(|group| {
            let mut found = |index: usize, start| found(group.indexes[index], start);
            match &group.engine {
                Engine::One(finder) => {
                    let next = |from: usize| Some(from + finder.find(&text[from..])?);
                    std::iter::successors(next(0), |start| next(start + 1)).all(|start| found(0, start))
                }
                Engine::Table(filter, automaton) => filtered(filter, &**automaton, text, &mut found),
                Engine::Compact(filter, automaton) => filtered(filter, &**automaton, text, &mut found),
            }
        })
    }
}

impl Engine {
    fn new(strings: &[&[u8]]) -> Result<Self, aho_corasick::BuildError> {
        if let [one] = strings {
            return Ok(Self::One(memmem::Finder::new(one).into_owned().into()));
        }
        // The crate picks the vector instructions at run time, and declines if there are none.
        let packed = (strings.len() <= PACKED_LIMIT).then(|| packed::Searcher::new(strings)).flatten();
        let filter = packed
            .map(Filter::Packed)
            .or_else(|| ShiftOr::new(strings).map(Filter::ShiftOr))
            .unwrap_or(Filter::None);
        Ok(if strings.iter().map(|string| string.len()).sum::<usize>() <= DFA_LIMIT {
            let mut builder = DFA::builder();
            Self::Table(
                filter,
                builder.start_kind(aho_corasick::StartKind::Both).prefilter(false).build(strings)?.into(),
            )
        } else {
            Self::Compact(filter, NFA::builder().prefilter(false).build(strings)?.into())
        })
    }
}

fn filtered(filter: &Filter, automaton: &impl Automaton, text: &[u8], found: &mut impl Found) -> bool {
    let root = automaton.start_state(Anchored::Yes).expect("both kinds of start are built");
    // Confirming costs steps of the automaton, and must not cost more than running it would.
    let mut steps = 0;
    let mut outcome = None;
    let mut confirm = |start: usize| {
        if steps > start / 2 + 256 {
            outcome = Some(plain(automaton, text, start, found));
            return false;
        }
        let mut state = root;
        for (len, &byte) in (1..).zip(&text[start..]) {
            steps += 1;
            state = automaton.next_state(Anchored::Yes, state, byte);
            if automaton.is_dead(state) {
                break;
            }
            // A state also lists the strings that end here but start later.
            if !matches_at(automaton, state)
                .filter(|&(_, found_len)| found_len == len)
                .all(|(index, _)| found(index, start))
            {
                outcome = Some(false);
                return false;
            }
        }
        true
    };
    match filter {
        Filter::ShiftOr(filter) => filter.starts(text, confirm),
        Filter::Packed(searcher) => {
            let next = |start| Some(searcher.find_in(text, Span { start, end: text.len() })?.start());
            std::iter::successors(next(0), |start| next(start + 1)).all(&mut confirm)
        }
        Filter::None => return plain(automaton, text, 0, found),
    };
    outcome.unwrap_or(true)
}

/// The index and length of each string that ends in `state`.
fn matches_at(
    automaton: &impl Automaton,
    state: aho_corasick::automaton::StateID,
) -> impl Iterator<Item = (usize, usize)> {
    let count = if automaton.is_match(state) { automaton.match_len(state) } else { 0 };
    (0..count)
        .map(move |at| automaton.match_pattern(state, at))
        .map(|id| (id.as_usize(), automaton.pattern_len(id)))
}

/// The occurrences that start at `from` or later.
fn plain(automaton: &impl Automaton, text: &[u8], from: usize, found: &mut impl Found) -> bool {
    let mut state = automaton.start_state(Anchored::No).expect("both kinds of start are built");
    (from + 1..).zip(&text[from..]).all(|(end, &byte)| {
        state = automaton.next_state(Anchored::No, state, byte);
        matches_at(automaton, state).all(|(index, len)| found(index, end - len))
    })
}

/// Tests eight starts against eight buckets of strings at once, reading a gram at every second byte.
///
/// Byte `k` of a table entry has bit `b` clear if a string in bucket `b` may have that gram at
/// offset `k`. A bucket holds strings of one length, so it knows which offsets lie beyond them.
struct ShiftOr {
    table: Vec<u64>,
    /// Grams have four bytes, or three if a string is so short that it must show in one gram. Then
    /// the multiplier's low byte is zero, which makes a word's fourth byte count for nothing.
    multiplier: u32,
    shift: u32,
}

impl ShiftOr {
    fn new(strings: &[&[u8]]) -> Option<Self> {
        let shortest = strings.iter().map(|string| string.len()).min().filter(|&len| len >= SHIFT_OR_MIN)?;
        let gram = (shortest - 1).min(4);
        let bits = (strings.len().ilog2() + 5).clamp(12, 19);
        // Bucket `b` has strings of `gram + 1 + b` bytes; the last has the longer ones too.
        let bucket = |string: &[u8]| (string.len() - gram - 1).min(7);
        let beyond = |string: &&[u8]| {
            (string.len() - gram + 1..8).fold(0, |bits, k| bits | 1 << (8 * k + bucket(string)))
        };
        let anything = strings.iter().map(beyond).fold(0u64, |all, bits| all | bits);
        let mut filter = Self {
            table: vec![!anything; 1 << bits],
            multiplier: 0x9e37_79b1 << (32 - 8 * gram),
            shift: 32 - bits,
        };
        for string in strings {
            for (offset, bytes) in string.windows(gram).take(8).enumerate() {
                let slot = filter.slot(bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)));
                filter.table[slot] &= !(1 << (8 * offset + bucket(string)));
            }
        }
        Some(filter)
    }

    fn slot(&self, word: u32) -> usize {
        (word.wrapping_mul(self.multiplier) >> self.shift) as usize
    }

    /// Proposes, in order, every position at which a string might start.
    fn starts(&self, text: &[u8], mut propose: impl FnMut(usize) -> bool) -> bool {
        // Byte `k` of the state is about the start `k` bytes before the last gram.
        let (mut state, mut at) = (u64::MAX, 0);
        let mask = self.table.len() - 1;
        let table = &self.table[..=mask];
        let advance = |state: u64, gram: &[u8]| {
            let word = u32::from_le_bytes(*gram.first_chunk().expect("a block has room for its last gram"));
            state << 16 | table[self.slot(word) & mask]
        };
        while let Some(block) = text[at..].first_chunk::<18>() {
            let (before, mut closed) = (state, u64::MAX);
            for step in 0..8 {
                state = advance(state, &block[2 * step..]);
                closed &= state;
            }
            // Rarely is any start open. Only then are the sixteen verdicts lined up, from
            // `at - 7` on, the first in the highest byte.
            let mut open = 0u128;
            if closed >> 48 != 0xffff {
                block.windows(4).step_by(2).fold(before, |state, gram| {
                    let state = advance(state, gram);
                    open = open << 16 | u128::from(!state >> 48);
                    state
                });
            }
            while open != 0 {
                let lane = open.leading_zeros() as usize / 8;
                open &= !(0xff << (120 - 8 * lane));
                if !(at + lane).checked_sub(7).is_none_or(&mut propose) {
                    return false;
                }
            }
            at += 16;
        }
        (at.saturating_sub(7)..text.len()).all(propose)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_engine_finds_what_a_plain_scan_finds() {
        let mut random = fastrand::Rng::with_seed(7);
        for round in 0..400 {
            let alphabet = [2, 4, 26, 255][round % 4];
            let text: Vec<u8> = (0..random.usize(20..3000)).map(|_| random.u8(..alphabet)).collect();
            let (count, shortest) = (
                [1, 3, 16, 17, 200, 4000][round % 6 * usize::from(round < 30 || round % 6 < 5)],
                random.usize(1..7),
            );
            let strings: Vec<Vec<u8>> = (0..count)
                .map(|number| {
                    let (start, len) = (random.usize(..text.len() - 19), random.usize(shortest..20));
                    let mut string = text[start..start + len].to_vec();
                    string[len - 1] ^= u8::from(number % 3 == 1);
                    string
                })
                .collect();
            let mut found = Vec::new();
            assert!(Literals::new(&strings).unwrap().find(&text, |index, start| {
                found.push((index, start));
                true
            }));
            found.sort_unstable();
            let all = (0..count).flat_map(|index| (0..text.len()).map(move |start| (index, start)));
            let expected: Vec<_> =
                all.filter(|&(index, start)| text[start..].starts_with(&strings[index])).collect();
            assert!(found == expected, "round {round}");
        }
    }
}
