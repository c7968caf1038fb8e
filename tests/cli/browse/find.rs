//! `find` and `history` agree with a scan of every state that was backed up.

use super::{State, mutate, save, shell, state, text, treeless};
use crate::sandbox::{Run, Sandbox};
use std::collections::BTreeMap;

type Versions = Vec<(String, Vec<String>)>;

fn reported(run: Run) -> Versions {
    let ids = |file: &serde_json::Value| serde_json::from_value(file["snapshots"].clone()).unwrap();
    let mut versions: Vec<_> =
        run.objects("file").iter().map(|file| (text(file, "path"), ids(file))).collect();
    versions.sort();
    versions
}

fn expected(saved: &[(String, State)], is_wanted: impl Fn(&str) -> bool) -> Versions {
    let mut holders = BTreeMap::<_, Vec<_>>::new();
    for (id, state) in saved {
        for version in state.iter().filter(|(path, _)| is_wanted(path)) {
            holders.entry(version).or_default().push(id.clone());
        }
    }
    let mut versions: Vec<_> = holders.into_iter().map(|((path, _), ids)| (path.clone(), ids)).collect();
    versions.sort();
    versions
}

#[test]
fn every_version_of_every_matching_path_is_reported_once() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(3));
    let step = |_| {
        mutate(&sandbox, &mut random);
        (save(&sandbox), state(&sandbox))
    };
    let saved: Vec<_> = (0..15).map(step).collect();
    let check = |arguments: &[&str], is_wanted: &dyn Fn(&str) -> bool| {
        assert_eq!(reported(sandbox.ok(&[&["--json"], arguments].concat())), expected(&saved, is_wanted));
    };
    check(&["find", "a"], &|path| path.ends_with("/a"));
    check(&["find", "*.c"], &|path| path.ends_with(".c"));
    check(&["find", "a/b.c", "a b"], &|path| path.ends_with("/a/b.c") || path.ends_with("/a b"));
    check(&["find", "-i", "B.C"], &|path| path.to_lowercase().ends_with("/b.c"));
    check(&["find", "./src/?.c"], &|path| path.ends_with("/src/b.c") || path.ends_with("/src/B.c"));
    check(&["find", "b.c", "-g", "!a"], &|path| path.ends_with("/b.c") && !path.contains("/a/"));
    let paths: std::collections::BTreeSet<_> = saved.iter().flat_map(|(_, state)| state.keys()).collect();
    paths.into_iter().take(20).for_each(|path| check(&["history", path], &|other| other == path));
}

#[test]
fn a_moved_directory_is_found_in_both_places_and_a_hit_leads_to_its_file() {
    let sandbox = Sandbox::new();
    sandbox.write("src/old [1]/Émile.txt", "kept");
    let before = [(); 3].map(|()| save(&sandbox));
    shell(&sandbox, "mv src/old* src/zew").exits(0);
    let after = save(&sandbox);
    let line = |id: &str, folder| format!("{}:{}/{folder}/Émile.txt\n", &id[..8], sandbox.stored("src"));
    let both = line(&before[2], "old [1]") + &line(&after, "zew");
    assert_eq!(sandbox.ok(&["find", "-i", "émile*"]).text(), both);
    assert_eq!(sandbox.ok(&["find", "*.txt", "--each-snapshot"]).text().lines().count(), 4);
    assert_eq!(shell(&sandbox, "dedup find -0 '*.txt' | xargs -0n1 dedup cat").text(), "keptkept");
    sandbox.mkdir("src/old [1]/in");
    assert_eq!(shell(&sandbox, "cd src/old*/in; dedup find '../*'").text(), line(&before[2], "old [1]"));
    sandbox.run(&["find", "Émile"]).exits(1);
    sandbox.run(&["find", "["]).exits(2).says("bad glob");
}

#[test]
fn a_history_shows_each_edit_and_the_deletion() {
    let sandbox = Sandbox::new();
    let edit = |content| {
        sandbox.write("src/a[1]*", content);
        save(&sandbox)
    };
    let ids = ["one\n", "one\n", "two\n"].map(edit);
    shell(&sandbox, "mv src/a* src/a1").exits(0);
    let gone = save(&sandbox);
    let run = shell(&sandbox, "cd src; dedup history 'a[1]*' --patch").exits(0).says(&gone[..8]);
    let rows: Vec<_> =
        run.text().lines().filter(|line| line.ends_with("4 B")).map(|line| line[..8].to_string()).collect();
    assert_eq!(rows, [&ids[1][..8], &ids[2][..8]]);
    run.prints("@@ -0,0 +1 @@\n+one\n").prints("@@ -1 +1 @@\n-one\n+two\n");
    sandbox.run(&["history", "src/never"]).exits(1).says("dedup find");
}

#[test]
fn a_lost_tree_is_an_error_rather_than_no_match() {
    let sandbox = treeless();
    sandbox.run(&["find", "file"]).exits(2).says("dedup check");
    sandbox.run(&["history", "src/file"]).exits(1).says("dedup check");
}

#[test]
fn a_name_that_finds_nothing_leads_to_the_mildest_pattern_that_does() {
    let sandbox = Sandbox::new();
    for name in ["Invoice.pdf", "invoice.pdf.bak", "vault.kdbx", "it's here"] {
        sandbox.write(format!("src/{name}"), "x");
    }
    save(&sandbox);
    for (typed, looser) in [
        ("invoice.pdf", "-i 'invoice.pdf'"),
        ("vault", "'vault*'"),
        (".kdbx", "'*.kdbx'"),
        ("AULT", "-i '*AULT*'"),
        ("./src/vau", "'./src/vau*'"),
        ("/elsewhere/vault.kdbx", "'vault.kdbx'"),
        ("it's", r"'it'\''s*'"),
    ] {
        assert_eq!(sandbox.run(&["find", typed]).exits(1).says(&format!("`find {looser}`")).text(), "");
        super::shell(&sandbox, &format!("dedup find {looser}")).exits(0);
    }
    for hopeless in
        [&["find", "no such name"][..], &["find", "vault", "-g", "!*.kdbx"], &["-q", "find", "vault"]]
    {
        assert_eq!(sandbox.run(hopeless).exits(1).stderr, "");
    }
}
