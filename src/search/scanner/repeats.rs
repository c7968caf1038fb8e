//! Keeps a match from being shown twice: in the text of a page or a mail, and again in its source.

use crate::search::matcher::{Hit, Matcher, SearchPattern};
use std::collections::{HashMap, HashSet};

/// With more distinct matches than this the earlier ones are forgotten, and may be shown again.
const MAX_REMEMBERED: usize = 1 << 16;

/// Marks count the matches of a file. Matches are alike if they are of one keyword or, for a regex,
/// of the same bytes.
#[derive(Default)]
pub(super) struct RepeatFilter {
    /// For each kind of match that was shown, the mark after its last one.
    shown: HashMap<u64, u64>,
    /// Those of the current source. They are entered when it ends, since it shows all their lines.
    shown_in_source: HashSet<u64>,
    /// While a source is fed: the mark before the texts that were made from it.
    source_mark: Option<u64>,
    /// The same for the text that is about to begin.
    next_source_mark: Option<u64>,
}

fn kind_of(hit: &Hit, buffer: &[u8], matcher: &Matcher) -> u64 {
    match matcher.pattern {
        SearchPattern::Keywords(_) => hit.keyword as u64,
        SearchPattern::Regex(_) => xxhash_rust::xxh3::xxh3_64(&buffer[hit.start..hit.end]),
    }
}

impl RepeatFilter {
    pub fn is_in_source(&self) -> bool {
        self.source_mark.is_some()
    }

    pub fn begin_text(&mut self) {
        self.source_mark = self.next_source_mark.take();
    }

    pub fn end_text(&mut self, mark: u64) {
        for kind in self.shown_in_source.drain() {
            self.shown.insert(kind, mark);
        }
    }

    /// Whether a source could show anything that the texts since `mark` have not.
    pub fn may_add(&self, mark: u64, matcher: &Matcher) -> bool {
        let has_all = self.shown.len() == matcher.names.len() && self.shown.values().all(|&last| last > mark);
        !has_all || matches!(matcher.pattern, SearchPattern::Regex(_))
    }

    /// Takes the next text for the source of those since `mark`.
    pub fn expect_source(&mut self, mark: u64) {
        self.next_source_mark = Some(mark);
    }

    pub fn remember(&mut self, hits: &[Hit], buffer: &[u8], matcher: &Matcher, mark: u64) {
        if self.shown.len() + self.shown_in_source.len() > MAX_REMEMBERED {
            self.shown.clear();
            self.shown_in_source.clear();
        }
        for hit in hits {
            let kind = kind_of(hit, buffer, matcher);
            if self.is_in_source() {
                self.shown_in_source.insert(kind);
            } else {
                self.shown.insert(kind, mark);
            }
        }
    }

    pub fn drop_repeats(&self, hits: &mut Vec<Hit>, buffer: &[u8], matcher: &Matcher) {
        if let Some(mark) = self.source_mark {
            hits.retain(|hit| {
                self.shown.get(&kind_of(hit, buffer, matcher)).is_none_or(|&last| last <= mark)
            });
        }
    }
}
