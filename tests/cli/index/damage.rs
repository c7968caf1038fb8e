//! A damaged index says how to rebuild it, and is in the way of nothing else.

use super::{indexed, names, query};
use crate::library;
use crate::sandbox::random_text;
use dedup::index::upkeep;
use std::fs;
use std::path::Path;

fn rewrite(path: &Path, change: fn(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::remove_file(path).unwrap();
    fs::write(path, bytes).unwrap();
}

#[test]
fn damage_names_the_rebuild_command_and_blocks_no_other() {
    let flip: fn(&Path) =
        |path| rewrite(path, |bytes| bytes.iter_mut().step_by(999).for_each(|byte| *byte ^= 1));
    let cut: fn(&Path) = |path| rewrite(path, |bytes| bytes.truncate(10));
    let remove: fn(&Path) = |path| fs::remove_file(path).unwrap();
    for (folder, harm) in
        [("index", flip), ("index", cut), ("terms", flip), ("terms", cut), ("terms", remove)]
    {
        let sandbox = indexed(&[("a", &[&random_text(1, 100_000)[..], b" needle7"].concat())]);
        sandbox.files(&format!("repo/{folder}")).iter().for_each(|path| harm(path));
        let advice = "dedup index build --rebuild";
        query(&sandbox, &["needle7"]).exits(2).says(advice);
        sandbox.run(&["index", "build"]).says(advice);
        assert!(upkeep::verify(&library::open(&sandbox), true).unwrap_err().to_string().contains(advice));

        sandbox.write("src/b", "needle7");
        sandbox.ok(&["backup", "--index", "src"]).says(advice);
        sandbox.backup(&["src"]);
        sandbox.assert_restores("src");
        sandbox.ok(&["search", "-l", "needle7"]).prints("src/a").prints("src/b");

        sandbox.ok(&["index", "build", "--rebuild"]);
        assert_eq!(names(&sandbox, &["needle7"]), ["a", "b"]);
    }
}

#[test]
fn a_candidate_that_cannot_be_read_is_named_and_the_others_are_listed() {
    let sandbox = indexed(&[("lost", b"two words")]);
    let containers = sandbox.files("repo/data");
    sandbox.write("src/safe", "two words again");
    sandbox.backup(&["--index", "src"]);
    fs::remove_file(&containers[0]).unwrap();
    query(&sandbox, &["-l", "two words"]).exits(2).says("src/lost").prints("src/safe");
}

#[test]
fn check_and_repair_do_not_call_a_damaged_index_nothing() {
    let sandbox = indexed(&[("a", b"needle7")]);
    rewrite(&sandbox.files("repo/index")[0], |bytes| bytes.truncate(10));
    sandbox.run(&["check"]).exits(1).prints("damage found in the repository, but in no snapshot");
    sandbox.ok(&["repair"]).says("built the index anew");
    sandbox.ok(&["check"]);
}
