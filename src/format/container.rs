//! Containers: immutable files of sealed regions, ending in a table of the blobs in them.
//!
//! A blob is a chunk of content or a record of the recipe log. Each region also states its own
//! length and those of its blobs, so that repair can do without the table.

use super::codec;
use crate::base::wire::{Input, Put};
use crate::base::{self, Error, Id, Result};
use crate::crypto::{MasterKey, Seal, TAG_LEN};
use bytes::{Bytes, BytesMut};
use std::{cell::RefCell, ops::Range, sync::Arc};

/// Limits on what a table may claim, far above what a writer produces.
const MAX_REGION: u32 = 16 << 20;
pub const MAX_TABLE: u64 = 16 << 20;

/// The table's number among the sealed parts of the file; regions count from 0.
const TABLE_PART: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// Chunks of files.
    Content,
    /// The recipe log: recipes, trees and attributes.
    Log,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Content, Self::Log];

    pub fn folder(self) -> &'static str {
        match self {
            Self::Content => "data",
            Self::Log => "log",
        }
    }

    /// The folder of the containers of this kind in one [section](Container::section).
    pub fn folder_of(self, section: u32) -> String {
        if section == 0 { self.folder().into() } else { format!("{}/{section:06}", self.folder()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Container {
    pub kind: Kind,
    pub id: Id,
    pub size: u64,
    /// Which subfolder it lies in. Section 0 is the folder itself, and all that format 1 has.
    pub section: u32,
}

/// What tells a container from all others, whatever size a listing gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ContainerKey {
    section: u32,
    kind: Kind,
    id: Id,
}

/// A row of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    pub id: Id,
    /// Where the blob lies in its region, once that is decompressed.
    pub start: u32,
    pub len: u32,
    pub region: u16,
    /// The last byte, and whether the chunker chose this end: both serve hints.
    pub marker: u8,
    pub is_cut: bool,
}

/// The reverse of [`Row::flagged_len`].
fn split_flagged_len(flagged: u32) -> (u32, bool) {
    (flagged >> 1, flagged & 1 == 1)
}

impl Row {
    /// The length and the flag for a cut, as the one number that is stored.
    fn flagged_len(&self) -> u64 {
        u64::from(self.len) << 1 | u64::from(self.is_cut)
    }

    pub fn range(&self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

/// Neighbouring blobs that are compressed and sealed as one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Region {
    pub offset: u64,
    pub sealed_len: u32,
    pub raw_len: u32,
    pub rows: Range<usize>,
}

impl Region {
    /// Where it lies in the container.
    pub fn place(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.sealed_len)
    }
}

/// What a container holds, with a row for each blob in the order stored.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Table {
    pub regions: Vec<Region>,
    pub rows: Vec<Row>,
}

impl Table {
    fn encode(&self, out: &mut Vec<u8>) {
        out.number(self.regions.len() as u64);
        for region in &self.regions {
            out.number(region.sealed_len.into());
            out.number(region.rows.len() as u64);
            for row in &self.rows[region.rows.clone()] {
                out.id(&row.id);
                out.number(row.flagged_len());
                out.push(row.marker);
            }
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes);
        let mut table = Self { regions: Vec::new(), rows: Vec::with_capacity(bytes.len() / (Id::LEN + 2)) };
        let mut offset = 0;
        for region in 0..u16::try_from(input.count()?).ok()? {
            let sealed_len = input.u32().filter(|&len| len <= MAX_REGION)?;
            let first = table.rows.len();
            let mut start = 0;
            for _ in 0..input.count()? {
                let id = input.id()?;
                let (len, is_cut) = split_flagged_len(input.u32()?);
                let marker = input.byte()?;
                if len == 0 || len > MAX_REGION - start {
                    return None;
                }
                table.rows.push(Row { id, start, len, region, marker, is_cut });
                start += len;
            }
            table.regions.push(Region { offset, sealed_len, raw_len: start, rows: first..table.rows.len() });
            offset += u64::from(sealed_len);
        }
        input.is_empty().then_some(table)
    }

    pub fn heap_size(&self) -> usize {
        self.rows.capacity() * size_of::<Row>() + self.regions.capacity() * size_of::<Region>()
    }
}

