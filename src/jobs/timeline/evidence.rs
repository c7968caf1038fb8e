//! Tells what it proves that a snapshot has no match at a path.

use crate::base::{Cache, Result, memory, unless_damaged};
use crate::format::snapshot::{Provenance, UnknownPaths};
use crate::format::{Item, Link, Snapshot, Tree};
use crate::jobs::findings::{Obstacle, Unsearched};
use crate::source::live::CACHE_TAG;
use crate::source::live::exclude::Excludes;
use crate::store::{Reader, Store};
use crate::text::path;
use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

/// Why a snapshot without a match does not prove that the text had gone.
#[derive(Clone, Copy, PartialEq)]
pub enum Doubt {
    /// The search did not look inside its version.
    Unopened,
    /// The search could not read its version.
    Damaged,
    /// The backup could not read the path, or does not name all that it could not read.
    Unreadable,
    Excluded,
    /// The path is now a symbolic link or leads through one, and backups do not follow those.
    Symlink,
    /// A rewrite may have taken the path out.
    Rewritten,
    /// The snapshot does not record what its backup left out.
    UnknownRules,
    /// The whole source is empty, as the folder of a disk that is not mounted would be.
    EmptySource,
}

pub(super) enum Evidence {
    /// The path lies outside the snapshot's sources.
    OtherSources,
    Unknown(Doubt),
    /// The file is not there, and the doubt is one that later snapshots need not ever settle.
    Missing(Doubt),
    Gone,
}

pub(super) struct EvidenceReader<'a> {
    reader: Reader<'a>,
    snapshots: &'a [&'a Snapshot],
    unsearched: HashMap<&'a [u8], Vec<&'a Unsearched>>,
    /// By the snapshot's index, for those that have been asked.
    records: HashMap<u32, SnapshotRecord<'a>>,
    /// The paths that match share most of their directories.
    trees: Cache<Link, Tree>,
}

/// Where the way to a path ends.
enum Lookup {
    Found,
    /// A file stands where the path has a directory.
    Blocked,
    Symlink,
    /// The directory whose path has `path_len` bytes lacks the next name.
    Absent {
        directory: Arc<Tree>,
        path_len: usize,
    },
}

impl<'a> EvidenceReader<'a> {
    pub fn new(store: &'a Store<'a>, snapshots: &'a [&'a Snapshot], unsearched: &'a [Unsearched]) -> Self {
        let mut by_path = HashMap::<_, Vec<_>>::new();
        for each in unsearched {
            by_path.entry(&each.version.path[..]).or_default().push(each);
        }
        let trees = Cache::new(store.repo.resources.share(memory::VISITED_TREES));
        Self { reader: Reader::new(store), snapshots, unsearched: by_path, records: HashMap::new(), trees }
    }

    /// For the snapshot at `index`, in which the file at `stored` does not match.
    pub fn evidence(&mut self, index: u32, stored: &[u8]) -> Result<Evidence> {
        let snapshot = self.snapshots[index as usize];
        if let Entry::Vacant(place) = self.records.entry(index) {
            place.insert(SnapshotRecord::of(snapshot)?);
        }
        let Some(source_len) = self.records[&index].source_len(stored) else {
            return Ok(Evidence::OtherSources);
        };
        for each in self.unsearched.get(stored).into_iter().flatten() {
            if !each.version.item.is_dir() && each.version.snapshots.binary_search(&index).is_ok() {
                let is_damaged = matches!(each.obstacle, Obstacle::Failed(_));
                return Ok(Evidence::Unknown(if is_damaged { Doubt::Damaged } else { Doubt::Unopened }));
            }
        }
        let Some(lookup) = unless_damaged(self.look_up(snapshot, stored))? else {
            return Ok(Evidence::Unknown(Doubt::Damaged));
        };
        let record = &self.records[&index];
        Ok(match lookup {
            // A file that kept changing may have been read in part.
            Lookup::Found if record.had_problem(stored, source_len) => Evidence::Unknown(Doubt::Unreadable),
            Lookup::Found | Lookup::Blocked => Evidence::Gone,
            Lookup::Symlink => Evidence::Unknown(Doubt::Symlink),
            Lookup::Absent { directory, path_len } => match record.excuse(stored, source_len, &directory) {
                Some(doubt) => Evidence::Unknown(doubt),
                None if snapshot.exclusions.is_none() => Evidence::Missing(Doubt::UnknownRules),
                None if path_len == source_len && directory.iter().len() == 0 => {
                    Evidence::Missing(Doubt::EmptySource)
                }
                None => Evidence::Gone,
            },
        })
    }

    fn look_up(&mut self, snapshot: &Snapshot, stored: &[u8]) -> Result<Lookup> {
        let mut item = Item::Dir(snapshot.tree);
        let mut path_len = 0;
        for name in path::components(stored) {
            let Item::Dir(link) = item else { return Ok(Lookup::Blocked) };
            let directory = match self.trees.get(&link) {
                Some(tree) => tree,
                None => {
                    let tree = self.reader.tree(link)?;
                    let size = size_of::<Tree>() + tree.heap_size();
                    self.trees.insert(link, tree, size)
                }
            };
            let Some(found) = directory.find(name) else { return Ok(Lookup::Absent { directory, path_len }) };
            if matches!(found, Item::Symlink(_)) {
                return Ok(Lookup::Symlink);
            }
            item = found.clone();
            path_len += 1 + name.len();
        }
        Ok(Lookup::Found)
    }
}

