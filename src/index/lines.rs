//! Finds the lines to show for the versions that a query ranked.
//!
//! The index keeps no positions, so the files are read. That is done on the pool, a batch ahead of
//! the printing, and the lines of a content are kept for the other paths that hold it.

use crate::base::{Cache, Result, memory};
use crate::extract::Unpacker;
use crate::format::Link;
use crate::search::saved_lines::{LineSaver, SavedLines};
use crate::search::{self, Detail, Matcher, ResultLine, scan_file};
use crate::store::spool::Spool;
use crate::store::{Reader, Store};
use crate::walk::versions::OwnedVersion;
use rayon::prelude::*;
use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::ControlFlow;
use std::sync::Arc;

/// How many versions are read ahead.
const BATCH: usize = 32;

/// `None` for a content that is damaged, or has too many lines. It is read as it is shown.
type ContentLines = Option<SavedLines>;

pub struct LineFinder<'a> {
    store: &'a Store<'a>,
    matchers: &'a [Matcher],
    options: search::Options,
    spool: Spool,
    /// What is left of the current batch, and the lines of its contents.
    waiting: VecDeque<(f64, OwnedVersion)>,
    batch: HashMap<Link, Arc<ContentLines>>,
    earlier: Cache<Link, ContentLines>,
}

impl<'a> LineFinder<'a> {
    /// Unless it `shows_all`, it finds one line of each file. The keywords of the matches are
    /// numbered across all `matchers`.
    pub fn new(
        store: &'a Store<'a>,
        matchers: &'a [Matcher],
        unpacker: Option<Arc<Unpacker>>,
        shows_all: bool,
    ) -> Self {
        let detail = if shows_all { Detail::Every } else { Detail::Leading };
        let resources = &store.repo.resources;
        Self {
            store,
            matchers,
            options: search::Options { detail, first_only: !shows_all, unpacker, ..Default::default() },
            spool: Spool::new(resources.spill_folder(), 0),
            waiting: VecDeque::new(),
            batch: HashMap::new(),
            earlier: Cache::new(resources.share(memory::QUERY_LIST)),
        }
    }

    /// The next version of `ranked`, with its score. Its lines are then ready to be shown.
    pub fn next_version(
        &mut self,
        ranked: &mut impl Iterator<Item = Result<(f64, OwnedVersion)>>,
    ) -> Result<Option<(f64, OwnedVersion)>> {
        if self.waiting.is_empty() {
            self.waiting = ranked.take(BATCH).collect::<Result<_>>()?;
            if !self.matchers.is_empty() {
                let recipes: HashSet<Link> = self.waiting.iter().map(|(_, found)| found.recipe()).collect();
                let found = recipes.into_par_iter().map(|recipe| Ok((recipe, self.lines_of(recipe)?)));
                self.batch = found.collect::<Result<_>>()?;
            }
        }
        Ok(self.waiting.pop_front())
    }

    /// Gives out the lines of a content.
    pub fn show(&self, recipe: Link, mut emit: impl FnMut(&ResultLine) -> Result<()>) -> Result<()> {
        if let Some(kept) = self.batch.get(&recipe)
            && let Some(lines) = &**kept
        {
            return lines.replay(&self.spool, emit);
        }
        self.scan(recipe, |line| emit(line).map(ControlFlow::Continue))
    }

    fn lines_of(&self, recipe: Link) -> Result<Arc<ContentLines>> {
        if let Some(known) = self.earlier.get(&recipe) {
            return Ok(known);
        }
        let mut saver = LineSaver::new(&self.spool);
        let lines = match self.scan(recipe, |line| Ok(saver.push(line))) {
            Ok(()) => saver.finish(),
            // The damage is met again when the file is shown, and is reported then, with its path.
            Err(error) if error.affects_one_item() => None,
            Err(error) => return Err(error),
        };
        let size = lines.as_ref().map_or(size_of::<ContentLines>(), SavedLines::heap_size);
        Ok(self.earlier.insert(recipe, lines, size))
    }

    fn scan(&self, recipe: Link, mut emit: impl FnMut(&ResultLine) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut reader = Reader::new(self.store);
        let mut first_keyword = 0;
        for matcher in self.matchers {
            let count = scan_file(&mut reader, recipe, matcher, &self.options, |line| {
                let mut matches = line.matches.to_vec();
                for found in &mut matches {
                    found.keyword += first_keyword;
                }
                emit(&ResultLine { matches: &matches, ..*line })
            })?;
            if count > 0 && self.options.first_only {
                break;
            }
            first_keyword += matcher.names.len();
        }
        Ok(())
    }
}
