//! Recognises the formats whose sign lies beyond the head: disc images, and archives behind other data.
//!
//! That takes further reads, so only a search that has to be sure asks for it.

use super::binary::is_binary;
use super::program::{carried_data_offset, is_archive};
use super::{ClosedKind, FileKind, HEAD_LEN};
use memchr::memmem;
use std::ops::Range;

/// ISO 9660 and UDF leave this much to the system, and then describe their volume.
const VOLUME_OFFSET: u64 = 32 << 10;
const VOLUME_SIGNS: [&[u8]; 3] = [b"CD001\x01", b"BEA01\x01", b"CDW02\x01"];

/// The last record of a zip may have a comment of 64 KiB, and the record before it is looked at too.
const TAIL_LEN: usize = 68 << 10;
const ZIP_END_LEN: usize = 22;
const ZIP_ENTRY_LEN: usize = 46;
const ZIP64_LOCATOR_LEN: usize = 20;
/// Some disk images are described by a last block of this size.
const FOOTER_LEN: usize = 512;

/// The two stretches of a file, beyond its head, in which a sign may lie.
pub struct DistantBytes {
    is_script: bool,
    is_program: bool,
    /// The probe is taken where a program ends, or else where a disc describes itself.
    probe_offset: u64,
    probe: Vec<u8>,
    tail: Vec<u8>,
    /// How many bytes [`Self::watch`] has seen.
    position: u64,
}

impl DistantBytes {
    /// `None` if the head is that of ordinary text, behind which nothing is packed.
    pub fn wanted_for(head: &[u8]) -> Option<Self> {
        let is_script = head.starts_with(b"#!");
        if !is_script && !is_binary(head) {
            return None;
        }
        let program_end = carried_data_offset(head);
        Some(Self {
            is_script,
            is_program: program_end.is_some(),
            probe_offset: program_end.unwrap_or(VOLUME_OFFSET),
            probe: Vec::new(),
            tail: Vec::new(),
            position: 0,
        })
    }

    /// Takes the stretches from a file of `size` bytes that can be read at any place.
    pub fn read_with<E>(
        &mut self,
        size: u64,
        mut read: impl FnMut(Range<u64>) -> Result<Vec<u8>, E>,
    ) -> Result<(), E> {
        self.probe = read(self.probe_offset..self.probe_offset.saturating_add(HEAD_LEN as u64))?;
        self.tail = read(size.saturating_sub(TAIL_LEN as u64)..size)?;
        Ok(())
    }

    /// Takes them from a stream, all of which has to pass by here.
    pub fn watch(&mut self, bytes: &[u8]) {
        let skipped = self.probe_offset.saturating_sub(self.position).min(bytes.len() as u64) as usize;
        self.probe.extend(bytes[skipped..].iter().take(HEAD_LEN - self.probe.len()));
        self.position += bytes.len() as u64;
        // Dropping the old bytes only now and then keeps the cost of moving the others low.
        if self.tail.len() > 4 * TAIL_LEN {
            self.tail.drain(..self.tail.len() - TAIL_LEN);
        }
        self.tail.extend_from_slice(bytes);
    }

    pub fn kind(&self) -> Option<FileKind> {
        let closed = |detail| Some(FileKind::Closed(ClosedKind::unsupported(detail)));
        let tail = &self.tail[self.tail.len().saturating_sub(TAIL_LEN)..];
        let volume = self.probe.get(1..).unwrap_or_default();
        if VOLUME_SIGNS.iter().any(|sign| volume.starts_with(sign)) {
            return closed("an iso or udf disc image");
        }
        match tail.last_chunk::<FOOTER_LEN>() {
            Some(footer) if footer.starts_with(b"koly\0\0\0\x04") => return closed("a dmg disk image"),
            Some(footer) if footer.starts_with(b"conectix\0") => return closed("a vhd disk image"),
            _ => {}
        }
        match zip_ending(tail) {
            Some(ZipEnding::Whole) => Some(FileKind::ZipBehindStub),
            Some(ZipEnding::Split) => closed("the last part of a split zip"),
            None if self.is_program && is_archive(&self.probe) => closed("a program that carries an archive"),
            None if self.is_script && tail.contains(&0) => closed("a script that carries binary data"),
            None => None,
        }
    }
}

enum ZipEnding {
    Whole,
    Split,
}

/// Any program that reads zips holds the sign of their last record, so what precedes it has to fit too.
fn zip_ending(tail: &[u8]) -> Option<ZipEnding> {
    for offset in memmem::rfind_iter(tail, b"PK\x05\x06") {
        let (before, record) = tail.split_at(offset);
        if record.len() < ZIP_END_LEN {
            continue;
        }
        let is_split = if let Some(locator) = before.last_chunk::<ZIP64_LOCATOR_LEN>()
            && locator.starts_with(b"PK\x06\x07")
        {
            // The locator counts the parts.
            number_at(locator, 16) > 1
        } else if ends_with_zip_entry(before) {
            // The record has the number of its own part, counted from 0.
            number_at(record, 4) > 0
        } else {
            continue;
        };
        return Some(if is_split { ZipEnding::Split } else { ZipEnding::Whole });
    }
    None
}

fn ends_with_zip_entry(bytes: &[u8]) -> bool {
    let Some(offset) = memmem::rfind(bytes, b"PK\x01\x02") else { return false };
    let entry = &bytes[offset..];
    // These are the lengths of its name, its extra fields and its comment.
    entry.len() > ZIP_ENTRY_LEN
        && entry.len() == ZIP_ENTRY_LEN + number_at(entry, 28) + number_at(entry, 30) + number_at(entry, 32)
}

fn number_at(record: &[u8], offset: usize) -> usize {
    u16::from_le_bytes([record[offset], record[offset + 1]]).into()
}
