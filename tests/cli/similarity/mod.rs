//! Storing only the changed bytes, checked against plain copies.

mod bases;
mod damage;
mod growth;
mod oracle;
pub mod records;
mod search;

use crate::library;
use crate::sandbox::{Sandbox, random_text};
use dedup::base::Silent;
use dedup::format::Item;
use dedup::store::{Extent, Reader, Store};
use serde_json::Value;

/// More than one large chunk.
const LARGE: usize = 5 << 20;

/// Makes `count` small overwrites, insertions and deletions.
fn edit(data: &mut Vec<u8>, seed: u64, count: usize) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut edited = Vec::with_capacity(data.len());
    for stretch in data.chunks(data.len().div_ceil(count)) {
        let (before, after) = stretch.split_at(rng.usize(..stretch.len()));
        let (removed, added) = [(12, 12), (0, 12), (12, 0)][rng.usize(..3)];
        edited.extend_from_slice(before);
        edited.extend(random_text(rng.u64(..), added));
        edited.extend_from_slice(after.get(removed..).unwrap_or_default());
    }
    *data = edited;
}

fn number(summary: &Value, field: &str) -> usize {
    summary[field].as_u64().unwrap() as usize
}

/// Backs up `data` as `src/file`, or through a pipe under that name.
#[track_caller]
fn save(sandbox: &Sandbox, data: &[u8], is_piped: bool, options: &[&str]) -> Value {
    if is_piped {
        let name = sandbox.stored("src/file");
        return sandbox
            .pipe(&[&["--json", "backup", "--stdin-name", &name], options].concat(), [data])
            .exits(0)
            .summary();
    }
    sandbox.write("src/file", data);
    sandbox.backup(&[&["src"], options].concat())
}

#[track_caller]
fn assert_holds(sandbox: &Sandbox, summary: &Value, name: &str, data: &[u8]) {
    let snapshot = summary["snapshot"].as_str().unwrap();
    sandbox.ok(&["restore", &format!("{snapshot}:{}", sandbox.stored("src")), "--target", "out"]);
    assert!(sandbox.read(format!("out/{name}")) == data, "{name} differs in {snapshot}");
    std::fs::remove_dir_all(sandbox.path("out")).unwrap();
}

/// Calls `look` with the store and the extents of the latest `src/file`.
fn with_extents<T>(sandbox: &Sandbox, look: impl FnOnce(&Store, Vec<Extent>) -> T) -> T {
    let repo = library::open(sandbox);
    let Item::File(content) = library::entry(&repo, &sandbox.stored("src/file")).item else {
        panic!("no file")
    };
    let store = Store::open(&repo, &Silent).unwrap();
    let extents = Reader::new(&store).extents(content.recipe).unwrap();
    look(&store, extents)
}
