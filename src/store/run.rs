//! Runs: immutable cache files of 64-bit pairs, sorted by a uniformly distributed key.
//!
//! Layout: the number of containers covered (8 bytes), their ids, the pairs, and an XXH3 checksum.
//! Runs are not synced; one that a crash cut short fails its checksum and is made again.

use crate::base::Id;
use crate::base::wire::word;
use crate::fs::private;
use memmap2::Mmap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use xxhash_rust::xxh3::Xxh3;

pub type Pair = (u64, u64);

pub struct Run {
    bytes: Box<dyn AsRef<[u8]> + Send + Sync>,
    /// Where the pairs start.
    start: usize,
    pub path: Option<PathBuf>,
}

fn pair(bytes: &[u8; 16]) -> Pair {
    (word(&bytes[..8]), word(&bytes[8..]))
}

#[allow(unsafe_code)]
pub(super) fn map(file: &File) -> io::Result<Mmap> {
    // SAFETY: a file of the cache is complete before it gets its name, in a folder private to this user, and is
    // never written again. Deleting or replacing it leaves a mapping as it is.
    unsafe { Mmap::map(file) }
}

fn write(out: impl Write, containers: &[Id], pairs: impl Iterator<Item = Pair>) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    let mut hasher = Xxh3::new();
    let mut block = (containers.len() as u64).to_le_bytes().to_vec();
    for ids in containers.chunks(1 << 12) {
        block.extend(ids.iter().flat_map(|id| id.0));
        hasher.update(&block);
        out.write_all(&block)?;
        block.clear();
    }
    for (key, value) in pairs {
        block.extend(key.to_le_bytes());
        block.extend(value.to_le_bytes());
        if block.len() >= 1 << 16 {
            hasher.update(&block);
            out.write_all(&block)?;
            block.clear();
        }
    }
    hasher.update(&block);
    out.write_all(&block)?;
    out.write_all(&hasher.digest().to_le_bytes())?;
    out.flush()
}

impl Run {
    /// Writes the sorted `pairs` to `path`. Where that fails, as on a full disk, keeps them in memory.
    pub fn create<I: Iterator<Item = Pair>>(
        path: Option<PathBuf>,
        containers: &[Id],
        pairs: impl Fn() -> I,
    ) -> Self {
        let on_disk = |path: PathBuf| {
            let folder = path.parent()?;
            private::create_folder(folder).ok()?;
            let file = tempfile::NamedTempFile::new_in(folder).ok()?;
            write(file.as_file(), containers, pairs()).ok()?;
            Self::parse(Box::new(map(&file.persist(&path).ok()?).ok()?), Some(path))
        };
        path.and_then(on_disk).unwrap_or_else(|| {
            let mut bytes = Vec::new();
            write(&mut bytes, containers, pairs()).expect("writing to memory succeeds");
            Self::parse(Box::new(bytes), None).expect("a new run is well formed")
        })
    }

    /// `None` if the file is missing or damaged.
    pub fn open(path: &Path) -> Option<Self> {
        let mut file = File::open(path).ok()?;
        // Plain reads, unlike the mapping, add nothing to this process's resident size.
        let mut left = file.metadata().ok()?.len().checked_sub(8)?;
        let mut hasher = Xxh3::new();
        let mut buffer = vec![0; 1 << 16];
        while left > 0 {
            let block = &mut buffer[..left.min(1 << 16) as usize];
            file.read_exact(block).ok()?;
            hasher.update(block);
            left -= block.len() as u64;
        }
        file.read_exact(&mut buffer[..8]).ok().filter(|()| word(&buffer) == hasher.digest())?;
        Self::parse(Box::new(map(&file).ok()?), Some(path.into()))
    }

    fn parse(bytes: Box<dyn AsRef<[u8]> + Send + Sync>, path: Option<PathBuf>) -> Option<Self> {
        let (count, rest) = (*bytes).as_ref().split_at_checked(8)?;
        let (ids, pairs) = rest.split_at_checked((word(count) as usize).checked_mul(Id::LEN)?)?;
        let start = 8 + ids.len();
        (pairs.len() % 16 == 8).then_some(Self { bytes, start, path })
    }

