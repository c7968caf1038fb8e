//! Parity files: the head that names a group of containers, and where each block lies.
//!
//! The containers of a group are padded to whole blocks, and laid end to end in rows of equal width.
//! Each column has recovery blocks of its own. A container is shorter than the recovery rows, so its
//! loss takes fewer blocks from any column than that can spare.

use super::container::{Container, Kind};
use crate::base::Id;
use crate::base::wire::{Input, Put};
use std::ops::Range;

pub const FOLDER: &str = "parity";
/// The size of a disk's sector, so that a bad one costs one block.
pub const BLOCK: usize = 4096;
pub const CHECK_LEN: usize = 4;
const HASH_LEN: usize = 16;
/// More rows would spread damage better, and make each read of a recovery shorter.
const RECOVERY_ROWS: usize = 16;

// Limits on what a head may claim, far above what a writer produces.
pub const MAX_HEAD: usize = 1 << 20;
const MAX_MEMBER: u64 = 64 << 20;
const MAX_BLOCKS: usize = 2 << 20;
const MAX_DATA_ROWS: usize = 8192;

/// How much parity a repository has, as a share of what it protects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ParityShare {
    percent: f64,
}

impl ParityShare {
    /// `None` unless it is from 1 to 100.
    pub fn from_percent(percent: f64) -> Option<Self> {
        (1.0..=100.0).contains(&percent).then_some(Self { percent: (percent * 100.0).round() / 100.0 })
    }

    pub fn percent(self) -> f64 {
        self.percent
    }

    pub fn of(self, amount: u64) -> u64 {
        (amount as f64 * self.percent / 100.0).ceil() as u64
    }

    /// The size of a group whose share is enough for a full container, and a few bad sectors besides.
    pub fn group_size(self) -> u64 {
        (f64::from(16 << 20) * 100.0 / self.percent) as u64
    }

    /// The recovery blocks for `blocks` of data, of which the largest container has `largest`. They fill whole rows.
    pub fn recovery_blocks(self, blocks: usize, largest: usize) -> usize {
        let wanted = (self.of(blocks as u64) as usize).max(largest + largest.div_ceil(8));
        wanted.next_multiple_of(wanted.div_ceil(RECOVERY_ROWS).max(1))
    }
}

pub fn file_name(id: &Id) -> String {
    format!("{FOLDER}/{id}")
}

pub fn blocks_of(container: &Container) -> usize {
    container.size.div_ceil(BLOCK as u64) as usize
}

/// Tells whether a block is intact. The seals have the last word on whatever is recovered.
pub fn check_of(block: &[u8]) -> [u8; CHECK_LEN] {
    (xxhash_rust::xxh3::xxh3_64(block) as u32).to_le_bytes()
}

/// Adds a hash that needs no key, and that ties the bytes to the file `name`.
pub fn with_hash(name: &str, bytes: &[u8]) -> Vec<u8> {
    let hash = blake3::Hasher::new().update(name.as_bytes()).update(&[0]).update(bytes).finalize();
    [bytes, &hash.as_bytes()[..HASH_LEN]].concat()
}

/// The reverse of [`with_hash`]. `None` if any bit has changed.
pub fn without_hash<'a>(name: &str, hashed: &'a [u8]) -> Option<&'a [u8]> {
    let bytes = &hashed[..hashed.len().checked_sub(HASH_LEN)?];
    (with_hash(name, bytes) == hashed).then_some(bytes)
}

/// What a parity file protects, and its shape.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupHead {
    pub members: Vec<Container>,
    /// The blocks in each row.
    pub width: usize,
    pub recovery_rows: usize,
    /// The first block of each member, and then the number of all their blocks.
    starts: Vec<usize>,
}

/// Where the parts of a parity file lie. The head and the checks are there twice.
pub struct GroupLayout {
    pub heads: [Range<u64>; 2],
    pub checks: [Range<u64>; 2],
    pub recovery: Range<u64>,
    pub size: u64,
}

