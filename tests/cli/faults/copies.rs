//! Plain copies of sources that change at random: the oracle for what snapshots hold.

use super::every_feature::{MEDIA, text_of};
use crate::sandbox::{Run, Sandbox, random_text};
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;

/// Content by path below the source.
pub type Files = BTreeMap<String, Vec<u8>>;

/// Pairs of a snapshot and a path below the source.
pub type Hits = BTreeSet<(String, String)>;

pub fn read(sandbox: &Sandbox, folder: &str) -> Files {
    let with_content = |name: String| (name.clone(), sandbox.read(format!("{folder}/{name}")));
    sandbox.names(folder).into_iter().map(with_content).collect()
}

/// One of a few words that edits bring in.
pub fn rare_word(random: &mut Rng) -> String {
    format!("rare{}", random.u8(..6))
}

/// Adds, copies, moves, changes or deletes a file in `folder`. New files have up to `size` bytes.
pub fn edit(sandbox: &Sandbox, folder: &str, size: usize, random: &mut Rng) {
    let fresh = format!("{folder}/{}/{}", random.u8(..3), random.u8(..5));
    let word = format!(" {} ", rare_word(random)).into_bytes();
    let mut files = sandbox.files(folder);
    files.retain(|path| !path.parent().unwrap().ends_with(MEDIA));
    let Some(old) = random.choice(&files).filter(|_| files.len() > 2 && random.u8(..5) > 0) else {
        sandbox.write(fresh, [random_text(random.u64(..), random.usize(..size)), word].concat());
        return;
    };
    let mut bytes = sandbox.read(old);
    match random.u8(..8) {
        0 => fs::remove_file(old).unwrap(),
        1 => _ = sandbox.write(fresh, bytes),
        2 => {
            fs::remove_file(old).unwrap();
            sandbox.write(fresh, bytes);
        }
        _ => {
            for _ in 0..random.u8(1..6) {
                let start = random.usize(..=bytes.len());
                let end = bytes.len().min(start + (random.usize(..40) << random.u8(..6)));
                bytes.splice(
                    start..end,
                    if random.bool() { word.clone() } else { random_text(end as u64, 30) },
                );
            }
            sandbox.write(old, bytes);
        }
    }
}

/// Where `word` stands alone in `snapshots`.
pub fn scan<'a>(snapshots: impl IntoIterator<Item = (&'a String, &'a Files)>, word: &str) -> Hits {
    let holds = |bytes: &[u8]| bytes.split(u8::is_ascii_whitespace).any(|found| found == word.as_bytes());
    let hits = snapshots.into_iter().flat_map(|(id, files)| {
        files
            .iter()
            .filter(move |(_, bytes)| holds(&text_of(bytes)))
            .map(move |(path, _)| (id.clone(), path.clone()))
    });
    hits.collect()
}

/// The two commands that list the files with a word, which is to follow.
pub const FINDERS: [[&str; 4]; 2] = [["search", "-w", "-l", "--json"], ["index", "query", "-l", "--json"]];

/// The [`FINDERS`], which for a source with documents look inside files.
pub fn finders(has_documents: bool) -> [[&'static str; 4]; 2] {
    if has_documents { [["search", "-zw", "-l", "--json"], FINDERS[1]] } else { FINDERS }
}

/// What one of the [`FINDERS`] listed below the stored path `top`.
pub fn listed(run: &Run, top: &str) -> Hits {
    let mut hits = Hits::new();
    for file in run.objects("file") {
        let Some(path) = file["path"].as_str().unwrap().strip_prefix(top) else { continue };
        let ids = file["snapshots"].as_array().unwrap();
        hits.extend(ids.iter().map(|id| (id.as_str().unwrap().into(), path[1..].into())));
    }
    hits
}

/// Restores `source` from a snapshot, and gives the run and whatever it wrote.
pub fn restored(sandbox: &Sandbox, id: &str, source: &str) -> (Run, Files) {
    let run = sandbox.run(&["restore", &format!("{id}:{}", sandbox.stored(source)), "--target", "out"]);
    let files = read(sandbox, "out");
    let _ = fs::remove_dir_all(sandbox.path("out"));
    (run, files)
}

#[track_caller]
pub fn assert_restores(sandbox: &Sandbox, id: &str, source: &str, expected: &Files) {
    let (run, files) = restored(sandbox, id, source);
    run.exits(0);
    assert!(files == *expected, "snapshot {id} comes back different");
}
