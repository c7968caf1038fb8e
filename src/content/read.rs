//! Reads a file's bytes, and checks them against the hashes taken from its source.

use crate::base::{Error, Result, interrupt};
use crate::format::{Kind, Link, Piece};
use crate::fs::sparse;
use crate::store::reader::outside;
use crate::store::{Extent, Extents, Reader};
use std::fs::File;
use std::os::unix::fs::FileExt;

/// How much of a file is gathered at a time.
const WINDOW: u64 = 4 << 20;

impl Reader<'_> {
    pub const WINDOW: u64 = WINDOW;

    /// Whether a live file of the recipe's size holds its bytes. Reads no stored content.
    pub fn matches_file(&mut self, recipe: Link, file: &File) -> Result<bool> {
        let (mut extents, mut buffer) = (Extents::new(recipe), Vec::new());
        let read = |offset, len: u64, buffer: &mut Vec<u8>| {
            buffer.resize(len as usize, 0);
            file.read_exact_at(buffer, offset).is_ok()
        };
        while let Some((mut offset, extent)) = extents.next(self)? {
            interrupt::check()?;
            let end = offset + extent.size();
            if let Some(hash) = extent.hash() {
                let is_read = extent.size() <= crate::format::patch::MAX_SIZE
                    && read(offset, extent.size(), &mut buffer);
                if !is_read || self.store.repo.fingerprint(Kind::Content, &buffer) != *hash {
                    return Ok(false);
                }
                continue;
            }
            // The live file may have written out some of the zeros.
            while let data = sparse::next_data(file, offset, end)
                && !data.is_empty()
            {
                offset = data.end.min(data.start + WINDOW);
                if !read(data.start, offset - data.start, &mut buffer) || buffer.iter().any(|&byte| byte != 0)
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Replaces the content of `out` with the bytes of `pieces`, one after another. Reads each
    /// region once, in container order. Calls `failed` with the index of a piece that is lost.
    pub fn gather<'p>(
        &mut self,
        pieces: impl Iterator<Item = &'p Piece>,
        out: &mut Vec<u8>,
        mut failed: impl FnMut(usize, Error),
    ) {
        // For each piece that is found: its region, its start there, its index and its place in `out`.
        let (mut plan, mut size) = (Vec::new(), 0);
        for (index, piece) in pieces.enumerate() {
            match self.finder.require(&piece.chunk) {
                Ok(location) if piece.end() > location.row.len => failed(index, outside(piece)),
                Ok(location) => {
                    plan.push((location.region(), location.row.start + piece.start, piece, index, size))
                }
                Err(e) => failed(index, e),
            }
            size += piece.len as usize;
        }
        plan.sort_unstable_by_key(|(region, ..)| u64::from(region.slot) << 16 | u64::from(region.number));
        out.resize(size, 0);
        for group in plan.chunk_by(|a, b| a.0 == b.0) {
            let region = self.region(group[0].0).ok();
            for &(_, start, piece, index, at) in group {
                let place = &mut out[at..at + piece.len as usize];
                match &region {
                    Some(raw) => place.copy_from_slice(&raw[start as usize..][..place.len()]),
                    // There may be another copy.
                    None => self
                        .piece(piece)
                        .map_or_else(|e| failed(index, e), |bytes| place.copy_from_slice(&bytes)),
                }
            }
        }
    }

    /// Gathers the stored bytes of `extents`, leaving out holes, and checks them against the hashes
    /// taken from the source. Returns the extents that failed, by index, in order.
    pub fn read_extents(&mut self, extents: &[Extent], out: &mut Vec<u8>) -> Vec<(usize, Error)> {
        let mut lost = std::collections::BTreeMap::new();
        self.gather(extents.iter().flat_map(Extent::pieces), out, |piece, e| _ = lost.insert(piece, e));
        let stored = || extents.iter().enumerate().filter(|(_, extent)| extent.hash().is_some());
        let mut rest = &out[..];
        let parts =
            stored().map(|(_, extent)| rest.split_off(..extent.size() as usize).expect("it was gathered"));
        let hashes = self.store.repo.fingerprinter(Kind::Content).of_each(&Vec::from_iter(parts));
        let (mut failures, mut pieces) = (Vec::new(), 0);
        for ((index, extent), hash) in stored().zip(hashes) {
            pieces += extent.pieces().len();
            let mut failure = None;
            while let Some(entry) = lost.first_entry().filter(|entry| *entry.key() < pieces) {
                failure = failure.or(Some(entry.remove()));
            }
            if failure.is_none() && extent.hash() != Some(&hash) {
                failure = Some(Error::damaged("the content", "it differs from what was backed up"));
            }
            failures.extend(failure.map(|e| (index, e)));
        }
        failures
    }

    /// Fails unless all the stored bytes of a file can be read, and are those of its source.
    pub fn verify(&mut self, recipe: Link) -> Result<()> {
        let (mut extents, mut buffer) = (Extents::new(recipe), Vec::new());
        while let window = self.next_window(&mut extents)?
            && !window.is_empty()
        {
            if let Some((_, e)) = self.read_extents(&window, &mut buffer).into_iter().next() {
                return Err(e);
            }
        }
        Ok(())
    }

    /// Passes the verified bytes of a file to `sink`, in order, with holes as zeros.
    pub fn read_file(&mut self, recipe: Link, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut extents = Extents::new(recipe);
        let mut buffer = Vec::new();
        loop {
            let window = self.next_window(&mut extents)?;
            if window.is_empty() {
                return Ok(());
            }
            if let Some((_, e)) = self.read_extents(&window, &mut buffer).into_iter().next() {
                return Err(e);
            }
            sink(&buffer)?;
            if let Some(&Extent::Hole(mut left)) = window.last() {
                buffer.clear();
                buffer.resize(left.min(WINDOW) as usize, 0);
                while left > 0 {
                    interrupt::check()?;
                    let zeros = &buffer[..left.min(WINDOW) as usize];
                    sink(zeros)?;
                    left -= zeros.len() as u64;
                }
            }
        }
    }

    /// The next few megabytes of a file. Only the last extent can be a hole. Empty at the end.
    pub fn next_window(&mut self, extents: &mut Extents) -> Result<Vec<Extent>> {
        let (mut window, mut size) = (Vec::new(), 0);
        while size < WINDOW
            && let Some((_, extent)) = extents.next(self)?
        {
            size = if matches!(extent, Extent::Hole(_)) { WINDOW } else { size + extent.size() };
            window.push(extent);
        }
        Ok(window)
    }
}
