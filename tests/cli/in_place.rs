//! `restore --delete`, against the tree as it was, and owners by name.

use crate::mirror::{assert_matches, describe};
use crate::sandbox::{Run, Sandbox, is_root, random_bytes, skip};
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::path::{Path, PathBuf};

const CACHE_TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55";

fn delete(sandbox: &Sandbox, options: &[&str]) -> Run {
    sandbox.restore("src", "src", &[&["--delete"], options].concat())
}

fn write_all(sandbox: &Sandbox, names: &[&str]) {
    for name in names {
        sandbox.write(format!("src/{name}"), name);
    }
}

/// Every path below `top`, without following links.
fn paths(top: &Path) -> BTreeSet<PathBuf> {
    let mut found = BTreeSet::new();
    for entry in fs::read_dir(top).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            found.extend(paths(&entry.path()));
        }
        found.insert(entry.path());
    }
    found
}

/// So few names are used that files, links and directories often take each other's places.
fn scramble(folder: &Path, outside: &Path, random: &mut fastrand::Rng, depth: usize) {
    for name in ["a", "b", "c", "d", "e"] {
        let path = folder.join(name);
        let is_dir = path.symlink_metadata().is_ok_and(|found| found.is_dir());
        let choice = random.usize(..8);
        if choice < 5 {
            let _ = if is_dir { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
        }
        match choice {
            0 => fs::write(&path, random_bytes(random.u64(..), random.usize(..50))).unwrap(),
            1 => symlink(outside, &path).unwrap(),
            2 | 3 => fs::create_dir(&path).unwrap(),
            _ => {}
        }
        if depth < 3 && path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
            scramble(&path, outside, random, depth + 1);
        }
    }
}

#[test]
fn random_trees_become_what_they_were_and_the_dry_run_lists_each_removal() {
    let sandbox = Sandbox::new();
    sandbox.write("outside/a", "not to be touched");
    let (source, outside) = (sandbox.mkdir("src"), sandbox.path("outside"));
    let mut random = fastrand::Rng::with_seed(1);
    let mut removals = 0;
    for _ in 0..12 {
        scramble(&source, &outside, &mut random, 0);
        sandbox.backup(&["src", "--allow-empty"]);
        let (saved, saved_paths) = (describe(&source), paths(&source));
        let saved_files = sandbox.files("src");
        scramble(&source, &outside, &mut random, 0);
        let changed = describe(&source);
        let mut surplus = paths(&source);
        let is_dir = |path: &Path| path.symlink_metadata().unwrap().is_dir();
        surplus.retain(|path| !saved_paths.contains(path) || (is_dir(path) && saved_files.contains(path)));

        let mut planned = BTreeSet::new();
        for plan in delete(&sandbox, &["--dry-run", "--json"]).exits(0).objects("plan") {
            if plan["action"] == "remove" {
                planned.insert(sandbox.path(plan["path"].as_str().unwrap()));
            }
        }
        assert_eq!(planned, surplus);
        assert_matches(&changed, &source);
        assert_eq!(delete(&sandbox, &["--json"]).exits(0).summary()["removed"], surplus.len());
        assert_matches(&saved, &source);
        removals += surplus.len();
    }
    assert!(removals > 100, "{removals}");
    assert_eq!(sandbox.names("outside"), ["a"]);
}

#[test]
fn what_the_recorded_rules_left_out_stays() {
    for stored in ["src", "elsewhere"] {
        let sandbox = Sandbox::with_init(&["--format", "2"]);
        write_all(&sandbox, &["a", "a.o", "top", "absolute", "marked/.skip", "marked/x", "cache/x"]);
        sandbox.write("src/cache/CACHEDIR.TAG", CACHE_TAG);
        sandbox.write("src/shrinks", [0; 2000]);
        let absolute = format!("--exclude=/{}", sandbox.stored("src/absolute"));
        let renamed = format!("--as-path={}", sandbox.stored(stored));
        let rules = "src --exclude=*.o --exclude=./top --exclude-caches --exclude-if-present=.skip --exclude-larger-than=1K";
        sandbox.backup(&[rules.split(' ').collect(), vec![&*absolute, &*renamed]].concat());
        sandbox.restore(stored, "copy", &[]).exits(0);
        assert_eq!(sandbox.names("copy"), ["a", "cache/CACHEDIR.TAG", "marked/.skip"]);

        fs::remove_file(sandbox.path("src/marked/.skip")).unwrap();
        write_all(&sandbox, &["shrinks", "new/b.o", "new/marked/.skip", "new/marked/x", "new/cache/x"]);
        sandbox.write("src/new/cache/CACHEDIR.TAG", CACHE_TAG);
        sandbox.write("src/new/large", [0; 2000]);
        let mut expected = sandbox.names("src");
        expected.push("marked/.skip".into());
        expected.sort();
        write_all(&sandbox, &["goes", "new/goes", "new/top"]);
        sandbox.restore(stored, "src", &["--delete"]).exits(0).says("spares");
        assert_eq!(sandbox.names("src"), expected);
    }
}

