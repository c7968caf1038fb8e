//! Reads the blocks of one group, to recover a container or to measure the damage.
//!
//! What cannot be read stays zeros. So a bad sector, a missing file and a flipped bit all come to the
//! same: a block that fails its check.

use super::code;
use super::groups::ParityGroup;
use crate::base::{Error, Result, interrupt};
use crate::format::parity::{BLOCK, CHECK_LEN, GroupHead, GroupLayout, check_of};
use crate::storage::Storage;
use std::collections::BTreeSet;
use std::ops::Range;

/// About so many bytes of neighbouring columns are read at a time.
const SLICE: usize = 16 << 20;

pub struct GroupReader<'a> {
    storage: &'a dyn Storage,
    group: &'a ParityGroup,
    head: &'a GroupHead,
    layout: GroupLayout,
    /// Either copy may be damaged, so a block is intact if it agrees with one of them.
    checks: [Vec<u8>; 2],
}

pub struct GroupHealth {
    /// The share of its recovery blocks that the worst column has left, from 0 to 1.
    pub protection_left: f64,
    /// Whether the parity file itself is damaged.
    pub is_damaged: bool,
}

impl<'a> GroupReader<'a> {
    pub fn open(storage: &'a dyn Storage, group: &'a ParityGroup) -> Result<Self> {
        let layout = group.head.layout(&group.name);
        let read = |place| read_place(storage, &group.name, place);
        let checks = [read(&layout.checks[0])?, read(&layout.checks[1])?];
        Ok(Self { storage, group, head: &group.head, layout, checks })
    }

    /// The bytes of the member with this index. Blocks that are beyond recovery stay as they were read.
    pub fn recover(&self, index: usize) -> Result<Vec<u8>> {
        let (width, blocks) = (self.head.width, self.head.blocks_of_member(index));
        let mut bytes = self.read_blocks(blocks.clone())?;
        let mut columns: BTreeSet<_> =
            self.lost_in(blocks.start, &bytes).map(|block| block % width).collect();
        let rows: Vec<_> = (0..self.head.data_rows() + self.head.recovery_rows).collect();
        while let Some(&first) = columns.first() {
            let later = columns.split_off(&(first + (SLICE / (rows.len() * BLOCK)).max(1)));
            let wanted = std::mem::replace(&mut columns, later);
            let end = wanted.last().unwrap_or(&first) + 1;
            let slice = super::each(self.storage, &rows, |row| {
                self.read_blocks(row * width + first..row * width + end)
            });
            let slice = slice.into_iter().collect::<Result<Vec<_>>>()?;
            for column in wanted {
                let mut intact = Vec::new();
                for (row, part) in slice.iter().enumerate() {
                    let block = &part[(column - first) * BLOCK..][..BLOCK];
                    intact.push(self.is_intact(row * width + column, block).then_some(block));
                }
                for recovered in code::decode(&intact, self.head.data_rows())? {
                    let block = recovered.row * width + column;
                    if blocks.contains(&block) {
                        bytes[(block - blocks.start) * BLOCK..][..BLOCK].copy_from_slice(&recovered.bytes);
                    }
                }
            }
        }
        bytes.truncate(self.head.members[index].size as usize);
        Ok(bytes)
    }

    /// Reads the parity file, and the members with these indexes. It takes the others to be intact.
    pub fn health(&self, members: &[usize]) -> Result<GroupHealth> {
        let mut losses = vec![0; self.head.width];
        let recovery = self.first_recovery_block()..self.first_recovery_block() + self.head.recovery_blocks();
        let is_damaged = self.count_losses(recovery, &mut losses)? > 0 || !self.is_frame_intact()?;
        for &index in members {
            self.count_losses(self.head.blocks_of_member(index), &mut losses)?;
        }
        let spare = self.head.recovery_rows.saturating_sub(losses.into_iter().max().unwrap_or(0));
        Ok(GroupHealth { protection_left: spare as f64 / self.head.recovery_rows as f64, is_damaged })
    }

    /// Adds the lost ones among `blocks` to the `losses` of their columns, and says how many they are.
    fn count_losses(&self, blocks: Range<usize>, losses: &mut [usize]) -> Result<usize> {
        let mut count = 0;
        for first in blocks.clone().step_by(SLICE / BLOCK) {
            let bytes = self.read_blocks(first..blocks.end.min(first + SLICE / BLOCK))?;
            for block in self.lost_in(first, &bytes) {
                losses[block % self.head.width] += 1;
                count += 1;
            }
        }
        Ok(count)
    }