/// What a snapshot's record says of the paths that it lacks. No path here ends in a slash, so the root is empty.
struct SnapshotRecord<'a> {
    snapshot: &'a Snapshot,
    sources: HashSet<&'a [u8]>,
    left_out: HashSet<&'a [u8]>,
    excludes: Excludes,
}

impl<'a> SnapshotRecord<'a> {
    fn of(snapshot: &'a Snapshot) -> Result<Self> {
        let sources = snapshot.paths.iter().map(|source| without_final_slash(source)).collect();
        let mut record = Self { snapshot, sources, left_out: HashSet::new(), excludes: Excludes::default() };
        if let Some(rules) = &snapshot.exclusions {
            record.left_out.extend(rules.left_out.iter().map(Vec::as_slice));
            record.excludes = Excludes::from_portable(&rules.patterns)?;
        }
        Ok(record)
    }

    /// How many bytes of `stored` name the innermost source that it lies in.
    fn source_len(&self, stored: &[u8]) -> Option<usize> {
        prefixes(stored).rfind(|prefix| self.sources.contains(prefix)).map(<[u8]>::len)
    }

    /// The rules and the problems are in terms of the paths that the backup read.
    fn real_source<'p>(&'p self, stored: &'p [u8], source_len: usize) -> &'p [u8] {
        match &self.snapshot.provenance {
            Provenance::Renamed(real) => without_final_slash(real),
            _ => &stored[..source_len],
        }
    }

    fn had_problem(&self, stored: &[u8], source_len: usize) -> bool {
        let inside = &stored[source_len..];
        let real = [self.real_source(stored, source_len), inside].concat();
        // Such a snapshot may have been made with `--as-path`, from a place that it does not name.
        let may_be_renamed = self.snapshot.provenance == Provenance::Unrecorded && !inside.is_empty();
        let mut problems = self.snapshot.problems.iter().map(|problem| without_final_slash(&problem.path));
        problems.any(|problem| problem == real || (may_be_renamed && problem.ends_with(inside)))
    }

    /// Why the snapshot might lack a file that existed. `directory` is the last that it has on the way.
    fn excuse(&self, stored: &[u8], source_len: usize, directory: &Tree) -> Option<Doubt> {
        let source = self.real_source(stored, source_len);
        for prefix in prefixes(stored).filter(|prefix| prefix.len() >= source_len) {
            if self.had_problem(prefix, source_len) {
                return Some(Doubt::Unreadable);
            }
            let real = [source, &prefix[source_len..]].concat();
            let is_dir = prefix.len() < stored.len();
            let has_rule =
                prefix.len() > source_len && self.excludes.rule_for(&real, source.len(), is_dir).is_some();
            if has_rule || self.left_out.contains(prefix) {
                return Some(Doubt::Excluded);
            }
        }
        match self.snapshot.unknown_paths() {
            Some(UnknownPaths::Unreadable) => return Some(Doubt::Unreadable),
            Some(UnknownPaths::LeftOut) => return Some(Doubt::Excluded),
            None => {}
        }
        let rules = self.snapshot.exclusions.as_ref()?;
        let has = |name: &[u8]| directory.find(name).is_some();
        if (rules.exclude_caches && has(CACHE_TAG)) || rules.markers.iter().any(|name| has(name.as_bytes())) {
            return Some(Doubt::Excluded);
        }
        rules.is_rewritten.then_some(Doubt::Rewritten)
    }
}

/// The root, each directory on the way to `stored`, and that path itself.
fn prefixes(stored: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    memchr::memchr_iter(b'/', stored).map(|slash| &stored[..slash]).chain([stored])
}

fn without_final_slash(stored: &[u8]) -> &[u8] {
    stored.strip_suffix(b"/").unwrap_or(stored)
}
