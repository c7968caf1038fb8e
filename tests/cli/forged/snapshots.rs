//! Junk snapshots, which may point into the trees of real ones.

use super::History;
use crate::library;
use dedup::base::{self, Silent};
use dedup::format::attrs::{Attrs, AttrsReader, AttrsWriter};
use dedup::format::{Content, Item, Kind, Link, Snapshot, Target, snapshot, tree};
use dedup::store::{Packer, Reader, Repo, Store};
use dedup::walk::build::put_stream;

fn put(repo: &Repo, bytes: &[u8]) -> Link {
    let store = Store::open(repo, &Silent).unwrap();
    Packer::run(&store, |packer| put_stream(bytes, packer, &mut store.finder())).unwrap().0
}

fn read(repo: &Repo, link: Link) -> Vec<u8> {
    Reader::new(&Store::open(repo, &Silent).unwrap()).log_stream(link).unwrap()
}

fn put_attrs(repo: &Repo, children: impl IntoIterator<Item = Link>) -> Link {
    let mut writer = AttrsWriter::default();
    for children in children {
        writer.push(&Attrs { children, ..Attrs::default() });
    }
    put(repo, &writer.bytes)
}

fn entry_bytes(name: &str, item: &Item) -> Vec<u8> {
    let mut bytes = Vec::new();
    tree::encode_entry(&mut bytes, name.as_bytes(), item);
    bytes
}

/// Commits a snapshot that is walked before the real ones, and gives its id.
fn add_junk(repo: &Repo, tree: Link, attrs: Link) -> String {
    let attrs = put_attrs(repo, [attrs]);
    let mut junk = Snapshot { host: String::new(), tree, attrs, ..Snapshot::default() };
    junk.commit(repo).unwrap();
    junk.id.to_string()
}

fn tree_and_attrs(history: &History, repo: &Repo, path: &str) -> (Link, Link) {
    let entry = library::entry(repo, &history.sandbox.stored(path));
    let Item::Dir(tree) = entry.item else { panic!("{path} is no directory") };
    (tree, entry.attrs.children)
}

/// Prune must refuse or keep all, and work again once the junk is forgotten.
fn assert_survives(history: &History, junk: &[String]) {
    let sandbox = &history.sandbox;
    let prune = sandbox.run(&["prune", "--max-unused", "0"]);
    history.assert_intact();
    prune.says("dedup forget");
    for id in junk {
        sandbox.ok(&["forget", id]);
    }
    sandbox.ok(&["prune", "--max-unused", "0"]);
    sandbox.ok(&["check", "--read-data"]);
    history.assert_intact();
}

#[test]
fn the_start_of_a_real_tree_does_not_pass_for_all_of_it() {
    let history = History::new(&[], 1);
    let repo = history.repo();
    let (tree, _) = tree_and_attrs(&history, &repo, "src");
    let (below, below_attrs) = tree_and_attrs(&history, &repo, "src/below");
    let start = Link { size: entry_bytes("below", &Item::Dir(below)).len() as u64, ..tree };
    let junk = add_junk(&repo, start, put_attrs(&repo, [below_attrs]));
    drop(repo);
    assert_survives(&history, &[junk]);
}

#[test]
fn real_attributes_beside_another_tree_do_not_pass_for_walked() {
    for names in [&["a"][..], &["a", "b"]] {
        let history = History::new(&[], 1);
        let repo = history.repo();
        let (tree, attrs) = tree_and_attrs(&history, &repo, "src");
        let files: Vec<_> = names
            .iter()
            .flat_map(|name| entry_bytes(name, &Item::File(Content::plain(Link::default()))))
            .collect();
        // One has the real attributes, and the other the real tree with attributes of its own all the way down.
        let deeper = put_attrs(&repo, [put_attrs(&repo, [Link::default()])]);
        assert_eq!(AttrsReader::new(read(&repo, attrs)).count(), 2);
        let junk = [
            add_junk(&repo, put(&repo, &files), attrs),
            add_junk(&repo, tree, put_attrs(&repo, [deeper, Link::default()])),
        ];
        drop(repo);
        assert_survives(&history, &junk);
    }
}

#[test]
fn repair_gets_prune_past_snapshots_that_are_unreadable_or_lead_nowhere() {
    let history = History::new(&[], 2);
    let sandbox = &history.sandbox;
    let repo = history.repo();
    repo.write_sealed(&snapshot::file_name(&base::random_id()), b"junk".to_vec()).unwrap();
    add_junk(&repo, Link { size: 100, target: Target::Node(base::random_id()) }, Link::default());
    drop(repo);
    assert_ne!(sandbox.run(&["prune"]).says("dedup check").code, Some(0));
    sandbox.run(&["check"]).exits(1).says("dedup repair");
    sandbox.run(&["repair"]);
    sandbox.ok(&["prune", "--max-unused", "0"]);
    history.assert_intact();
}

#[test]
fn a_file_that_only_claims_an_identity_is_no_donor() {
    let history = History::new(&[], 1);
    let sandbox = &history.sandbox;
    let content = sandbox.files("repo/data");
    let repo = history.repo();
    let path = sandbox.stored("src/below/deeper/0");
    let Item::File(real) = library::entry(&repo, &path).item else { panic!() };
    let false_bytes = vec![b'x'; real.size() as usize];
    let id = repo.fingerprint(Kind::Content, &false_bytes);
    let store = Store::open(&repo, &Silent).unwrap();
    Packer::run(&store, |packer| packer.put_copy(Kind::Content, &id, &false_bytes, false)).unwrap();
    let claim = Item::File(Content { recipe: Link::chunk(id, false_bytes.len()), ..real });
    add_junk(&repo, put(&repo, &entry_bytes("claim", &claim)), put_attrs(&repo, [Link::default()]));
    drop(store);
    drop(repo);

    content.iter().for_each(|file| std::fs::remove_file(file).unwrap());
    sandbox.run(&["repair"]);
    assert!(sandbox.run(&["cat", &format!("latest:{path}")]).stdout.is_empty());
    sandbox.backup(&["src"]);
    history.assert_intact();
}

#[test]
fn the_start_of_a_real_file_does_not_stand_for_it_in_the_index() {
    let history = History::new(&[], 1);
    let repo = history.repo();
    let Item::File(real) = library::entry(&repo, &history.sandbox.stored("src/below/deeper/0")).item else {
        panic!()
    };
    let start = Item::File(Content::plain(Link { size: 2, ..real.recipe }));
    add_junk(&repo, put(&repo, &entry_bytes("start", &start)), put_attrs(&repo, [Link::default()]));
    drop(repo);
    history.sandbox.ok(&["index", "build"]);
    history.sandbox.run(&["index", "query", "night0"]).prints("deeper/0");
}
