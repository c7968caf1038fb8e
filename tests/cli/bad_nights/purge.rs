//! `rewrite` removes exactly what was named, says so, and lets the purge finish.

use crate::sandbox::{Run, Sandbox, random_bytes};
use std::fs;

fn stored_files(sandbox: &Sandbox) -> Vec<String> {
    sandbox.restore("src", "out", &[]).exits(0);
    let names = sandbox.names("out");
    fs::remove_dir_all(sandbox.path("out")).unwrap();
    names
}

#[test]
fn a_pattern_that_is_a_stored_path_means_that_path() {
    let sandbox = Sandbox::new();
    let names =
        ["app/[id]/page.js", "app/[id]/x.css", "app/i/page.js", "app/i/x.css", "odd/[", "odd/{a,b}", "odd/a"];
    for name in names {
        sandbox.write(format!("src/{name}"), if name == names[0] { "secret" } else { "fine" });
    }
    sandbox.backup(&["src"]);
    let found = sandbox.ok(&["search", "-l", "secret"]).text();
    sandbox
        .ok(&["-q", "rewrite", "--exclude", found.trim_end()])
        .says("removes nothing")
        .says("without the snapshot");

    let path = found.trim_end().split_once(':').unwrap().1;
    sandbox.ok(&["rewrite", "--exclude", path]).says(&format!("removed {path}"));
    assert_eq!(sandbox.run(&["search", "secret"]).code, Some(1));
    let run = sandbox.ok(&[
        "rewrite",
        "--json",
        "--exclude",
        "app/[id]/*.css",
        "--exclude",
        "odd/[",
        "--exclude",
        "odd/{a,b}",
    ]);
    assert_eq!(run.objects("removed").len(), 3);
    assert_eq!(stored_files(&sandbox), ["app/i/page.js", "app/i/x.css", "odd/a"]);

    // Where no such path is stored, it is a glob.
    sandbox
        .ok(&["rewrite", "--exclude", "app/[hij]/*.css", "--exclude", "absent"])
        .says("absent removes nothing");
    assert_eq!(stored_files(&sandbox), ["app/i/page.js", "odd/a"]);
}

#[test]
fn a_purge_closes_when_a_file_that_stays_has_the_same_patches() {
    let sandbox = Sandbox::new();
    let numbers: String = (1..=1_000_000).map(|n| format!("{n}\n")).collect();
    sandbox.write("src/a", &numbers);
    sandbox.backup(&["src"]);
    let edited = numbers.replacen("\n1000\n", "\nfirst edit\n", 1).replacen("\n1200\n", "\nsecond edit\n", 1);
    sandbox.write("src/a", &edited);
    sandbox.backup(&["src"]);
    sandbox.write("src/b", &edited);
    sandbox.backup(&["src"]);
    sandbox.ok(&["rewrite", "--exclude", "b"]);
    assert_eq!(sandbox.ok(&["prune"]).stderr, "");
    assert!(sandbox.files("repo/purge").is_empty());
    sandbox.ok(&["check", "--read-data"]);
    assert!(sandbox.ok(&["cat", "latest:src/a"]).text() == edited);
}

#[test]
fn a_copy_after_a_rewrite_names_the_command_that_purges_the_destination() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "-r", "other place"]);
    sandbox.write("src/keep", random_bytes(1, 50_000));
    sandbox.write("src/it's [a] leak", "hunter2");
    sandbox.backup(&["src"]);
    sandbox.ok(&["copy", "--to", "other place"]);
    sandbox.ok(&["rewrite", "--exclude", "*leak"]);
    sandbox.ok(&["-q", "copy", "--to", "other place"]).says("still holds");
    let warning = sandbox.ok(&["-q", "copy", "--to", "other place"]).says("still holds").stderr;

    for command in warning.lines().last().unwrap().split(" && ") {
        Run::of(&mut sandbox.command(&shlex::split(command).unwrap()[1..])).exits(0);
    }
    sandbox.run(&["-r", "other place", "search", "hunter2"]).exits(1);
    assert_eq!(sandbox.ok(&["-r", "other place", "snapshots", "--json"]).objects("snapshot").len(), 1);
    assert_eq!(sandbox.ok(&["-q", "copy", "--to", "other place"]).stderr, "");
}

#[test]
fn healing_from_a_copy_that_was_not_purged_does_not_bring_the_secret_back() {
    for folder in ["repo/data", "repo/log"] {
        let mut sandbox = Sandbox::with_init(&["--no-encryption", "--compression", "none"]);
        sandbox.unset("DEDUP_KEY_FILE");
        sandbox.ok(&["init", "-r", "other", "--no-encryption"]);
        let clean: String = (1..=200_000).map(|n| format!("{n}\n")).collect();
        sandbox.write("src/f", clean.replacen("\n5000\n", "\n5000\nhunter2\n", 1));
        sandbox.backup(&["src", "--tag", "leaky"]);
        sandbox.write("src/f", &clean);
        sandbox.backup(&["src"]);
        sandbox.ok(&["copy", "--to", "other"]);
        sandbox.ok(&["rewrite", "--exclude", "f", "--tag", "leaky"]);
        sandbox.ok(&["forget", "latest", "--tag", "leaky", "--prune"]);

        sandbox.files(folder).iter().for_each(|path| fs::remove_file(path).unwrap());
        sandbox.ok(&["repair"]);
        sandbox.ok(&["copy", "--to", "other"]);
        assert!(sandbox.ok(&["cat", "latest:src/f"]).text() == clean);
        let holds_secret = |path| memchr::memmem::find(&sandbox.read(path), b"hunter2").is_some();
        assert!(!sandbox.files("repo").into_iter().any(holds_secret), "{folder}");
    }
}
