//! Compares the index with the stored data, which shows an index that is well sealed and yet false.
//!
//! Each document is reduced to a sum of keyed hashes of its terms and links. The same sums are worked out
//! from the chunks, files and trees, and the two lists are sorted together by key.

use super::binary::abridged;
use super::document::{DocumentKey, LINKS, MINUS, OPAQUE, Role, TERMS, UNOPENED};
use super::key_table::KeyTable;
use super::manifest::{Manifest, broken};
use super::part_store::PartStore;
use super::recipes::{DerivedTerms, TermDeriver, is_cut_short, may_hide_text};
use super::segment::Segment;
use super::terms::{Splitting, Terms};
use super::worker;
use crate::base::{self, Error, Monitor, Result, interrupt, memory, unless_damaged};
use crate::extract::{self, Unpacker};
use crate::format::tree::MAX_DEPTH;
use crate::format::{Item, Kind, Link};
use crate::store::sorter::{Sortable, Sorter};
use crate::store::{Reader, RegionId, Repo, Snapshots, Store};
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// So many files are collected before the pool reads them.
const FILES_PER_BATCH: usize = 4096;

#[derive(Clone, Copy, Serialize, Deserialize)]
enum SumBasis {
    /// The sum is that of the stored data.
    Data,
    /// It is that of one document.
    Document,
    /// The document says that it lacks terms, and queries say so or make up for it.
    Excused,
}

#[derive(Clone, Serialize, Deserialize)]
struct KeySum {
    key: DocumentKey,
    basis: SumBasis,
    sum: u64,
}

impl Sortable for KeySum {
    type Order = DocumentKey;

    fn order(&self) -> DocumentKey {
        self.key
    }
}

struct IndexAudit<'a> {
    store: &'a Store<'a>,
    /// The keys that the index claims to have.
    indexed: KeyTable,
    unpacker: Option<Unpacker>,
    splitting: Splitting,
    /// Another version read the files, and may rightly have found other text.
    skips_files: bool,
    /// It is new in each run, so nobody can make up terms with the right sum.
    seed: u64,
    sums: Mutex<Sorter<KeySum>>,
}

/// The walk through the trees, on one thread.
struct TreeWalk<'a> {
    reader: Reader<'a>,
    visited: KeyTable,
    files: Vec<Link>,
}

fn disagreement() -> Error {
    broken(Error::damaged("a segment", "it does not agree with the stored files"))
}

/// Fails if a query could miss what a snapshot holds. What is lost of the data is passed over.
pub fn run(repo: &Repo, monitor: &dyn Monitor) -> Result<()> {
    let Some((_, manifest)) = Manifest::load(repo)? else { return Ok(()) };
    let snapshots = Snapshots::load(repo)?.readable;
    let store = Store::open_whole_unwarned(repo, monitor)?;
    monitor.begin("checking the index");
    let mut audit = IndexAudit {
        store: &store,
        indexed: KeyTable::new(repo, memory::INDEXED_KEYS),
        unpacker: manifest.extractor.map(|_| Unpacker::following(&store, &snapshots)).transpose()?,
        splitting: manifest.splitting,
        skips_files: manifest.extractor.is_some_and(|version| version != extract::VERSION),
        seed: u64::from_le_bytes(base::random()),
        sums: Mutex::new(Sorter::new(&repo.resources)),
    };
    let part_store = PartStore::new(repo);
    for files in &manifest.segments {
        worker::try_out(&part_store, files)?;
        let segment = Segment::open(&part_store, files)?;
        audit.indexed.add(&segment)?;
        audit.sum_documents(&segment)?;
    }
    audit.sum_chunks()?;
    let visited = KeyTable::new(repo, memory::INDEXED_KEYS);
    let mut walk = TreeWalk { reader: Reader::new(&store), visited, files: Vec::new() };
    for snapshot in &snapshots {
        let is_claimed = manifest.snapshots.binary_search(&snapshot.id).is_ok();
        audit.sum_tree(&mut walk, snapshot.tree, is_claimed, 0)?;
    }
    audit.sum_files(&mut walk.files)?;
    compare(audit.sums.into_inner())
}

