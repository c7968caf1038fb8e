//! Where RapidCDC's size lists are kept.
//!
//! The row after a chunk in its container gives a first hint for free. Only the lists that came
//! to differ from that are saved, in one [`Run`] in the cache.

use super::run::{self, Run};
use super::{Finder, Store};
use crate::base::{Id, IdMap};
use crate::chunker::{ChunkIndex, Hint, HintRule, Hints, KnownChunk};
use crate::format::Kind;
use parking_lot::RwLock;

/// Beyond this many changes in one backup, further ones are dropped; they cost only time.
const CHANGE_LIMIT: usize = 400_000;

pub struct HintStore<'s> {
    store: &'s Store<'s>,
    saved: Option<Run>,
    changed: RwLock<IdMap<Hints>>,
}

/// Sizes and markers say something about content, so they are masked with secret bits of the id.
fn pack(id: &Id, hints: Hints) -> u64 {
    let [first, second] = hints.map(|hint| hint.map_or(0, |h| u64::from(h.size << 8 | u32::from(h.marker))));
    (first << 32 | second) ^ id.middle()
}

fn unpack(id: &Id, value: u64) -> Hints {
    let value = value ^ id.middle();
    [(value >> 32) as u32, value as u32].map(|h| (h > 0xff).then_some(Hint { size: h >> 8, marker: h as u8 }))
}

impl<'s> HintStore<'s> {
    pub fn open(store: &'s Store<'s>) -> Self {
        let saved = store.repo.cache_dir().and_then(|dir| Run::open(&dir.join("hints")));
        Self { store, saved, changed: RwLock::default() }
    }

    /// One thread's view of the stored chunks.
    pub fn index(&self, rule: HintRule) -> HintedIndex<'_> {
        HintedIndex {
            hints: self,
            is_lax: !matches!(rule, HintRule::Off | HintRule::FfRwtFpt),
            finder: self.store.finder(),
        }
    }

    /// The list of a chunk whose hints differ from what its container suggests.
    fn recorded(&self, id: &Id) -> Option<Hints> {
        if let Some(changed) = self.changed.read().get(id) {
            return Some(*changed);
        }
        Some(unpack(id, self.saved.as_ref()?.get(id.prefix()).next()?))
    }

    /// Saves the changes, if there are any.
    pub fn finish(self) {
        if !self.changed.read().is_empty() {
            self.save(|_| true);
        }
    }

    /// Drops the lists of chunks that are no longer stored.
    pub fn sweep(self) {
        if self.saved.is_some() {
            self.save(|prefix| !self.store.with_prefix(prefix).is_empty());
        }
    }

    fn save(&self, keep: impl Fn(u64) -> bool) {
        let Some(dir) = self.store.repo.cache_dir() else { return };
        let mut changed: Vec<_> =
            self.changed.read().iter().map(|(id, &h)| (id.prefix(), pack(id, h))).collect();
        changed.sort_unstable();
        Run::create(Some(dir.join("hints")), &[], || {
            let sources: [Box<dyn Iterator<Item = _>>; 2] =
                [Box::new(changed.iter().copied()), Box::new(self.saved.iter().flat_map(Run::pairs))];
            // Of equal keys, the merge gives the changed one first.
            let mut previous = None;
            let keep = &keep;
            run::merge(sources.into_iter())
                .filter(move |&(key, _)| previous.replace(key) != Some(key) && keep(key))
        });
    }
}

pub struct HintedIndex<'a> {
    hints: &'a HintStore<'a>,
    /// Whether the rule accepts cuts that the table does not flag as such.
    is_lax: bool,
    finder: Finder<'a>,
}

impl ChunkIndex for HintedIndex<'_> {
    fn fingerprint(&self, chunk: &[u8]) -> Id {
        self.finder.store.repo.fingerprint(Kind::Content, chunk)
    }

    fn fingerprints(&self, chunks: &[&[u8]]) -> Vec<Id> {
        self.finder.store.repo.fingerprinter(Kind::Content).of_each(chunks)
    }

    fn look_up(&mut self, id: &Id) -> Option<KnownChunk> {
        let location = self.finder.find(id)?;
        // Nothing follows a chunk that ended its file.
        if !location.row.is_cut && !self.is_lax {
            return Some(KnownChunk { is_cut: false, hints: [None; 2] });
        }
        let hints = self.hints.recorded(id).unwrap_or_else(|| {
            let next = self.finder.successor(&location).filter(|row| row.is_cut && location.row.is_cut);
            [next.map(|row| Hint { size: row.len, marker: row.marker }), None]
        });
        Some(KnownChunk { is_cut: location.row.is_cut, hints })
    }

    fn set_hints(&mut self, id: &Id, hints: Hints) {
        let mut changed = self.hints.changed.write();
        if changed.len() < CHANGE_LIMIT {
            changed.insert(*id, hints);
        }
    }
}
