//! Looks into snapshots without restoring them: listings, archives, differences and searches by name.

mod acl;
pub mod alias;
pub mod archive;
pub mod diff;
pub mod find;
pub mod holders;
pub mod inside;
pub mod list;
pub mod literal;
pub mod origin;
mod pax;
pub mod unified;