/// A chunk may have been indexed twice, and each of its documents has to be right. Those of a file add up.
fn compare(sums: Sorter<KeySum>) -> Result<()> {
    let sums = sums.finish()?;
    let mut cursor = sums.cursor();
    while let Some(first) = cursor.next().transpose()? {
        let key = first.key;
        let mut expected = None;
        let mut documents = Vec::new();
        let mut is_excused = false;
        let mut next = Some(first);
        while let Some(KeySum { basis, sum, .. }) = next {
            match basis {
                SumBasis::Data => expected = Some(sum),
                SumBasis::Document => documents.push(sum),
                SumBasis::Excused => is_excused = true,
            }
            next = cursor.next_if(|other| other.key == key)?;
        }
        let Some(expected) = expected else { continue };
        let agrees = match key.role {
            Role::Chunk => documents.iter().all(|&sum| sum == expected),
            Role::File | Role::Tree => documents.iter().copied().fold(0, u64::wrapping_add) == expected,
        };
        if !is_excused && (documents.is_empty() || !agrees) {
            return Err(disagreement());
        }
    }
    Ok(())
}

impl IndexAudit<'_> {
    fn hash_of_term(&self, term: &[u8]) -> u64 {
        xxh3_64_with_seed(term, self.seed)
    }

    fn hash_of_link(&self, link: &[u8]) -> u64 {
        xxh3_64_with_seed(link, !self.seed)
    }

    fn sum_of(&self, terms: &Terms) -> u64 {
        terms.iter().map(|term| self.hash_of_term(term)).fold(0, u64::wrapping_add)
    }

    fn expect(&self, key: DocumentKey, sum: u64) -> Result<()> {
        self.sums.lock().push(KeySum { key, basis: SumBasis::Data, sum })
    }

    fn sum_documents(&self, segment: &Segment) -> Result<()> {
        let mut documents = Vec::new();
        for document in segment.documents() {
            let key = segment.record(document)?.key;
            if segment.is_map == (key.role == Role::Chunk) {
                return Err(disagreement());
            }
            documents.push(KeySum { key, basis: SumBasis::Document, sum: 0 });
        }
        // Queries read only the terms of a chunk.
        let fields: &[_] = if segment.is_map { &[TERMS, MINUS, LINKS] } else { &[TERMS] };
        for &field in fields {
            segment.each_posting(field, |term, document, count| {
                let document = documents.get_mut(document as usize).ok_or_else(disagreement)?;
                let is_excuse =
                    term == OPAQUE.as_bytes() || (term == UNOPENED.as_bytes() && self.unpacker.is_some());
                if field == LINKS && is_excuse {
                    document.basis = SumBasis::Excused;
                }
                let hash = match field {
                    TERMS => self.hash_of_term(term),
                    MINUS => self.hash_of_term(term).wrapping_neg(),
                    _ => self.hash_of_link(term),
                };
                document.sum = document.sum.wrapping_add(hash.wrapping_mul(count.into()));
                Ok(())
            })?;
        }
        let mut sums = self.sums.lock();
        documents.into_iter().try_for_each(|document| sums.push(document))
    }

    fn sum_chunks(&self) -> Result<()> {
        let store = self.store;
        let slots = (0..store.slots()).filter(|&slot| store.container(slot).kind == Kind::Content);
        slots.par_bridge().try_for_each_init(Vec::new, |raw, slot| {
            let Some(table) = unless_damaged(store.table(slot))? else { return Ok(()) };
            let regions: Vec<_> =
                (0..table.regions.len() as u16).map(|number| RegionId { slot, number }).collect();
            for region in store.in_turn(&regions) {
                if unless_damaged(store.read_vetted(region, raw))?.is_none() {
                    continue;
                }
                for row in &table.rows[table.regions[usize::from(region.number)].rows.clone()] {
                    let key = DocumentKey::new(Role::Chunk, &row.id);
                    if self.indexed.contains(&key) {
                        self.expect(
                            key,
                            self.sum_of(&Terms::of(&abridged(&raw[row.range()]), self.splitting)),
                        )?;
                    }
                }
            }
            Ok(())
        })
    }

    /// Whether the index has `key`. If it `is_claimed`, because the index has what holds it, it must.
    fn has(&self, key: &DocumentKey, is_claimed: bool) -> Result<bool> {
        let has = self.indexed.contains(key);
        if is_claimed && !has { Err(disagreement()) } else { Ok(has) }
    }

    fn sum_tree(&self, walk: &mut TreeWalk, link: Link, is_claimed: bool, depth: usize) -> Result<()> {
        interrupt::check()?;
        let Some(key) = DocumentKey::of(Role::Tree, &link) else { return Ok(()) };
        let is_indexed = self.has(&key, is_claimed)?;
        if walk.visited.contains(&key) || depth > MAX_DEPTH {
            return Ok(());
        }
        let Some(tree) = unless_damaged(walk.reader.tree(link))? else { return Ok(()) };
        walk.visited.insert(key, Default::default());
        let claims_children = self.indexed.get(&key).is_some_and(|facts| !facts.is_flagged);
        let mut sum = 0u64;
        for (_, item) in tree.iter() {
            let child = match item {
                Item::Dir(child) => {
                    self.sum_tree(walk, *child, claims_children, depth + 1)?;
                    DocumentKey::of(Role::Tree, child)
                }
                Item::File(content) => {
                    self.queue_file(walk, content.recipe, claims_children)?;
                    DocumentKey::of(Role::File, &content.recipe)
                }
                _ => None,
            };
            if let Some(child) = child {
                sum = sum.wrapping_add(self.hash_of_link(&child.term()));
            }
        }
        if is_indexed { self.expect(key, sum) } else { Ok(()) }
    }

    fn queue_file(&self, walk: &mut TreeWalk, recipe: Link, is_claimed: bool) -> Result<()> {
        let Some(key) = DocumentKey::of(Role::File, &recipe) else { return Ok(()) };
        if walk.visited.contains(&key)
            || is_cut_short(&mut walk.reader, recipe)?
            || !self.has(&key, is_claimed)?
            || self.skips_files
        {
            return Ok(());
        }
        walk.visited.insert(key, Default::default());
        walk.files.push(recipe);
        if walk.files.len() >= FILES_PER_BATCH { self.sum_files(&mut walk.files) } else { Ok(()) }
    }

    fn sum_files(&self, recipes: &mut Vec<Link>) -> Result<()> {
        recipes
            .par_drain(..)
            .try_for_each_init(|| Reader::new(self.store), |reader, recipe| self.sum_file(reader, recipe))
    }

    fn sum_file(&self, reader: &mut Reader, recipe: Link) -> Result<()> {
        let Some(key) = DocumentKey::of(Role::File, &recipe) else { return Ok(()) };
        let mut sum = 0u64;
        let mut lacks_chunk = false;
        let mut take = |_: &mut Reader, derived: &mut DerivedTerms| {
            for id in derived.chunks.drain(..) {
                let chunk = DocumentKey::new(Role::Chunk, &id);
                lacks_chunk |= !self.indexed.contains(&chunk);
                sum = sum.wrapping_add(self.hash_of_link(&chunk.term()));
            }
            sum = sum
                .wrapping_add(self.sum_of(&derived.plus.take()))
                .wrapping_sub(self.sum_of(&derived.minus.take()));
            Ok(())
        };
        let unpacker = self.unpacker.as_ref();
        let derived = TermDeriver::new(reader, unpacker, self.splitting, &mut take)
            .run(recipe, |reader, id| Ok(may_hide_text(&reader.blob(id)?, unpacker)));
        let Some(mut last) = unless_damaged(derived)? else { return Ok(()) };
        // A limit of time or memory may have been met just now that was not when it was indexed.
        if last.is_unopened {
            return Ok(());
        }
        take(reader, &mut last)?;
        // A chunk without a document adds no terms, so no document of the file can be right.
        self.expect(key, if lacks_chunk { self.seed } else { sum })
    }
}
