//! The records of an Excel workbook, and the strings in them.

use crate::parsers::code_page::{CodePage, decode_wide};
use crate::parsers::compound::bytes::{slice_at, u16_at};
use crate::parsers::{Parsed, Stop};

const CONTINUE: u16 = 0x003c;
const HEADER_SIZE: usize = 4;

/// A record, with the records that continue it because it is too long for one.
pub struct BiffRecord<'a> {
    pub kind: u16,
    /// What has not been taken of the current part.
    pub data: &'a [u8],
    /// The stream after the current part.
    following: &'a [u8],
}

impl<'a> BiffRecord<'a> {
    /// Takes one record off the start of `stream`.
    pub fn take_from(stream: &mut &'a [u8]) -> Parsed<Self> {
        let kind = u16_at(stream, 0)?;
        let data = slice_at(stream, HEADER_SIZE, usize::from(u16_at(stream, 2)?))?;
        *stream = &stream[HEADER_SIZE + data.len()..];
        Ok(Self { kind, data, following: stream })
    }

    pub fn is_exhausted(&self) -> bool {
        self.data.is_empty() && !self.following.starts_with(&CONTINUE.to_le_bytes())
    }

    /// Moves on to the record that continues this one.
    pub fn next_part(&mut self) -> Parsed {
        let part = Self::take_from(&mut self.following)?;
        self.data = part.data;
        if part.kind == CONTINUE { Ok(()) } else { Err(Stop::broken("a record is cut short")) }
    }

    pub fn skip(&mut self, mut length: usize) -> Parsed {
        while length > self.data.len() {
            length -= self.data.len();
            self.next_part()?;
        }
        self.data = &self.data[length..];
        Ok(())
    }

    /// Takes a little-endian number of `size` bytes.
    pub fn take_number(&mut self, size: usize) -> Parsed<usize> {
        let mut number = 0;
        for index in 0..size {
            while self.data.is_empty() {
                self.next_part()?;
            }
            number |= usize::from(self.data[0]) << (8 * index);
            self.data = &self.data[1..];
        }
        Ok(number)
    }

    /// Takes a string of `length` characters. Since Excel 97 there is no code page, and flags come first.
    pub fn take_string(&mut self, mut length: usize, code_page: Option<CodePage>) -> Parsed<String> {
        const IS_WIDE: usize = 1;
        const HAS_PHONETICS: usize = 4;
        const HAS_FORMATTING: usize = 8;
        const FORMATTING_RUN_SIZE: usize = 4;
        if length == 0 && self.is_exhausted() {
            return Ok(String::new());
        }
        let mut flags = if code_page.is_none() { self.take_number(1)? } else { 0 };
        let run_count = if flags & HAS_FORMATTING != 0 { self.take_number(2)? } else { 0 };
        let phonetics_size = if flags & HAS_PHONETICS != 0 { self.take_number(4)? } else { 0 };
        let mut bytes = Vec::new();
        loop {
            let width = if flags & IS_WIDE != 0 { 2 } else { 1 };
            let count = length.min(self.data.len() / width);
            let (characters, rest) = self.data.split_at(count * width);
            if width == 1 && code_page.is_none() {
                bytes.extend(characters.iter().flat_map(|&low_byte| [low_byte, 0]));
            } else {
                bytes.extend_from_slice(characters);
            }
            self.data = rest;
            length -= count;
            if length == 0 {
                break;
            }
            // Each part says anew how wide its characters are.
            self.next_part()?;
            if code_page.is_none() {
                flags = self.take_number(1)?;
            }
        }
        self.skip(run_count * FORMATTING_RUN_SIZE + phonetics_size)?;
        Ok(match code_page {
            Some(code_page) => code_page.decode(&bytes),
            None => decode_wide(&bytes),
        })
    }
}
