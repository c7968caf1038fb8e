//! An amount that threads draw on, such as a share of the memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub struct Budget(AtomicUsize);

impl Budget {
    pub fn new(amount: usize) -> Self {
        Self(amount.into())
    }

    /// Takes all of `amount` or, if less is left, nothing. Returns whether it did.
    pub fn take(&self, amount: usize) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(amount)).is_ok()
    }

    pub fn give(&self, amount: usize) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn left(&self) -> usize {
        self.0.load(Relaxed)
    }
}
