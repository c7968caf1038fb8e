//! Reads little-endian numbers at places that a file names, and that may lie outside it.

use crate::parsers::{Parsed, Stop};

fn out_of_bounds() -> Stop {
    Stop::broken("a record is cut short")
}

pub fn slice_at(bytes: &[u8], start: usize, length: usize) -> Parsed<&[u8]> {
    rest_at(bytes, start)?.get(..length).ok_or_else(out_of_bounds)
}

pub fn rest_at(bytes: &[u8], start: usize) -> Parsed<&[u8]> {
    bytes.get(start..).ok_or_else(out_of_bounds)
}

pub fn array_at<const LENGTH: usize>(bytes: &[u8], start: usize) -> Parsed<[u8; LENGTH]> {
    rest_at(bytes, start)?.first_chunk().copied().ok_or_else(out_of_bounds)
}

pub fn u8_at(bytes: &[u8], start: usize) -> Parsed<u8> {
    array_at(bytes, start).map(u8::from_le_bytes)
}

pub fn u16_at(bytes: &[u8], start: usize) -> Parsed<u16> {
    array_at(bytes, start).map(u16::from_le_bytes)
}

pub fn u32_at(bytes: &[u8], start: usize) -> Parsed<u32> {
    array_at(bytes, start).map(u32::from_le_bytes)
}

/// A number of four bytes that is an offset, a length or a count.
pub fn usize_at(bytes: &[u8], start: usize) -> Parsed<usize> {
    Ok(u32_at(bytes, start)? as usize)
}
