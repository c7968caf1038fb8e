//! Finds what a file was in the parent snapshot, when that had another path.
//!
//! Names and inodes propose files, and a [probe](super::probe) of their bytes decides. The result
//! is only a base to compare with. It never shows that a file is unchanged.

use super::parent::Parent;
use super::parent_index::{CLUES, Clue, ClueKeys, ParentFile, ParentIndex};
use super::probe::{self, FAIR, STRONG, WEAK};
use crate::base::{Result, memory};
use crate::chunker::Chunk;
use crate::format::Link;
use crate::store::{Reader, Repo};
use parking_lot::Mutex;
use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A smaller file compresses to less than a patch would take.
pub(super) const MIN_COMPARED: usize = 512;

/// The parent is indexed once the files that want a base have this many bytes for each file in it.
/// So a few new files do not cost a second walk through a large snapshot.
const BYTES_PER_INDEXED_FILE: u64 = 32;

/// A probe may decode a region, which takes about as long as storing 64 KiB. So probes are paid from
/// a credit, in bytes. Each file that wants a base adds its size, and one that finds a base adds the
/// reward too. Where there is nothing to find, probes soon become rare.
const PROBE_PRICE: u64 = 512 << 10;
const REWARD: u64 = 8 * PROBE_PRICE;
const FULL_CREDIT: u64 = 256 * PROBE_PRICE;

/// What is known of a file apart from its bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct FileClues {
    keys: ClueKeys,
    /// 0 if it is not known before the file has been read.
    size: u64,
}

impl FileClues {
    pub fn new(path: &[u8], inode: u64, size: u64) -> Self {
        Self { keys: ClueKeys::of_path(path, inode), size }
    }
}

/// A stored file and its [score](probe::score).
#[derive(Clone, Copy)]
pub(super) struct ScoredFile {
    pub recipe: Link,
    pub score: usize,
}

/// New data that wants a base.
pub(super) struct WantedBase<'a> {
    pub clues: FileClues,
    pub data: &'a [u8],
    pub chunks: &'a [Chunk],
    /// Where `data` starts in its file.
    pub offset: u64,
    /// The version under the file's own path, which another must beat.
    pub previous: Option<ScoredFile>,
}

/// The state for one backup.
pub(super) struct RenamedFiles<'a> {
    parent: &'a Parent,
    /// The bytes that the index may take.
    index_limit: usize,
    index: Mutex<Option<Arc<ParentIndex>>>,
    /// The size of all files that have wanted a base.
    wanted_bytes: AtomicU64,
    /// How much of the full credit is used up.
    spent: Mutex<u64>,
}

impl<'a> RenamedFiles<'a> {
    pub fn new(repo: &Repo, parent: &'a Parent) -> Self {
        Self {
            parent,
            index_limit: repo.resources.share(memory::PARENT_INDEX),
            index: Mutex::default(),
            wanted_bytes: AtomicU64::new(0),
            spent: Mutex::default(),
        }
    }

    /// The file of the parent that is most like the data, if any is worth a comparison.
    pub fn find(&self, reader: &mut Reader, wanted: &WantedBase) -> Result<Option<Link>> {
        let size = wanted.clues.size.max(wanted.data.len() as u64);
        let Some(index) = self.index(reader, size)? else { return Ok(None) };
        self.earn(size);
        let mut tried = Vec::from_iter(wanted.previous.map(|previous| previous.recipe));
        let mut best = None;
        let mut best_score = wanted.previous.map_or(0, |previous| previous.score);
        for clue in CLUES {
            // A shared folder says so little that it is the last resort, and gets half of the credit.
            let is_last_resort = clue == Clue::Folder;
            if (best.is_some() && best_score >= FAIR) || (is_last_resort && best_score >= WEAK) {
                break;
            }
            let credit = if is_last_resort { FULL_CREDIT / 2 } else { FULL_CREDIT };
            for recipe in proposals(clue, index.nearest(clue, &wanted.clues.keys, size), size) {
                if tried.contains(&recipe) {
                    continue;
                }
                if best_score >= STRONG || !self.pay_for_probe(credit) {
                    break;
                }
                tried.push(recipe);
                let is_evident =
                    clue == Clue::FolderAndName && probe::shares_a_chunk(reader, recipe, wanted.chunks)?;
                let score = if is_evident {
                    STRONG
                } else {
                    probe::score(reader, recipe, wanted.data, wanted.offset)?
                };
                if score >= WEAK && score > best_score {
                    best = Some(recipe);
                    best_score = score;
                }
            }
        }
        if best.is_some() {
            self.earn(REWARD);
        }
        Ok(best)
    }

    /// Counts `size` towards the index, and builds it when that is due.
    fn index(&self, reader: &mut Reader, size: u64) -> Result<Option<Arc<ParentIndex>>> {
        let Some(top) = &self.parent.top else { return Ok(None) };
        let wanted_bytes = self.wanted_bytes.fetch_add(size, Relaxed).saturating_add(size);
        if wanted_bytes / BYTES_PER_INDEXED_FILE < self.parent.file_count {
            return Ok(None);
        }
        let mut index = self.index.lock();
        if index.is_none() {
            *index =
                Some(Arc::new(ParentIndex::build(reader, top, MIN_COMPARED as u64 / 2, self.index_limit)?));
        }
        Ok(index.clone())
    }

    fn earn(&self, amount: u64) {
        let mut spent = self.spent.lock();
        *spent = spent.saturating_sub(amount);
    }

    fn pay_for_probe(&self, credit: u64) -> bool {
        let mut spent = self.spent.lock();
        let can_pay = *spent + PROBE_PRICE <= credit;
        if can_pay {
            *spent += PROBE_PRICE;
        }
        can_pay
    }
}

/// Which of the files with one clue to probe for a file of `size`. They come nearest in size first.
fn proposals(clue: Clue, mut files: Vec<ParentFile>, size: u64) -> Vec<Link> {
    if clue == Clue::Folder {
        files.retain(|file| file.recipe.size.abs_diff(size) <= size / 2);
        return files.iter().map(|file| file.recipe).collect();
    }
    // A much smaller file could save little.
    files.retain(|file| file.recipe.size >= size / 16);
    // Of a series of dumps or releases, the newest is the best base.
    let newest = files.iter().min_by_key(|file| Reverse(file.mtime));
    newest.into_iter().chain(files.iter().take(3)).map(|file| file.recipe).collect()
}
