//! The signature index: from a signature to the places in stored files that have it.
//!
//! Each backup that read large files adds one small file to the repository. The index only
//! suggests where to compare, so a stale or missing entry costs space, never correctness.

use super::signature::Signature;
use crate::base::wire::{Input, Put};
use crate::base::{self, Error, Id, Result, memory, unless_damaged};
use crate::format::Link;
use crate::store::Repo;

pub const FOLDER: &str = "signatures";

/// How many files with one signature are considered, the newest first.
const HOLDERS: usize = 4;
/// Matches are coherent if they put the large chunk within this distance of the same place.
const COHERENCE: i64 = 256 << 10;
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
    /// Value, number of the recipe, and offset; sorted.
    entries: Vec<(u64, u32, u64)>,
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

/// Writes `files`, oldest first. Returns the bytes written.
pub fn save(repo: &Repo, files: &[Signed]) -> Result<u64> {
    let (mut bytes, mut count, mut written) = (Vec::new(), 0, 0);
    for (index, Signed { recipe, signatures }) in files.iter().enumerate() {
        recipe.encode(&mut bytes);
        bytes.number(signatures.len() as u64);
        signatures.iter().fold(0, |previous, signature| {
            bytes.extend(signature.value.to_le_bytes());
            bytes.signed(signature.offset.wrapping_sub(previous) as i64);
            signature.offset
        });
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
    let (mut input, mut files) = (Input(bytes), Vec::new());
    while !input.is_empty() {
        let (recipe, mut offset) = (Link::decode(&mut input)?, 0u64);
        let signatures = (0..input.count()?).map(|_| {
            let value = u64::from_le_bytes(input.take(8)?.try_into().ok()?);
            offset = offset.checked_add_signed(input.signed()?).filter(|&offset| offset < recipe.size)?;
            Some(Signature { value, offset })
        });
        files.push(Signed { recipe, signatures: signatures.collect::<Option<_>>()? });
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
        let limit = repo.resources.share(memory::SIGNATURES) / size_of::<(u64, u32, u64)>();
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
                self.entries.push((signature.value, file, signature.offset));
            }
            if self.entries.len() == limit {
                break;
            }
        }
    }

    /// The place with the most coherent matches. Of equals, the most recent; then the one that goes
    /// on from `last`, the choice for the large chunk before.
    pub fn choose(&self, signatures: &[Signature], last: Option<Candidate>) -> Option<Candidate> {
        let mut matches = Vec::new();
        for signature in signatures {
            let first = self.entries.partition_point(|entry| entry.0 < signature.value);
            let holders = self.entries[first..].iter().take_while(|entry| entry.0 == signature.value);
            matches.extend(
                holders
                    .take(HOLDERS)
                    .map(|&(_, number, offset)| (number, offset as i64 - signature.offset as i64)),
            );
        }
        let rank = |&&(number, shift): &&(u32, i64)| {
            let coherent = matches
                .iter()
                .filter(|other| other.0 == number && other.1.abs_diff(shift) <= COHERENCE as u64);
            (std::cmp::Reverse(coherent.count()), number, last.map_or(0, |last| last.shift.abs_diff(shift)))
        };
        let &(number, shift) = matches.iter().min_by_key(rank)?;
        Some(Candidate { recipe: self.recipes[number as usize], shift })
    }
}
