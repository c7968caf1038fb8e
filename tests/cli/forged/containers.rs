//! Containers whose tables name true fingerprints over false bytes.

use super::{Forgery, History, id_starting, stored};
use crate::sandbox::Sandbox;
use dedup::format::catalogue::{CatalogueEntry, VolumeId};
use dedup::format::container::{Container, Kind};
use dedup::store::catalogue::write;

type Lie = fn(&mut Forgery);
type Placing = fn(Container) -> Container;

const SAME_LENGTH: Lie = |forgery| {
    for (_, bytes) in &mut forgery.blobs {
        *bytes = b"FORGED\n".iter().copied().cycle().take(bytes.len()).collect();
    }
};
const SHORTER: Lie = |forgery| forgery.blobs.iter_mut().for_each(|(_, bytes)| *bytes = b"FORGED".to_vec());
const LONGER: Lie = |forgery| forgery.blobs.iter_mut().for_each(|(_, bytes)| bytes.extend(b" FORGED\n"));

const FIRST: Placing = |real| Container { id: id_starting(0), ..real };
const LAST: Placing = |real| Container { id: id_starting(0xff), ..real };

/// Adds a false twin of each container.
fn forge_all(history: &History, lie: Lie, placing: Placing) -> Vec<Container> {
    let repo = history.repo();
    let mut forged = Vec::new();
    for (real, blobs) in Kind::ALL.map(|kind| stored(&repo, kind)).concat() {
        let mut forgery = Forgery::new(placing(real), blobs);
        lie(&mut forgery);
        forged.push(forgery.add_to(&repo));
    }
    forged
}

/// What the readers print.
fn answers(History { sandbox, ids }: &History) -> Vec<String> {
    sandbox.run(&["search", "FORGED"]).exits(1);
    let edited = format!("{}:{}", ids[1], sandbox.stored("src/edited"));
    let commands = [
        &["search", "NEEDLE"][..],
        &["search", "EDIT"],
        &["cat", &edited],
        &["diff", "--patch", &ids[0], &ids[1]],
    ];
    commands.iter().map(|command| sandbox.run(command).text()).collect()
}

fn assert_harmless(options: &[&str], nights: u64, lie: Lie, placing: Placing, cure: &str) {
    assert_harmless_to(History::new(options, nights), lie, placing, cure);
}

fn assert_harmless_to(mut history: History, lie: Lie, placing: Placing, cure: &str) {
    let expected = answers(&history);
    assert!(expected.iter().all(|answer| !answer.is_empty()));
    let forged = forge_all(&history, lie, placing);
    for _ in ["with the cache", "without"] {
        assert_eq!(answers(&history), expected);
        history.assert_intact();
        history.forget_cache();
    }
    let sandbox = &history.sandbox;
    let check = sandbox.run(&["check", "--json"]).exits(1).summary();
    assert_eq!(check["damaged_snapshots"], 0);
    assert_eq!(check["damaged_containers"], forged.len());
    sandbox.ok(&["index", "build"]);
    sandbox.ok(&["index", "query", "night0"]).prints("deeper/0");
    sandbox.run(&["index", "query", "forged"]).exits(1);
    // The edited file's base has false copies.
    history.add_night();

    history.sandbox.ok(&[cure]);
    assert!(forged.iter().all(|container| !history.sandbox.path("repo").join(container.name()).exists()));
    history.sandbox.ok(&["check", "--read-data"]);
    history.assert_intact();
}

#[test]
fn false_copies_that_sort_first_are_passed_over_and_pruned() {
    for lie in [SAME_LENGTH, SHORTER, LONGER] {
        assert_harmless(&[], 2, lie, FIRST, "prune");
    }
}

#[test]
fn false_copies_that_sort_last_are_passed_over_and_pruned() {
    assert_harmless(&[], 2, SAME_LENGTH, LAST, "prune");
    assert_harmless(&["--format", "1"], 2, SHORTER, LAST, "prune");
}

#[test]
fn false_copies_on_a_server_are_passed_over_and_pruned() {
    let Some(sandbox) = crate::remote::sftp::machine_with_server("") else { return };
    let mut history = History { sandbox, ids: Vec::new() };
    history.add_night();
    history.add_night();
    assert_harmless_to(history, SAME_LENGTH, FIRST, "prune");
}

#[test]
fn repair_sets_false_copies_aside() {
    assert_harmless(&[], 2, SAME_LENGTH, FIRST, "repair");
}

#[test]
fn false_copies_under_the_ids_of_true_containers_hide_nothing() {
    let options = ["--format", "2", "--compression", "none"];
    assert_harmless(&options, 2, SAME_LENGTH, |real| Container { section: 0, ..real }, "prune");
    let other_kind: Placing =
        |real| Container { kind: Kind::ALL[usize::from(real.kind == Kind::Content)], ..real };
    assert_harmless(&options, 2, SAME_LENGTH, other_kind, "prune");
}

#[test]
fn false_copies_in_an_open_section_do_not_stand_in_for_those_in_the_catalogue() {
    let open: Placing = |real| Container { section: 5, ..FIRST(real) };
    assert_harmless(&["--format", "2", "--section-size", "2"], 5, SAME_LENGTH, open, "prune");
}

