//! Merging segments and dropping dead documents change no answer.

use super::{assert_agrees, build, indexed, number, query, remove_snapshot, status};
use crate::library;
use crate::sandbox::{Sandbox, random_text};
use dedup::base::Silent;
use dedup::format::{Item, Link};
use dedup::index::document::{DocumentKey, Role};
use dedup::index::upkeep;
use dedup::store::{Reader, Snapshots, Store};
use std::collections::HashSet;

fn write_day(sandbox: &Sandbox, day: u64) {
    let text = [format!("day{day} every1;").as_bytes(), &random_text(day, 3000), b" end1"].concat();
    sandbox.write("src/diary", text);
}

#[test]
fn many_small_builds_leave_few_segments_and_the_same_answers() {
    let sandbox = indexed(&[("fixed", b"every1")]);
    for day in 0..14 {
        write_day(&sandbox, day);
        sandbox.backup(&["--index", "src"]);
    }
    assert!(number(&status(&sandbox), "segments") <= 10);
    assert_eq!(sandbox.files("repo/index").len(), 1);
    let terms = ["day0", "day5", "day13", "every1", "end1"];
    assert_eq!(terms.map(|term| assert_agrees(&sandbox, term)), [1, 1, 1, 15, 14]);
    let merged = query(&sandbox, &["--json", "every1"]).objects("file");
    sandbox.ok(&["index", "build", "--rebuild"]);
    assert_eq!(query(&sandbox, &["--json", "every1"]).objects("file"), merged);
}

fn mark(reader: &mut Reader, tree: Link, live: &mut HashSet<DocumentKey>) {
    live.extend(DocumentKey::of(Role::Tree, &tree));
    for (_, item) in reader.tree(tree).unwrap().iter() {
        match item {
            Item::Dir(child) => mark(reader, *child, live),
            Item::File(content) => {
                live.extend(DocumentKey::of(Role::File, &content.recipe));
                for extent in reader.extents(content.recipe).unwrap() {
                    live.extend(
                        extent.pieces().iter().map(|piece| DocumentKey::new(Role::Chunk, &piece.chunk)),
                    );
                }
            }
            _ => {}
        }
    }
}

fn drop_dead(sandbox: &Sandbox, tolerated: f64) {
    let (repo, mut live) = (library::open(sandbox), HashSet::new());
    let store = Store::open(&repo, &Silent).unwrap();
    for snapshot in Snapshots::load(&repo).unwrap().readable {
        mark(&mut Reader::new(&store), snapshot.tree, &mut live);
    }
    upkeep::drop_dead(&repo, tolerated, |key| live.contains(key)).unwrap();
    upkeep::sweep(&repo, true).unwrap();
    upkeep::verify(&repo, true).unwrap();
}

#[test]
fn dropping_dead_documents_gives_the_answers_of_a_fresh_index_and_lets_content_return() {
    let sandbox = Sandbox::with_init(&["--chunk-size", "64"]);
    let mut summaries = Vec::new();
    for day in 0..5 {
        write_day(&sandbox, day);
        summaries.push(sandbox.backup(if day < 2 { &["src"] } else { &["--index", "src"] }));
    }
    [0, 1, 3].into_iter().for_each(|day| remove_snapshot(&sandbox, &summaries[day]));
    let before = status(&sandbox);
    drop_dead(&sandbox, 0.9);
    assert_eq!(status(&sandbox), before);
    drop_dead(&sandbox, 0.1);
    assert_eq!(status(&sandbox)["files"], 2);
    assert!(number(&status(&sandbox), "index_bytes") < number(&before, "index_bytes"));
    assert_eq!(["day0", "day2", "day3", "end1"].map(|term| assert_agrees(&sandbox, term)), [0, 1, 0, 2]);

    write_day(&sandbox, 0);
    sandbox.backup(&["src"]);
    assert_eq!(assert_agrees(&sandbox, "day0"), 1);
    build(&sandbox);
    assert_eq!(["day0", "end1"].map(|term| assert_agrees(&sandbox, term)), [1, 3]);
    let kept = query(&sandbox, &["--json", "end1"]).objects("file");
    sandbox.ok(&["index", "build", "--rebuild"]);
    assert_eq!(query(&sandbox, &["--json", "end1"]).objects("file"), kept);
}
