//! The bytes of a sparse member, with its holes left as holes.

use crate::parsers::archive::tar::SparseMap;
use crate::source::{ByteStream, NextBytes, ReadError};
use std::io::Read;

pub struct SparseBytes<'a> {
    stored: &'a mut dyn Read,
    regions: &'a [[u64; 2]],
    size: u64,
    offset: u64,
    region_end: u64,
}

impl<'a> SparseBytes<'a> {
    /// `None` unless the map fits the `stored_len` bytes, and the size is one that a file can have.
    pub fn new(stored: &'a mut dyn Read, stored_len: u64, map: &'a SparseMap) -> Option<Self> {
        let size = map.holes_len(stored_len)? + stored_len;
        i64::try_from(size).ok()?;
        Some(Self { stored, regions: map.regions(), size, offset: 0, region_end: 0 })
    }
}

impl ByteStream for SparseBytes<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> Result<NextBytes, ReadError> {
        while self.offset == self.region_end {
            let [start, len] = match self.regions.split_off_first() {
                Some(&[_, 0]) => continue,
                Some(&region) => region,
                None if self.offset < self.size => [self.size, 0],
                None => return Ok(NextBytes::End),
            };
            let hole = start - self.offset;
            self.offset = start;
            self.region_end = start + len;
            if hole > 0 {
                return Ok(NextBytes::Hole(hole));
            }
        }
        let len = self.stored.take(self.region_end - self.offset).read(buffer)?;
        self.offset += len as u64;
        Ok(NextBytes::from_read(len))
    }
}