#[test]
fn nothing_goes_outside_the_sources_or_the_globs() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    write_all(&sandbox, &["one/a", "deep/two/a"]);
    sandbox.backup(&["src/one", "src/deep/two"]);
    write_all(
        &sandbox,
        &["beside", "deep/beside", "one/x.txt", "one/y.txt", "one/new/z.log", "deep/two/x.txt"],
    );
    delete(&sandbox, &["--include", "*.txt", "--exclude", "y.*"]).exits(0);
    let kept = ["beside", "deep/beside", "deep/two/a", "one/a", "one/new/z.log", "one/y.txt"];
    assert_eq!(sandbox.names("src"), kept);
    delete(&sandbox, &[]).exits(0);
    assert_eq!(sandbox.names("src"), kept[..4]);

    fs::rename(sandbox.path("src/deep"), sandbox.path("moved")).unwrap();
    symlink("../moved", sandbox.path("src/deep")).unwrap();
    delete(&sandbox, &[]).exits(1).says("neither follows nor replaces");
    assert!(sandbox.path("src/deep").is_symlink());
}

#[test]
fn rules_that_are_not_recorded_are_asked_for() {
    let sandbox = Sandbox::of_format_1();
    write_all(&sandbox, &["a", "a.o"]);
    sandbox.backup(&["src", "--exclude", "*.o"]);
    write_all(&sandbox, &["new"]);
    delete(&sandbox, &[]).exits(1).says("--no-excludes");
    assert_eq!(sandbox.names("src"), ["a", "a.o", "new"]);
    delete(&sandbox, &["--exclude", "*.o"]).exits(0);
    assert_eq!(sandbox.names("src"), ["a", "a.o"]);
    delete(&sandbox, &["--no-excludes"]).exits(0);
    assert_eq!(sandbox.names("src"), ["a"]);
}

#[test]
fn what_a_rewrite_removed_stays() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    write_all(&sandbox, &["a", "secret"]);
    sandbox.backup(&["src"]);
    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    write_all(&sandbox, &["new"]);
    delete(&sandbox, &["--no-excludes"]).exits(1).says("--rewritten");
    delete(&sandbox, &["--rewritten", "secret"]).exits(0);
    assert_eq!(sandbox.names("src"), ["a", "secret"]);
}

#[test]
fn what_could_not_be_read_stays_even_beyond_the_listed_problems() {
    for mut sandbox in [Sandbox::new(), Sandbox::of_format_1()] {
        write_all(&sandbox, &["read-only/a", "closed/a", "secret", "read-only/goes"]);
        sandbox.drop_privileges();
        let back_up_without = |names: &[String]| {
            for name in names {
                sandbox.chmod(format!("src/{name}"), 0);
            }
            sandbox.run(&["backup", "src"]).exits(3);
            for name in names {
                sandbox.chmod(format!("src/{name}"), 0o700);
            }
        };
        fs::rename(sandbox.path("src/read-only/goes"), sandbox.path("goes")).unwrap();
        sandbox.chmod("src/read-only", 0o500);
        back_up_without(&["closed".into(), "secret".into()]);
        sandbox.chmod("src/read-only", 0o700);
        fs::rename(sandbox.path("goes"), sandbox.path("src/read-only/goes")).unwrap();
        delete(&sandbox, &["--no-excludes"]);
        assert_eq!(sandbox.path("src/read-only").metadata().unwrap().mode() & 0o777, 0o500);
        sandbox.chmod("src/closed", 0o700);
        assert_eq!(sandbox.names("src"), ["closed/a", "read-only/a", "secret"]);

        let many: Vec<_> = (0..1001).map(|n| n.to_string()).collect();
        write_all(&sandbox, &many.iter().map(String::as_str).collect::<Vec<_>>());
        back_up_without(&many);
        delete(&sandbox, &["--no-excludes"]).exits(1).says("does not name all");
        assert_eq!(sandbox.names("src").len(), 1004);
    }
}

#[test]
fn the_repository_the_cache_and_the_key_stay() {
    let mut sandbox = Sandbox::bare();
    write_all(&sandbox, &["a"]);
    sandbox.set("DEDUP_REPO", sandbox.path("src/repo"));
    sandbox.set("XDG_CACHE_HOME", sandbox.path("src/cache"));
    sandbox.ok(&["key", "new", "key"]);
    sandbox.ok(&["init", "--key-file", "key"]);
    sandbox.backup(&["src", "--key-file", "key"]);
    sandbox.ok(&["init", "--key-file", "key", "-r", "src/other"]);
    sandbox.write("src/keys/real", sandbox.read("key"));
    symlink("keys/real", sandbox.path("src/link")).unwrap();
    let before = sandbox.names("src");
    write_all(&sandbox, &["keys/goes"]);
    delete(&sandbox, &["--key-file", "src/link"]).exits(0);
    let after = sandbox.names("src");
    assert!(before.iter().all(|name| after.contains(name)) && !after.contains(&"keys/goes".into()));
    sandbox.restore("src", "src/repo/snapshots", &["--delete", "--key-file", "key"]).exits(1).says("lies in");

    sandbox.write("src/a", sandbox.read("key"));
    delete(&sandbox, &["--key-file", "src/a"]).exits(1).says("is in use");
    assert_eq!(sandbox.read("src/a"), sandbox.read("key"));
}

