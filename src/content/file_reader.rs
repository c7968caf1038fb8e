//! The one reader of a stored file's bytes.

use super::{WINDOW_SIZE, Windows, read_intact};
use crate::base::{Cache, Error, Id, Result, interrupt, seek_position};
use crate::format::Link;
use crate::store::{Extent, Extents, Reader};
use std::io::{self, SeekFrom};
use std::ops::Range;
use std::sync::Arc;

/// What a hole is read from.
static ZEROS: [u8; 4096] = [0; 4096];

/// The verified bytes of patches, by their hash.
pub type PatchCache = Cache<Id, Vec<u8>>;

/// Reads one stored file, in any of three ways.
///
/// - [`Self::stream`] and [`Self::stretches`] go through all of it, a window at a time. They are the fastest.
/// - [`Self::bytes_at`] and [`Self::read_range`] read only the extents that they are asked for, so
///   damage elsewhere in the file does not stop them.
/// - [`io::Read`], [`io::BufRead`] and [`io::Seek`] do the same from a position of their own, for
///   the parsers of other crates. See [`Self::take_failure`] for their errors.
pub struct FileReader<'r, 's> {
    reader: &'r mut Reader<'s>,
    recipe: Link,
    patches: Option<&'r PatchCache>,
    /// The extent that was read last.
    current: Option<LoadedExtent>,
    /// Where [`io::Read`] goes on.
    position: u64,
    failure: Option<Error>,
    bytes_loaded: u64,
}

/// Stored bytes of a file, and the hole that follows them. Either may be empty.
pub struct FileStretch<'a> {
    /// Where the bytes start in the file.
    pub offset: u64,
    pub bytes: &'a [u8],
    /// The size of the hole.
    pub hole: u64,
}

struct LoadedExtent {
    /// Its place in the file.
    range: Range<u64>,
    /// `None` for a hole.
    bytes: Option<Arc<Vec<u8>>>,
    /// The walk that found it, which spares a later read the nodes that the two have in common.
    following: Extents,
}

impl<'r, 's> FileReader<'r, 's> {
    pub fn new(reader: &'r mut Reader<'s>, recipe: Link) -> Self {
        Self { reader, recipe, patches: None, current: None, position: 0, failure: None, bytes_loaded: 0 }
    }

    /// A patch is verified whole, and may be far larger than a range. Short-lived readers that
    /// share a cache verify it once between them.
    pub fn with_patch_cache(self, patches: &'r PatchCache) -> Self {
        Self { patches: Some(patches), ..self }
    }

    pub fn size(&self) -> u64 {
        self.recipe.size
    }

    /// Passes the whole file to `sink`, in order, with its holes apart from its stored bytes.
    pub fn stretches(&mut self, mut sink: impl FnMut(FileStretch) -> Result<()>) -> Result<()> {
        let mut windows = Windows::new(self.recipe);
        let mut bytes = Vec::new();
        while let Some(window) = windows.next(self.reader)? {
            interrupt::check()?;
            read_intact(self.reader, &window.extents, &mut bytes)?;
            sink(FileStretch { offset: window.offset, bytes: &bytes, hole: window.final_hole() })?;
        }
        Ok(())
    }

    /// Passes the whole file to `sink`, in order, with holes as zeros.
    pub fn stream(&mut self, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut zeros = Vec::new();
        self.stretches(|stretch| {
            sink(stretch.bytes)?;
            let mut left = stretch.hole;
            while left > 0 {
                interrupt::check()?;
                zeros.resize(left.min(WINDOW_SIZE) as usize, 0);
                sink(&zeros)?;
                left -= zeros.len() as u64;
            }
            Ok(())
        })
    }

    /// The whole of a file that is known to be small.
    pub fn read_whole(&mut self) -> Result<Vec<u8>> {
        let mut whole = Vec::new();
        self.stream(|bytes| {
            whole.extend_from_slice(bytes);
            Ok(())
        })?;
        Ok(whole)
    }

    /// Fails unless the whole file can be read.
    pub fn verify(&mut self) -> Result<()> {
        self.stretches(|_| Ok(()))
    }

