//! What format 2 records in and beside a snapshot: its origins, its labels and its removal.

use crate::library;
use crate::sandbox::{Sandbox, random_text};
use dedup::base::wire::Put;
use dedup::base::{Error, Id, IdSet, Silent};
use dedup::format::attrs::Attrs;
use dedup::format::snapshot::labels::Labels;
use dedup::format::{Item, Link, Settings, Snapshot, snapshot};
use dedup::fs::Time;
use dedup::maintain::removals::Removals;
use dedup::maintain::{check, forget, prune};
use dedup::storage::{Access, Memory};
use dedup::store::{Packer, Repo, Resources, Snapshots, Store, labels};
use dedup::walk::Entry;
use dedup::walk::build::{RootLinks, put_root};
use serde_json::{Value, json};
use std::fs;
use std::process::Command;
use std::sync::Arc;

fn sandbox() -> Sandbox {
    Sandbox::with_init(&["--format", "2"])
}

/// Makes `count` snapshots of `src`, and gives their ids.
fn nights(sandbox: &Sandbox, count: u64) -> Vec<String> {
    sandbox.write("src/secret", "to be removed");
    let mut ids = Vec::new();
    for night in 0..count {
        sandbox.write("src/notes", random_text(night, 500));
        ids.push(sandbox.backup(&["src"])["snapshot"].as_str().unwrap().into());
    }
    ids
}

fn latest(sandbox: &Sandbox) -> Value {
    sandbox.snapshots().pop().unwrap()
}

fn relabel(sandbox: &Sandbox, place: usize, tags: &[&str], is_pinned: bool) {
    let repo = library::open(sandbox);
    let mut snapshot = Snapshots::load(&repo).unwrap().readable.remove(place);
    let tags = tags.iter().map(|&tag| tag.into()).collect();
    labels::write(&repo, &mut snapshot, Labels { tags, is_pinned, ..Labels::default() }).unwrap();
}

/// One of an empty `/`, which is not committed yet.
fn empty_snapshot(repo: &Repo) -> Snapshot {
    let store = Store::open(repo, &Silent).unwrap();
    let root = Entry { name: Vec::new(), item: Item::Dir(Link::default()), attrs: Attrs::default() };
    let (RootLinks { tree, attrs }, _) =
        Packer::run(&store, |packer| put_root(&root, packer, &mut store.finder())).unwrap();
    Snapshot { tree, attrs, paths: vec![b"/".into()], ..Snapshot::default() }
}

fn label_files(sandbox: &Sandbox) -> Vec<String> {
    sandbox.names("repo/snapshots").into_iter().filter(|name| name.contains('-')).collect()
}

#[test]
fn a_snapshot_records_its_predecessor_rules_and_sources() {
    let sandbox = sandbox();
    let first = nights(&sandbox, 1);
    sandbox.write("other/file", "x");
    sandbox.backup(&["other"]);
    let rules = ["*.o", "!keep.o", "./top", "//abs", "~/junk"].map(|rule| format!("--exclude={rule}"));
    let mut arguments = vec!["src", "--exclude-caches", "-x"];
    arguments.extend(rules.iter().map(String::as_str));
    sandbox.backup(&arguments);
    let expected = json!({
        "predecessor": first[0], "sources": [sandbox.stored("src")], "pinned": false, "rewritten": false,
        "excludes": ["*.o", "!keep.o", "./top", "//abs", sandbox.stored("home/junk")],
        "exclude_caches": true, "one_file_system": true,
    });
    let listed = latest(&sandbox);
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&listed[key], value, "{key}");
    }
    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    assert_eq!(latest(&sandbox)["rewritten"], true);

    sandbox.pipe(&["backup", "--stdin-name", "/dump"], [&b"rows"[..]]).exits(0);
    assert_eq!(latest(&sandbox)["sources"], json!([]));
    sandbox.backup(&["src", "--host", "another"]);
    assert!(latest(&sandbox)["predecessor"].is_null());
}

#[test]
fn diff_compares_a_renamed_source_with_the_place_that_it_came_from() {
    let sandbox = sandbox();
    sandbox.write("src/inner/kept", "same");
    sandbox.backup(&["src", "--as-path", "/no/such/place"]);
    assert_eq!(latest(&sandbox)["sources"], json!([sandbox.stored("src")]));
    sandbox.write("src/inner/added", "new");
    for name in ["latest", "latest:/no", "latest:/no/such/place/inner"] {
        assert!(!sandbox.ok(&["diff", name]).prints("inner/added").text().contains("kept"));
    }
    fs::rename(sandbox.path("src"), sandbox.path("moved")).unwrap();
    sandbox.run(&["diff", "latest"]).exits(1).says(&sandbox.stored("src")).says("--live");
}

#[test]
fn owners_have_the_names_that_the_system_gives_them() {
    let sandbox = sandbox();
    nights(&sandbox, 2);
    let name = |flag: &str| {
        let output = Command::new("id").arg(flag).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap().trim().to_string())
    };
    let entry = sandbox.ok(&["ls", "--json", "latest"]).objects("entry").pop().unwrap();
    assert_eq!([&entry["user"], &entry["group"]], [&json!(name("-un")), &json!(name("-gn"))]);
}