#[test]
fn other_file_systems_and_bind_mounts_stay() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    write_all(&sandbox, &["a"]);
    sandbox.mkdir("src/disk");
    if sandbox.run_with_mount("src/disk", "true", &["backup", "-x", "src"]).is_none() {
        return;
    }
    write_all(&sandbox, &["goes", "disk/was-on-the-disk"]);
    sandbox.write("outside/a", "a");
    sandbox.mkdir("src/new/bound");
    sandbox.mkdir("src/memory");
    let source = format!("latest:{}", sandbox.stored("src"));
    let setup = "mount --bind outside src/new/bound && touch src/memory/a";
    let run = sandbox.run_with_mount("src/memory", setup, &["restore", &source, "-t", "src", "--delete"]);
    run.unwrap().exits(0).says("spares 2 paths");
    assert_eq!(sandbox.names("src"), ["a", "disk/was-on-the-disk"]);
    assert_eq!(sandbox.names("outside"), ["a"]);
}

#[test]
fn nothing_goes_when_content_or_a_directory_is_lost() {
    for lost in ["repo/data", "repo/log"] {
        let sandbox = Sandbox::new();
        // Enough names that the directory's tree is a blob of its own, which the second backup reuses.
        for n in 0..50 {
            sandbox.write(format!("src/old/{n}"), random_bytes(n, 5000));
        }
        sandbox.backup(&["src"]);
        let first = sandbox.files(lost);
        write_all(&sandbox, &["a"]);
        sandbox.backup(&["src"]);
        for file in first {
            fs::remove_file(file).unwrap();
        }
        fs::rename(sandbox.path("src/old/0"), sandbox.path("src/renamed")).unwrap();
        let before = sandbox.names("src");
        delete(&sandbox, &["--no-excludes"]).exits(3).says("what the snapshot lacks stays");
        assert_eq!(sandbox.names("src"), before);
    }
}

#[test]
fn owners_are_restored_by_name_unless_ids_are_asked_for() {
    if !is_root() {
        return skip("only root can give files away");
    }
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    for (name, id) in [("known", 4001), ("unknown", 4002)] {
        chown(sandbox.write(format!("src/{name}/a"), name), Some(id), Some(id)).unwrap();
        chown(sandbox.path(format!("src/{name}")), Some(id), Some(id)).unwrap();
    }
    let run_with_accounts = |accounts: &str, arguments: &[&str]| {
        sandbox.write("passwd", accounts.replace('\n', ":1::/:/bin/false\n"));
        sandbox.write("group", accounts.replace('\n', ":\n"));
        let script = "mount --bind passwd /etc/passwd && mount --bind group /etc/group && exec \"$@\"";
        Run::of(&mut sandbox.command_under(&["unshare", "--mount", "sh", "-c", script, "sh"], arguments))
            .exits(0);
    };
    run_with_accounts("web:x:4001\nshop:x:4002\n", &["backup", "src"]);
    let source = format!("latest:{}", sandbox.stored("src"));
    for (flag, known) in [("--overwrite", 5001), ("--numeric-owner", 4001)] {
        run_with_accounts("web:x:5001\n", &["restore", &source, "-t", "out", "--delete", flag]);
        for (path, id) in [("out/known", known), ("out/known/a", known), ("out/unknown/a", 4002)] {
            let found = sandbox.path(path).metadata().unwrap();
            assert_eq!((found.uid(), found.gid()), (id, id), "{flag} {path}");
        }
    }
}

#[test]
fn latest_is_refused_if_it_is_emptied_or_may_be_another_hosts() {
    let sandbox = Sandbox::new();
    for number in 0..30 {
        sandbox.write(format!("src/{number}"), "text");
    }
    sandbox.backup(&["src", "--host", "here"]);
    fs::rename(sandbox.path("src"), sandbox.path("unmounted")).unwrap();
    sandbox.mkdir("src");
    sandbox.run(&["backup", "src", "--host", "here"]).exits(3);
    fs::rename(sandbox.path("unmounted"), sandbox.path("src")).unwrap();
    delete(&sandbox, &[]).exits(1).says("looks emptied");

    sandbox.backup(&["src", "--host", "there"]);
    sandbox.write("src/newer", "text");
    delete(&sandbox, &[]).exits(1).says("choose one with --host");
    assert_eq!(sandbox.files("src").len(), 31);
    delete(&sandbox, &["--host", "there"]).exits(0);
    assert_eq!(sandbox.files("src").len(), 30);
}

#[test]
fn a_given_rule_also_spares_by_the_path_in_the_target() {
    let sandbox = Sandbox::of_format_1();
    write_all(&sandbox, &["kept", "skipped/file"]);
    let rule = sandbox.stored("src/skipped");
    sandbox.backup(&["src", "--as-path", "/srv", "--exclude", &rule]);
    write_all(&sandbox, &["newer"]);
    sandbox.ok(&["restore", "latest:/srv", "--target", "src", "--delete", "--exclude", &rule]);
    assert_eq!(sandbox.names("src"), ["kept", "skipped/file"]);
}
