//! Tells whether a line that is seen in segments may hold a regex match too long for any one view.
//!
//! Such a match needs a long *stretch* with no *barrier*, which is a byte that the patterns cannot
//! match, and that stretch has to hold every literal that the pattern requires. So the zeros of a
//! disk image rule out a long match of `ne+dle`, and leave one of `foo.*bar` possible only if both
//! words are on that line.

use super::{LOOK_AROUND, Regex};
use aho_corasick::AhoCorasick;
use grep_matcher::ByteSet;
use regex_syntax::hir::literal::Extractor;
use regex_syntax::hir::{Hir, HirKind};

/// Literals are drawn from this many of a pattern's parts. Fewer make the answer more cautious.
const MAX_PARTS: usize = 32;

/// What is known of all matches of some patterns.
pub(super) struct MatchRequirements {
    is_barrier: [bool; 256],
    /// For each pattern, sets of literals. A match holds one literal of each set.
    required: Vec<Vec<AhoCorasick>>,
}

impl MatchRequirements {
    pub fn new(patterns: impl Iterator<Item = Hir>, barriers: Option<&ByteSet>) -> Self {
        Self {
            is_barrier: std::array::from_fn(|byte| barriers.is_some_and(|set| set.contains(byte as u8))),
            required: patterns.map(|pattern| required_literals(&pattern)).collect(),
        }
    }
}

fn required_literals(pattern: &Hir) -> Vec<AhoCorasick> {
    let parts = match pattern.kind() {
        HirKind::Capture(group) => return required_literals(&group.sub),
        HirKind::Concat(parts) => &parts[..parts.len().min(MAX_PARTS)],
        _ => std::slice::from_ref(pattern),
    };
    let mut sets = Vec::new();
    for first in 0..parts.len() {
        let prefixes = Extractor::new().extract(&Hir::concat(parts[first..].to_vec()));
        if let Some(literals) = prefixes.literals()
            && literals.iter().all(|literal| !literal.is_empty())
            && let Ok(set) = AhoCorasick::new(literals)
        {
            sets.push(set);
        }
    }
    sets
}

/// Follows one line from segment to segment.
#[derive(Default)]
pub struct LongMatch<'a> {
    /// While a stretch goes on that outran a view: for each pattern, the sets not yet seen in it.
    missing: Option<Vec<Vec<&'a AhoCorasick>>>,
}

impl<'a> LongMatch<'a> {
    /// Whether a match may have been missed. `view` is the line's next segment, of `segment_len`
    /// bytes, and what the regex sees after it. `is_cut_off` says that the line goes on beyond that.
    pub fn is_possible(
        &mut self,
        regex: &'a Regex,
        view: &[u8],
        segment_len: usize,
        is_cut_off: bool,
    ) -> bool {
        let requirements = regex.requirements();
        let is_barrier = |byte: &u8| requirements.is_barrier[usize::from(*byte)];
        if self.missing.is_some() {
            let barrier = view.iter().position(is_barrier);
            if self.completes_a_pattern(&view[..barrier.unwrap_or(view.len())]) {
                return true;
            }
            if barrier.is_none() {
                return false;
            }
            self.missing = None;
        }
        // A match that ends just before the cut could depend on what follows it.
        if !is_cut_off || view[segment_len..view.len() - LOOK_AROUND].iter().any(is_barrier) {
            return false;
        }
        let start = view[..segment_len].iter().rposition(is_barrier).map_or(0, |at| at + 1);
        self.missing = Some(requirements.required.iter().map(|sets| sets.iter().collect()).collect());
        self.completes_a_pattern(&view[start..])
    }

    fn completes_a_pattern(&mut self, stretch: &[u8]) -> bool {
        for sets in self.missing.iter_mut().flatten() {
            sets.retain(|set| !set.is_match(stretch));
            if sets.is_empty() {
                return true;
            }
        }
        false
    }
}
