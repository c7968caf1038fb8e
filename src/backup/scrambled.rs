//! Notices that most of a source's files were replaced by incompressible ones, as ransomware does.
//!
//! A new snapshot is compared with the last one of its job that was not scrambled, so the finding
//! repeats until the files are back or the change is accepted. Names play no part, since encrypted
//! files may or may not keep theirs. The counts of an ordinary night settle the question without a
//! read. Otherwise the trees that differ are read, and only if most files have gone, a sample of those.

use super::Summary;
use super::texture::Texture;
use crate::base::{Id, Result, interrupt, unless_damaged};
use crate::content::FileReader;
use crate::format::tree::check_depth;
use crate::format::{Content, Item, Link, Snapshot, Tree};
use crate::store::{Reader, Store};
use crate::text::escape::Escaped;
use crate::text::path;
use crate::walk::health::Health;
use std::collections::{BTreeMap, HashMap};

/// Fewer files than this are replaced in ordinary use.
const FEWEST_FILES: u64 = 5;
/// How many of the files that went, and of those that came, are looked into.
const SAMPLE_SIZE: usize = 64;

/// A source, or all those of a snapshot together, whose files look encrypted.
#[derive(Clone, Debug)]
pub struct Scrambled {
    pub source: Option<Vec<u8>>,
    /// The last snapshot of the job from before that.
    pub last_good: Id,
}

impl std::fmt::Display for Scrambled {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match &self.source {
            Some(source) => write!(f, "most files of {}", Escaped(source))?,
            None => write!(f, "most files of this backup")?,
        }
        write!(f, " were replaced by incompressible ones since snapshot {}", self.last_good.short())
    }
}

/// The snapshot in `summary` is not among `earlier`. What damage hides raises no alarm.
pub(super) fn judge(store: &Store, earlier: &[Snapshot], summary: &Summary) -> Result<Option<Scrambled>> {
    let new = &summary.snapshot;
    let tags = new.job_tags();
    let of_job = earlier.iter().rev().filter(|old| {
        old.host == new.host && old.paths == new.paths && old.order() < new.order() && old.job_tags() == tags
    });
    let Some(last) = of_job.clone().next() else { return Ok(None) };
    let files_read = new.files.saturating_sub(summary.files_unchanged);
    let is_quiet = files_read < FEWEST_FILES || (new.paths.len() == 1 && files_read < last.files / 20);
    // A file counts as unchanged beside the parent, which may be the snapshot of another job.
    if is_quiet && !last.is_scrambled() && summary.parent == Some(last.id) {
        return Ok(None);
    }
    let health = Health::estimate(store.repo, earlier);
    let mut good = of_job.filter(|old| !old.is_scrambled() && health.emptied(old).is_empty());
    let Some(good) = good.next() else { return Ok(None) };
    Ok(unless_damaged(compare(&mut Reader::new(store), good, new))?.flatten())
}

fn compare(reader: &mut Reader, good: &Snapshot, new: &Snapshot) -> Result<Option<Scrambled>> {
    let mut walk = ChangeWalk {
        reader,
        sources: new.paths.iter().map(|path| (&path[..], None)).collect(),
        path: b"/".to_vec(),
    };
    let mut whole = Turnover::default();
    walk.pair(Some(&Item::Dir(good.tree)), Some(&Item::Dir(new.tree)), &mut whole, None, 0)?;
    for source in &new.paths {
        if let Some(Some(turnover)) = walk.sources.get(&source[..])
            && turnover.is_scrambled(walk.reader)?
        {
            return Ok(Some(Scrambled { source: Some(source.clone()), last_good: good.id }));
        }
    }
    let is_scrambled = new.paths.len() > 1 && whole.is_scrambled(walk.reader)?;
    Ok(is_scrambled.then_some(Scrambled { source: None, last_good: good.id }))
}

/// A number of files, and an even sample of them.
#[derive(Default)]
struct SampledFiles {
    count: u64,
    /// The files with the lowest draws.
    sample: BTreeMap<u64, Link>,
}

impl SampledFiles {
    fn add(&mut self, content: &Content) {
        self.count += 1;
        // Multiples of the golden ratio spread evenly over the walk.
        self.sample.insert(self.count.wrapping_mul(0x9e37_79b9_7f4a_7c15), content.recipe);
        if self.sample.len() > SAMPLE_SIZE {
            self.sample.pop_last();
        }
    }

    fn textures(&self, reader: &mut Reader) -> Result<Vec<Texture>> {
        let mut textures = Vec::new();
        for &recipe in self.sample.values() {
            let head = FileReader::new(reader, recipe).read_range(0..Texture::HEAD);
            textures.extend(unless_damaged(head)?.map(|head| Texture::of(&head)));
        }
        Ok(textures)
    }

