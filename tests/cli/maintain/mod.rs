//! Forget, prune, rewrite, check, repair and keys, as a user meets them.

mod concurrent;
mod continuity;
mod damage;
mod fetch;
mod forget;
mod keys;
mod prune;
mod quarantine;
mod rewrite;
mod threads;

use crate::mirror;
use crate::sandbox::Sandbox;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// A snapshot of `src`, and what `src` was then.
struct Saved {
    id: String,
    tree: mirror::Tree,
}

impl Saved {
    #[track_caller]
    fn new(sandbox: &Sandbox) -> Self {
        let id = sandbox.backup(&["src"])["snapshot"].as_str().unwrap().into();
        Self { id, tree: mirror::describe(&sandbox.path("src")) }
    }

    #[track_caller]
    fn assert_restores(&self, sandbox: &Sandbox) {
        sandbox.ok(&["restore", &format!("{}:{}", self.id, sandbox.stored("src")), "--target", "out"]);
        mirror::assert_matches(&self.tree, &sandbox.path("out"));
        fs::remove_dir_all(sandbox.path("out")).unwrap();
    }
}

/// A repository whose files show their content.
fn transparent() -> Sandbox {
    let mut sandbox = Sandbox::with_init(&["--no-encryption", "--compression", "none"]);
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox
}

fn ids(sandbox: &Sandbox) -> Vec<String> {
    sandbox.snapshots().iter().map(|snapshot| snapshot["id"].as_str().unwrap().into()).collect()
}

/// The size of each file below `folder`.
fn listing(sandbox: &Sandbox, folder: &str) -> BTreeMap<PathBuf, u64> {
    sandbox.files(folder).into_iter().map(|path| (path.clone(), path.metadata().unwrap().len())).collect()
}

fn size(sandbox: &Sandbox, folder: &str) -> u64 {
    listing(sandbox, folder).values().sum()
}

/// The files below `folder` that hold `bytes`.
fn holders(sandbox: &Sandbox, folder: &str, bytes: &[u8]) -> Vec<PathBuf> {
    let holds = |path: &PathBuf| memchr::memmem::find(&sandbox.read(path), bytes).is_some();
    sandbox.files(folder).into_iter().filter(holds).collect()
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Flips a bit where a [`transparent`] repository stores `bytes`.
fn spoil(sandbox: &Sandbox, folder: &str, bytes: &[u8]) {
    edit(&holders(sandbox, folder, bytes)[0], |stored| {
        let at = memchr::memmem::find(stored, bytes).unwrap();
        stored[at] ^= 1;
    });
}

fn remove(sandbox: &Sandbox, path: impl AsRef<Path>) {
    fs::remove_file(sandbox.path(path)).unwrap();
}