// Each thread reads all its regions into one buffer, which then need not be cleared each time.
thread_local! {
    static SEALED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Container {
    pub fn name(&self) -> String {
        format!("{}/{}", self.kind.folder_of(self.section), self.id)
    }

    pub fn key(&self) -> ContainerKey {
        ContainerKey { section: self.section, kind: self.kind, id: self.id }
    }

    /// The same container, with the size of `bytes`.
    pub fn sized(&self, bytes: &[u8]) -> Self {
        Self { size: bytes.len() as u64, ..*self }
    }

    /// Whether `bytes` are the whole container as it was written. It decompresses nothing.
    pub fn are_seals_intact(&self, master: &MasterKey, bytes: &[u8]) -> bool {
        let Ok(table) = self.table_from(master, read_from(bytes)) else { return false };
        let seal = self.seal(master);
        let mut sealed = Vec::new();
        for (number, region) in (0..).zip(&table.regions) {
            sealed.resize(region.sealed_len as usize, 0);
            let is_intact = read_from(bytes)(region.offset, &mut sealed).is_ok()
                && stated_len(&sealed) == Some(sealed.len())
                && seal.open(number, &mut sealed[4..]).is_some();
            if !is_intact {
                return false;
            }
        }
        true
    }

    /// The section is no part of it, so that the writer can choose one at the last moment.
    fn seal(&self, master: &MasterKey) -> Seal {
        master.seal(&format!("{}/{}", self.kind.folder(), self.id))
    }

    /// Decodes the table from the bytes that `read` supplies.
    pub fn table_from(
        &self,
        master: &MasterKey,
        read: impl Fn(u64, &mut [u8]) -> Result<()>,
    ) -> Result<Table> {
        let name = self.name();
        let damaged = || Error::damaged(&name, "its table is cut off or fails verification");
        let mut len = [0; 4];
        let end = self.size.checked_sub(4).ok_or_else(damaged)?;
        read(end, &mut len)?;
        let len = u64::from(u32::from_le_bytes(len));
        let start = end.checked_sub(len).filter(|_| len <= MAX_TABLE).ok_or_else(damaged)?;
        let mut sealed = vec![0; len as usize];
        read(start, &mut sealed)?;
        self.seal(master).open(TABLE_PART, &mut sealed).and_then(Table::decode).ok_or_else(damaged)
    }

    /// Decodes a region from the bytes that `read` supplies.
    pub fn region_from(
        &self,
        master: &MasterKey,
        table: &Table,
        number: usize,
        raw: &mut Vec<u8>,
        read: impl FnOnce(u64, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let region = &table.regions[number];
        SEALED.with_borrow_mut(|buffer| {
            buffer.resize(buffer.len().max(region.sealed_len as usize), 0);
            let sealed = &mut buffer[..region.sealed_len as usize];
            read(region.offset, sealed)?;
            let is_framed = stated_len(sealed) == Some(sealed.len());
            let lengths = table.rows[region.rows.clone()].iter().map(|row| row.len);
            match self.open_region(master, number, sealed, raw) {
                // Repair goes by the region's own lengths, so they must be those of the table.
                Some(blobs)
                    if is_framed
                        && raw.len() == region.raw_len as usize
                        && blobs.iter().map(|&(len, _)| len).eq(lengths) =>
                {
                    Ok(())
                }
                _ => Err(Error::damaged(self.name(), format_args!("region {number} fails verification"))),
            }
        })
    }

    /// Decodes a region as it is stored. Gives each blob's length, and whether it ends in a cut.
    pub fn open_region(
        &self,
        master: &MasterKey,
        number: usize,
        stored: &mut [u8],
        raw: &mut Vec<u8>,
    ) -> Option<Vec<(u32, bool)>> {
        let mut input = Input(self.seal(master).open(number as u64, stored.get_mut(4..)?)?);
        let mut blobs = Vec::new();
        let mut raw_len = 0;
        for _ in 0..input.count()? {
            let (len, is_cut) = split_flagged_len(input.u32()?);
            if len > MAX_REGION - raw_len {
                return None;
            }
            raw_len += len;
            blobs.push((len, is_cut));
        }
        codec::decompress(input.rest(), raw_len as usize, raw)?;
        Some(blobs)
    }
}

/// The length that the region at the start of `bytes` claims for itself.
pub fn stated_len(bytes: &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.first_chunk()?) as usize).filter(|&len| len > 4)
}

