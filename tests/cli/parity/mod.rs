//! Parity, against plain copies of the sources and of the repository's own files.

mod cost;
mod damage;
mod forgery;
mod upkeep;

use crate::sandbox::{Sandbox, random_bytes, random_text};
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::PathBuf;

const WORD: &str = "needle";

/// Two backups of some 3 MB, which fill a dozen containers.
fn protected() -> Sandbox {
    let sandbox = Sandbox::with_init(&["--parity", "10%"]);
    fill(&sandbox);
    sandbox
}

fn fill(sandbox: &Sandbox) {
    sandbox.write("src/photo", random_bytes(1, 2 << 20));
    for night in 0..2 {
        sandbox.write(format!("src/{night}.txt"), [random_text(night, 900_000), WORD.into()].concat());
        sandbox.backup(&["src"]);
    }
}

/// The files that parity protects, with their bytes.
fn essential_files(sandbox: &Sandbox) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = ["data", "log", "snapshots", "keys", "removed"]
        .map(|folder| sandbox.files(&format!("repo/{folder}")));
    paths.concat().into_iter().map(|path| (path.clone(), sandbox.read(path))).collect()
}

fn groups(sandbox: &Sandbox) -> Vec<PathBuf> {
    let mut files = sandbox.files("repo/parity");
    files.retain(|path| path.parent().unwrap().ends_with("parity"));
    files
}

fn size_of(paths: &[PathBuf]) -> u64 {
    paths.iter().map(|path| path.metadata().unwrap().len()).sum()
}

fn largest_container(sandbox: &Sandbox) -> PathBuf {
    sandbox.files("repo/data").into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap()
}

fn status(sandbox: &Sandbox) -> Value {
    sandbox.ok(&["parity", "status", "--json"]).objects("parity").remove(0)
}

/// Deletes the largest container, and expects it back to the byte.
#[track_caller]
fn assert_survives_a_loss(sandbox: &Sandbox) {
    assert_eq!(status(sandbox)["unprotected_files"], 0);
    let before = essential_files(sandbox);
    std::fs::remove_file(largest_container(sandbox)).unwrap();
    sandbox.assert_restores("src");
    sandbox.ok(&["repair"]);
    assert!(essential_files(sandbox) == before);
    sandbox.ok(&["check", "--read-data"]);
}
