//! The block that precedes each member of a tar, in the formats of Version 7, POSIX and GNU.

use crate::parsers::archive::span::{parse_number, until_zero};
use std::ops::Range;

pub const BLOCK_LEN: usize = 512;
pub type TarBlock = [u8; BLOCK_LEN];

const NAME_FIELD: Range<usize> = 0..100;
const MODE_FIELD: Range<usize> = 100..108;
const SIZE_FIELD: Range<usize> = 124..136;
const CHECKSUM_FIELD: Range<usize> = 148..156;
const TYPE_FIELD: usize = 156;
const SIGN_FIELD: Range<usize> = 257..263;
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
