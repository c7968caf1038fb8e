//! Divides a file into windows: runs of extents that are fetched and verified together.

use crate::base::Result;
use crate::format::Link;
use crate::store::{Extent, Extents, Reader};

/// A window ends with the extent that brings it to this size.
pub const WINDOW_SIZE: u64 = 4 << 20;

/// The plan for a few megabytes of a file. It holds none of the bytes.
pub struct FileWindow {
    /// Where it starts in the file.
    pub offset: u64,
    /// With the hole, if it ends in one.
    pub size: u64,
    /// There is at least one, and only the last can be a hole.
    pub extents: Vec<Extent>,
}

impl FileWindow {
    /// The size of the hole that it ends in, or 0.
    pub fn final_hole(&self) -> u64 {
        match self.extents.last() {
            Some(Extent::Hole(size)) => *size,
            _ => 0,
        }
    }
}

/// The windows of one file, from its start to its end.
pub struct Windows {
    extents: Extents,
}

impl Windows {
    pub fn new(recipe: Link) -> Self {
        Self { extents: Extents::new(recipe) }
    }

    pub fn next(&mut self, reader: &mut Reader) -> Result<Option<FileWindow>> {
        let Some((offset, first)) = self.extents.next(reader)? else { return Ok(None) };
        let mut window = FileWindow { offset, size: first.size(), extents: vec![first] };
        while window.size < WINDOW_SIZE
            && window.final_hole() == 0
            && let Some((_, extent)) = self.extents.next(reader)?
        {
            window.size += extent.size();
            window.extents.push(extent);
        }
        Ok(Some(window))
    }
}
