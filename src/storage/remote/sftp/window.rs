//! How many blocks may be on their way over one connection, in one direction.
//!
//! A distant server needs many to be kept busy. On a slow line they would only queue, and hold up
//! the renewal of the lease. So the number grows while blocks are quick, and shrinks when they are not.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::{Semaphore, SemaphorePermit};

/// The bounds of the number of blocks, and where it starts.
const LEAST: usize = 4;
const FIRST: usize = 64;
pub(super) const MOST: usize = 512;

/// A block that takes longer than this has been waiting in a queue.
const QUICK: Duration = Duration::from_secs(1);

pub(super) struct BlockWindow {
    turns: Semaphore,
    size: AtomicUsize,
}

impl BlockWindow {
    pub fn new() -> Self {
        Self { turns: Semaphore::new(FIRST), size: AtomicUsize::new(FIRST) }
    }

    /// Waits until another block may be on its way.
    pub async fn turn(&self) -> BlockTurn<'_> {
        BlockTurn { window: self, permit: self.turns.acquire().await.expect("the semaphore is never closed") }
    }

    /// Returns false if the size is at its bound.
    fn resize(&self, by: isize) -> bool {
        let resized = |size: usize| size.checked_add_signed(by).filter(|size| (LEAST..=MOST).contains(size));
        self.size.fetch_update(Relaxed, Relaxed, resized).is_ok()
    }
}

/// The right to have one block on its way.
pub(super) struct BlockTurn<'a> {
    window: &'a BlockWindow,
    permit: SemaphorePermit<'a>,
}

impl BlockTurn<'_> {
    /// Transfers one block.
    pub async fn take<T>(self, transfer: impl Future<Output = T>) -> T {
        let start = Instant::now();
        let outcome = transfer.await;
        if start.elapsed() < QUICK {
            if self.window.resize(1) {
                self.window.turns.add_permits(1);
            }
        } else if self.window.resize(-1) {
            self.permit.forget();
        }
        outcome
    }
}
