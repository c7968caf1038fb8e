//! The signature index: from a signature to the places in stored files that have it.
//!
//! Each backup that read large files adds one small file to the repository. The index only
//! suggests where to compare, so a stale or missing entry costs space, never correctness.

use super::signature::Signature;
use crate::base::wire::{Input, Put};
use crate::base::{self, Error, Id, Result, memory, unless_damaged};
use crate::format::Link;
use crate::store::Repo;
use std::cmp::Reverse;

pub const FOLDER: &str = "signatures";

/// How many files with one signature are considered, the newest first.
const HOLDERS: usize = 4;
/// Matches are coherent if they put the large chunk within this distance of the same place.
const COHERENCE: u64 = 256 << 10;
/// A file of the index is closed at this many signatures.
const FILE_LIMIT: usize = 1 << 18;

/// The stored signatures of one file.
pub struct Signed {
    pub recipe: Link,
    pub signatures: Vec<Signature>,
}

/// A stored file, and what to add to an offset in the new file to get the similar place in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub recipe: Link,
    pub shift: i64,
}

#[derive(Default)]
pub struct SignatureIndex {
    /// The newest first.
    recipes: Vec<Link>,
    /// Sorted, so that those of one value lie together, with the newest file's first.
    entries: Vec<IndexedSignature>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct IndexedSignature {
    /// The lower half of it. In a full index one large chunk in 500 then has a false match, which
    /// loses against coherent ones and otherwise costs a comparison.
    value: u32,
    /// The place of its file among the index's recipes.
    file: u32,
    offset: u64,
}

/// A signature that new data shares with a stored file.
struct SignatureHit {
    file: u32,
    /// See [`Candidate`].
    shift: i64,
}

impl SignatureHit {
    fn is_coherent_with(&self, other: &Self) -> bool {
        self.file == other.file && self.shift.abs_diff(other.shift) <= COHERENCE
    }
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

/// Writes `files`, oldest first. Returns the bytes written.
pub fn save(repo: &Repo, files: &[Signed]) -> Result<u64> {
    let mut bytes = Vec::new();
    let mut count = 0;
    let mut written = 0;
    for (index, Signed { recipe, signatures }) in files.iter().enumerate() {
        recipe.encode(&mut bytes);
        bytes.number(signatures.len() as u64);
        let mut previous = 0;
        for signature in signatures {
            bytes.extend(signature.value.to_le_bytes());
            bytes.signed(signature.offset.wrapping_sub(previous) as i64);
            previous = signature.offset;
        }
        count += signatures.len();
        if count >= FILE_LIMIT || index + 1 == files.len() {
            // The name starts with the time, so a listing is in order of age.
            let mut id = base::random_id();
            id.0[..8].copy_from_slice(&(crate::fs::Time::now().as_nanos() as u64).to_be_bytes());
            written += repo.write_sealed(&file_name(&id), std::mem::take(&mut bytes))?;
            count = 0;
        }
    }
    Ok(written)
}

pub fn decode(bytes: &[u8]) -> Option<Vec<Signed>> {
    let mut input = Input(bytes);
    let mut files = Vec::new();
    while !input.is_empty() {
        let recipe = Link::decode(&mut input)?;
        let mut signatures = Vec::new();
        let mut offset = 0u64;
        for _ in 0..input.count()? {
            let value = u64::from_le_bytes(input.take(8)?.try_into().ok()?);
            offset = offset.checked_add_signed(input.signed()?)?;
            if offset >= recipe.size {
                return None;
            }
            signatures.push(Signature { value, offset });
        }
        files.push(Signed { recipe, signatures });
    }
    Some(files)
}

pub fn read(repo: &Repo, id: &Id) -> Result<Vec<Signed>> {
    let name = file_name(id);
    decode(&repo.read_sealed(&name)?).ok_or_else(|| Error::damaged(&name, "it does not decode"))
}

impl SignatureIndex {
    /// Loads the newest signatures that fit their share of the memory budget. A damaged file of the
    /// index is passed over.
    pub fn load(repo: &Repo) -> Result<Self> {
        let limit = repo.resources.share(memory::SIGNATURES) / size_of::<IndexedSignature>();
        let mut index = Self::default();
        for (id, _) in unless_damaged(repo.list(FOLDER))?.unwrap_or_default().iter().rev() {
            let files = unless_damaged(read(repo, id))?.unwrap_or_default();
            index.add(files.into_iter().rev(), limit);
            if index.entries.len() == limit {
                break;
            }
        }
        index.entries.sort_unstable();
        Ok(index)
    }

    /// Holds the first `limit` signatures of `files`, which come newest first.
    #[cfg(test)]
    pub fn new(files: impl IntoIterator<Item = Signed>, limit: usize) -> Self {
        let mut index = Self::default();
        index.add(files, limit);
        index.entries.sort_unstable();
        index
    }

    /// Adds older files until there are `limit` entries, and leaves the entries unsorted.
    fn add(&mut self, files: impl IntoIterator<Item = Signed>, limit: usize) {
        for signed in files {
            let file = self.recipes.len() as u32;
            self.recipes.push(signed.recipe);
            for signature in signed.signatures.iter().take(limit - self.entries.len()) {
                self.entries.push(IndexedSignature {
                    value: signature.value as u32,
                    file,
                    offset: signature.offset,
                });
            }
            if self.entries.len() == limit {
                break;
            }
        }
    }

    /// The place with the most coherent matches. Of equals, the most recent; then the one that goes
    /// on from `last`, the choice for the large chunk before.
    pub fn choose(&self, signatures: &[Signature], last: Option<Candidate>) -> Option<Candidate> {
        let mut hits = Vec::new();
        for signature in signatures {
            let value = signature.value as u32;
            let first = self.entries.partition_point(|entry| entry.value < value);
            for entry in self.entries[first..].iter().take(HOLDERS) {
                if entry.value == value {
                    hits.push(SignatureHit {
                        file: entry.file,
                        shift: entry.offset as i64 - signature.offset as i64,
                    });
                }
            }
        }
        let best = hits.iter().min_by_key(|hit| {
            let coherent = hits.iter().filter(|other| hit.is_coherent_with(other)).count();
            let jump = last.map_or(0, |last| last.shift.abs_diff(hit.shift));
            (Reverse(coherent), hit.file, jump)
        })?;
        Some(Candidate { recipe: self.recipes[best.file as usize], shift: best.shift })
    }
}
