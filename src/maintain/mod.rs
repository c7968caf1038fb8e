//! Keeps a repository healthy and no larger than it must be.
//!
//! Whatever deletes makes a plan first, writes before it removes, and stops at any doubt.
//! [`mark`] is the one walk that finds what snapshots use, and what of that is lost.

pub mod check;
pub mod damage;
pub mod forget;
mod ledger;
pub mod mark;
pub mod prune;
mod purge;
pub mod repair;
pub mod reserve;
pub mod rewrite;
mod rows;
mod signatures;
pub mod usage;