#[test]
fn a_record_is_little_larger_than_in_format_1_even_with_many_rules() {
    let size = |sandbox: Sandbox, options: &[&str]| {
        let rules: String = (0..300).map(|number| format!("/var/cache/program-{number}/**\n")).collect();
        sandbox.write("rules", rules);
        nights(&sandbox, 1);
        let summary = sandbox.backup(&[&["src"], options].concat());
        sandbox.read(format!("repo/snapshots/{}", summary["snapshot"].as_str().unwrap())).len()
    };
    let old = size(Sandbox::of_format_1(), &[]);
    assert!(size(sandbox(), &[]) < old + 100);
    assert!(size(sandbox(), &["--exclude-file", "rules"]) < old + 1000);
}

#[test]
fn unknown_fields_survive_new_labels_a_rewrite_and_a_copy() {
    let mut sandbox = sandbox();
    let name = format!("snapshots/{}", nights(&sandbox, 1)[0]);
    let repo = library::open(&sandbox);
    let mut record = repo.read_sealed(&name).unwrap();
    let later_fields = [(40, "a later field"), (100, "a later label"), (5000, "a much later field")];
    for (number, value) in later_fields {
        record.number(number);
        record.string(value.as_bytes());
    }
    repo.write_sealed(&name, record).unwrap();
    let mut snapshot = library::latest(&repo);
    let pinned = Labels { is_pinned: true, ..snapshot.labels() };
    labels::write(&repo, &mut snapshot, pinned).unwrap();
    drop(repo);

    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    fs::rename(sandbox.path("repo"), sandbox.path("first")).unwrap();
    sandbox.ok(&["init", "--format", "2"]);
    sandbox.set("DEDUP_REPO", sandbox.path("first"));
    sandbox.ok(&["copy", "--to", "repo"]);
    let repo = library::open(&sandbox);
    let copy = library::latest(&repo);
    assert!(copy.is_pinned && copy.files == 1);
    let record = repo.read_sealed(&snapshot::file_name(&copy.id)).unwrap();
    for (number, value) in later_fields {
        let mut field = Vec::new();
        field.number(number);
        field.string(value.as_bytes());
        assert_eq!(memchr::memmem::find_iter(&record, &field).count(), 1, "{value}");
    }
}

#[test]
fn a_snapshot_that_is_gone_with_no_record_is_reported_until_repair_accepts_it() {
    let sandbox = sandbox();
    let ids = nights(&sandbox, 4);
    sandbox.ok(&["forget", &ids[1], &ids[2]]);
    sandbox.ok(&["check"]);

    // Only the records of those two lead to the first.
    let first = sandbox.path("repo/snapshots").join(&ids[0]);
    fs::rename(&first, sandbox.path("away")).unwrap();
    let checked = sandbox.run(&["check", "--json"]).exits(1).prints(&ids[0]).says("dedup repair");
    assert_eq!(checked.summary()["missing_snapshots"], 1);
    fs::rename(sandbox.path("away"), &first).unwrap();
    sandbox.ok(&["check"]);

    fs::remove_file(&first).unwrap();
    sandbox.run(&["prune"]).exits(1).says("--accept-missing");
    sandbox.ok(&["repair"]).says("--accept-missing");
    sandbox.run(&["check"]).exits(1).prints(&ids[0]).prints("1 snapshot missing");
    sandbox.ok(&["repair", "--accept-missing"]).says(&ids[0]).says("recorded as lost");
    sandbox.ok(&["check"]);
}

#[test]
fn the_loss_of_a_rewritten_form_is_noticed() {
    let sandbox = sandbox();
    nights(&sandbox, 2);
    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    sandbox.ok(&["prune"]);
    sandbox.ok(&["check"]);
    let newest = latest(&sandbox)["id"].as_str().unwrap().to_string();
    fs::remove_file(sandbox.path("repo/snapshots").join(&newest)).unwrap();
    sandbox.run(&["check"]).exits(1).prints(&newest).prints("took the place of");
}

/// The oracle is a plain list of the files that the test itself deleted.
#[test]
fn after_any_history_the_records_stay_few_and_show_exactly_what_was_lost() {
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let storage = Arc::new(Memory::default());
        let mut repo = Repo::create(storage, Settings::default(), None, Resources::default()).unwrap();
        repo.lock(Access::Exclusive, &Silent).unwrap();
        let empty = empty_snapshot(&repo);
        let mut lost = Vec::new();
        for night in 0..60 {
            let earlier = Snapshots::load(&repo).unwrap().readable;
            let time = Time { seconds: night, nanos: 0 };
            let mut new = Snapshot { time, started: time, ..empty.clone() };
            new.follow(&earlier);
            new.commit(&repo).unwrap();

            let mut going = IdSet::default();
            for old in &earlier {
                // The loss of one cuts the chain, and hides any loss among the older ones.
                if lost.is_empty() && night > 30 && random.u8(..20) == 0 {
                    repo.remove_all([snapshot::file_name(&old.id)]).unwrap();
                    lost.push(old.id);
                } else if random.u8(..5) == 0 {
                    going.insert(old.id);
                }
            }
            forget::remove(&repo, &Snapshots::load(&repo).unwrap(), &going, &Silent).unwrap();
            if random.u8(..4) == 0 {
                let pruned = prune::run(&repo, &Default::default(), |_| Ok(()), &Silent);
                assert_eq!(pruned.is_ok(), lost.is_empty());
                if pruned.is_err() {
                    continue;
                }
                let left = Snapshots::load(&repo).unwrap().len();
                assert!(repo.list("removed").unwrap().len() <= 1);
                assert!(Removals::load(&repo).unwrap().records.len() <= left);
            }
            let report = check::run(&repo, check::ContentSample::random(0.0), &Silent).unwrap();
            let missing: Vec<Id> = report.missing_snapshots.iter().map(|missing| missing.id).collect();
            assert_eq!(missing, lost, "seed {seed}, night {night}");
        }
        assert_eq!(lost.len(), 1);
    }
}

