//! Tells whether a file has the bytes of its previous version, by the hashes in that version's recipe.
//!
//! That takes one pass of the hash. To cut a file that is stored in bundles or patches, and to find
//! that it is all there, takes several.

use crate::base::{interrupt, unless_damaged};
use crate::content::split;
use crate::format::{Kind, Link};
use crate::source::{OpenFile, ReadError};
use crate::store::{Extent, Extents, Reader};

/// So much is read and hashed at a time, which stays in the processor's cache.
const STEP: u64 = 512 << 10;

/// `file` has no holes, and the size of `recipe`. A recipe that cannot be read counts as different.
pub(super) fn has_bytes_of(
    file: &mut dyn OpenFile,
    recipe: Link,
    reader: &mut Reader,
    buffer: &mut Vec<u8>,
) -> Result<bool, ReadError> {
    let fingerprinter = reader.store.repo.fingerprinter(Kind::Content);
    let mut extents = Extents::new(recipe);
    let mut offset = 0;
    while offset < recipe.size {
        interrupt::check()?;
        let mut step: Vec<Extent> = Vec::new();
        let mut len = 0;
        while len < STEP && offset + len < recipe.size {
            match unless_damaged(extents.next(reader))?.flatten() {
                Some((_, extent)) if !extent.is_hole() && extent.size() <= crate::format::patch::MAX_SIZE => {
                    len += extent.size();
                    step.push(extent);
                }
                _ => return Ok(false),
            }
        }
        buffer.resize(buffer.len().max(len as usize), 0);
        // A short read is left to the usual way, which copes with it.
        if !matches!(file.read_at(&mut buffer[..len as usize], offset), Ok(read) if read as u64 == len) {
            return Ok(false);
        }
        let parts = split(buffer, &step);
        if step.iter().zip(fingerprinter.of_each(&parts)).any(|(extent, hash)| extent.hash() != Some(&hash)) {
            return Ok(false);
        }
        offset += len;
    }
    Ok(true)
}
