//! From damage to health: check, repair, and the next backup.

use super::{Saved, edit, listing, remove, size, spoil, transparent};
use crate::sandbox::{Sandbox, random_bytes};
use std::collections::BTreeSet;

const FILE: usize = 150_000;

/// Twelve files, which fill several regions of one container.
fn filled(sandbox: &Sandbox) -> Saved {
    (0..12).for_each(|n| _ = sandbox.write(format!("src/{n}"), random_bytes(n, FILE)));
    Saved::new(sandbox)
}

/// The names in `src` that do not come back, found by restoring them.
fn unrestorable(sandbox: &Sandbox) -> BTreeSet<String> {
    sandbox.restore("src", "probe", &[]);
    let restored = sandbox.names("probe");
    restored.iter().for_each(|name| {
        assert!(sandbox.read(format!("probe/{name}")) == sandbox.read(format!("src/{name}")))
    });
    std::fs::remove_dir_all(sandbox.path("probe")).unwrap();
    let lost = sandbox.names("src").into_iter().filter(|name| !restored.contains(name));
    lost.map(|name| sandbox.stored(&format!("src/{name}"))).collect()
}

fn named(run: &crate::sandbox::Run) -> BTreeSet<String> {
    run.objects("damage").iter().map(|damage| damage["path"].as_str().unwrap().into()).collect()
}

#[test]
fn check_says_what_it_did_not_read() {
    let sandbox = Sandbox::new();
    filled(&sandbox);
    sandbox.ok(&["check"]).prints("did not read").prints("--read-data");
    sandbox.ok(&["check", "--read-data"]).prints("read all");
    for (share, expected) in [("0%", Some(0)), ("50%", None), ("100%", Some(12))] {
        let summary = sandbox.ok(&["check", "--json", "--read-data", share]).summary();
        let [read, unread] =
            ["read_bytes", "unread_bytes"].map(|field| summary[field].as_u64().unwrap() as usize);
        assert_eq!((read + unread) / FILE, 12);
        assert!(expected.is_none_or(|files| read / FILE == files), "{summary}");
    }
}

#[test]
fn check_names_the_files_the_snapshots_and_the_next_step() {
    let sandbox = transparent();
    sandbox.write("src/early", "sound");
    Saved::new(&sandbox);
    let affected = [filled(&sandbox), Saved::new(&sandbox)].map(|saved| saved.id);
    spoil(&sandbox, "repo/data", &random_bytes(5, FILE)[..64]);
    sandbox.ok(&["check"]).prints("did not read");
    let run = sandbox.run(&["check", "--read-data"]).exits(1).says("dedup repair");
    run.prints(&sandbox.stored("src/5")).prints(&affected[0][..8]).prints(&affected[1][..8]);
    let run = sandbox.run(&["check", "--read-data", "--json"]).exits(1);
    assert_eq!(named(&run), unrestorable(&sandbox));
    for damage in run.objects("damage") {
        let ids = damage["snapshots"].as_array().unwrap().iter().map(|id| id.as_str().unwrap().to_string());
        assert_eq!(ids.collect::<BTreeSet<_>>(), affected.clone().into());
    }
}

#[test]
fn repair_salvages_what_is_intact_and_the_next_backup_heals_old_snapshots() {
    type Harm = fn(&mut Vec<u8>);
    let harms: [(&str, Harm, std::ops::Range<usize>); 4] = [
        ("a region", |bytes| bytes[1000] ^= 1, 1..9),
        ("the table", |bytes| *bytes.iter_mut().nth_back(30).unwrap() ^= 1, 0..1),
        ("the tail", |bytes| bytes.truncate(bytes.len() - 20_000), 1..9),
        ("all", Vec::clear, 12..13),
    ];
    for (what, harm, losses) in harms {
        let sandbox = Sandbox::new();
        let old = filled(&sandbox);
        edit(&sandbox.files("repo/data")[0], harm);
        sandbox.run(&["check", "--read-data"]).exits(1).says("dedup repair");
        let before = listing(&sandbox, "repo");
        sandbox.ok(&["repair", "--dry-run"]).prints("would mend data/");
        assert_eq!(listing(&sandbox, "repo"), before);

        let lost = named(&sandbox.ok(&["repair", "--json"]));
        assert!(losses.contains(&lost.len()), "{what}: {lost:?}");
        assert_eq!(lost, unrestorable(&sandbox), "{what}");
        if !lost.is_empty() {
            sandbox.run(&["check"]).exits(1).says("dedup backup");
        }
        // A recorded loss does not stand in the way of the nightly prune.
        sandbox.ok(&["prune", "--max-unused", "0"]);
        Saved::new(&sandbox);
        old.assert_restores(&sandbox);
        sandbox.ok(&["check", "--read-data"]);
        assert!(size(&sandbox, "repo/data") < 13 * FILE as u64, "{what}");
    }
}

#[test]
fn a_lost_container_is_healed_and_its_second_loss_stops_prune() {
    for folder in ["repo/data", "repo/log"] {
        let sandbox = Sandbox::new();
        let old = filled(&sandbox);
        let lose = || sandbox.files(folder).iter().for_each(|path| remove(&sandbox, path));
        lose();
        sandbox.run(&["check"]).exits(1).prints(&old.id[..8]);
        sandbox.ok(&["repair"]).says("dedup backup");
        Saved::new(&sandbox).assert_restores(&sandbox);
        if folder == "repo/log" {
            // Attributes hold times, which a backup cannot be relied on to meet again.
            sandbox.ok(&["forget", &old.id]);
        } else {
            old.assert_restores(&sandbox);
        }
        sandbox.ok(&["prune"]);
        lose();
        sandbox.run(&["prune"]).exits(1).says("nothing was deleted");
    }
}

#[test]
fn rewrite_removes_a_file_that_is_lost_for_good() {
    let sandbox = Sandbox::new();
    sandbox.write("src/lost", random_bytes(1, FILE));
    Saved::new(&sandbox);
    remove(&sandbox, &sandbox.files("repo/data")[0]);
    sandbox.ok(&["repair"]).says("dedup rewrite");
    sandbox.ok(&["rewrite", "--exclude", "lost"]);
    sandbox.ok(&["prune"]);
    sandbox.ok(&["check", "--read-data"]);
    assert!(sandbox.files("repo/lost").is_empty());
}
