//! The arithmetic that every implementation of [`std::io::Seek`] needs.

use std::io::{self, ErrorKind, SeekFrom};

/// Where a seek from `position` leads, in a file of `size` bytes.
pub fn seek_position(to: SeekFrom, position: u64, size: u64) -> io::Result<u64> {
    let target = match to {
        SeekFrom::Start(offset) => Some(offset),
        SeekFrom::End(distance) => size.checked_add_signed(distance),
        SeekFrom::Current(distance) => position.checked_add_signed(distance),
    };
    target.ok_or(ErrorKind::InvalidInput.into())
}
