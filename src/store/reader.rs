//! Reads blobs, and the records of the recipe log. The bytes of whole files are read in `content`.

use super::blobs::DecodedRegion;
use super::{Extent, Extents, Finder, Location, RegionId, Store};
use crate::base::{Error, Id, Result};
use crate::format::patch::Patch;
use crate::format::recipe::{self, Node};
use crate::format::{Kind, Link, Piece};
use std::ops::{Deref, Range};
use std::sync::Arc;

/// A tree of this size has some twenty million names.
pub const MAX_LOG_STREAM: u64 = 1 << 30;

/// A blob, inside its decoded region.
#[derive(Clone)]
pub struct Blob {
    region: Arc<DecodedRegion>,
    range: Range<usize>,
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.region.raw[self.range.clone()]
    }
}

/// One thread's way to read a [`Store`].
pub struct Reader<'s> {
    pub store: &'s Store<'s>,
    pub finder: Finder<'s>,
    /// The region that was read last. It is most often wanted next, and takes no lock to get here.
    last: Option<(RegionId, Arc<DecodedRegion>)>,
}

/// The error for a piece that is longer than its chunk.
pub(crate) fn outside(piece: &Piece) -> Error {
    Error::damaged("a recipe", format_args!("it reaches beyond chunk {}", piece.chunk.short()))
}

impl<'s> Reader<'s> {
    pub fn new(store: &'s Store<'s>) -> Self {
        Self { store, finder: store.finder(), last: None }
    }

    /// A region of which only the seal is checked, for a caller that checks the bytes itself.
    pub(crate) fn unvetted_region(&mut self, region: RegionId) -> Result<Arc<DecodedRegion>> {
        if let Some((id, bytes)) = &self.last
            && *id == region
        {
            return Ok(bytes.clone());
        }
        let bytes = self.store.region(region)?;
        self.last = Some((region, bytes.clone()));
        Ok(bytes)
    }

    /// A region that is [vetted](super::proof).
    pub(crate) fn region(&mut self, region: RegionId) -> Result<Arc<DecodedRegion>> {
        let decoded = self.unvetted_region(region)?;
        self.store.vet(region, &decoded)?;
        Ok(decoded)
    }

    /// A blob from a vetted region. If one copy is false or cannot be read, tries the others.
    pub fn blob(&mut self, id: &Id) -> Result<Blob> {
        self.first_good_copy(id, |reader, location| {
            Ok(Blob { region: reader.region(location.region())?, range: location.row.range() })
        })
    }

    /// As [`Self::blob`], for a caller that has made sure of the first copy.
    pub(crate) fn unvetted_blob(&mut self, id: &Id) -> Result<Blob> {
        self.first_good_copy(id, Self::unvetted_blob_at)
    }

    fn unvetted_blob_at(&mut self, location: &Location) -> Result<Blob> {
        Ok(Blob { region: self.unvetted_region(location.region())?, range: location.row.range() })
    }

    /// Where a blob is, for a caller that relies on the length or the last byte in its row.
    pub fn locate(&mut self, id: &Id) -> Result<Location> {
        self.first_good_copy(id, |reader, location| reader.store.vet_row(location).map(|()| *location))
    }

    /// What `read` gives for the first copy on which it meets no damage.
    fn first_good_copy<T>(&mut self, id: &Id, read: impl Fn(&mut Self, &Location) -> Result<T>) -> Result<T> {
        loop {
            let location = self.finder.require(id)?;
            let error = match read(self, &location) {
                Ok(found) => return Ok(found),
                Err(error) => error,
            };
            // The store notes damage, so that the next lookup passes over this copy. If it does not,
            // trying again would never end.
            if !error.affects_one_item()
                || self.finder.find(id).is_some_and(|next| next.region() == location.region())
            {
                return Err(error);
            }
        }
    }

    /// The bytes of a piece, from a vetted region.
    pub fn piece(&mut self, piece: &Piece) -> Result<Blob> {
        narrow(self.blob(&piece.chunk)?, piece)
    }

