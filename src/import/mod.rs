//! Brings over the snapshots that other programs have made.
//!
//! Each program has a module that reads its data as a [`ForeignHistory`]: a list of snapshots, each of
//! which opens as a [`Source`](crate::source::Source). The rest is shared. [`selection`] applies the filters, and an
//! [`Importer`] passes over what an earlier run has brought, and has `backup` save the others.

pub mod borg;
mod history;
mod imported;
mod importer;
mod members;
pub mod restic;
pub mod selection;
pub mod tar;

pub use history::{ForeignHistory, ForeignSnapshot};
pub use imported::Standing;
pub use importer::Importer;
