//! The term index, after IDEA: it indexes each unique chunk once, and names files through maps.
//!
//! [`terms`] says what is indexed, and [`recipes`] how chunks add up to files. [`build`] writes
//! [`document`]s through an [`inverter`] into tantivy [`segment`]s, which a [`vault`] keeps in the
//! repository and a [`manifest`] commits. A [`query`] goes through a [`lookup`] to a [`tally`] of
//! each file, and a [`rank`]ed [`answer`]. Each list on that way is kept by a [`sorter`].

mod answer;
pub mod build;
mod catalogue;
mod directory;
pub mod document;
mod inverter;
mod lookup;
pub mod manifest;
pub mod query;
mod rank;
mod recipes;
pub mod segment;
mod sorter;
mod tally;
pub mod terms;
pub mod upkeep;
pub mod vault;
mod wanted;

pub use answer::{Answer, Found};
pub use build::Builder;
pub use manifest::Manifest;
pub use wanted::Wanted;
