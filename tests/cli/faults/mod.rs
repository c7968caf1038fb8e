//! Failing storage, power cuts, damage, killed processes and hostile bytes lose nothing.
//!
//! The tests marked `ignore` are the full-length forms of their neighbours.

pub mod copies;
mod crowd;
mod disk;
pub mod every_feature;
mod fuzz;
mod matrix;
mod model;
mod scale;
mod sweep;
mod syncs;

use dedup::format::Item;
use dedup::similarity::signature::Signature;
use dedup::similarity::{Signed, index};
use dedup::store::Repo;

/// Enters a file of the latest snapshot in the signature index, as a backup does for large ones.
fn sign(repo: &Repo, path: &str) {
    let Item::File(content) = crate::library::entry(repo, path).item else { panic!("{path} is no file") };
    let signatures = vec![Signature { value: 1, offset: 0 }];
    index::save(repo, &[Signed { recipe: content.recipe, signatures }]).unwrap();
}
