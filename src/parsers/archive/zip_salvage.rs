//! Reads a zip that has lost its directory, by the header that precedes each entry.

use super::zip_coding::{self, LOCAL_HEADER_SIGN};
use crate::parsers::{Contents, Parsed, Reason, Stop, Unopened};
use memchr::memmem;
use rawzip::CompressionMethod;
use rawzip::extra_fields::{ExtraFieldId, ExtraFields};
use std::io::{self, BufRead, ErrorKind, Read};

const HEADER_LEN: usize = 30;
const IS_ENCRYPTED: u64 = 1;
const HAS_DESCRIPTOR: u64 = 1 << 3;
const IS_UTF8: u64 = 1 << 11;

const DESCRIPTOR_SIGN: &[u8] = b"PK\x07\x08";
/// A descriptor starts with its sign, a checksum and the low half of the entry's stored length.
const DESCRIPTOR_START_LEN: usize = 12;

/// Gives the entries that can be found. It always reports the zip as unopened, as others may be missing.
pub fn salvage(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    let mut input = Lookahead { input, buffer: Vec::new(), start: 0 };
    // The first part of a split zip starts with the sign of a descriptor.
    let is_split = input.peek(DESCRIPTOR_SIGN.len())?.starts_with(DESCRIPTOR_SIGN);
    if is_split {
        contents.unopened(None, Unopened::new(Reason::Unsupported, "the first part of a split zip"))?;
    }
    match (salvage_entries(&mut input, contents), is_split) {
        (Err(Stop::Unopened(why)), true) if why.reason == Reason::Broken => Ok(()),
        (Ok(()), false) => Err(Stop::broken("the zip's directory is missing or damaged")),
        (outcome, _) => outcome,
    }
}

fn salvage_entries(input: &mut Lookahead, contents: &mut dyn Contents) -> Parsed {
    while input.skip_to_header()? {
        let header = LocalZipHeader::read(input)?;
        let mut stored = StoredEntry { input, len: header.stored_len, position: 0, known_end: 0 };
        let is_empty = stored.fill_buf()?.is_empty();
        if header.is_encrypted && !is_empty {
            contents.unopened(Some(&header.name), zip_coding::encrypted())?;
        } else if !header.name.ends_with(b"/") {
            let method = if is_empty { CompressionMethod::STORE } else { header.method };
            match zip_coding::decoder(method, &mut stored, header.size) {
                Ok(mut bytes) => contents.member(&header.name, &mut bytes)?,
                Err(Stop::Unopened(unopened)) => contents.unopened(Some(&header.name), unopened)?,
                Err(Stop::Cancelled) => return Err(Stop::Cancelled),
            }
        }
        io::copy(&mut stored, &mut io::sink())?;
    }
    Ok(())
}

struct LocalZipHeader {
    name: Vec<u8>,
    method: CompressionMethod,
    is_encrypted: bool,
    /// A zip that was written to a pipe has these two only in a descriptor after the entry.
    stored_len: Option<u64>,
    size: Option<u64>,
}

impl LocalZipHeader {
    fn read(input: &mut Lookahead) -> io::Result<Self> {
        let fixed = input.take_bytes(HEADER_LEN)?;
        let flags = little_endian(&fixed[6..8]);
        let method = CompressionMethod::new(little_endian(&fixed[8..10]) as u16);
        let mut stored_len = little_endian(&fixed[18..22]);
        let mut size = little_endian(&fixed[22..26]);
        let name = input.take_bytes(little_endian(&fixed[26..28]) as usize)?;
        let extra = input.take_bytes(little_endian(&fixed[28..30]) as usize)?;
        for (id, field) in ExtraFields::new(&extra) {
            if id == ExtraFieldId::ZIP64 && field.len() >= 16 && stored_len == u64::from(u32::MAX) {
                size = little_endian(&field[..8]);
                stored_len = little_endian(&field[8..16]);
            }
        }
        let has_lengths = flags & HAS_DESCRIPTOR == 0;
        Ok(Self {
            name: zip_coding::name(&name, ExtraFields::new(&extra), flags & IS_UTF8 != 0),
            method,
            is_encrypted: flags & IS_ENCRYPTED != 0,
            stored_len: has_lengths.then_some(stored_len),
            size: has_lengths.then_some(size),
        })
    }
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// A reader in which a sign can be found even if it straddles two buffers of the input.
struct Lookahead<'a> {
    input: &'a mut dyn BufRead,
    buffer: Vec<u8>,
    start: usize,
}

impl Lookahead<'_> {
    /// At least `len` bytes, unless the input ends first.
    fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        while self.buffer.len() - self.start < len {
            let bytes = self.input.fill_buf()?;
            let count = bytes.len().min(64 << 10);
            if count == 0 {
                break;
            }
            self.buffer.drain(..self.start);
            self.start = 0;
            self.buffer.extend_from_slice(&bytes[..count]);
            self.input.consume(count);
        }
        Ok(&self.buffer[self.start..])
    }

    fn take_bytes(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let bytes = self.peek(len)?.get(..len).ok_or(ErrorKind::UnexpectedEof)?.to_vec();
        self.start += len;
        Ok(bytes)
    }

    /// Returns false if there is no further header.
    fn skip_to_header(&mut self) -> io::Result<bool> {
        loop {
            let bytes = self.peek(LOCAL_HEADER_SIGN.len())?;
            if bytes.len() < LOCAL_HEADER_SIGN.len() {
                return Ok(false);
            }
            if let Some(offset) = memmem::find(bytes, LOCAL_HEADER_SIGN) {
                self.start += offset;
                return Ok(true);
            }
            self.start += bytes.len() + 1 - LOCAL_HEADER_SIGN.len();
        }
    }
}

/// The stored bytes of one entry. If their length is unknown, they end at a descriptor that states it.
struct StoredEntry<'a, 'input> {
    input: &'a mut Lookahead<'input>,
    len: Option<u64>,
    position: u64,
    /// No descriptor starts before this position.
    known_end: u64,
}

impl StoredEntry<'_, '_> {
    fn look_for_descriptor(&mut self) -> io::Result<()> {
        let bytes = self.input.peek(DESCRIPTOR_START_LEN)?;
        for offset in memmem::find_iter(bytes, DESCRIPTOR_SIGN) {
            let len = self.position + offset as u64;
            if bytes.get(offset + 8..offset + DESCRIPTOR_START_LEN) == Some(&(len as u32).to_le_bytes()) {
                self.len = Some(len);
                break;
            }
        }
        // The last few bytes may start a descriptor, unless they are the last of the input.
        let undecided = if bytes.len() < DESCRIPTOR_START_LEN { 0 } else { DESCRIPTOR_START_LEN - 1 };
        self.known_end = self.position + (bytes.len() - undecided) as u64;
        Ok(())
    }
}

impl BufRead for StoredEntry<'_, '_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.len.is_none() && self.position == self.known_end {
            self.look_for_descriptor()?;
        }
        if self.len == Some(self.position) {
            return Ok(&[]);
        }
        let available = self.len.unwrap_or(self.known_end) - self.position;
        let bytes = self.input.peek(1)?;
        if bytes.is_empty() || available == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(&bytes[..available.min(bytes.len() as u64) as usize])
    }

    fn consume(&mut self, len: usize) {
        self.input.start += len;
        self.position += len as u64;
    }
}

impl Read for StoredEntry<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
