//! A worse snapshot never pushes out a better one.

use crate::library;
use crate::sandbox::{Run, Sandbox, random_bytes, random_text};
use dedup::format::{record, snapshot};
use serde_json::json;
use std::fs;

const CONFIG: &str = "config/dedup/config.toml";

fn ids(sandbox: &Sandbox) -> Vec<String> {
    sandbox.snapshots().iter().map(|snapshot| snapshot["id"].as_str().unwrap().into()).collect()
}

fn saved(run: &Run) -> String {
    run.objects("summary")[0]["snapshot"].as_str().unwrap().into()
}

/// A profile that saves thirty files in `disk`, and has run on three nights.
fn after_three_good_nights() -> (Sandbox, Vec<String>) {
    let sandbox = Sandbox::new();
    sandbox.write(CONFIG, "paths = '../../disk'\nkeep-last = 3");
    for n in 0..30 {
        sandbox.write(format!("disk/{n}"), random_bytes(n, 1000));
    }
    let good = (0..3).map(|_| saved(&sandbox.ok(&["run", "--json"]))).collect();
    (sandbox, good)
}

fn absent_disk_costs_no_good_snapshot(stray: Option<&str>) {
    let (sandbox, good) = after_three_good_nights();
    fs::rename(sandbox.path("disk"), sandbox.path("away")).unwrap();
    sandbox.mkdir("disk");
    if let Some(name) = stray {
        sandbox.write(format!("disk/{name}"), "1234");
    }
    for _ in 0..2 {
        sandbox.run(&["run", "-q"]).exits(3).says("empty").says(&good[2][..8]).says("--allow-empty");
    }
    assert_eq!(sandbox.snapshots()[4]["flaws"], json!(["emptied"]));
    sandbox.ok(&["snapshots"]).prints("(emptied)");
    sandbox.restore("disk", "out", &[]).exits(0).says("empty");
    sandbox.ok(&["forget", "--keep-last", "3"]);
    assert_eq!(ids(&sandbox)[..3], good);

    fs::remove_dir_all(sandbox.path("disk")).unwrap();
    fs::rename(sandbox.path("away"), sandbox.path("disk")).unwrap();
    let back = saved(&sandbox.ok(&["run", "--json"]));
    let left = ids(&sandbox);
    assert_eq!((&left[..2], left.last()), (&good[1..], Some(&back)));
    // The emptied ones expire in their turn.
    (0..2).for_each(|_| _ = sandbox.ok(&["run"]));
    assert!(
        sandbox
            .snapshots()
            .iter()
            .map(|snapshot| &snapshot["files"])
            .eq([30, 30, 30].map(|n| json!(n)).iter())
    );
}

#[test]
fn nights_with_the_disk_absent_count_towards_no_rule() {
    absent_disk_costs_no_good_snapshot(None);
}

#[test]
fn a_stray_file_in_the_mount_point_does_not_hide_the_absent_disk() {
    absent_disk_costs_no_good_snapshot(Some(".lock"));
}

#[test]
fn a_source_that_was_meant_to_shrink_is_accepted_once() {
    let (sandbox, _) = after_three_good_nights();
    (1..30).for_each(|n| fs::remove_file(sandbox.path(format!("disk/{n}"))).unwrap());
    sandbox.run(&["run"]).exits(3);
    sandbox.ok(&["run", "--allow-empty"]);
    for _ in 0..5 {
        assert_eq!(sandbox.ok(&["run", "-q"]).stderr, "");
    }
    let left = sandbox.snapshots();
    assert_eq!(left.len(), 3);
    assert!(left.iter().all(|snapshot| snapshot["files"] == 1 && snapshot["complete"] == true));
}

#[test]
fn a_source_that_loses_its_few_large_files_is_protected_and_fails_only_if_nothing_of_it_is_left() {
    for (left, code) in [("notes", 0), (".lock", 3)] {
        let sandbox = Sandbox::new();
        sandbox.write("disk/film", random_bytes(1, 2 << 20));
        sandbox.write("disk/notes", "text");
        sandbox.backup(&["disk"]);
        let good = ids(&sandbox).remove(0);
        fs::remove_dir_all(sandbox.path("disk")).unwrap();
        sandbox.write(format!("disk/{left}"), "text");
        for _ in 0..2 {
            sandbox.run(&["-q", "backup", "disk"]).exits(code).says("nearly empty");
        }
        sandbox.ok(&["forget", "--keep-last", "1"]);
        assert_eq!(ids(&sandbox)[0], good);
    }
}

