//! An amount that threads draw on, such as a share of the memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub struct Budget {
    left: AtomicUsize,
}

impl Budget {
    pub fn new(amount: usize) -> Self {
        Self { left: amount.into() }
    }

    /// Takes all of `amount` or, if less is left, nothing. Returns whether it did.
    pub fn take(&self, amount: usize) -> bool {
        self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(amount)).is_ok()
    }

    pub fn give(&self, amount: usize) {
        self.left.fetch_add(amount, Relaxed);
    }

    pub fn left(&self) -> usize {
        self.left.load(Relaxed)
    }
}
