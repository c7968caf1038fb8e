//! The manifest: the small file that names an index's segments, and so commits a build.

use super::terms::Splitting;
use crate::base::{Error, Id, Result};
use crate::extract::Unpacker;
use crate::format::record;
use crate::store::Repo;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Holds the manifests. The one whose name sorts last counts.
pub const FOLDER: &str = "index";
/// Holds the parts of the segments' files.
pub const PARTS: &str = "terms";

/// What the number at the start of a manifest stands for.
struct IndexVersion {
    number: u32,
    splitting: Splitting,
    /// If so, the version of the extractors follows the number.
    looks_inside: bool,
}

/// Terms or documents with a new meaning get a new number, which older releases refuse to read.
const VERSIONS: [IndexVersion; 4] = [
    IndexVersion { number: 2, splitting: Splitting::Runs, looks_inside: false },
    IndexVersion { number: 3, splitting: Splitting::Runs, looks_inside: true },
    IndexVersion { number: 4, splitting: Splitting::Pairs, looks_inside: false },
    IndexVersion { number: 5, splitting: Splitting::Pairs, looks_inside: true },
];

/// A file in [`PARTS`].
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredPart {
    pub id: Id,
    /// The stored length of each block.
    pub blocks: Vec<u16>,
}

impl StoredPart {
    fn size(&self) -> u64 {
        self.blocks.iter().map(|&len| u64::from(len)).sum()
    }
}

/// One of the files that tantivy makes for a segment.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StoredFile {
    pub len: u64,
    pub parts: Vec<StoredPart>,
    /// The bytes themselves, if there are few.
    pub inline: Vec<u8>,
}

/// One immutable tantivy index with a single segment.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SegmentFiles {
    /// Whether it holds files and trees, rather than chunks.
    pub is_map: bool,
    pub documents: u32,
    pub files: BTreeMap<String, StoredFile>,
}

impl SegmentFiles {
    /// The bytes that it takes in the repository.
    pub fn size(&self) -> u64 {
        let inline = self.files.values().map(|file| file.inline.len() as u64);
        self.parts().map(StoredPart::size).chain(inline).sum()
    }

    /// Its size before compression.
    pub fn plain_size(&self) -> u64 {
        self.files.values().map(|file| file.len).fold(0, u64::saturating_add)
    }

    fn parts(&self) -> impl Iterator<Item = &StoredPart> {
        self.files.values().flat_map(|file| &file.parts)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Manifest {
    pub segments: Vec<SegmentFiles>,
    /// The containers whose chunks have been indexed, sorted.
    pub containers: Vec<Id>,
    /// The snapshots whose files have been, sorted.
    pub snapshots: Vec<Id>,
    /// The number of distinct file contents.
    pub contents: u64,
    /// If the index looks inside files, the version of the code that read them.
    #[serde(skip)]
    pub extractor: Option<u32>,
    #[serde(skip)]
    pub splitting: Splitting,
}

/// Says how to recover from damage to the index.
pub fn broken(error: Error) -> Error {
    if !error.affects_one_item() {
        return error;
    }
    Error::damaged("the index", format_args!("{error}; run `dedup index build --rebuild`"))
}

/// A build that reads no documents would leave gaps in an index that looks inside files, and could
/// not verify what a query finds there.
pub(super) fn check_can_look_inside() -> Result<()> {
    if cfg!(feature = "documents") {
        return Ok(());
    }
    Err(crate::base::Feature::Documents.missing_for("an index that looks inside files"))
}

impl Manifest {
    /// The current manifest and its id, if there is an index.
    pub fn load(repo: &Repo) -> Result<Option<(Id, Self)>> {
        let Some((id, _)) = repo.list(FOLDER)?.pop() else { return Ok(None) };
        let name = format!("{FOLDER}/{id}");
        let bytes = repo.read_sealed(&name).map_err(broken)?;
        let unknown = || broken(Error::damaged(&name, "another version of dedup wrote it"));
        let (&number, mut rest) = bytes.split_first_chunk().ok_or_else(unknown)?;
        let version =
            VERSIONS.iter().find(|known| known.number.to_le_bytes() == number).ok_or_else(unknown)?;
        let mut extractor = None;
        if version.looks_inside {
            let (&number, fields) = rest.split_first_chunk().ok_or_else(unknown)?;
            extractor = Some(u32::from_le_bytes(number));
            rest = fields;
        }
        let fields = record::decode(&name, rest).map_err(broken)?;
        Ok(Some((id, Self { extractor, splitting: version.splitting, ..fields })))
    }

    /// What reads files as this index has read them.
    pub fn unpacker(&self, repo: &Repo) -> Option<Arc<Unpacker>> {
        self.extractor.map(|_| Unpacker::new(repo).into())
    }

    /// Fails unless every part is there, at its size.
    pub fn check_parts(&self, repo: &Repo) -> Result<()> {
        let listed = repo.list(PARTS)?;
        for part in self.segments.iter().flat_map(SegmentFiles::parts) {
            if listed.binary_search(&(part.id, part.size())).is_err() {
                let name = format!("{PARTS}/{}", part.id);
                return Err(broken(Error::damaged(name, "it is missing or cut short")));
            }
        }
        Ok(())
    }

    /// `None` if a manifest has the highest there is, which only a false one does.
    pub fn next_generation(repo: &Repo) -> Result<Option<u64>> {
        Ok(repo.list(FOLDER)?.last().map_or(Some(0), |(id, _)| id.prefix().checked_add(1)))
    }

    /// Makes this the current index. Its parts must be durable.
    pub fn commit(&self, repo: &Repo) -> Result<()> {
        // The name starts with a count, so that it sorts last, and ends at random, so that rival builds differ.
        let Some(generation) = Self::next_generation(repo)? else {
            return Err(broken(Error::damaged("its manifest", "no later one can follow it")));
        };
        let mut id = crate::base::random_id();
        id.0[..8].copy_from_slice(&generation.to_be_bytes());
        repo.confirm_lock()?;
        let is_own = |version: &&IndexVersion| {
            version.splitting == self.splitting && version.looks_inside == self.extractor.is_some()
        };
        let version = VERSIONS.iter().find(is_own).expect("each kind of index has a number");
        let versions =
            [version.number].into_iter().chain(self.extractor).flat_map(u32::to_le_bytes).collect();
        repo.write_sealed(&format!("{FOLDER}/{id}"), [versions, record::encode(self)].concat())?;
        Ok(())
    }

    pub fn parts(&self) -> impl Iterator<Item = &Id> {
        self.segments.iter().flat_map(SegmentFiles::parts).map(|part| &part.id)
    }
}
