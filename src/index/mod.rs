//! The term index, after IDEA: it indexes each unique chunk once, and names files through maps.
//!
//! **What is indexed.** [`terms`] says what a term is, [`binary`] which bytes count as text, and [`recipes`]
//! how the terms of chunks add up to those of a file. Each chunk, file content and tree is one [`document`].
//!
//! **A build.** [`build`] makes the documents, and the [`writer`] passes them through an [`inverter`]
//! into tantivy [`segment`]s. The [`part_store`] keeps their files in the repository, and a [`manifest`]
//! commits them. [`upkeep`] merges and prunes segments, and [`audit`] compares them with the data.
//! All three have a [`worker`] read the segments that they find, since those may be forged.
//!
//! **A query.** [`query`] takes a [`request`] through a [`lookup`] to a [`proposal`] of contents, with
//! their [`counts`]. It finds their versions, settles any doubt by [`reading`], and [`rank`]s them in an
//! [`answer`], for which [`lines`] finds what to show. Each list on that way is kept by a [`sorter`].

mod answer;
pub mod audit;
mod binary;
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
mod proposal;
pub mod query;
mod rank;
mod reading;
mod recipes;
mod request;
pub mod segment;
mod task;
pub mod terms;
pub mod upkeep;
pub mod worker;
mod writer;

pub use answer::Answer;
pub use build::{BuildOptions, IndexBuilder};
pub use lines::LineFinder;
pub use manifest::Manifest;
pub use request::QueryTerm;
