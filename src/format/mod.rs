//! The stored bytes, and nothing about where they lie. Read it beside `docs/format.md`.

pub mod arrival;
pub mod attrs;
pub mod catalogue;
pub mod codec;
pub mod config;
pub mod container;
pub mod fields;
pub mod keys;
mod link;
pub mod parity;
pub mod patch;
pub mod recipe;
pub mod record;
pub mod snapshot;
pub mod tree;

pub use config::{Format, Settings};
pub use container::Kind;
pub use link::{Link, Piece, Target};
pub use snapshot::Snapshot;
pub use tree::{Content, Item, Tree};
