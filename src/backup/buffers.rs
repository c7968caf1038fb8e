//! The buffers for the blocks of all large files. Their number bounds the bytes that are in flight.

use crate::base::memory;
use crate::similarity::LARGE_CHUNK;
use crate::store::Repo;
use parking_lot::{Condvar, Mutex};
use std::ops::{Deref, DerefMut};

pub(super) const BLOCK_SIZE: usize = LARGE_CHUNK;

pub(super) struct BlockBuffers {
    free: Mutex<FreeBuffers>,
    returned: Condvar,
    /// The size of each, which has room for what a block takes over from the one before.
    size: usize,
    pub count: usize,
}

struct FreeBuffers {
    used_before: Vec<Vec<u8>>,
    /// How many have not been needed yet.
    unmade: usize,
}

/// Goes back when it is dropped.
pub(super) struct BlockBuffer<'a> {
    bytes: Vec<u8>,
    home: &'a BlockBuffers,
}

impl BlockBuffers {
    pub fn new(repo: &Repo) -> Self {
        let size = BLOCK_SIZE + repo.chunker.longest_open_group();
        // The block that fills a container also checks it, and the other threads need work meanwhile.
        let wanted = 2 * rayon::current_num_threads() + 1;
        let count = wanted.min(repo.resources.share(memory::FILE_BLOCKS) / size).max(3);
        let free = Mutex::new(FreeBuffers { used_before: Vec::new(), unmade: count });
        Self { free, returned: Condvar::new(), size, count }
    }

    pub fn try_take(&self) -> Option<BlockBuffer<'_>> {
        self.take_from(&mut self.free.lock())
    }

    /// Waits for a buffer. The caller must hold none, or all might wait for each other.
    pub fn take(&self) -> BlockBuffer<'_> {
        let mut free = self.free.lock();
        loop {
            if let Some(buffer) = self.take_from(&mut free) {
                return buffer;
            }
            self.returned.wait(&mut free);
        }
    }

    fn take_from(&self, free: &mut FreeBuffers) -> Option<BlockBuffer<'_>> {
        if let Some(bytes) = free.used_before.pop() {
            return Some(BlockBuffer { bytes, home: self });
        }
        free.unmade = free.unmade.checked_sub(1)?;
        Some(BlockBuffer { bytes: vec![0; self.size], home: self })
    }
}

impl Drop for BlockBuffer<'_> {
    fn drop(&mut self) {
        self.home.free.lock().used_before.push(std::mem::take(&mut self.bytes));
        self.home.returned.notify_one();
    }
}

impl Deref for BlockBuffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for BlockBuffer<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}
