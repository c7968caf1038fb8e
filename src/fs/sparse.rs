//! Finds the holes in a file without reading them.

use super::Status;
use rustix::fs::{SeekFrom, seek};
use std::{fs::File, ops::Range};

pub fn has_holes(file: &File, status: &Status) -> bool {
    status.allocated < status.size && seek(file, SeekFrom::Hole(0)).is_ok_and(|hole| hole < status.size)
}

/// The first stretch of data from `offset` on, in a file of `size` bytes. It is empty, at `size`,
/// when only a hole is left.
pub fn next_data(file: &File, offset: u64, size: u64) -> Range<u64> {
    match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => {
            let end = seek(file, SeekFrom::Hole(start)).ok().filter(|&end| end > start);
            start.min(size)..end.unwrap_or(size).min(size)
        }
        Err(rustix::io::Errno::NXIO) => size..size,
        // Where the file system cannot tell, everything is data.
        Err(_) => offset..size,
    }
}
