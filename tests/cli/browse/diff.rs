//! `diff` agrees with a comparison of plain copies, and its patches apply.

use super::{State, damaged, has, mutate, save, shell, state, text, varied};
use crate::sandbox::{Run, Sandbox, random_text};
use std::collections::BTreeSet;
use std::fs;

fn changes(run: Run) -> Vec<(String, String)> {
    let pair = |change: &_| (text(change, "path"), text(change, "change"));
    let mut changes: Vec<_> = run.objects("change").iter().map(pair).collect();
    changes.sort();
    changes
}

fn expected(old: &State, new: &State) -> Vec<(String, String)> {
    let change = |path: &String| {
        let name = match (old.get(path), new.get(path)) {
            (was, is) if was == is => return None,
            (Some(was), Some(is)) if was.0 == is.0 => "modified",
            (Some(_), Some(_)) => "retyped",
            (None, _) => "added",
            (_, None) => "removed",
        };
        Some((path.clone(), name.into()))
    };
    old.keys().chain(new.keys()).collect::<BTreeSet<_>>().into_iter().filter_map(change).collect()
}

#[test]
fn random_changes_are_listed_between_snapshots_and_against_live_files() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(7));
    let mut saved: Vec<(String, State)> = Vec::new();
    for _ in 0..20 {
        mutate(&sandbox, &mut random);
        let (id, now) = (save(&sandbox), state(&sandbox));
        saved.push((id.clone(), now.clone()));
        let (earlier, then) = &saved[random.usize(..saved.len())];
        assert_eq!(changes(sandbox.ok(&["diff", "--json", earlier])), expected(then, &now));
        assert_eq!(changes(sandbox.ok(&["diff", "--json", &id, earlier])), expected(&now, then));
    }
}

#[test]
fn a_patch_turns_the_old_files_into_the_new() {
    if !has("patch") {
        return;
    }
    let sandbox = Sandbox::new();
    let long = random_text(1, 20_000);
    let files: [(&str, &[u8], &[u8]); 6] = [
        ("long", &long, &[&long[..500], b"new\n", &long[600..15_000], &long[15_001..]].concat()),
        ("with space", b"a\nb", b"a\nb\n"),
        ("new\nline \"", b"a\n", b"b\n"),
        ("crlf", b"a\r\nb\rc\r\n", b"a\r\nb\rd\r\n"),
        ("legacy", b"caf\xe9\n", b"th\xe9\n"),
        ("filled", b"", b"x"),
    ];
    files.iter().for_each(|(name, old, _)| _ = sandbox.write(format!("src/{name}"), old));
    sandbox.write("src/removed", "gone\n");
    let old = save(&sandbox);
    shell(&sandbox, "cp -r src live; cp -r src stored; rm src/removed; echo here > src/added").exits(0);
    files.iter().for_each(|(name, _, new)| _ = sandbox.write(format!("src/{name}"), new));
    save(&sandbox);
    let depth = sandbox.path("src").iter().count();
    for (copy, new) in [("live", ""), ("stored", "latest")] {
        let line =
            format!("dedup diff -p {old} {new} | patch --binary -p{depth} -d {copy}; diff -r src {copy}");
        shell(&sandbox, &line).exits(0);
    }
}

#[test]
fn utf16_is_decoded_and_binary_files_get_no_patch() {
    let sandbox = Sandbox::new();
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    sandbox.write("src/wide", utf16("\u{feff}café\n"));
    sandbox.write("src/binary", "a\0");
    save(&sandbox);
    sandbox.write("src/wide", utf16("\u{feff}thé\n"));
    sandbox.write("src/binary", "b\0");
    sandbox.ok(&["diff", "latest", "-p"]).prints("-café\n+thé\n").prints("binary\n(no patch: binary)");
    let changes = sandbox.ok(&["diff", "latest", "-p", "--json"]).objects("change");
    assert!(changes[0]["patch"].is_null() && text(&changes[1], "patch").ends_with("+thé\n"));
}

#[test]
fn equal_bytes_are_no_change_however_they_are_stored() {
    let sandbox = varied();
    let patched = super::ids(&sandbox).pop().unwrap();
    shell(&sandbox, "touch src/edited src/sparse; chmod 600 src/block").exits(0);
    assert_eq!(sandbox.ok(&["diff", "latest"]).says("no differences").text(), "");
    let touched =
        ["block", "edited", "sparse"].map(|name| format!("U {}/{name}\n", sandbox.stored("src"))).concat();
    assert_eq!(sandbox.ok(&["diff", "latest", "--metadata"]).text(), touched);
    sandbox.backup(&["src", "--similarity", "off", "--force"]);
    assert_eq!(sandbox.ok(&["diff", &patched, "latest"]).text(), "");
    assert_eq!(sandbox.ok(&["diff", &patched, "latest:src", "--metadata"]).text(), touched);
}

#[test]
fn only_the_sources_are_compared_and_paths_narrow_them() {
    let mut sandbox = Sandbox::new();
    ["src/a/file", "src/b/file", "lone", "real/file"].iter().for_each(|name| _ = sandbox.write(name, "old"));
    std::os::unix::fs::symlink("real", sandbox.path("via")).unwrap();
    sandbox.set("XDG_CACHE_HOME", sandbox.path("src/cache"));
    sandbox.backup(&["src", "src/a", "lone", "via/"]);
    // The length and the mtime stay as they were.
    let mtime = sandbox.path("lone").metadata().unwrap().modified().unwrap();
    fs::File::open(sandbox.write("lone", "new")).unwrap().set_modified(mtime).unwrap();
    ["src/a/file", "src/b/more", "beside"].iter().for_each(|name| _ = sandbox.write(name, "new"));
    let diff =
        |rest: &[&str]| sandbox.ok(&[&["diff"], rest].concat()).text().replace(&sandbox.stored(""), "");
    assert_eq!(diff(&["latest"]), "M lone\nM src/a/file\n+ src/b/more\n");
    assert_eq!(diff(&["latest:src/b/more"]), "+ src/b/more\n");
    assert_eq!(diff(&["latest:src", "-g", "!b"]), "M src/a/file\n");
    assert_eq!(diff(&["latest:src/a", "latest:src/b"]), "");
    for wrong in [&["latest:src/none"][..], &["latest:beside"], &["latest:src/a", "latest:src/none"]] {
        sandbox.run(&[&["diff"], wrong].concat()).exits(1).says("has no");
    }
    shell(&sandbox, "mv src/b moved; ln -s ../moved src/b").exits(0);
    assert_eq!(diff(&["latest:src/b"]), "T src/b\n- src/b/file\n");
    shell(&sandbox, "rm src/b; mv moved src/b").exits(0);
    sandbox.chmod("src/a", 0);
    sandbox.drop_privileges();
    let run = sandbox.run(&["diff", "latest"]).exits(3).says("src/a: Permission denied").prints("more");
    assert!(!run.text().contains("src/a"));
}

#[test]
fn a_change_whose_lines_are_lost_is_still_listed() {
    let sandbox = damaged();
    sandbox.write("src/harmed", "short");
    sandbox.run(&["diff", "latest", "--patch"]).exits(3).prints("M /").says("src/harmed");
}
