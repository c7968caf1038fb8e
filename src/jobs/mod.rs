//! Whole tasks as a user asks for them, each made of several operations of the layers below.
//!
//! A job decides which lock to take, in what order to work, and which trouble is only worth a warning.
//! It gets its repository from an [`Opener`], and tells a [`JobMonitor`] of each [`Milestone`] as
//! it is reached. It reads no flag and no variable, and prints nothing.

pub mod backup;
pub mod check;
pub mod choose;
pub mod copy;
pub mod create;
pub mod diff;
pub mod du;
pub mod encryption;
pub mod find;
pub mod findings;
pub mod forget;
pub mod history;
pub mod import;
pub mod index;
pub mod keys;
mod milestone;
pub mod nightly;
mod opener;
pub mod prune;
pub mod repair;
pub mod restore;
pub mod rewrite;
pub mod status;
pub mod tag;
pub mod timeline;

pub use milestone::{ChangeCounts, ImportedSnapshot, JobMonitor, Milestone, NightlyStep};
pub use opener::{OpenedRepo, Opener, SecretOffer};
