//! Keeps blobs and snapshots in a repository, and finds them again.
//!
//! A [`Repo`] is an unlocked repository with its snapshots. A [`Store`] adds the fingerprint map,
//! through which a [`Reader`] finds blobs and a [`Packer`] adds them. Load the snapshots before
//! opening the store: only then is every container that they need certain to be in its listing.

pub mod arrivals;
mod blobs;
pub mod catalogue;
pub mod config;
pub mod config_check;
mod containers;
mod extents;
mod finder;
mod foreign;
pub mod hints;
pub mod keys;
pub mod labels;
mod map;
mod open;
mod packer;
mod proof;
mod read_only;
pub mod reader;
mod remote;
mod repo;
mod resources;
pub mod run;
pub mod sections;
mod seen;
pub mod snapshots;
pub mod sorter;
pub mod spool;
mod waiting;
mod writer;

pub use blobs::{Location, ReadFault, RegionId, Store};
pub use extents::{Extent, Extents};
pub use finder::Finder;
pub use map::{Address, MapRuns};
pub use packer::{Observer, Packer};
pub use reader::{Blob, Reader};
pub use repo::Repo;
pub use resources::{DEFAULT_TEXT_CACHE, Resources};
pub use seen::Seen;
pub use snapshots::{LATEST, ListedSnapshots, Occupants, SnapshotFilter, Snapshots};
pub use writer::container_size;
