//! The block that precedes each member of a tar, in the formats of Version 7, POSIX and GNU.

use crate::parsers::archive::span::{parse_number, until_zero};
use std::ops::Range;

pub const BLOCK_LEN: usize = 512;
pub type TarBlock = [u8; BLOCK_LEN];

const NAME_FIELD: Range<usize> = 0..100;
const MODE_FIELD: Range<usize> = 100..108;
const UID_FIELD: Range<usize> = 108..116;
const GID_FIELD: Range<usize> = 116..124;
const SIZE_FIELD: Range<usize> = 124..136;
const MTIME_FIELD: Range<usize> = 136..148;
const CHECKSUM_FIELD: Range<usize> = 148..156;
const TYPE_FIELD: usize = 156;
const LINK_FIELD: Range<usize> = 157..257;
const SIGN_FIELD: Range<usize> = 257..263;
const USER_FIELD: Range<usize> = 265..297;
const GROUP_FIELD: Range<usize> = 297..329;
const MAJOR_FIELD: Range<usize> = 329..337;
const MINOR_FIELD: Range<usize> = 337..345;
const PREFIX_FIELD: Range<usize> = 345..500;

pub struct TarHeader<'a> {
    pub block: &'a TarBlock,
    pub type_flag: u8,
    pub size: u64,
}

impl<'a> TarHeader<'a> {
    /// The oldest format has no sign, so a header is known by its checksum.
    pub fn parse(block: &'a TarBlock) -> Option<Self> {
        let field = &block[CHECKSUM_FIELD];
        if !field.iter().all(|byte| matches!(byte, b'0'..=b'7' | b' ' | 0)) {
            return None;
        }
        let checksum = parse_number(until_zero(field), 8)?;
        // The field itself counts as spaces. Some old programs summed signed bytes.
        let summed = [&block[..CHECKSUM_FIELD.start], b"        ", &block[CHECKSUM_FIELD.end..]];
        let mut unsigned_sum = 0;
        let mut signed_sum = 0;
        for part in summed {
            for &byte in part {
                unsigned_sum += u32::from(byte);
                signed_sum += i32::from(byte as i8);
            }
        }
        if (checksum != u64::from(unsigned_sum) && checksum != signed_sum as u64) || !block.contains(&0) {
            return None;
        }
        number(&block[MODE_FIELD])?;
        Some(Self { block, type_flag: block[TYPE_FIELD], size: number(&block[SIZE_FIELD])? })
    }

    pub fn name(&self) -> Vec<u8> {
        let name = until_zero(&self.block[NAME_FIELD]);
        let prefix = until_zero(&self.block[PREFIX_FIELD]);
        // GNU's sign ends in a space, and its headers have other fields in the place of the prefix.
        if &self.block[SIGN_FIELD] == b"ustar\0" && !prefix.is_empty() {
            return [prefix, b"/", name].concat();
        }
        name.to_vec()
    }

    pub fn link(&self) -> Vec<u8> {
        until_zero(&self.block[LINK_FIELD]).to_vec()
    }

    pub fn mode(&self) -> u32 {
        (number(&self.block[MODE_FIELD]).unwrap_or(0) & 0o7777) as u32
    }

    pub fn uid(&self) -> Option<u32> {
        self.small_number(UID_FIELD)
    }

    pub fn gid(&self) -> Option<u32> {
        self.small_number(GID_FIELD)
    }

    /// In seconds. GNU writes a time before 1970 in two's complement.
    pub fn mtime(&self) -> Option<i64> {
        match &self.block[MTIME_FIELD] {
            [0xff, 0xff, 0xff, 0xff, low @ ..] => Some(i64::from_be_bytes(low.try_into().ok()?)),
            field => number(field)?.try_into().ok(),
        }
    }

    pub fn user(&self) -> &[u8] {
        until_zero(&self.block[USER_FIELD])
    }

    pub fn group(&self) -> &[u8] {
        until_zero(&self.block[GROUP_FIELD])
    }

    pub fn major(&self) -> Option<u32> {
        self.small_number(MAJOR_FIELD)
    }

    pub fn minor(&self) -> Option<u32> {
        self.small_number(MINOR_FIELD)
    }

    fn small_number(&self, field: Range<usize>) -> Option<u32> {
        number(&self.block[field])?.try_into().ok()
    }
}

/// What a block that is no header has in the place of a name.
pub fn name_field(block: &[u8]) -> &[u8] {
    until_zero(block.get(NAME_FIELD).unwrap_or(block))
}

/// A number is in octal digits, or in binary if its first bit is set. A blank field is zero.
pub fn number(field: &[u8]) -> Option<u64> {
    if let [0x80, bytes @ ..] = field {
        let mut number: u64 = 0;
        for &byte in bytes {
            number = number.checked_mul(256)? + u64::from(byte);
        }
        return Some(number);
    }
    let digits = until_zero(field).trim_ascii();
    if digits.is_empty() { Some(0) } else { parse_number(digits, 8) }
}
