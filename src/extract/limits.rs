//! How far one stored file may nest and expand. `docs/search.md` states these limits.

use crate::parsers::{Reason, Unopened};
use std::cell::Cell;

/// How many layers lie around a text at most. A compressed archive is two.
pub const MAX_DEPTH: usize = 32;

/// What a file may unpack to whatever its size, and what each stored byte that is read adds to that.
/// Logs shrink some 20 times, and bombs a thousand times or more.
const FREE_BYTES: u64 = 4 << 30;
const RATIO: u64 = 200;

/// What a member counts for besides its bytes, so that empty ones are limited too.
pub const MEMBER_COST: u64 = 4 << 10;

/// Counts what one stored file has unpacked to. Each depth counts by itself, because the bytes of a
/// member have been counted in the archive around it.
pub struct ExpansionMeter {
    unpacked: [Cell<u64>; MAX_DEPTH + 2],
    file_size: u64,
    stored_bytes_read: Cell<u64>,
    is_exceeded: Cell<bool>,
}

impl ExpansionMeter {
    pub fn new(file_size: u64) -> Self {
        Self {
            unpacked: std::array::from_fn(|_| Cell::new(0)),
            file_size,
            stored_bytes_read: Cell::new(0),
            is_exceeded: Cell::new(false),
        }
    }

    /// Tells how many stored bytes have been read by now. Reading them again earns nothing.
    pub fn set_stored_bytes_read(&self, bytes: u64) {
        self.stored_bytes_read.set(bytes.min(self.file_size).max(self.stored_bytes_read.get()));
    }

    /// The cache stands in for stored bytes, which then count as read.
    pub fn assume_all_read(&self) {
        self.set_stored_bytes_read(self.file_size);
    }

    /// Returns whether the file is still within the limit.
    pub fn count(&self, depth: usize, bytes: u64) -> bool {
        let total = self.unpacked[depth].get().saturating_add(bytes);
        self.unpacked[depth].set(total);
        if total > FREE_BYTES.saturating_add(self.stored_bytes_read.get().saturating_mul(RATIO)) {
            self.is_exceeded.set(true);
        }
        !self.is_exceeded()
    }

    pub fn is_exceeded(&self) -> bool {
        self.is_exceeded.get()
    }
}

pub fn too_large() -> Unopened {
    let detail = format!("it unpacks to over {} GiB, and over {RATIO} times its size", FREE_BYTES >> 30);
    Unopened::new(Reason::OverLimit, detail)
}

pub fn too_deep() -> Unopened {
    Unopened::new(Reason::OverLimit, format_args!("it is nested over {MAX_DEPTH} deep"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_stored_bytes_raises_the_limit_but_only_up_to_the_size_of_the_file() {
        let meter = ExpansionMeter::new(1000);
        assert!(meter.count(1, FREE_BYTES));
        assert!(meter.count(2, FREE_BYTES));
        meter.set_stored_bytes_read(5000);
        assert!(meter.count(1, 1000 * RATIO));
        assert!(!meter.count(1, 1));
        assert!(!meter.count(3, 0));
    }
}
