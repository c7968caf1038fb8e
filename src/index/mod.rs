//! The term index, after IDEA: it indexes each unique chunk once, and names files through maps.
//!
//! [`terms`] says what is indexed, and [`recipes`] how chunks add up to files. [`build`] writes
//! [`document`]s through an [`inverter`] into tantivy [`segment`]s, which a [`part_store`] keeps in the
//! repository and a [`manifest`] commits. A [`query`] goes through a [`lookup`] to a [`counts`] of
//! each file, and a [`rank`]ed [`answer`]. Each list on that way is kept by a [`sorter`].

mod answer;
pub mod build;
mod counts;
mod directory;
pub mod document;
mod inverter;
mod key_table;
mod lines;
mod lookup;
pub mod manifest;
pub mod part_store;
pub mod query;
mod rank;
mod recipes;
mod request;
pub mod segment;
mod sorter;
pub mod terms;
pub mod upkeep;

pub use answer::{Answer, FoundVersion};
pub use build::IndexBuilder;
pub use lines::LineFinder;
pub use manifest::Manifest;
pub use request::QueryTerm;
