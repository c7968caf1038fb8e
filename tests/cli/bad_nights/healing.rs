//! Damage is told from a passing failure, counted, and healed from any copy of the bytes.

use crate::sandbox::{Run, Sandbox, random_bytes};
use std::fs;
use std::path::PathBuf;

fn numbers() -> String {
    (1..=200_000).map(|n| format!("{n}\n")).collect()
}

fn edited() -> String {
    numbers().replacen("\n1000\n", "\nfirst edit\n", 1).replacen("\n150000\n", "\nsecond edit\n", 1)
}

struct Night {
    id: String,
    /// The containers that the backup added, to `data/` and to `log/`.
    data: Vec<PathBuf>,
    log: Vec<PathBuf>,
}

fn night(sandbox: &Sandbox, options: &[&str]) -> Night {
    let before = sandbox.files("repo");
    let id = sandbox.backup(options)["snapshot"].as_str().unwrap().into();
    let added = |folder| sandbox.files(folder).into_iter().filter(|path| !before.contains(path)).collect();
    Night { id, data: added("repo/data"), log: added("repo/log") }
}

fn lose(files: &[PathBuf]) {
    assert!(!files.is_empty());
    files.iter().for_each(|path| fs::remove_file(path).unwrap());
}

/// `src/f` in two versions, the second stored as a patch.
fn patched() -> (Sandbox, [Night; 2]) {
    let sandbox = Sandbox::new();
    let nights = [numbers(), edited()].map(|text| {
        sandbox.write("src/f", text);
        night(&sandbox, &["src"])
    });
    (sandbox, nights)
}

#[track_caller]
fn assert_holds(sandbox: &Sandbox, repo: &str, id: &str, text: &str) {
    assert!(sandbox.ok(&["-r", repo, "cat", &format!("{id}:src/f")]).text() == text);
}

fn ids(sandbox: &Sandbox, repo: &str) -> Vec<String> {
    let snapshots = sandbox.ok(&["-r", repo, "snapshots", "--json"]).objects("snapshot");
    snapshots.iter().map(|snapshot| snapshot["id"].as_str().unwrap().into()).collect()
}

#[test]
fn a_live_file_heals_a_patched_version_under_any_name() {
    for name in ["src/f", "elsewhere/renamed"] {
        let (sandbox, [_, second]) = patched();
        lose(&second.data);
        sandbox.ok(&["repair"]).prints("what stays lost: 1 path in 1 snapshot");
        fs::remove_file(sandbox.path("src/f")).unwrap();
        sandbox.write(name, edited());
        sandbox.ok(&["backup", name]).says("healed 1 snapshot");
        assert_holds(&sandbox, "repo", &second.id, &edited());
        sandbox.ok(&["check", "--read-data"]);
        assert!(sandbox.files("repo/lost").is_empty());
    }
}

#[test]
fn another_stored_file_heals_in_repair() {
    let (sandbox, [_, second]) = patched();
    sandbox.write("twin", edited());
    sandbox.backup(&["twin", "--similarity", "off"]);
    lose(&second.data);
    assert_eq!(sandbox.ok(&["repair", "--json"]).summary()["healed_snapshots"], 1);
    sandbox.ok(&["prune", "--max-unused", "0"]);
    assert_holds(&sandbox, "repo", &second.id, &edited());
}