    /// About how many of the files are at least as opaque as `level`, going by the sample's `textures`.
    fn estimate(&self, textures: &[Texture], level: Texture) -> u64 {
        let found = textures.iter().filter(|&&texture| texture >= level).count();
        self.count * found as u64 / textures.len().max(1) as u64
    }
}

/// How the files that have content differ between two snapshots. One that changed both went and came.
#[derive(Default)]
struct Turnover {
    went: SampledFiles,
    came: SampledFiles,
    stayed: u64,
    /// The directories that are the same in both, whose files are not counted yet.
    same_trees: Vec<Link>,
}

impl Turnover {
    fn is_scrambled(&self, reader: &mut Reader) -> Result<bool> {
        if self.went.count.min(self.came.count) < FEWEST_FILES {
            return Ok(false);
        }
        let stayed = self.count_stayed(reader)?;
        let half = (stayed + self.went.count) / 2;
        if self.went.count <= half || self.came.count <= half {
            return Ok(false);
        }
        let new_textures = self.came.textures(reader)?;
        if self.came.estimate(&new_textures, Texture::Packed) <= half {
            return Ok(false);
        }
        let old_textures = self.went.textures(reader)?;
        for level in [Texture::Packed, Texture::Noise] {
            let opaque_now = self.came.estimate(&new_textures, level);
            let opaque_before = self.went.estimate(&old_textures, level);
            // Photos that were moved, and dumps that were renewed, are no more opaque than they were.
            let spoiled = opaque_now.min(self.went.count).saturating_sub(opaque_before);
            if opaque_now > half && spoiled > self.went.count / 3 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Stops once as many have stayed as went, so it reads no more than the changes warrant.
    fn count_stayed(&self, reader: &mut Reader) -> Result<u64> {
        let mut stayed = self.stayed;
        let mut pending = self.same_trees.clone();
        while stayed < self.went.count
            && let Some(link) = pending.pop()
        {
            interrupt::check()?;
            for (_, item) in reader.tree(link)?.iter() {
                match item {
                    Item::Dir(child) => pending.push(*child),
                    item => stayed += u64::from(content_of(Some(item)).is_some()),
                }
            }
        }
        Ok(stayed)
    }

    fn note(&mut self, old: Option<&Item>, new: Option<&Item>) {
        if let Some(Item::Dir(link)) = old
            && old == new
        {
            self.same_trees.push(*link);
        }
        match (content_of(old), content_of(new)) {
            (Some(old), Some(new)) if old.identity == new.identity => self.stayed += 1,
            (old, new) => {
                if let Some(old) = old {
                    self.went.add(old);
                }
                if let Some(new) = new {
                    self.came.add(new);
                }
            }
        }
    }
}

/// An empty file cannot be told from an encrypted one.
fn content_of(item: Option<&Item>) -> Option<&Content> {
    match item {
        Some(Item::File(content)) if content.size() > 0 => Some(content),
        _ => None,
    }
}

/// Goes through the trees in which two snapshots differ. It needs no attributes, and so reads none.
struct ChangeWalk<'a, 's> {
    reader: &'a mut Reader<'s>,
    /// Each source, with its turnover if that is large enough to matter.
    sources: HashMap<&'a [u8], Option<Turnover>>,
    path: Vec<u8>,
}

impl ChangeWalk<'_, '_> {
    fn pair(
        &mut self,
        old: Option<&Item>,
        new: Option<&Item>,
        whole: &mut Turnover,
        mut source: Option<&mut Turnover>,
        depth: usize,
    ) -> Result<()> {
        if source.is_none() && self.sources.contains_key(&self.path[..]) {
            let mut own = Turnover::default();
            self.pair(old, new, whole, Some(&mut own), depth)?;
            if own.went.count >= FEWEST_FILES
                && let Some(kept) = self.sources.get_mut(&self.path[..])
            {
                *kept = Some(own);
            }
            return Ok(());
        }
        whole.note(old, new);
        if let Some(source) = &mut source {
            source.note(old, new);
        }
        if old == new {
            return Ok(());
        }
        interrupt::check()?;
        check_depth(depth)?;
        let old_tree = self.tree(old)?;
        let new_tree = self.tree(new)?;
        let added = new_tree.iter().filter(|(name, _)| old_tree.find(name).is_none());
        for (name, _) in old_tree.iter().chain(added) {
            let parent_len = path::push(&mut self.path, name);
            self.pair(old_tree.find(name), new_tree.find(name), whole, source.as_deref_mut(), depth + 1)?;
            self.path.truncate(parent_len);
        }
        Ok(())
    }

    fn tree(&mut self, item: Option<&Item>) -> Result<Tree> {
        match item {
            Some(Item::Dir(link)) => self.reader.tree(*link),
            _ => Ok(Tree::default()),
        }
    }
}
