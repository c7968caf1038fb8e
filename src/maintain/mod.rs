//! Keeps a repository healthy and no larger than it must be.
//!
//! Whatever deletes makes a plan first, writes before it removes, and stops at any doubt.
//! [`mark`] is the one walk that finds what snapshots use, and what of that is lost.

mod change;
pub mod check;
pub mod continuity;
pub mod cost;
pub mod damage;
mod edit;
pub mod forget;
pub mod heal;
mod id_records;
mod losses;
pub mod mark;
mod marker;
pub mod migrate;
pub mod parity;
mod path_removal;
pub mod policy;
pub mod prune;
mod purge;
mod purge_requests;
pub mod quarantine;
pub mod removals;
mod repack;
pub mod repair;
pub mod reserve;
pub mod rewrite;
mod rows;
mod salvage;
mod signatures;
mod team;
pub mod usage;
pub mod vanished;
mod version_set;
