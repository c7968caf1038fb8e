//! Removes files from existing snapshots.
//!
//! [`globs`] removes whatever patterns match. The other two ways first find single versions: [`named`] by
//! their paths, and [`containing`] by a search. [`versions`] then removes those, and tells what is left.

pub mod containing;
pub mod globs;
mod leftovers;
pub mod named;
pub mod versions;
