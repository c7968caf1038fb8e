//! The bytes of stored files.

mod read;
mod same_bytes;
