//! How far one stored file may nest and expand. `docs/search.md` states these limits.

use crate::parsers::{Reason, Unopened};
use std::cell::Cell;

/// How many layers lie around a text at most. A compressed archive is two.
pub const MAX_DEPTH: usize = 32;

/// What a file may unpack to whatever its size, and what each stored byte that is read adds to that.
/// Logs shrink some 20 times, and bombs a thousand times or more.
const FREE_BYTES: u64 = 4 << 30;
const RATIO: u64 = 200;

/// A member that passes a limit is given up, and the others get this much more room. After a few such
/// members the whole file is, since each of them has cost seconds.
const ROOM_AFTER_EXCESS: u64 = 512 << 20;
const MAX_EXCESSES: u64 = 5;

/// What a member counts for besides its bytes, so that empty ones are limited too.
pub const MEMBER_COST: u64 = 4 << 10;

/// Counts what one stored file has unpacked to. Each depth counts by itself, because the bytes of a
/// member have been counted in the archive around it.
pub struct ExpansionMeter {
    unpacked: [Cell<u64>; MAX_DEPTH + 2],
    file_size: u64,
    stored_bytes_read: Cell<u64>,
    excesses: Cell<u64>,
}

impl ExpansionMeter {
    pub fn new(file_size: u64) -> Self {
        Self {
            unpacked: std::array::from_fn(|_| Cell::new(0)),
            file_size,
            stored_bytes_read: Cell::new(0),
            excesses: Cell::new(0),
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

    /// Fails if what these bytes belong to has to be given up.
    pub fn count(&self, depth: usize, bytes: u64) -> Result<(), Unopened> {
        let total = self.unpacked[depth].get().saturating_add(bytes);
        self.unpacked[depth].set(total);
        let earned = self.stored_bytes_read.get().saturating_mul(RATIO);
        if total > earned.saturating_add(FREE_BYTES + self.excesses.get() * ROOM_AFTER_EXCESS) {
            self.note_excess();
            return Err(too_large());
        }
        Ok(())
    }

    /// Tells that a member has passed some limit.
    pub fn note_excess(&self) {
        self.excesses.set(self.excesses.get() + 1);
    }

    /// Whether the whole file has to be given up.
    pub fn is_spent(&self) -> bool {
        self.excesses.get() >= MAX_EXCESSES
    }
}

pub fn too_many_excesses() -> Unopened {
    Unopened::new(Reason::OverLimit, format_args!("it was given up after {MAX_EXCESSES} parts over a limit"))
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
        assert!(meter.count(1, FREE_BYTES).is_ok());
        assert!(meter.count(2, FREE_BYTES).is_ok());
        meter.set_stored_bytes_read(5000);
        assert!(meter.count(1, 1000 * RATIO).is_ok());
        assert!(meter.count(1, 1).is_err());
        for _ in 1..MAX_EXCESSES {
            assert!(!meter.is_spent() && meter.count(1, 1000).is_ok());
            assert!(meter.count(1, ROOM_AFTER_EXCESS).is_err());
        }
        assert!(meter.is_spent());
    }
}
