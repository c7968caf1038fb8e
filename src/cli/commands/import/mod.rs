//! `dedup import`, with one file for each program whose data it reads.

pub mod shared;
