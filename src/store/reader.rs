//! Reads blobs, and the records of the recipe log. The bytes of whole files are read in `content`.

use super::{Extent, Extents, Finder, RegionId, Store};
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
    region: Arc<Vec<u8>>,
    range: Range<usize>,
}

impl Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.region[self.range.clone()]
    }
}

/// One thread's way to read a [`Store`].
pub struct Reader<'s> {
    pub store: &'s Store<'s>,
    pub finder: Finder<'s>,
    /// The region that was read last. It is most often wanted next, and takes no lock to get here.
    last: Option<(RegionId, Arc<Vec<u8>>)>,
}

/// The error for a piece that is longer than its chunk.
pub(crate) fn outside(piece: &Piece) -> Error {
    Error::damaged("a recipe", format_args!("it reaches beyond chunk {}", piece.chunk.short()))
}

impl<'s> Reader<'s> {
    pub fn new(store: &'s Store<'s>) -> Self {
        Self { store, finder: store.finder(), last: None }
    }

    pub(crate) fn region(&mut self, region: RegionId) -> Result<Arc<Vec<u8>>> {
        if let Some((id, bytes)) = &self.last
            && *id == region
        {
            return Ok(bytes.clone());
        }
        let bytes = self.store.region(region)?;
        self.last = Some((region, bytes.clone()));
        Ok(bytes)
    }

    /// A blob from a verified region. If one copy cannot be read, tries the others.
    pub fn blob(&mut self, id: &Id) -> Result<Blob> {
        loop {
            let location = self.finder.require(id)?;
            let error = match self.region(location.region()) {
                Ok(region) => return Ok(Blob { region, range: location.row.range() }),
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

    /// The bytes of a piece, from a verified region.
    pub fn piece(&mut self, piece: &Piece) -> Result<Blob> {
        narrow(self.blob(&piece.chunk)?, piece)
    }

    /// A record of the recipe log, checked against its fingerprint.
    fn record(&mut self, id: &Id) -> Result<Blob> {
        let blob = self.blob(id)?;
        if self.store.repo.fingerprint(Kind::Log, &blob) != *id {
            return Err(Error::damaged(format_args!("record {}", id.short()), "it fails verification"));
        }
        Ok(blob)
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
                    bytes.extend_from_slice(&narrow(self.record(&piece.chunk)?, &piece)?);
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
                if piece.end() > self.finder.require(&piece.chunk)?.row.len {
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
