//! The ways through stored trees.

pub mod build;
pub mod entry;
pub mod health;
pub mod survey;
pub mod versions;

pub use entry::Entry;