#[test]
fn true_bytes_with_a_false_description_are_not_kept() {
    assert_harmless(&[], 2, |forgery| forgery.marker = Some(1), FIRST, "prune");

    let history = History::new(&[], 2);
    forge_all(&history, |forgery| forgery.hides_lengths = true, FIRST);
    history.sandbox.ok(&["prune", "--max-unused", "0"]);
    history.sandbox.ok(&["repair"]);
    history.sandbox.ok(&["check", "--read-data"]);
    history.assert_intact();
}

#[test]
fn a_mount_shows_the_true_bytes() {
    let history = History::new(&[], 2);
    let sandbox = &history.sandbox;
    forge_all(&history, SAME_LENGTH, FIRST);
    history.forget_cache();
    sandbox.mkdir("mnt");
    let Some(_mount) = crate::browse::mount::Mount::new(sandbox) else { return };
    assert!(
        sandbox.read(format!("mnt/latest{}", sandbox.stored("src/edited"))) == sandbox.read("src/edited")
    );
}

#[test]
fn a_copy_takes_the_true_bytes() {
    let mut history = History::new(&[], 2);
    forge_all(&history, SAME_LENGTH, FIRST);
    history.forget_cache();
    history.sandbox.ok(&["init", "-r", "second"]);
    history.sandbox.ok(&["copy", "--to", "second"]);
    history.sandbox.set("DEDUP_REPO", "second");
    history.ids =
        history.sandbox.snapshots().iter().map(|each| each["id"].as_str().unwrap().into()).collect();
    assert_eq!(history.ids.len(), 2);
    history.assert_intact();
}

#[test]
fn a_catalogue_that_leads_only_to_false_copies_misleads_no_reader() {
    let history = History::new(&["--format", "2"], 2);
    let expected = answers(&history);
    let forged = forge_all(&history, SAME_LENGTH, FIRST);
    let repo = history.repo();
    let mut entries = Vec::new();
    for (container, each) in (0..).zip(&forged) {
        let rows = each.read_table(&repo).unwrap().rows;
        entries.extend((0..).zip(rows).map(|(row, blob)| CatalogueEntry {
            key: blob.id.prefix(),
            container,
            row,
        }));
    }
    entries.sort_by_key(|entry| entry.key);
    write::volume(&repo, VolumeId::new(1..2, 7), &forged, entries.len() as u64, entries.into_iter().map(Ok))
        .unwrap();
    drop(repo);
    history.forget_cache();
    assert_eq!(answers(&history), expected);
    history.assert_intact();
    history.sandbox.ok(&["prune"]);
    history.sandbox.ok(&["check", "--read-data"]);
    history.assert_intact();
}

#[test]
fn a_false_chunk_that_comes_before_the_true_one_is_found_and_then_healed_by_a_backup() {
    let history = History::new(&[], 1);
    let sandbox = &history.sandbox;
    let repo = history.repo();
    let id = repo.fingerprint(Kind::Content, b"foreseen");
    Forgery::new(FIRST(stored(&repo, Kind::Content)[0].0), vec![(id, b"xxxxxxxx".to_vec())]).add_to(&repo);
    drop(repo);
    sandbox.write("src/new", "foreseen");
    sandbox.backup(&["src"]);

    // The backup took the false chunk for its own.
    let cat = |sandbox: &Sandbox| sandbox.run(&["cat", &format!("latest:{}", sandbox.stored("src/new"))]);
    assert!(cat(sandbox).code != Some(0) && cat(sandbox).stdout.is_empty());
    sandbox.run(&["check", "--read-data"]).exits(1).prints("src/new");
    sandbox.run(&["repair"]).prints("src/new");
    sandbox.backup(&["src"]);
    assert_eq!(sandbox.ok(&["check", "--read-data", "--json"]).summary()["snapshots"], 3);
    assert_eq!(cat(sandbox).text(), "foreseen");
    history.assert_intact();
}

#[test]
fn a_rewrite_does_not_rely_on_false_records_that_foresee_it() {
    let history = History::new(&[], 1);
    let sandbox = &history.sandbox;
    assert!(
        std::process::Command::new("cp")
            .arg("-a")
            .args(["repo", "trial"].map(|name| sandbox.path(name)))
            .status()
            .unwrap()
            .success()
    );
    sandbox.ok(&["-r", "trial", "rewrite", "--exclude", "edited"]);
    let repo = history.repo();
    let before: Vec<_> = stored(&repo, Kind::Log).into_iter().map(|(container, _)| container).collect();
    let trial = crate::library::open_on(
        sandbox,
        std::sync::Arc::new(dedup::storage::Local::new(sandbox.path("trial"))),
    );
    let (place, blobs) =
        stored(&trial, Kind::Log).into_iter().find(|(each, _)| !before.contains(each)).unwrap();
    let mut forgery = Forgery::new(place, blobs);
    SAME_LENGTH(&mut forgery);
    forgery.add_to(&repo);
    drop(repo);

    sandbox.run(&["rewrite", "--exclude", "edited"]).says("dedup repair");
    history.assert_intact();
    sandbox.ok(&["repair"]);
    sandbox.ok(&["rewrite", "--exclude", "edited"]);
    sandbox.ok(&["check", "--read-data"]);
}