#[test]
fn forget_leaves_its_record_on_a_full_disk_with_or_without_the_reserve() {
    for setup in ["true", "rm disk/repo/reserve"] {
        let mut sandbox = sandbox();
        nights(&sandbox, 4);
        sandbox.mkdir("disk");
        sandbox.set("DEDUP_REPO", "disk/repo");
        let script = format!(
            r#"mount -t tmpfs -o size=1m none disk && cp -R repo disk/ && {setup} && ! cat /dev/zero >disk/filler &&
            "$1" forget --keep-last 1 && cp -R disk/repo after"#
        );
        let Some(run) = sandbox.run_with_mount("disk", &script, &["check"]) else { return };
        run.exits(0).prints("no damage found in 1 snapshot");
        assert_eq!(sandbox.names("after/removed").len(), 1);
        assert_eq!(sandbox.path("after/reserve").exists(), setup == "true");
    }
}

#[test]
fn no_rule_removes_a_pinned_snapshot_and_labels_follow_it_to_a_copy() {
    let sandbox = sandbox();
    let ids = nights(&sandbox, 3);
    sandbox.ok(&["-r", "second", "init", "--format", "2"]);
    sandbox.ok(&["copy", "--to", "second"]);
    relabel(&sandbox, 0, &["draft"], false);
    relabel(&sandbox, 0, &["release"], true);
    let tagged = sandbox.ok(&["snapshots", "--json", "--tag", "release"]).objects("snapshot");
    assert_eq!(
        (tagged.len(), &tagged[0]["id"], &tagged[0]["tags"]),
        (1, &json!(ids[0]), &json!(["release"]))
    );

    sandbox.ok(&["copy", "--to", "second"]);
    for repo in ["repo", "second"] {
        sandbox
            .ok(&["-r", repo, "forget", "--keep-last", "1", "--prune"])
            .prints("pinned")
            .prints("leaving 2");
        sandbox.ok(&["-r", repo, "snapshots", "--tag", "release"]).prints("(pinned)");
    }
    assert_eq!(label_files(&sandbox).len(), 1);
    sandbox.ok(&["-r", "old", "init", "--format", "1"]);
    sandbox.ok(&["copy", "--to", "old"]).says("no pins");

    relabel(&sandbox, 0, &[], false);
    sandbox.ok(&["forget", "--keep-last", "1", "--prune"]).prints("leaving 1");
    assert_eq!(label_files(&sandbox), [""; 0]);
    sandbox.ok(&["check"]);
}

#[test]
fn labels_that_two_hosts_write_at_once_are_merged() {
    let sandbox = sandbox();
    nights(&sandbox, 1);
    let repo = library::open(&sandbox);
    let seen_by_both = library::latest(&repo);
    for (tag, is_pinned) in [("a", true), ("b", false)] {
        let new = Labels { tags: vec![tag.into()], is_pinned, ..Labels::default() };
        labels::write(&repo, &mut seen_by_both.clone(), new).unwrap();
    }
    let merged = library::latest(&repo);
    assert!(merged.is_pinned && merged.tags == ["a", "b"]);
}

#[test]
fn damaged_labels_count_as_a_pin() {
    let sandbox = sandbox();
    nights(&sandbox, 2);
    relabel(&sandbox, 0, &[], true);
    sandbox.write(format!("repo/snapshots/{}", label_files(&sandbox)[0]), "damaged");
    sandbox.ok(&["forget", "--keep-last", "1"]).says("counts as pinned").prints("leaving 2");
    sandbox.run(&["check"]).exits(1);
    sandbox.ok(&["repair"]).says("it is pinned");
    sandbox.ok(&["check"]);
    assert_eq!(sandbox.snapshots()[0]["pinned"], true);
}

#[test]
fn labels_need_format_2() {
    let sandbox = Sandbox::of_format_1();
    nights(&sandbox, 1);
    let repo = library::open(&sandbox);
    let refusal = labels::write(&repo, &mut library::latest(&repo), Labels::default()).unwrap_err();
    assert!(matches!(&refusal, Error::Refused(why) if why.contains("dedup migrate")), "{refusal}");
}
