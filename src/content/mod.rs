//! The bytes of stored files. All that is handed out was checked against hashes taken from the source.
//!
//! A [`FileReader`] reads one file, as a stream or by ranges, and is all that most callers need.
//!
//! It is made of two steps, which are public for those who take them apart. [`Windows`] divides a
//! file into runs of extents, and [`read_extents`] fetches and verifies such a run. Restore takes
//! the first step on one thread and the second on many, and search goes on past what is lost.
//!
//! [`same_bytes`] and [`matches_live_file`] compare files, and read as little stored content as they can.

mod file_reader;
mod gather;
mod live_file;
mod same_bytes;
mod windows;

pub use file_reader::{FileReader, PatchCache};
pub use gather::{LostExtent, gather, read_extents, read_intact, split};
pub use live_file::matches_live_file;
pub use same_bytes::same_bytes;
pub use windows::{FileWindow, WINDOW_SIZE, Windows};
