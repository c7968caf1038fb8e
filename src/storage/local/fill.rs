//! Writes the bytes of a new file, through the page cache or past it.
//!
//! What a small backup writes is worth caching, since the next one compares with it. A large backup would
//! only push other programs' data out, and half of its time would go to the kernel's supply of fresh pages.

use crate::base::memory::WRITE_SIZE;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A process writes so many bytes through the page cache.
const CACHED_BYTES: u64 = 256 << 20;

static WRITTEN_BYTES: AtomicU64 = AtomicU64::new(0);

/// The caller still has to sync the file.
pub(super) fn write_all(mut file: &File, mut bytes: &[u8]) -> io::Result<()> {
    if WRITTEN_BYTES.fetch_add(bytes.len() as u64, Relaxed) >= CACHED_BYTES {
        bytes = &bytes[write_uncached(file, bytes)?..];
    }
    for piece in bytes.chunks(WRITE_SIZE) {
        file.write_all(piece)?;
    }
    Ok(())
}

/// Writes as much from the start of `bytes` as the file system takes in this way, and says how much.
#[cfg(target_os = "linux")]
fn write_uncached(mut file: &File, bytes: &[u8]) -> io::Result<usize> {
    use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
    /// The address, the length and the offset of such a write all have to be multiples of this.
    const ALIGNMENT: usize = 4096;
    const PIECE: usize = 2 << 20;

    let flags = fcntl_getfl(file)?;
    if bytes.len() < PIECE || fcntl_setfl(file, flags | OFlags::DIRECT).is_err() {
        return Ok(0);
    }
    let mut buffer = vec![0; PIECE + ALIGNMENT];
    let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
    let mut written = 0;
    for piece in bytes[..bytes.len() / ALIGNMENT * ALIGNMENT].chunks(PIECE) {
        let aligned = &mut buffer[start..start + piece.len()];
        aligned.copy_from_slice(piece);
        let count = match file.write(aligned) {
            Err(e) if matches!(e.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Interrupted) => 0,
            outcome => outcome?,
        };
        written += count;
        if count < piece.len() {
            break;
        }
    }
    fcntl_setfl(file, flags)?;
    Ok(written)
}

#[cfg(not(target_os = "linux"))]
fn write_uncached(_: &File, _: &[u8]) -> io::Result<usize> {
    Ok(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_written_past_the_cache_is_whole_at_any_length() {
        WRITTEN_BYTES.fetch_add(CACHED_BYTES, Relaxed);
        for len in [0, 5000, 2 << 20, (5 << 20) + 4097] {
            let mut bytes = vec![0; len];
            fastrand::Rng::with_seed(1).fill(&mut bytes);
            let file = tempfile::NamedTempFile::new().unwrap();
            write_all(file.as_file(), &bytes).unwrap();
            assert!(std::fs::read(file.path()).unwrap() == bytes, "{len}");
        }
    }
}