/// Reads from a container that is in memory.
pub fn read_from(bytes: &[u8]) -> impl Fn(u64, &mut [u8]) -> Result<()> + Copy {
    move |offset, buffer| {
        let part = bytes.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(part.ok_or_else(|| Error::damaged("a container", "it is cut short"))?);
        Ok(())
    }
}

/// A container being filled.
pub struct ContainerBuilder {
    container: Container,
    seal: Arc<Seal>,
    /// The sealed regions by number, and the memory after them. They are parts of one allocation as
    /// long as that lasts, so joining them copies nothing.
    regions: Vec<BytesMut>,
    spare: BytesMut,
    size: usize,
    table: Table,
}

/// The place of one region in a container. It is filled apart from the builder, so that many threads
/// can seal regions at once.
pub struct RegionSlot {
    seal: Arc<Seal>,
    number: usize,
    bytes: BytesMut,
}

impl RegionSlot {
    /// `packed` is the compressed region in parts, which have the length that was reserved.
    pub fn fill(&mut self, packed: &[&[u8]]) {
        for part in packed {
            self.bytes.extend_from_slice(part);
        }
        let tag = self.seal.close_in_place(self.number as u64, &mut self.bytes[4..]);
        self.bytes.extend_from_slice(&tag);
    }
}

impl ContainerBuilder {
    pub fn new(master: &MasterKey, kind: Kind, capacity: usize) -> Self {
        Self::with_buffer(master, kind, Vec::with_capacity(capacity))
    }

    /// Uses the memory of `buffer`, whatever it holds.
    pub fn with_buffer(master: &MasterKey, kind: Kind, buffer: Vec<u8>) -> Self {
        let container = Container { kind, id: base::random_id(), size: 0, section: 0 };
        let seal = container.seal(master).into();
        let mut spare = BytesMut::from(Bytes::from(buffer));
        spare.clear();
        Self { container, seal, regions: Vec::new(), spare, size: 0, table: Table::default() }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Seals and appends a compressed region that holds `rows`.
    pub fn add_region(&mut self, packed: &[u8], rows: &[Row]) {
        let mut slot = self.reserve(packed.len(), rows);
        slot.fill(&[packed]);
        self.place(slot);
    }

    /// Makes room for a region that holds `rows`. The slot has to be filled and [placed](Self::place).
    pub fn reserve(&mut self, packed_len: usize, rows: &[Row]) -> RegionSlot {
        let mut lengths = Vec::new();
        lengths.number(rows.len() as u64);
        for row in rows {
            lengths.number(row.flagged_len());
        }
        let len = 4 + lengths.len() + packed_len + TAG_LEN;
        self.spare.reserve(len);
        let rest = self.spare.split_off(len);
        let mut bytes = std::mem::replace(&mut self.spare, rest);
        bytes.extend_from_slice(&(len as u32).to_le_bytes());
        bytes.extend_from_slice(&lengths);

        let number = self.regions.len();
        let first = self.table.rows.len();
        self.regions.push(BytesMut::new());
        self.table.rows.extend(rows.iter().map(|row| Row { region: number as u16, ..*row }));
        self.table.regions.push(Region {
            offset: self.size as u64,
            sealed_len: len as u32,
            raw_len: rows.iter().map(|row| row.len).sum(),
            rows: first..self.table.rows.len(),
        });
        self.size += len;
        RegionSlot { seal: self.seal.clone(), number, bytes }
    }

    pub fn place(&mut self, slot: RegionSlot) {
        self.regions[slot.number] = slot.bytes;
    }

    /// The container, its bytes, and the table that they should hold.
    pub fn finish(self) -> (Container, Vec<u8>, Table) {
        let mut joined = BytesMut::new();
        for region in self.regions {
            joined.unsplit(region);
        }
        drop(self.spare);
        let mut bytes = Vec::from(joined);
        self.table.encode(&mut bytes);
        self.seal.close(TABLE_PART, &mut bytes, self.size);
        let len = (bytes.len() - self.size) as u32;
        bytes.extend_from_slice(&len.to_le_bytes());
        (Container { size: bytes.len() as u64, ..self.container }, bytes, self.table)
    }
}
