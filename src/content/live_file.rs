//! Compares a stored file with one on the live file system. The hashes in its recipe are enough
//! for that, so no stored content is read.

use super::WINDOW_SIZE;
use crate::base::{Result, interrupt};
use crate::format::{Kind, Link, patch};
use crate::fs::sparse;
use crate::store::{Extents, Reader};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// Whether a live file of the recipe's size holds its bytes. One that cannot be read does not.
pub fn matches_live_file(reader: &mut Reader, recipe: Link, file: &File) -> Result<bool> {
    let mut extents = Extents::new(recipe);
    let mut buffer = Vec::new();
    while let Some((offset, extent)) = extents.next(reader)? {
        interrupt::check()?;
        let range = offset..offset + extent.size();
        let is_same = match extent.hash() {
            // No backup makes a larger extent, and a damaged recipe must not size the buffer.
            Some(_) if extent.size() > patch::MAX_SIZE => false,
            Some(hash) => {
                read(file, range, &mut buffer)
                    && reader.store.repo.fingerprint(Kind::Content, &buffer) == *hash
            }
            None => holds_zeros(file, range, &mut buffer),
        };
        if !is_same {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Where the stored file has a hole, the live one may have written out some of the zeros.
fn holds_zeros(file: &File, mut range: Range<u64>, buffer: &mut Vec<u8>) -> bool {
    loop {
        let data = sparse::next_data(file, range.start, range.end);
        if data.is_empty() {
            return true;
        }
        let end = data.end.min(data.start + WINDOW_SIZE);
        if !read(file, data.start..end, buffer) || buffer.iter().any(|&byte| byte != 0) {
            return false;
        }
        range.start = end;
    }
}

/// Returns whether all of `range` could be read.
fn read(file: &File, range: Range<u64>, buffer: &mut Vec<u8>) -> bool {
    buffer.resize((range.end - range.start) as usize, 0);
    file.read_exact_at(buffer, range.start).is_ok()
}