#[test]
fn one_emptied_source_among_several_is_known_without_the_cache() {
    let sandbox = Sandbox::new();
    for n in 0..30 {
        sandbox.write(format!("disk/{n}"), "x");
        sandbox.write(format!("etc/{n}"), "x");
    }
    sandbox.backup(&["disk", "etc"]);
    let good = ids(&sandbox).remove(0);
    fs::remove_dir_all(sandbox.path("disk")).unwrap();
    sandbox.write("disk/.lock", "");
    sandbox.run(&["backup", "disk", "etc"]);
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
    sandbox.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(ids(&sandbox)[0], good);
}

#[test]
fn a_dump_that_collapses_does_not_replace_the_good_one_of_that_day() {
    let sandbox = Sandbox::new();
    sandbox.write(CONFIG, "command = ['cat', '~/dump']\nstdin-name = '/db.sql'\nkeep-daily = 7");
    let dump = random_text(1, 7 << 20);
    sandbox.write("home/dump", &dump);
    let good = saved(&sandbox.ok(&["run", "--json"]));
    sandbox.write("home/dump", "PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;\nCOMMIT;\n");
    sandbox.run(&["run", "-q"]).exits(3).says("/db.sql is nearly empty");
    sandbox.ok(&["forget", "--keep-daily", "7", "--prune"]);
    assert!(sandbox.ok(&["cat", &format!("{good}:/db.sql")]).stdout == dump);
    sandbox.ok(&["cat", "latest:/db.sql"]).says("nearly empty").says(&good[..8]);
}

#[test]
fn incomplete_snapshots_are_marked_and_do_not_push_out_the_complete_one() {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/open", "x");
    sandbox.write("src/private/secret", "y");
    sandbox.drop_privileges();
    sandbox.backup(&["src", "--time", "2020-01-01"]);
    let complete = ids(&sandbox).remove(0);
    sandbox.chmod("src/private", 0);
    for day in ["2020-01-02", "2020-01-03", "2020-01-04", "2020-01-05"] {
        sandbox.run(&["backup", "src", "--time", day]).exits(3);
    }
    sandbox.ok(&["forget", "--keep-daily", "3"]);
    let left = sandbox.snapshots();
    assert_eq!((left.len(), &left[0]["id"]), (4, &json!(complete)));
    assert_eq!((&left[0]["complete"], &left[3]["complete"]), (&json!(true), &json!(false)));
    sandbox.ok(&["snapshots"]).prints("(incomplete)");
    sandbox.restore("src", "out", &["-q"]).exits(0).says("src/private");
    assert_eq!(sandbox.ok(&["cat", "latest:src/open"]).stderr, "");
}

#[test]
fn a_torn_snapshot_is_marked_and_does_not_push_out_the_complete_one() {
    let sandbox = Sandbox::new();
    sandbox.write("src/db", "rows");
    sandbox.backup(&["src"]);
    let complete = ids(&sandbox).remove(0);
    // This is what a backup records of a file that never held still.
    let repo = library::open(&sandbox);
    let mut torn = library::latest(&repo);
    torn.time = dedup::fs::Time::now();
    let path = sandbox.stored("src/db").into_bytes();
    torn.problems.push(snapshot::Problem { path, message: "it kept changing".into() });
    torn.commit(&repo).unwrap();

    sandbox.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(ids(&sandbox), [complete, torn.id.to_string()]);
    sandbox.ok(&["snapshots"]).prints("(torn)");
    sandbox.ok(&["-q", "cat", "latest:src/db"]).says("it kept changing");
}

#[test]
fn a_snapshot_from_the_future_is_not_the_latest_and_displaces_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("src/f", "stale");
    sandbox.backup(&["src", "--time", "2237-01-01"]);
    sandbox.write("src/f", "fresh");
    sandbox.backup(&["src"]);
    let both = ids(&sandbox);
    assert_eq!(sandbox.ok(&["-q", "cat", "latest:src/f"]).says("in the future").text(), "fresh");
    sandbox.ok(&["-q", "forget", "--keep-last", "1"]).says("in the future");
    sandbox.ok(&["snapshots"]).prints("(future)");
    // What deletes does not guess which of the two was meant.
    sandbox.run(&["forget", "latest"]).exits(1).says("give an id");
    sandbox.run(&["rewrite", "--snapshot", "latest", "--exclude", "f"]).exits(1).says("give an id");
    assert_eq!(ids(&sandbox), both);
}

#[test]
fn latest_with_a_path_is_the_newest_snapshot_that_covers_it() {
    let sandbox = Sandbox::new();
    let dump = |name, host, text| sandbox.backup(&["--stdin-name", name, "--host", host, "--", "echo", text]);
    dump("/a.sql", "one", "first");
    dump("/b.sql", "one", "other");
    let run = sandbox.ok(&["cat", "latest:/a.sql"]);
    assert_eq!((&*run.text(), &*run.stderr), ("first\n", ""));
    dump("/a.sql", "two", "second");
    dump("/b.sql", "one", "other");
    sandbox.ok(&["cat", "latest:/a.sql"]).prints("second").says("of two").says("--host");
    sandbox.ok(&["restore", "latest:/a.sql", "--host", "one", "--target", "out"]);
    assert_eq!(sandbox.read(&sandbox.files("out")[0]), b"first\n");
}

