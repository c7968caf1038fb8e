//! An index that looks inside files gives the files that a search gives.

use super::{backed_up, gzip, lines, pdf_of_pages, rtf, tar};
use crate::sandbox::{Sandbox, random_text};

fn assert_agrees(sandbox: &Sandbox, terms: &[&str]) {
    for term in terms {
        let mut queried = lines(sandbox, &["index", "query", "-l", term]);
        queried.sort();
        assert_eq!(queried, lines(sandbox, &["search", "-z", "-l", "-i", "-w", term]), "{term}");
    }
}

#[test]
fn the_index_finds_what_search_finds_and_remembers_to_look_inside() {
    let long = [&random_text(1, 100_000)[..], b" needle\n"].concat();
    let sandbox = backed_up(&[
        ("a", &gzip(&long)),
        ("b", &tar(&[("one", b"nee"), ("two", b"dle thread"), ("doc", &rtf("red Needle needle"))])),
        ("c", &pdf_of_pages(&["a thread", "needle red"])),
        ("d", b"<!doctype html><p class=hidden>th<b>read</b></p>"),
        ("e", b"plain needle"),
        ("f", b"Rar!\x1a\x07\x01\x00 a stored needle"),
    ]);
    let terms = ["needle", "thread", "hidden", "red needle", "nee", "ustar", "rtf1", "absent"];
    sandbox.ok(&["index", "build"]);
    assert!(!lines(&sandbox, &["index", "query", "-l", "needle"]).contains(&"c".into()));
    sandbox.ok(&["index", "build", "-z"]).says("1 file could not be opened");
    assert_agrees(&sandbox, &terms);
    sandbox.ok(&["index", "query", "needle"]).prints("/b{doc}:1:red Needle").says("1 file in the index");

    // The first of these snapshots is read by the query, and both are indexed by the second backup.
    sandbox.write("src/g", gzip("a later needle"));
    sandbox.backup(&["src"]);
    assert_agrees(&sandbox, &terms);
    sandbox.write("src/h", rtf("the last needle"));
    sandbox.backup(&["src", "--index"]);
    assert_agrees(&sandbox, &terms);
    assert_eq!(sandbox.ok(&["index", "query", "--json", "needle"]).summary()["scanned_bytes"], 0);
    sandbox.ok(&["index", "build", "--rebuild"]);
    assert_agrees(&sandbox, &terms);

    sandbox.ok(&["rewrite", "--exclude", "h", "--exclude", "f"]);
    sandbox.ok(&["prune"]);
    assert_agrees(&sandbox, &terms);
    assert_eq!(sandbox.run(&["index", "query", "--json", "last"]).exits(1).summary()["files_unopened"], 0);
}

#[test]
fn a_document_with_more_of_a_word_ranks_higher() {
    let sandbox =
        backed_up(&[("a", &rtf("needle hay hay")), ("b", &gzip("needle needle hay")), ("c", b"hay")]);
    sandbox.ok(&["index", "build", "-z"]);
    assert_eq!(lines(&sandbox, &["index", "query", "-l", "needle"]), ["b", "a"]);
}