#[test]
fn a_patch_whose_base_is_gone_for_good_is_healed_in_a_new_form() {
    let (sandbox, [first, second]) = patched();
    lose(&first.data);
    sandbox.ok(&["repair"]);
    sandbox.ok(&["-q", "backup", "src"]).says(&format!("snapshot {} is now", &second.id[..8]));
    let ids = ids(&sandbox, "repo");
    assert_eq!((ids.len(), &ids[0]), (3, &first.id));
    assert_holds(&sandbox, "repo", &ids[1], &edited());
    sandbox.ok(&["forget", &first.id, "--prune"]);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn copy_heals_whichever_side_has_lost_content_or_directories() {
    for (from, to) in [("repo", "other"), ("other", "repo")] {
        for folder in ["data", "log"] {
            for victim in ["repo", "other"] {
                let (sandbox, _) = patched();
                sandbox.ok(&["init", "-r", "other"]);
                sandbox.ok(&["copy", "--to", "other"]);
                let before = ids(&sandbox, victim);
                lose(&sandbox.files(&format!("{victim}/{folder}")));
                let summary = sandbox.ok(&["-r", from, "copy", "--json", "--to", to]).summary();
                assert_eq!(summary["snapshots_healed"], 2, "{from} to {to}, without {victim}/{folder}");
                let after = ids(&sandbox, victim);
                assert!(after.len() == 2 && (folder == "log" || after == before));
                assert_holds(&sandbox, victim, &after[0], &numbers());
                assert_holds(&sandbox, victim, &after[1], &edited());
                sandbox.ok(&["-r", victim, "check", "--read-data"]);
                assert_eq!(
                    sandbox.ok(&["-r", from, "copy", "--json", "--to", to]).summary()["snapshots_copied"],
                    0
                );
            }
        }
    }
}

#[test]
fn copy_says_so_when_both_sides_have_lost_the_same_bytes() {
    let (sandbox, [first, _]) = patched();
    sandbox.ok(&["init", "-r", "other"]);
    sandbox.ok(&["copy", "--to", "other"]);
    lose(&sandbox.files("other/data"));
    lose(&first.data);
    sandbox.run(&["-q", "copy", "--to", "other"]).exits(3).says("cannot heal");
}

#[test]
fn a_backup_brings_back_a_lost_recipe() {
    let (sandbox, [_, second]) = patched();
    lose(&second.log);
    sandbox.ok(&["repair"]);
    let third = night(&sandbox, &["src"]);
    // With the same parent it makes the same patch, so it has no content to add.
    assert!(third.data.is_empty());
    assert_holds(&sandbox, "repo", &third.id, &edited());
}

#[test]
fn check_counts_what_is_damaged_and_repair_says_what_stays_lost() {
    let sandbox = Sandbox::new();
    let nights: Vec<_> = (0..12)
        .map(|n| {
            sandbox.write("src/f", random_bytes(n, 10_000));
            night(&sandbox, &["src"])
        })
        .collect();
    let mut bytes = sandbox.read(&nights[4].data[0]);
    bytes[100] ^= 1;
    fs::remove_file(&nights[4].data[0]).unwrap();
    sandbox.write(&nights[4].data[0], bytes);
    sandbox.run(&["check", "--read-data"]).exits(1).prints("1 of 12 snapshots and 1 of 24 containers");
    let repair =
        sandbox.ok(&["repair"]).prints("what stays lost: 1 path in 1 snapshot").prints(&nights[4].id[..8]);
    assert!(!repair.text().contains("mended"));
}

const READERS: [&[&str]; 7] = [
    &["check", "--read-data"],
    &["repair"],
    &["prune"],
    &["search", "-c", "needle"],
    &["stats"],
    &["cat", "latest:src/0"],
    &["restore", "latest", "--target", "out", "--overwrite"],
];

#[track_caller]
fn assert_blames_no_damage(sandbox: &Sandbox, run: &Run) {
    let output = run.text() + &run.stderr;
    for word in ["is lost", "damaged", "dedup repair", "dedup check", "panicked"] {
        assert!(!output.contains(word), "{output}");
    }
    assert!(sandbox.files("repo/lost").is_empty() && sandbox.files("repo/damaged").is_empty());
}

fn many_containers() -> Sandbox {
    let sandbox = Sandbox::new();
    for n in 0..14 {
        sandbox.write(format!("src/{n}"), format!("needle {n}"));
        sandbox.backup(&["src"]);
    }
    sandbox
}

#[test]
fn a_file_that_may_not_be_read_is_not_damaged() {
    for folder in ["repo/data", "repo/log", "repo/snapshots"] {
        let mut sandbox = many_containers();
        sandbox.drop_privileges();
        let files = sandbox.files(folder);
        files.iter().for_each(|path| sandbox.chmod(path, 0));
        for arguments in READERS {
            let run = sandbox.run(arguments).says("Permission denied");
            assert_ne!(run.code, Some(0), "{arguments:?}");
            assert_blames_no_damage(&sandbox, &run);
        }
        files.iter().for_each(|path| sandbox.chmod(path, 0o400));
        sandbox.ok(&["check", "--read-data"]);
        sandbox.assert_restores("src");
    }
}

#[test]
fn a_backup_does_not_take_what_it_may_not_read_for_absent() {
    for folder in ["repo/data", "repo/log"] {
        let mut sandbox = Sandbox::new();
        sandbox.write("src/file", random_bytes(1, 100_000));
        sandbox.drop_privileges();
        sandbox.backup(&["src"]);
        let files = sandbox.files(folder);
        for path in &files {
            sandbox.chmod(path, 0);
        }
        // The second has no parent, so only the lookups of its blobs meet the trouble.
        for arguments in [&["backup", "src"][..], &["backup", "src", "--host", "other"]] {
            let run = sandbox.run(arguments).exits(1).says("Permission denied");
            assert_blames_no_damage(&sandbox, &run);
        }
        for path in &files {
            sandbox.chmod(path, 0o400);
        }
        assert_eq!(sandbox.snapshots().len(), 1);
    }
}

#[test]
fn running_out_of_descriptors_is_not_damage() {
    let sandbox = many_containers();
    for limit in ["--nofile=24", "--nofile=14", "--nofile=10"] {
        for arguments in READERS {
            let run = Run::of(&mut sandbox.command_under(&["prlimit", limit], arguments));
            assert_blames_no_damage(&sandbox, &run);
            if limit == "--nofile=24" {
                run.exits(0);
            } else if run.code != Some(0) {
                run.says("Too many open files");
            }
        }
    }
    sandbox.ok(&["check", "--read-data"]);
}