#[test]
fn latest_finds_a_folder_that_was_backed_up_through_a_link_after_another_job_has_run() {
    let sandbox = Sandbox::new();
    sandbox.write("real/inner/f", "text");
    std::os::unix::fs::symlink("real", sandbox.path("link")).unwrap();
    sandbox.backup(&["link/inner"]);
    sandbox.backup(&["--stdin-name", "/other", "--", "echo", "other"]);
    sandbox.ok(&["cat", "latest:real/inner/f"]).prints("text");
}

#[test]
fn a_list_of_paths_that_changes_each_night_gives_a_warning_whose_remedy_works() {
    let sandbox = Sandbox::new();
    let night = |number: u8| {
        let path = sandbox.write(format!("src/{number}"), "x");
        sandbox.write("home/list", path.to_str().unwrap());
        sandbox.ok(&["run", "-q"])
    };
    sandbox.write(CONFIG, "files-from = '~/list'\nkeep-last = 1");
    night(0);
    night(1);
    night(2).says("files-from").says("expire").says("group-by");
    sandbox.ok(&["-q", "forget", "--keep-last", "1"]).says("--group-by");
    let untagged = ids(&sandbox);
    assert_eq!(untagged.len(), 3);

    sandbox.write(CONFIG, "files-from = '~/list'\nkeep-last = 1\ngroup-by = 'host,tags'");
    sandbox.run(&["run"]).exits(2).says("tags of its own");
    sandbox.write(CONFIG, "files-from = '~/list'\nkeep-last = 1\ngroup-by = 'host,tags'\ntags = 'list'");
    (3..6).for_each(|number| assert_eq!(night(number).stderr, ""));
    assert_eq!((ids(&sandbox).len(), &ids(&sandbox)[..3]), (4, &untagged[..]));
}

#[test]
fn snapshots_that_were_moved_away_stop_check_prune_and_repair() {
    let sandbox = Sandbox::new();
    sandbox.write("src/f", random_bytes(1, 100_000));
    sandbox.backup(&["src"]);
    fs::rename(sandbox.path("repo/snapshots"), sandbox.path("away")).unwrap();
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
    let before = sandbox.files("repo");
    for command in ["prune", "check", "repair"] {
        sandbox.run(&[command]).exits(1).says("snapshots are missing").says("--allow-empty");
    }
    assert_eq!(sandbox.files("repo"), before);
    fs::rename(sandbox.path("away"), sandbox.path("repo/snapshots")).unwrap();
    sandbox.assert_restores("src");

    // Removing the last snapshot on purpose looks different.
    sandbox.ok(&["forget", "latest"]);
    sandbox.ok(&["check"]);
    sandbox.ok(&["prune"]);
    assert!(sandbox.files("repo/data").is_empty());
}

#[test]
fn the_nightly_run_does_not_prune_the_data_of_vanished_snapshots() {
    let (sandbox, good) = after_three_good_nights();
    let old = sandbox.read("disk/0");
    sandbox.write("disk/0", "changed");
    fs::rename(sandbox.path("repo/snapshots"), sandbox.path("away")).unwrap();
    for _ in 0..2 {
        sandbox.run(&["run", "-q"]).exits(1).says("snapshots are missing");
    }
    for file in sandbox.files("away") {
        fs::rename(&file, sandbox.path("repo/snapshots").join(file.file_name().unwrap())).unwrap();
    }
    assert_eq!(sandbox.ok(&["cat", &format!("{}:disk/0", good[0])]).stdout, old);
    sandbox.ok(&["run"]);

    fs::remove_dir_all(sandbox.path("repo/snapshots")).unwrap();
    sandbox.ok(&["prune", "--allow-empty"]);
    assert!(sandbox.files("repo/data").is_empty());
    assert_eq!(sandbox.ok(&["run", "-q"]).stderr, "");
}

/// Quadratic work would need minutes. The limit is on processor time, which load does not change.
#[test]
fn a_run_beside_many_snapshots_takes_linear_time() {
    let sandbox = Sandbox::new();
    sandbox.write(CONFIG, "paths = '../../src'\nkeep-last = 'unlimited'\nprune = false");
    sandbox.write("src/f", "x");
    sandbox.backup(&["src"]);
    let repo = library::open(&sandbox);
    let mut old = library::latest(&repo);
    for _ in 0..20_000 {
        old.time.seconds -= 3600;
        // A commit would sync each one.
        let (name, mut bytes) = (snapshot::file_name(&dedup::base::random_id()), record::encode(&old));
        repo.master.seal(&name).close(0, &mut bytes, 0);
        fs::write(sandbox.path("repo").join(name), bytes).unwrap();
    }
    let run = Run::of(&mut sandbox.command_under(&["prlimit", "--cpu=15"], &["run", "--json"])).exits(0);
    assert_eq!(run.objects("summary")[1]["kept"], 20_002);
}