    /// A record of the recipe log, checked against its fingerprint.
    fn record(&mut self, id: &Id) -> Result<Blob> {
        self.first_good_copy(id, |reader, location| {
            let blob = reader.unvetted_blob_at(location)?;
            if reader.store.repo.fingerprint(Kind::Log, &blob) == *id {
                return Ok(blob);
            }
            // This makes lookups pass over a false copy. A chunk that is only taken for a record stays in use.
            crate::base::unless_damaged(reader.store.prove(location.region()))?;
            Err(Error::damaged(format_args!("record {}", id.short()), "it fails verification"))
        })
    }

    /// A recipe node that should stand for `size` bytes.
    pub fn node(&mut self, id: &Id, size: u64) -> Result<Node> {
        let bytes = self.record(id)?;
        let node = match recipe::decode_list(&bytes) {
            Some(links) => Some(Node::List(links)),
            None => {
                let listed = match Patch::dictionary_of(&bytes) {
                    Some(dictionary) => self.dictionary(&dictionary)?,
                    None => Vec::new(),
                };
                Patch::decode(&bytes, &listed).map(Node::Patch)
            }
        };
        match node {
            Some(node) if node.size() == Some(size) => Ok(node),
            _ => Err(malformed(id)),
        }
    }

    /// The list that a patch takes the names of chunks from.
    pub fn dictionary(&mut self, id: &Id) -> Result<Vec<Link>> {
        recipe::decode_list(&self.record(id)?).ok_or_else(|| malformed(id))
    }

    /// An encoded tree or list of attributes.
    pub fn log_stream(&mut self, link: Link) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut extents = Extents::new(link);
        while let Some((_, extent)) = extents.next(self)? {
            match extent {
                Extent::Chunk(piece) if link.size <= MAX_LOG_STREAM => {
                    let record = self.record(&piece.chunk)?;
                    // Directories are known by the ids in their links, so the start of one must not pass for all of it.
                    if record.len() != piece.len as usize {
                        return Err(Error::damaged(
                            "a directory",
                            "its size differs from that of its record",
                        ));
                    }
                    bytes.extend_from_slice(&record);
                }
                _ => return Err(Error::damaged("a directory", "its recipe is malformed")),
            }
        }
        Ok(bytes)
    }

    /// All the extents of a recipe that is known to be small.
    pub fn extents(&mut self, recipe: Link) -> Result<Vec<Extent>> {
        let mut extents = Extents::new(recipe);
        let mut all = Vec::new();
        while let Some((_, extent)) = extents.next(self)? {
            all.push(extent);
        }
        Ok(all)
    }

    /// Whether [`Self::check_present`] passes. Fails if the storage cannot tell.
    pub fn is_present(&mut self, recipe: Link) -> Result<bool> {
        Ok(crate::base::unless_damaged(self.check_present(recipe))?.is_some())
    }

    /// Fails unless every chunk of a recipe is in some container's table.
    pub fn check_present(&mut self, recipe: Link) -> Result<()> {
        let mut extents = Extents::new(recipe);
        while let Some((_, extent)) = extents.next(self)? {
            for piece in extent.pieces() {
                if piece.end() > self.finder.require(&piece.chunk)?.row.len
                    && piece.end() > self.locate(&piece.chunk)?.row.len
                {
                    return Err(outside(piece));
                }
            }
        }
        Ok(())
    }
}

/// The part of a chunk's `blob` that `piece` stands for.
fn narrow(blob: Blob, piece: &Piece) -> Result<Blob> {
    if piece.end() as usize > blob.len() {
        return Err(outside(piece));
    }
    let start = blob.range.start + piece.start as usize;
    Ok(Blob { range: start..start + piece.len as usize, ..blob })
}

fn malformed(id: &Id) -> Error {
    Error::damaged(format_args!("recipe {}", id.short()), "it does not decode")
}
