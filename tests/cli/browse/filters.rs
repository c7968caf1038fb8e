//! One set of filters serves every command that selects snapshots or paths.

use super::{ids, mount::Mount, save, shell, text};
use crate::sandbox::Sandbox;

/// Three snapshots, of which only the first two hold `src/a/old.log`.
fn nights() -> (Sandbox, Vec<String>) {
    let sandbox = Sandbox::new();
    sandbox.write("src/a/old.log", "old");
    sandbox.write("src/b/kept.log", "kept");
    for night in 0..3 {
        sandbox.write("src/a/note", format!("night {night}"));
        if night == 2 {
            std::fs::remove_file(sandbox.path("src/a/old.log")).unwrap();
        }
        save(&sandbox);
    }
    let ids = ids(&sandbox);
    (sandbox, ids)
}

#[test]
fn every_command_that_selects_has_all_the_filters() {
    let commands = "cat,copy,diff,find,forget,history,index query,ls,restore,rewrite,search,snapshots,stats";
    let sandbox = Sandbox::bare();
    for command in commands.split(',').chain(cfg!(target_os = "linux").then_some("mount")) {
        let help = sandbox.ok(&command.split(' ').chain(["--help"]).collect::<Vec<_>>()).text();
        for flag in ["--snapshot <", "--host <", "--tag <", "--since <", "--until <", "-g, --glob <"] {
            assert!(help.contains(flag), "{command} lacks {flag}");
        }
    }
}

#[test]
fn the_snapshot_filter_narrows_latest_and_may_stand_for_the_argument() {
    let (sandbox, ids) = nights();
    assert_eq!(sandbox.ok(&["cat", "latest:src/a/note", "--snapshot", &ids[0]]).text(), "night 0");
    let both = ["cat", "latest:src/a/note", "--snapshot", &ids[1], "--snapshot", &ids[0]];
    assert_eq!(sandbox.ok(&both).text(), "night 1");
    sandbox.ok(&["ls", "--snapshot", &ids[1]]).prints("old.log");
    sandbox.ok(&["diff", "--snapshot", &ids[1]]).prints("old.log");
    sandbox.ok(&["restore", "--snapshot", &ids[0], "--target", "out"]);
    assert_eq!(sandbox.read(format!("out{}", sandbox.stored("src/a/note"))), b"night 0");

    sandbox.run(&["ls", &ids[0], "--snapshot", &ids[1]]).exits(2).says("another snapshot");
    for bare in ["restore", "diff"] {
        sandbox.run(&[bare]).exits(2).says("SNAPSHOT");
        sandbox.run(&[bare, "--snapshot", &ids[0], "--snapshot", &ids[1]]).exits(2).says("more than one");
    }
}

#[test]
fn a_glob_chooses_among_whole_snapshots() {
    let (sandbox, all) = nights();
    let listed = |arguments: &[&str]| -> Vec<String> {
        let run = sandbox.ok(&[arguments, &["--json"]].concat());
        run.objects("snapshot").iter().map(|snapshot| text(snapshot, "id")).collect()
    };
    assert_eq!(listed(&["snapshots", "-g", "old.*"]), all[..2]);
    assert_eq!(listed(&["snapshots", "-g", "old.*", "--snapshot", "latest"]), all[1..2]);
    assert_eq!(listed(&["stats", "-g", "old.*"]), all[..2]);
    assert_eq!(listed(&["snapshots", "-g", "absent"]), all[..0]);

    sandbox.ok(&["init", "-r", "second"]);
    sandbox.ok(&["copy", "--to", "second", "-g", "old.*"]);
    assert_eq!(listed(&["snapshots", "-r", "second"]).len(), 2);
    assert_eq!(sandbox.ok(&["cat", "-r", "second", "latest:src/b/kept.log"]).text(), "kept");

    // Each of these reads as if it touched only some files.
    sandbox.run(&["copy", "--to", "second", "-g", "!*.log"]).exits(2).says("whole");
    sandbox.run(&["forget", "latest", "-g", "*.log"]).exits(2).says("dedup rewrite");
    sandbox.ok(&["forget", "--keep-last", "1", "-g", "old.*"]);
    assert_eq!(ids(&sandbox), all[1..]);
}

#[test]
fn a_glob_confines_a_rewrite() {
    let names = |sandbox: &Sandbox| sandbox.ok(&["find", "*.log", "note"]).text();
    let (sandbox, _) = nights();
    sandbox.ok(&["rewrite", "--exclude", "*.log", "-g", &sandbox.stored("src/a")]);
    let left = names(&sandbox);
    assert!(!left.contains("old.log") && left.contains("kept.log") && left.contains("note"), "{left}");

    // A directory stays for the sake of a file in it that the glob leaves out.
    let (sandbox, _) = nights();
    sandbox.ok(&["rewrite", "--exclude", &sandbox.stored("src/a"), "-g", "!note"]);
    let left = names(&sandbox);
    assert!(!left.contains("old.log") && left.contains("kept.log") && left.contains("note"), "{left}");
    sandbox.ok(&["rewrite", "--exclude", &sandbox.stored("src/b"), "-g", "!note"]);
    sandbox.run(&["ls", "latest:src/b"]).exits(1).says("has no");
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_glob_hides_paths_in_a_mount_and_in_a_history() {
    let (sandbox, _) = nights();
    assert_eq!(sandbox.ok(&["history", "src/a/note", "-g", "note", "--json"]).objects("file").len(), 3);
    sandbox.run(&["history", "src/a/note", "-g", "*.log"]).exits(1).says("--glob");
    sandbox.ok(&["history", "src/a", "-g", "a/"]);

    // More names than one reply to the kernel holds.
    (0..900)
        .for_each(|n| _ = sandbox.write(format!("src/many/{n:0200}.{}", ["log", "txt", "txt"][n % 3]), ""));
    save(&sandbox);
    let Some(_mount) = Mount::with(&sandbox, &["-g", "!*.txt"]) else { return };
    let shown = shell(&sandbox, "cd \"mnt/latest/$PWD\"; find src -type f | sort").text();
    assert_eq!(shown, shell(&sandbox, "find src -type f ! -name '*.txt' | sort").text());
    shell(&sandbox, &format!("test -e \"mnt/latest/$PWD/src/many/{:0200}.txt\"", 1)).exits(1);
}

#[test]
fn a_switch_may_be_repeated_and_the_last_value_counts() {
    let (sandbox, _) = nights();
    let found = sandbox.ok(&["search", "-l", "-l", "-r", "absent", "-r", "repo", "night"]);
    assert_eq!(found.text().lines().count(), 3);
}