fn fill(sandbox: &Sandbox, folder: &str, count: u64) {
    (0..count).for_each(|n| _ = sandbox.write(format!("{folder}/{n}"), "x"));
}

fn leave_only_a_lock(sandbox: &Sandbox, folder: &str) {
    fs::rename(sandbox.path(folder), sandbox.path("away")).unwrap();
    sandbox.write(format!("{folder}/.lock"), "");
}

#[test]
fn a_small_source_that_stays_empty_does_not_hide_an_absent_disk() {
    let sandbox = Sandbox::new();
    fill(&sandbox, "disk", 50);
    fill(&sandbox, "spool", 1);
    sandbox.backup(&["disk", "spool"]);
    fs::remove_file(sandbox.path("spool/0")).unwrap();
    (0..3).for_each(|_| _ = sandbox.backup(&["disk", "spool"]));
    let good = ids(&sandbox);
    leave_only_a_lock(&sandbox, "disk");
    (0..3).for_each(|_| _ = sandbox.run(&["backup", "disk", "spool"]).exits(3));
    sandbox.ok(&["forget", "--keep-last", "3"]);
    assert_eq!(ids(&sandbox)[..4], good);
}

#[test]
fn neither_an_incomplete_snapshot_nor_a_new_tag_lowers_the_standard() {
    let mut sandbox = Sandbox::new();
    fill(&sandbox, "disk/many", 100);
    fill(&sandbox, "disk/few", 15);
    sandbox.drop_privileges();
    sandbox.backup(&["disk"]);
    let good = ids(&sandbox).remove(0);
    sandbox.chmod("disk/many", 0);
    sandbox.run(&["backup", "disk"]).exits(3);
    leave_only_a_lock(&sandbox, "disk");
    for tag in ["", "nightly", "nightly"] {
        sandbox.run(&["backup", "disk", "--tag", tag]).exits(3).says("nearly empty");
    }
    sandbox.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(ids(&sandbox)[0], good);
}

#[test]
fn a_large_dump_among_several_sources_is_guarded() {
    let sandbox = Sandbox::new();
    sandbox.write("etc/settings", random_bytes(1, 400_000));
    sandbox.write("dump.sql", random_bytes(2, 2 << 20));
    sandbox.backup(&["etc", "dump.sql"]);
    sandbox.write("dump.sql", "error");
    sandbox.run(&["backup", "etc", "dump.sql"]).exits(3).says("dump.sql is nearly empty");
}

#[test]
fn a_snapshot_with_a_recorded_loss_does_not_push_out_an_intact_one() {
    let sandbox = Sandbox::new();
    sandbox.write("src/f", random_bytes(1, 5000));
    sandbox.backup(&["src"]);
    let (intact, before) = (ids(&sandbox).remove(0), sandbox.files("repo/data"));
    sandbox.write("src/f", random_bytes(2, 5000));
    sandbox.backup(&["src"]);
    fs::remove_file(sandbox.files("repo/data").iter().find(|path| !before.contains(path)).unwrap()).unwrap();
    sandbox.ok(&["repair"]);
    sandbox.ok(&["forget", "--keep-last", "1", "--prune"]).says("damaged");
    assert_eq!(sandbox.ok(&["cat", &format!("{intact}:src/f")]).stdout, random_bytes(1, 5000));
}

#[test]
fn forgetting_all_snapshots_excuses_only_that_once_and_on_every_machine() {
    let sandbox = Sandbox::new();
    let elsewhere = |arguments: &[&str]| {
        Run::of(sandbox.command(arguments).env("XDG_CACHE_HOME", sandbox.path("other-cache"))).exits(0)
    };
    sandbox.write("src/f", "text");
    sandbox.backup(&["src"]);
    elsewhere(&["forget", "latest", "--prune"]);
    assert_eq!(sandbox.ok(&["-q", "backup", "src"]).stderr, "");
    sandbox.ok(&["prune"]);

    sandbox.ok(&["forget", "latest"]);
    assert_eq!(sandbox.ok(&["-q", "backup", "src"]).stderr, "");
    fs::rename(sandbox.path("repo/snapshots"), sandbox.path("away")).unwrap();
    sandbox.run(&["prune"]).exits(1).says("snapshots are missing");
}
