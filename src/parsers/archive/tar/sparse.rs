//! Sparse members of a tar, which store only the regions between their holes, and a map of those.

use super::header::{BLOCK_LEN, TarBlock, number};
use crate::parsers::archive::span::{MemberSpan, parse_number};
use std::io::{self, BufRead, ErrorKind, Read};
use std::ops::Range;

const GNU_MAP_FIELD: Range<usize> = 386..482;
const GNU_SIZE_FIELD: Range<usize> = 483..495;
const GNU_EXTENSION_MAP_FIELD: Range<usize> = 0..504;
const GNU_NUMBER_LEN: usize = 12;
const MAX_MAP_NUMBERS: usize = 2 << 20;
const MAX_LINE_LEN: u64 = 32;

#[derive(Default)]
pub struct SparseMap {
    /// The offset and the length of each region, in turns.
    numbers: Vec<u64>,
    /// The size of the file with its holes.
    pub size: u64,
    is_invalid: bool,
}

impl SparseMap {
    /// Takes the next number, or `None` for one that could not be parsed.
    pub fn push(&mut self, number: Option<u64>) {
        match number {
            Some(number) if self.numbers.len() < MAX_MAP_NUMBERS => self.numbers.push(number),
            _ => self.is_invalid = true,
        }
    }

    /// GNU's own format has the map in the header, and in further blocks while a flag after it is set.
    pub fn read_gnu(header: &TarBlock, input: &mut dyn BufRead) -> io::Result<Self> {
        let mut map = Self { size: number(&header[GNU_SIZE_FIELD]).unwrap_or(0), ..Self::default() };
        let mut block = *header;
        let mut field = GNU_MAP_FIELD;
        loop {
            for digits in block[field.clone()].chunks(GNU_NUMBER_LEN) {
                if digits[0] != 0 {
                    map.push(number(digits));
                }
            }
            if block[field.end] == 0 {
                return Ok(map);
            }
            input.read_exact(&mut block)?;
            field = GNU_EXTENSION_MAP_FIELD;
        }
    }

    /// The newest pax format has the map in whole blocks before the regions: a count, then the numbers.
    pub fn read_lines(&mut self, bytes: &mut MemberSpan) -> io::Result<()> {
        let len_before = bytes.remaining();
        let count = read_line(bytes)?;
        self.is_invalid |= count.is_none();
        for _ in 0..count.unwrap_or(0).saturating_mul(2) {
            self.push(read_line(bytes)?);
            if self.is_invalid {
                return Ok(());
            }
        }
        let map_len = len_before - bytes.remaining();
        bytes.read_up_to(map_len.next_multiple_of(BLOCK_LEN as u64) - map_len)?;
        Ok(())
    }

    /// The total length of the holes, or `None` unless the regions are in order and fill `stored_len`.
    pub fn holes_len(&self, stored_len: u64) -> Option<u64> {
        let mut end = 0;
        let mut regions_len = 0;
        for &[offset, len] in self.regions() {
            if offset < end {
                return None;
            }
            end = offset.checked_add(len)?;
            regions_len += len;
        }
        (!self.is_invalid && regions_len == stored_len).then(|| self.size.max(end) - stored_len)
    }

    /// The offset and the length of each region.
    pub fn regions(&self) -> &[[u64; 2]] {
        let (regions, _) = self.numbers.as_chunks();
        regions
    }
}

fn read_line(bytes: &mut MemberSpan) -> io::Result<Option<u64>> {
    let mut line = Vec::new();
    bytes.take(MAX_LINE_LEN).read_until(b'\n', &mut line)?;
    Ok(parse_number(&line, 10))
}

/// The bytes of a sparse member with zeros in its holes.
pub struct FilledHoles<'a> {
    stored: &'a mut dyn Read,
    regions: &'a [[u64; 2]],
    size: u64,
    max_hole_len: u64,
    /// The offset in the file at which the current region ends.
    region_end: u64,
    zeros_left: u64,
    stored_left: u64,
}

impl<'a> FilledHoles<'a> {
    /// The map must have passed [`SparseMap::holes_len`]. Longer holes are cut to `max_hole_len`.
    pub fn new(stored: &'a mut dyn Read, map: &'a SparseMap, max_hole_len: u64) -> Self {
        let regions = map.regions();
        Self { stored, regions, size: map.size, max_hole_len, region_end: 0, zeros_left: 0, stored_left: 0 }
    }
}

impl Read for FilledHoles<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.zeros_left == 0 && self.stored_left == 0 {
            let [offset, len] = match self.regions.split_off_first() {
                Some(&region) => region,
                None if self.region_end < self.size => [self.size, 0],
                None => return Ok(0),
            };
            self.zeros_left = (offset - self.region_end).min(self.max_hole_len);
            self.stored_left = len;
            self.region_end = offset + len;
        }
        if self.zeros_left > 0 {
            let len = io::repeat(0).take(self.zeros_left).read(buffer)?;
            self.zeros_left -= len as u64;
            return Ok(len);
        }
        let len = self.stored.take(self.stored_left).read(buffer)?;
        if len == 0 && !buffer.is_empty() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        self.stored_left -= len as u64;
        Ok(len)
    }
}
