//! `tag`, and what a pin withstands.

use super::{ids, save, text};
use crate::library;
use crate::sandbox::Sandbox;
use dedup::base::{IdSet, Silent};
use dedup::format::snapshot::labels::Labels;
use dedup::storage::Access;
use dedup::store::{Snapshots, labels};
use serde_json::json;

fn with_one_snapshot(sandbox: Sandbox) -> (Sandbox, String) {
    sandbox.write("src/file", "x");
    let id = save(&sandbox);
    (sandbox, id)
}

#[test]
fn labels_change_and_the_id_stays() {
    let (sandbox, id) = with_one_snapshot(Sandbox::with_init(&["--format", "2"]));
    let other = save(&sandbox);
    sandbox.ok(&["tag", &id, "latest", "--add", "b, a", "--add", "c"]);
    sandbox.ok(&["tag", "latest~1", "--remove", "b", "--pin"]).prints("tags a,c; pinned");
    let labels: Vec<_> =
        sandbox.snapshots().iter().map(|each| json!([each["id"], each["tags"], each["pinned"]])).collect();
    assert_eq!(labels, [json!([id, ["a", "c"], true]), json!([other, ["a", "b", "c"], false])]);
    assert_eq!(sandbox.ok(&["snapshots"]).text().matches("(pinned)").count(), 1);

    let files = sandbox.files("repo");
    assert_eq!(sandbox.ok(&["--json", "tag", &id, "--pin"]).objects("tag")[0]["changed"], false);
    sandbox.ok(&["tag", &id, "--remove", "typo"]).says("has the tag 'typo'");
    for bad in [&["--pin", "--unpin"][..], &["--add", " "], &["--add", "x", "--remove", "x"], &[]] {
        sandbox.run(&[&["tag", &id], bad].concat()).exits(2);
    }
    sandbox.run(&["tag", &id, "nothing", "--unpin"]).exits(1).says("no snapshot is named");
    sandbox.run(&["tag", &id, "--unpin", "--host", "elsewhere"]).exits(1).says("filters");
    assert_eq!(sandbox.files("repo"), files);
    sandbox.ok(&["check"]);

    let (old, id) = with_one_snapshot(Sandbox::of_format_1());
    old.run(&["tag", &id, "--pin"]).exits(1).says("dedup migrate");
}

#[test]
fn no_rule_removes_a_pinned_snapshot_or_its_rewritten_form() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    sandbox.write("src/file", "first");
    sandbox.write("src/secret", "x");
    sandbox.backup(&["src", "--time", "2010-01-01"]);
    sandbox.ok(&["tag", "latest", "--pin"]);
    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    let pinned = ids(&sandbox).remove(0);
    sandbox.write("src/file", "later");
    for rule in
        ["last=1", "hourly=1", "daily=1", "weekly=1", "monthly=1", "yearly=1", "within=1d", "tag=kept"]
    {
        sandbox.backup(&["src", "--time", "2011-01-01"]);
        let newest = text(&sandbox.backup(&["src", "--tag", "kept"]), "snapshot");
        let count = ids(&sandbox).len();
        sandbox.ok(&["forget", &format!("--keep-{rule}"), "--prune"]).prints("pinned");
        let left = ids(&sandbox);
        assert!(left.len() < count && left[0] == pinned && left.contains(&newest), "{rule}");
    }
    sandbox
        .write("config/dedup/config.toml", format!("paths = [{:?}]\nkeep-last = 1\n", sandbox.stored("src")));
    sandbox.ok(&["run"]);
    assert_eq!(sandbox.ok(&["cat", &format!("{pinned}:src/file")]).text(), "first");
    sandbox.ok(&["tag", &pinned, "--unpin"]);
    sandbox.ok(&["run"]);
    assert!(!ids(&sandbox).contains(&pinned));
}

#[test]
fn a_pin_waits_for_a_forget_and_one_that_cannot_wait_stops_it() {
    let (sandbox, id) = with_one_snapshot(Sandbox::with_init(&["--format", "2"]));
    let mut repo = library::open(&sandbox);
    repo.lock(Access::Shared, &Silent).unwrap();
    let planned = Snapshots::load(&repo).unwrap();
    sandbox.run(&["tag", &id, "--pin", "--lock-wait", "0s"]).exits(11);

    labels::write(&repo, &mut library::latest(&repo), Labels { is_pinned: true, ..Labels::default() })
        .unwrap();
    let expired: IdSet = planned.ids().collect();
    let refusal = dedup::maintain::forget::remove(&repo, &planned, &expired, &Silent).unwrap_err();
    assert!(refusal.to_string().contains("changed meanwhile"), "{refusal}");
    assert_eq!(ids(&sandbox), [id]);
}
