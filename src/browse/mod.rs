//! Looks into snapshots without restoring them: listings, archives, differences and searches by name.

mod acl;
pub mod alias;
pub mod archive;
pub mod diff;
pub mod find;
pub mod holders;
pub mod list;
pub mod literal;
pub mod origin;
pub mod side;
pub mod unified;

use crate::base::{Result, interrupt};
use crate::format::tree::check_depth;

/// What every walk asks before it enters a directory.
fn may_enter(depth: usize) -> Result<()> {
    interrupt::check()?;
    check_depth(depth)
}
