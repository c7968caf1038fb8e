//! Finds every occurrence of a set of byte strings, overlapping ones included.
//!
//! Aho-Corasick alone does that at half a gigabyte a second. So a faster filter proposes starts,
//! and the automaton only confirms them: the crate's vector code for a few strings, [`Pairs`] for
//! hundreds, and [`ShiftOr`] for more. Where the filter lets too much through, the plain automaton
//! takes over.

use super::Next;
use super::pairs::Pairs;
use super::shift_or::{self, ShiftOr};
use crate::base::{Error, Result};
use aho_corasick::automaton::Automaton;
use aho_corasick::nfa::contiguous::NFA;
use aho_corasick::{Anchored, Span, dfa::DFA, packed};
use memchr::memmem;

/// The most strings for which the vector filter stays selective.
const PACKED_LIMIT: usize = 16;
/// How much of a string the vector filter gets. It compares all of that at each likely start.
const PACKED_PREFIX: usize = 32;
/// Up to this many bytes of strings, the automaton is a full table.
const DFA_LIMIT: usize = 32 << 10;
/// The time to build that table can grow with the square of a string's length.
const DFA_STRING_LIMIT: usize = 1 << 10;

/// Receives the index of a string, its start, and how many occurrences [`Next::SkipShorter`] would
/// leave out.
pub trait OnOccurrence: FnMut(usize, usize, usize) -> Next {}

impl<F: FnMut(usize, usize, usize) -> Next> OnOccurrence for F {}

pub struct Literals {
    groups: Vec<LiteralGroup>,
}

/// Strings that share a filter.
struct LiteralGroup {
    indexes: Vec<usize>,
    engine: Engine,
}

enum Engine {
    One(Box<SingleLiteral>),
    Table(StartFilter, Box<DFA>),
    Compact(StartFilter, Box<NFA>),
}

/// The search for one string.
struct SingleLiteral {
    finder: memmem::Finder<'static>,
    /// The least distance between two occurrences.
    period: usize,
}

/// Proposes the places at which a string may start.
enum StartFilter {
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
        let mut groups = Vec::new();
        // A few short strings would rob all the others of their filter, so they are sought apart.
        for indexes in [short, long] {
            if indexes.is_empty() {
                continue;
            }
            let strings: Vec<_> = indexes.iter().map(|&index| &strings[index][..]).collect();
            let engine =
                Engine::new(&strings).map_err(|e| Error::Usage(format!("too many keywords: {e}")))?;
            groups.push(LiteralGroup { indexes, engine });
        }
        Ok(Self { groups })
    }

    /// Reports the occurrences in no particular order. Returns false if `found` stopped it.
    pub fn find(&self, text: &[u8], mut found: impl OnOccurrence) -> bool {
        self.groups.iter().all(|group| {
            let mut found = |index: usize, start, shorter| found(group.indexes[index], start, shorter);
            match &group.engine {
                Engine::One(single) => single.find(text, &mut found),
                Engine::Table(filter, automaton) => filtered(filter, &**automaton, text, &mut found),
                Engine::Compact(filter, automaton) => filtered(filter, &**automaton, text, &mut found),
            }
        })
    }
}

impl SingleLiteral {
    fn new(string: &[u8]) -> Self {
        // For each prefix, the length of the longest shorter prefix that also ends it.
        let mut borders = vec![0u32; string.len()];
        let mut border = 0;
        for (at, &byte) in string.iter().enumerate().skip(1) {
            while border > 0 && string[border] != byte {
                border = borders[border - 1] as usize;
            }
            border += usize::from(string[border] == byte);
            borders[at] = border as u32;
        }
        Self { finder: memmem::Finder::new(string).into_owned(), period: string.len() - border }
    }

    /// Starting afresh after each occurrence would compare all of `aaaa` at every byte of a run.
    fn find(&self, text: &[u8], found: &mut impl OnOccurrence) -> bool {
        let string = self.finder.needle();
        let overlap = string.len() - self.period;
        let mut from = 0;
        while let Some(distance) = self.finder.find(&text[from..]) {
            let mut start = from + distance;
            loop {
                if found(0, start, 0) == Next::Stop {
                    return false;
                }
                if overlap == 0 || !text[start + string.len()..].starts_with(&string[overlap..]) {
                    break;
                }
                start += self.period;
            }
            // Occurrences are at least a period apart, and one within the overlap would imply one
            // exactly a period on.
            from = start + self.period.max(overlap);
        }
        true
    }
}

