//! How many files and bytes each source of a snapshot holds.
//!
//! A snapshot records only its sums. The rest takes a walk of its trees, so the cache keeps it.

use crate::base::{self, Cache, Id, IdMap, Result, memory};
use crate::format::{Item, Link, Snapshot, Tree, record};
use crate::store::{Reader, Repo, Store};
use crate::text::glob::PathFilter;
use crate::text::path;
use crate::text::units::{show_count, show_size};
use crate::walk::fold::{Question, TreeFold};
use serde::{Deserialize, Serialize};
use std::io::Write;
use std::sync::Arc;

/// A source is large from either of these on.
const LARGE_FILES: u64 = 20;
const LARGE_BYTES: u64 = 1 << 20;
/// A source that is one file, such as a dump, is large much sooner.
const LARGE_LONE_FILE: u64 = 16 << 10;
/// A large source has collapsed when at most one part in this many is left.
const COLLAPSE: u64 = 10;

const CACHE_FILE: &str = "weights";

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Weight {
    pub files: u64,
    pub bytes: u64,
    is_lone_file: bool,
}

impl Weight {
    fn has_many_files(self) -> bool {
        self.files >= LARGE_FILES
    }

    fn has_many_bytes(self) -> bool {
        self.bytes >= if self.is_lone_file { LARGE_LONE_FILE } else { LARGE_BYTES }
    }

    pub(super) fn is_large(self) -> bool {
        self.has_many_files() || self.has_many_bytes()
    }

    pub(super) fn is_below(self, other: Self) -> bool {
        self.files < other.files || self.bytes < other.bytes
    }

    pub(super) fn has_lost_files_of(self, before: Self) -> bool {
        (self.files == 0 && before.files > 0)
            || (before.has_many_files() && self.files <= before.files / COLLAPSE)
    }

    pub(super) fn has_collapsed_from(self, before: Self) -> bool {
        self.has_lost_files_of(before) || (before.has_many_bytes() && self.bytes <= before.bytes / COLLAPSE)
    }
}

impl std::fmt::Display for Weight {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}, {}", show_count(self.files, "file"), show_size(self.bytes))
    }
}

/// One source of a snapshot, or all of them together, with their weight.
pub(super) struct Weighed<'a> {
    pub sources: &'a [Vec<u8>],
    pub weight: Weight,
}

/// What walks have found: for each snapshot's [`key`], a weight for each of its sources.
#[derive(Default)]
pub(super) struct MeasuredWeights {
    measured: IdMap<Vec<Option<Weight>>>,
}

/// The same for snapshots with equal content, and known before a snapshot has its id.
fn key(snapshot: &Snapshot) -> Id {
    Id::from_digest(blake3::hash(&record::encode(&(snapshot.tree, &snapshot.paths))).as_bytes())
}

/// Whether the snapshot's own sums leave something open.
fn needs_walk(snapshot: &Snapshot) -> bool {
    let depends_on_kind = snapshot.files == 1 && (LARGE_LONE_FILE..LARGE_BYTES).contains(&snapshot.bytes);
    snapshot.paths.len() > 1 || depends_on_kind
}

/// The cache file is replaced, so each version starts with a random name to be sealed under.
fn sealed_name(version: &[u8]) -> String {
    format!("{CACHE_FILE}/{}", hex::encode(version))
}

impl MeasuredWeights {
    /// A cache that cannot be read knows nothing.
    pub(super) fn load(repo: &Repo) -> Self {
        Self { measured: Self::read_cache(repo).unwrap_or_default() }
    }

    fn read_cache(repo: &Repo) -> Option<IdMap<Vec<Option<Weight>>>> {
        let mut bytes = std::fs::read(repo.cache_dir()?.join(CACHE_FILE)).ok()?;
        let (version, sealed) = bytes.split_at_mut_checked(Id::LEN)?;
        record::decode(CACHE_FILE, repo.master.seal(&sealed_name(version)).open(0, sealed)?).ok()
    }

    /// Keeps what concerns `snapshots` in the cache. A failure costs only time.
    pub(super) fn save(&self, repo: &Repo, snapshots: &[&Snapshot]) {
        let mut kept = IdMap::default();
        for snapshot in snapshots {
            if let Some(weights) = self.measured_of(snapshot) {
                kept.insert(key(snapshot), weights);
            }
        }
        let Id(version) = base::random_id();
        let mut bytes = [&version[..], &record::encode(&kept)].concat();
        repo.master.seal(&sealed_name(&version)).close(0, &mut bytes, Id::LEN);
        if let Some(folder) = repo.cache_dir()
            && let Ok(mut file) = tempfile::NamedTempFile::new_in(&folder)
            && file.write_all(&bytes).is_ok()
        {
            let _ = file.persist(folder.join(CACHE_FILE));
        }
    }

