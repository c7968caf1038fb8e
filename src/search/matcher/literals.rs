//! Finds every occurrence of a set of byte strings, overlapping ones included.
//!
//! Aho-Corasick alone does that at half a gigabyte a second. So a faster filter proposes starts,
//! and the automaton only confirms them: the crate's vector code for a few strings, [`Pairs`] for
//! hundreds, and [`ShiftOr`] for more. Where the filter lets too much through, the plain automaton
//! takes over.

use super::pairs::Pairs;
use super::shift_or::{self, ShiftOr};
use crate::base::{Error, Result};
use aho_corasick::automaton::Automaton;
use aho_corasick::nfa::contiguous::NFA;
use aho_corasick::{Anchored, Span, dfa::DFA, packed};
use memchr::memmem;

/// The most strings for which the vector filter stays selective.
const PACKED_LIMIT: usize = 16;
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
    Pairs(Pairs),
    ShiftOr(ShiftOr),
    None,
}

impl Literals {
    /// No string may be empty.
    pub fn new(strings: &[Vec<u8>]) -> Result<Self> {
        let is_short =
            |&index: &usize| strings.len() > PACKED_LIMIT && strings[index].len() < shift_or::MIN_LEN;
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
            .or_else(|| Pairs::new(strings).map(Filter::Pairs))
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
        Filter::Pairs(filter) => filter.starts(text, confirm),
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
                [1, 3, 16, 17, 60, 200, 4000][round % 7 * usize::from(round < 35 || round % 7 < 6)],
                random.usize(1..10),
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