impl Engine {
    fn new(strings: &[&[u8]]) -> Result<Self, aho_corasick::BuildError> {
        if let [one] = strings {
            return Ok(Self::One(SingleLiteral::new(one).into()));
        }
        // The crate picks the vector instructions at run time, and declines if there are none.
        let prefixes = strings.iter().map(|string| &string[..string.len().min(PACKED_PREFIX)]);
        let packed = if strings.len() <= PACKED_LIMIT { packed::Searcher::new(prefixes) } else { None };
        let filter = packed
            .map(StartFilter::Packed)
            .or_else(|| Pairs::new(strings).map(StartFilter::Pairs))
            .or_else(|| ShiftOr::new(strings).map(StartFilter::ShiftOr))
            .unwrap_or(StartFilter::None);
        let mut lengths = strings.iter().map(|string| string.len());
        Ok(if lengths.clone().sum::<usize>() <= DFA_LIMIT && lengths.all(|len| len <= DFA_STRING_LIMIT) {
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

/// The occurrences at the starts that `filter` proposes. Returns false if `found` stopped it.
fn filtered(
    filter: &StartFilter,
    automaton: &impl Automaton,
    text: &[u8],
    found: &mut impl OnOccurrence,
) -> bool {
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
                .take_while(|&(_, found_len)| found_len == len)
                .all(|(index, _)| found(index, start, 0) != Next::Stop)
            {
                outcome = Some(false);
                return false;
            }
        }
        true
    };
    match filter {
        StartFilter::Pairs(filter) => filter.starts(text, confirm),
        StartFilter::ShiftOr(filter) => filter.starts(text, confirm),
        StartFilter::Packed(searcher) => {
            let next = |start| Some(searcher.find_in(text, Span { start, end: text.len() })?.start());
            std::iter::successors(next(0), |start| next(start + 1)).all(&mut confirm)
        }
        StartFilter::None => return plain(automaton, text, 0, found),
    };
    outcome.unwrap_or(true)
}

/// The index and length of each string that ends in `state`, the longest first.
fn matches_at(
    automaton: &impl Automaton,
    state: aho_corasick::automaton::StateID,
) -> impl ExactSizeIterator<Item = (usize, usize)> {
    let count = if automaton.is_match(state) { automaton.match_len(state) } else { 0 };
    (0..count)
        .map(move |at| automaton.match_pattern(state, at))
        .map(|id| (id.as_usize(), automaton.pattern_len(id)))
}

/// The occurrences that start at `from` or later.
fn plain(automaton: &impl Automaton, text: &[u8], from: usize, found: &mut impl OnOccurrence) -> bool {
    let mut state = automaton.start_state(Anchored::No).expect("both kinds of start are built");
    for (end, &byte) in (from + 1..).zip(&text[from..]) {
        state = automaton.next_state(Anchored::No, state, byte);
        let mut ending = matches_at(automaton, state);
        while let Some((index, len)) = ending.next() {
            match found(index, end - len, ending.len()) {
                Next::Continue => {}
                Next::SkipShorter => break,
                Next::Stop => return false,
            }
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_string_is_found_however_it_overlaps_itself() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let unit: Vec<u8> = (0..random.usize(1..6)).map(|_| random.u8(..2)).collect();
            let mut text = unit.repeat(60);
            for _ in 0..random.usize(..8) {
                text.remove(random.usize(..text.len()));
            }
            let string = &text[random.usize(..20)..][..random.usize(1..30)];
            let mut found = Vec::new();
            SingleLiteral::new(string).find(&text, &mut |_, start, _| {
                found.push(start);
                Next::Continue
            });
            assert_eq!(found, Vec::from_iter((0..text.len()).filter(|&at| text[at..].starts_with(string))));
        }
    }

    #[test]
    fn nested_strings_cost_a_few_calls_for_each_byte_and_are_all_counted() {
        let (strings, text): (Vec<_>, _) = ((1..=200).map(|len| vec![b'a'; len]).collect(), [b'a'; 50_000]);
        let (mut calls, mut occurrences) = (0, 0);
        Literals::new(&strings).unwrap().find(&text, |_, _, shorter| {
            calls += 1;
            occurrences += 1 + shorter;
            Next::SkipShorter
        });
        assert_eq!(occurrences, strings.iter().map(|string| text.len() - string.len() + 1).sum::<usize>());
        assert!(calls < 3 * text.len(), "{calls} calls");
    }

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
            let mut last = None;
            assert!(Literals::new(&strings).unwrap().find(&text, |index, start, shorter| {
                // What was announced follows at once, ends here too, and starts no earlier.
                let end = start + strings[index].len();
                if let Some((last_start, last_end, 1..)) = last.replace((start, end, shorter)) {
                    assert!(last_start <= start && last_end == end, "round {round}");
                }
                found.push((index, start));
                Next::Continue
            }));
            found.sort_unstable();
            let all = (0..count).flat_map(|index| (0..text.len()).map(move |start| (index, start)));
            let expected: Vec<_> =
                all.filter(|&(index, start)| text[start..].starts_with(&strings[index])).collect();
            assert!(found == expected, "round {round}");
        }
    }
}