impl GroupHead {
    /// There has to be at least one member, and none may be empty.
    pub fn plan(members: Vec<Container>, share: ParityShare) -> Self {
        let largest = members.iter().map(blocks_of).max().unwrap_or(0);
        let wanted = share.recovery_blocks(members.iter().map(blocks_of).sum(), largest);
        let width = wanted.div_ceil(RECOVERY_ROWS);
        Self::new(members, width, wanted.div_ceil(width))
    }

    fn new(members: Vec<Container>, width: usize, recovery_rows: usize) -> Self {
        let mut starts = vec![0];
        for (at, member) in members.iter().enumerate() {
            starts.push(starts[at] + blocks_of(member));
        }
        Self { members, width, recovery_rows, starts }
    }

    pub fn data_blocks(&self) -> usize {
        self.starts[self.members.len()]
    }

    pub fn data_rows(&self) -> usize {
        self.data_blocks().div_ceil(self.width)
    }

    pub fn recovery_blocks(&self) -> usize {
        self.width * self.recovery_rows
    }

    /// The blocks of the member with this index.
    pub fn blocks_of_member(&self, index: usize) -> Range<usize> {
        self.starts[index]..self.starts[index + 1]
    }

    /// The index of the member that has this block.
    pub fn member_at(&self, block: usize) -> usize {
        self.starts.partition_point(|start| *start <= block) - 1
    }

    pub fn layout(&self, name: &str) -> GroupLayout {
        let head_len = self.encode(name).len();
        let checks_len = (self.data_blocks() + self.recovery_blocks()) * CHECK_LEN;
        let mut end = 4;
        let mut next = |len: usize| {
            end += len as u64;
            end - len as u64..end
        };
        let (first_head, first_checks) = (next(head_len), next(checks_len));
        let recovery = next(self.recovery_blocks() * BLOCK);
        let checks = [first_checks, next(checks_len)];
        let heads = [first_head, next(head_len)];
        GroupLayout { heads, checks, recovery, size: end + 4 }
    }

    /// `name` is that of the parity file.
    pub fn encode(&self, name: &str) -> Vec<u8> {
        let mut out = Vec::new();
        out.number(self.width as u64);
        out.number(self.recovery_rows as u64);
        for member in &self.members {
            out.push(u8::from(member.kind == Kind::Log));
            out.number(member.section.into());
            out.id(&member.id);
            out.number(member.size);
        }
        with_hash(name, &out)
    }

    pub fn decode(name: &str, hashed: &[u8]) -> Option<Self> {
        let mut input = Input(without_hash(name, hashed)?);
        let (width, recovery_rows) = (input.u32()? as usize, input.u32()? as usize);
        let mut members = Vec::new();
        while !input.is_empty() {
            let kind = *Kind::ALL.get(usize::from(input.byte()?))?;
            let (section, id) = (input.u32()?, input.id()?);
            let size = input.number().filter(|size| (1..=MAX_MEMBER).contains(size))?;
            members.push(Container { kind, id, size, section });
        }
        if members.is_empty() || width == 0 || !(1..=256).contains(&recovery_rows) {
            return None;
        }
        let head = Self::new(members, width, recovery_rows);
        let is_within_limits =
            head.data_blocks() + head.recovery_blocks() <= MAX_BLOCKS && head.data_rows() <= MAX_DATA_ROWS;
        is_within_limits.then_some(head)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_member_has_more_blocks_in_a_column_than_that_can_lose() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let share = ParityShare::from_percent(f64::from(random.u8(1..=100))).unwrap();
            let most = 1 << random.u32(1..24);
            let sizes: Vec<_> = (0..random.usize(1..100)).map(|_| random.u64(1..most)).collect();
            let member = |size| Container { kind: Kind::Content, id: Id::default(), size, section: 1 };
            let head = GroupHead::plan(sizes.into_iter().map(member).collect(), share);
            for member in &head.members {
                assert!(blocks_of(member).div_ceil(head.width) <= head.recovery_rows);
            }
            assert!(head.recovery_blocks() as u64 >= share.of(head.data_blocks() as u64));
            assert_eq!(GroupHead::decode("parity/a", &head.encode("parity/a")).as_ref(), Some(&head));
            assert_eq!(GroupHead::decode("parity/b", &head.encode("parity/a")), None);
        }
    }
}