    /// The containers that it covers, in the order of their numbers.
    pub fn containers(&self) -> impl Iterator<Item = Id> {
        (*self.bytes).as_ref()[8..self.start].as_chunks().0.iter().map(|&id| Id(id))
    }

    fn entries(&self) -> &[[u8; 16]] {
        (*self.bytes).as_ref()[self.start..].as_chunks().0
    }

    pub fn size(&self) -> usize {
        self.entries().len()
    }

    pub fn pairs(&self) -> impl Iterator<Item = Pair> {
        self.entries().iter().map(pair)
    }

    /// The values stored under `key`.
    pub fn get(&self, key: u64) -> impl Iterator<Item = u64> {
        let entries = self.entries();
        let key_at = |index: usize| word(&entries[index]);
        let scaled = |keys: u64| ((u128::from(keys) * entries.len() as u128) >> 64) as usize;
        // Keys are uniform, so two interpolations land within a few entries, on one page.
        let mut guess = scaled(key);
        for _ in 0..if entries.is_empty() { 0 } else { 2 } {
            guess = match key_at(guess) {
                found if found < key => (guess + scaled(key - found)).min(entries.len() - 1),
                found => guess.saturating_sub(scaled(found - key)),
            };
        }
        let (mut low, mut high, mut stride) = (guess, guess, 4);
        while low > 0 && key_at(low) >= key {
            (low, stride) = (low.saturating_sub(stride), stride * 2);
        }
        while high < entries.len() && key_at(high) < key {
            (high, stride) = (entries.len().min(high + stride), stride * 2);
        }
        let first = low + entries[low..high].partition_point(|entry| word(entry) < key);
        entries[first..].iter().map(pair).take_while(move |found| found.0 == key).map(|found| found.1)
    }

    /// Deletes the file. If that fails, the next process tidies up.
    pub fn discard(&self) {
        if let Some(path) = &self.path {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Whether a temporary file of the cache is too old for another process to be writing it still.
pub fn is_abandoned(entry: &std::fs::DirEntry) -> bool {
    let age = entry.metadata().and_then(|meta| meta.modified()).ok().and_then(|time| time.elapsed().ok());
    age.is_some_and(|age| age.as_secs() > 86_400)
}

/// Of runs with these sizes, the oldest first, how many to leave out of the newest one's merge.
/// That keeps each far larger than the next, and so there are few.
pub fn unmerged(sizes: impl DoubleEndedIterator<Item = usize>, mut newest: usize) -> usize {
    let mut older = sizes.rev().peekable();
    while let Some(size) = older.next_if(|size| *size <= newest * 4) {
        newest += size;
    }
    older.count()
}

/// Merges sorted sequences. There are only ever a few.
pub fn merge<I: Iterator<Item = Pair>>(sources: impl Iterator<Item = I>) -> impl Iterator<Item = Pair> {
    merge_by(sources, |&(key, _)| key)
}

/// Of items with equal keys, the one from the earlier source comes first.
pub fn merge_by<I: Iterator>(
    sources: impl Iterator<Item = I>,
    key: impl Fn(&I::Item) -> u64,
) -> impl Iterator<Item = I::Item> {
    let mut sources: Vec<_> = sources.map(Iterator::peekable).collect();
    std::iter::from_fn(move || {
        let heads = sources.iter_mut().enumerate().filter_map(|(at, source)| Some((key(source.peek()?), at)));
        let (_, least) = heads.min()?;
        sources[least].next()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lookups_agree_with_a_scan_on_disk_and_in_memory() {
        let folder = tempfile::tempdir().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for (count, shift) in [(0, 0), (1, 0), (3000, 0), (3000, 56), (500, 30)] {
            let mut pairs: Vec<Pair> = (0..count).map(|value| (random.u64(..) >> shift, value)).collect();
            pairs.sort_unstable();
            let path = folder.path().join("run");
            Run::create(Some(path.clone()), &[Id::default()], || pairs.iter().copied());
            for run in [Run::open(&path).unwrap(), Run::create(None, &[], || pairs.iter().copied())] {
                for key in pairs.iter().flat_map(|p| [p.0, p.0 + 1]).chain([0, u64::MAX]) {
                    assert!(run.get(key).eq(pairs.iter().filter(|p| p.0 == key).map(|p| p.1)));
                }
            }
        }
    }
}