    /// The part of `range` that lies inside the file.
    pub fn read_range(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let len = range.end.min(self.size()).saturating_sub(range.start) as usize;
        let mut out = Vec::with_capacity(len);
        while out.len() < len {
            let bytes = self.bytes_at(range.start + out.len() as u64)?;
            out.extend_from_slice(&bytes[..bytes.len().min(len - out.len())]);
        }
        Ok(out)
    }

    /// Some of the bytes from `offset` on: at least one, unless the file ends there.
    pub fn bytes_at(&mut self, offset: u64) -> Result<&[u8]> {
        if offset >= self.size() {
            return Ok(&[]);
        }
        // A walk that has failed is dropped, because it would go on past the node that is lost.
        let extent = match self.current.take() {
            Some(current) if current.range.contains(&offset) => current,
            Some(current) if current.range.end <= offset => self.load(current.following, offset)?,
            _ => self.load(Extents::new(self.recipe), offset)?,
        };
        let extent = self.current.insert(extent);
        Ok(match &extent.bytes {
            Some(bytes) => &bytes[(offset - extent.range.start) as usize..],
            None => &ZEROS[..(extent.range.end - offset).min(ZEROS.len() as u64) as usize],
        })
    }

    /// Why the first failed call of [`io::Read`] or [`io::BufRead`] failed, if one did.
    ///
    /// A parser may reword such an error, or swallow it. Ask here afterwards, or damage and storage
    /// that is unavailable will pass for a malformed file.
    pub fn take_failure(&mut self) -> Option<Error> {
        self.failure.take()
    }

    /// How many stored bytes were loaded for reads at an offset or a position. Holes do not count.
    pub fn bytes_loaded(&self) -> u64 {
        self.bytes_loaded
    }

    /// Reads the extent that holds `offset`, which `extents` has not passed yet.
    fn load(&mut self, mut extents: Extents, offset: u64) -> Result<LoadedExtent> {
        interrupt::check()?;
        extents.skip_to(offset);
        let Some((start, extent)) = extents.next(self.reader)? else {
            return Err(Error::damaged("a recipe", "it is shorter than its file"));
        };
        let range = start..start + extent.size();
        let bytes = if extent.is_hole() { None } else { Some(self.verified_bytes(extent)?) };
        self.bytes_loaded += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
        Ok(LoadedExtent { range, bytes, following: extents })
    }

    fn verified_bytes(&mut self, extent: Extent) -> Result<Arc<Vec<u8>>> {
        let mut bytes = Vec::new();
        let (Extent::Patch(patch), Some(patches)) = (&extent, self.patches) else {
            read_intact(self.reader, &[extent], &mut bytes)?;
            return Ok(Arc::new(bytes));
        };
        let hash = patch.hash;
        // A damaged patch may claim the hash of another, whose size differs.
        if let Some(known) = patches.get(&hash)
            && known.len() as u64 == extent.size()
        {
            return Ok(known);
        }
        read_intact(self.reader, &[extent], &mut bytes)?;
        let size = bytes.len();
        Ok(patches.insert(hash, bytes, size))
    }

    /// Keeps `error` for [`Self::take_failure`], and gives the form of it that a parser takes.
    fn note_failure(&mut self, error: Error) -> io::Error {
        // Not even an interrupt has the kind `Interrupted`, which would have the parser try again.
        let reworded = io::Error::other(error.to_string());
        self.failure.get_or_insert(error);
        reworded
    }
}

impl io::BufRead for FileReader<'_, '_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        // Bytes that are returned keep `self` borrowed, so the call that may fail is made apart.
        // The second one finds its extent loaded.
        if let Err(error) = self.bytes_at(self.position) {
            return Err(self.note_failure(error));
        }
        self.bytes_at(self.position).map_err(io::Error::other)
    }

    fn consume(&mut self, len: usize) {
        self.position += len as u64;
    }
}

impl io::Read for FileReader<'_, '_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = io::BufRead::fill_buf(self)?.read(out)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl io::Seek for FileReader<'_, '_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = seek_position(to, self.position, self.size())?;
        Ok(self.position)
    }
}