    fn measured_of(&self, snapshot: &Snapshot) -> Option<&Vec<Option<Weight>>> {
        if needs_walk(snapshot) { self.measured.get(&key(snapshot)) } else { None }
    }

    pub(super) fn lacks(&self, snapshot: &Snapshot) -> bool {
        needs_walk(snapshot) && !self.measured.contains_key(&key(snapshot))
    }

    /// The known weights of a snapshot: of single sources, and last of all its sources together.
    pub(super) fn of<'a>(&self, snapshot: &'a Snapshot) -> Vec<Weighed<'a>> {
        let has_several = snapshot.paths.len() > 1;
        let mut known = Vec::new();
        let measured = self.measured_of(snapshot).into_iter().flatten();
        for (sources, &weight) in snapshot.paths.chunks(1).zip(measured) {
            if let Some(weight) = weight {
                // One file among several sources, such as a log, is large no sooner than a folder is.
                let is_lone_file = weight.is_lone_file && !has_several;
                known.push(Weighed { sources, weight: Weight { is_lone_file, ..weight } });
            }
        }
        if has_several || known.is_empty() {
            let sum = Weight { files: snapshot.files, bytes: snapshot.bytes, is_lone_file: false };
            known.push(Weighed { sources: &snapshot.paths, weight: sum });
        }
        known
    }

    /// Walks `snapshots`. One that is damaged stays known by its sums alone.
    pub(super) fn measure(&mut self, store: &Store, snapshots: &[&Snapshot]) -> Result<()> {
        let share = store.repo.resources.share(memory::WEIGHED_TREES);
        let everything = PathFilter::default();
        let mut weigher = SourceWeigher {
            reader: Reader::new(store),
            parents: Cache::new(share),
            directories: TreeFold::new(WeightOfTree, &everything, share),
        };
        for snapshot in snapshots {
            match weigher.sources(snapshot) {
                Ok(weights) => _ = self.measured.insert(key(snapshot), weights),
                Err(e) if e.affects_one_item() => {}
                Err(e) => return Err(e),
            }
        }
        Ok(())
    }
}

struct SourceWeigher<'a> {
    reader: Reader<'a>,
    /// The trees above the sources.
    parents: Cache<Link, Tree>,
    directories: TreeFold<'a, WeightOfTree>,
}

impl SourceWeigher<'_> {
    /// A weight for each source, or `None` for one that the backup could not read.
    fn sources(&mut self, snapshot: &Snapshot) -> Result<Vec<Option<Weight>>> {
        let mut weights = Vec::new();
        for source in &snapshot.paths {
            weights.push(match self.look_up(snapshot, source)? {
                Some(Item::Dir(tree)) => Some(self.directories.answer(&mut self.reader, tree)?),
                Some(other) => Some(Weight { files: 1, bytes: other.size(), is_lone_file: true }),
                None => None,
            });
        }
        Ok(weights)
    }

    /// Unlike [`Reader::resolve`], this reads no attributes, and no parent again for each source.
    fn look_up(&mut self, snapshot: &Snapshot, source: &[u8]) -> Result<Option<Item>> {
        let mut item = Item::Dir(snapshot.tree);
        for name in path::components(source) {
            let Item::Dir(link) = item else { return Ok(None) };
            let Some(child) = self.parent(link)?.find(name).cloned() else { return Ok(None) };
            item = child;
        }
        Ok(Some(item))
    }

    fn parent(&mut self, link: Link) -> Result<Arc<Tree>> {
        if let Some(tree) = self.parents.get(&link) {
            return Ok(tree);
        }
        // Every source passes through the same few parents, which must not push each other out.
        let size =
            (4 * link.size as usize).min(self.reader.store.repo.resources.share(memory::ONE_WEIGHED_TREE));
        Ok(self.parents.insert(link, self.reader.tree(link)?, size))
    }
}

struct WeightOfTree;

impl Question for WeightOfTree {
    type Answer = Weight;

    fn ask(&mut self, _: &mut Reader, item: &Item) -> Result<Weight> {
        Ok(Weight { files: u64::from(!item.is_dir()), bytes: item.size(), is_lone_file: false })
    }

    fn combine(a: Weight, b: Weight) -> Weight {
        Weight {
            files: a.files.saturating_add(b.files),
            bytes: a.bytes.saturating_add(b.bytes),
            is_lone_file: false,
        }
    }
}