    /// Whether all of the parity file around its recovery blocks is as it was written.
    fn is_frame_intact(&self) -> Result<bool> {
        let GroupLayout { heads, size, .. } = &self.layout;
        let head = self.head.encode(&self.group.name);
        let len = (head.len() as u32).to_le_bytes();
        let read = |place| read_place(self.storage, &self.group.name, &place);
        Ok(self.group.size == *size
            && self.checks[0] == self.checks[1]
            && read(0..heads[0].end)? == [&len[..], &head].concat()
            && read(heads[1].start..*size)? == [&head[..], &len].concat())
    }

    /// Blocks are numbered along the rows, through the zeros that fill the last row of data.
    fn first_recovery_block(&self) -> usize {
        self.head.data_rows() * self.head.width
    }

    fn is_intact(&self, block: usize, bytes: &[u8]) -> bool {
        let place = match block.checked_sub(self.first_recovery_block()) {
            Some(recovery) => self.head.data_blocks() + recovery,
            None if block < self.head.data_blocks() => block,
            None => return true,
        };
        let check = check_of(bytes);
        self.checks.iter().any(|checks| checks[place * CHECK_LEN..][..CHECK_LEN] == check)
    }

    /// The lost blocks of `bytes`, which start with the block `first`.
    fn lost_in(&self, first: usize, bytes: &[u8]) -> impl Iterator<Item = usize> {
        let blocks = (first..).zip(bytes.chunks(BLOCK));
        blocks.filter(|(block, bytes)| !self.is_intact(*block, bytes)).map(|(block, _)| block)
    }

    /// `blocks` are either all of data, or all of recovery.
    fn read_blocks(&self, blocks: Range<usize>) -> Result<Vec<u8>> {
        interrupt::check()?;
        let mut bytes = vec![0; blocks.len() * BLOCK];
        if let Some(recovery) = blocks.start.checked_sub(self.first_recovery_block()) {
            let offset = self.layout.recovery.start + (recovery * BLOCK) as u64;
            read_around_damage(self.storage, &self.group.name, offset, &mut bytes)?;
            return Ok(bytes);
        }
        let mut next = blocks.start;
        while next < blocks.end.min(self.head.data_blocks()) {
            let index = self.head.member_at(next);
            let (member, own) = (&self.head.members[index], self.head.blocks_of_member(index));
            let end = blocks.end.min(own.end);
            let offset = (next - own.start) * BLOCK;
            let len = ((end - next) * BLOCK).min(member.size as usize - offset);
            let buffer = &mut bytes[(next - blocks.start) * BLOCK..][..len];
            read_around_damage(self.storage, &member.name(), offset as u64, buffer)?;
            next = end;
        }
        Ok(bytes)
    }
}

fn read_place(storage: &dyn Storage, name: &str, place: &Range<u64>) -> Result<Vec<u8>> {
    let mut bytes = vec![0; (place.end - place.start) as usize];
    read_around_damage(storage, name, place.start, &mut bytes)?;
    Ok(bytes)
}

/// Fills what it can of `buffer`, by halving each read that fails. Returns false if the file ends first.
pub fn read_around_damage(storage: &dyn Storage, name: &str, offset: u64, buffer: &mut [u8]) -> Result<bool> {
    let error = match storage.read_at(name, offset, buffer) {
        Ok(()) => return Ok(true),
        Err(e) if e.is_missing_file() => return Ok(false),
        Err(e) if e.affects_one_item() => e,
        Err(e) => return Err(e),
    };
    let sectors = offset / BLOCK as u64..(offset + buffer.len() as u64).div_ceil(BLOCK as u64);
    if sectors.end - sectors.start <= 1 {
        buffer.fill(0);
        return Ok(!matches!(error, Error::Damaged { .. }));
    }
    let middle = sectors.start.midpoint(sectors.end) * BLOCK as u64;
    let (front, back) = buffer.split_at_mut((middle - offset) as usize);
    Ok(read_around_damage(storage, name, offset, front)? && read_around_damage(storage, name, middle, back)?)
}
