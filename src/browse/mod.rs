//! Looks into snapshots without restoring them: listings, archives, differences and searches by name.

pub mod archive;
pub mod diff;
pub mod find;
pub mod list;
pub mod side;
pub mod unified;

use crate::base::{Error, Result, interrupt};
use crate::repo::tree::MAX_DEPTH;

/// What every walk asks before it enters a directory.
fn may_enter(depth: usize) -> Result<()> {
    interrupt::check()?;
    if depth > MAX_DEPTH { Err(Error::damaged("a tree", "it is nested too deeply")) } else { Ok(()) }
}
