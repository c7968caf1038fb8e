//! The catalogue's files, which say for each blob of some sections where it may be.
//!
//! A *volume* covers a range of sections. It is a small head, and an array of sealed blocks that is
//! cut into parts. The first blocks list its containers. The others hold its entries in order of
//! their keys, each in or soon after the block that its key points to, so a lookup needs no index.

use super::container::{Container, Kind};
use crate::base::wire::{Input, Put, word};
use crate::base::{self, Id};
use crate::crypto::TAG_LEN;
use std::ops::Range;

pub const FOLDER: &str = "catalogue";
pub const PARTS: &str = "catalogue/parts";

/// The size of a block when it is sealed, and before.
pub const SEALED_BLOCK: usize = 2048;
pub const BLOCK: usize = SEALED_BLOCK - TAG_LEN;
pub const BLOCKS_PER_PART: u64 = 4096;

const ENTRY_SIZE: usize = 16;
const CONTAINER_SIZE: usize = 1 + Id::LEN + 8 + 4;
pub const ENTRIES_PER_BLOCK: usize = BLOCK / ENTRY_SIZE;
pub const CONTAINERS_PER_BLOCK: usize = BLOCK / CONTAINER_SIZE;
/// The average aimed for. The slack keeps nine lookups in ten to one block.
const ENTRIES_PER_HOME: u64 = 112;
/// No table has room for more.
const MOST_ROWS: u64 = 1 << 20;
/// Fills a block after its last entry or container.
pub const PADDING: u8 = 0xff;

/// A volume's name, from which a listing alone shows what it covers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct VolumeId(pub Id);

impl VolumeId {
    /// Of two volumes for the same sections, the one with the higher `generation` counts.
    pub fn new(sections: Range<u32>, generation: u32) -> Self {
        let mut id = base::random_id();
        id.0[..12]
            .copy_from_slice([sections.start, sections.end, generation].map(u32::to_be_bytes).as_flattened());
        Self(id)
    }

    fn field(self, index: usize) -> u32 {
        u32::from_be_bytes(self.0.0.as_chunks().0[index])
    }

    pub fn sections(self) -> Range<u32> {
        self.field(0)..self.field(1)
    }

    pub fn generation(self) -> u32 {
        self.field(2)
    }

    pub fn head_name(self) -> String {
        format!("{FOLDER}/{}", self.0)
    }

    pub fn part_name(self, part: u64) -> String {
        format!("{PARTS}/{}-{part}", self.0)
    }

    /// The volume that a file in [`PARTS`] belongs to.
    pub fn of_part(file_name: &str) -> Option<Self> {
        Id::parse(file_name.split_once('-')?.0).map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VolumeHead {
    pub containers: u32,
    pub entries: u64,
    /// How many blocks the keys are spread over. A few more may follow, for the last of them.
    pub homes: u64,
    /// All blocks, those of containers included.
    pub blocks: u64,
}

impl VolumeHead {
    /// For a volume that is about to get at most so many `entries`.
    pub fn planned(containers: u32, entries: u64) -> Self {
        Self { containers, entries: 0, homes: entries.div_ceil(ENTRIES_PER_HOME).max(1), blocks: 0 }
    }

    pub fn first_entry_block(&self) -> u64 {
        u64::from(self.containers).div_ceil(CONTAINERS_PER_BLOCK as u64)
    }

    /// The first block in which an entry with this key can be.
    pub fn home(&self, key: u64) -> u64 {
        self.first_entry_block() + ((u128::from(key) * u128::from(self.homes)) >> 64) as u64
    }

    pub fn parts(&self) -> u64 {
        self.blocks.div_ceil(BLOCKS_PER_PART)
    }

    pub fn part_size(&self, part: u64) -> usize {
        self.blocks.saturating_sub(part * BLOCKS_PER_PART).min(BLOCKS_PER_PART) as usize * SEALED_BLOCK
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for number in [self.containers.into(), self.entries, self.homes, self.blocks] {
            bytes.number(number);
        }
        bytes
    }

    /// Whatever follows is for a later release.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes);
        let head = Self {
            containers: input.u32()?,
            entries: input.number()?,
            homes: input.number()?,
            blocks: input.number()?,
        };
        let entry_blocks = head.blocks.checked_sub(head.first_entry_block())?;
        let is_sound = head.blocks < 1 << 48
            && (1..=entry_blocks).contains(&head.homes)
            && head.entries <= u64::from(head.containers) * MOST_ROWS
            && head.entries <= entry_blocks * ENTRIES_PER_BLOCK as u64;
        is_sound.then_some(head)
    }
}

/// Says that a blob whose fingerprint starts with `key` is at a row of a container's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CatalogueEntry {
    pub key: u64,
    /// Its place among the volume's containers.
    pub container: u32,
    pub row: u32,
}

impl CatalogueEntry {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.key.to_le_bytes());
        out.extend(self.container.to_le_bytes());
        out.extend(self.row.to_le_bytes());
    }

    pub fn all_in(block: &[u8]) -> impl Iterator<Item = Self> {
        let used =
            block.as_chunks::<ENTRY_SIZE>().0.iter().take_while(|bytes| **bytes != [PADDING; ENTRY_SIZE]);
        used.map(|bytes| {
            let place = word(&bytes[8..]);
            Self { key: word(bytes), container: place as u32, row: (place >> 32) as u32 }
        })
    }
}

pub fn encode_container(container: &Container, out: &mut Vec<u8>) {
    out.push(u8::from(container.kind == Kind::Log));
    out.id(&container.id);
    out.extend(container.size.to_le_bytes());
    out.extend(container.section.to_le_bytes());
}

/// The container at `index` in a block.
pub fn decode_container(block: &[u8], index: usize) -> Option<Container> {
    let mut input = Input(block.get(index * CONTAINER_SIZE..)?);
    let kind = *Kind::ALL.get(usize::from(input.byte()?))?;
    let (id, size) = (input.id()?, word(input.take(8)?));
    Some(Container { kind, id, size, section: u32::from_le_bytes(input.take(4)?.try_into().ok()?) })
}
