//! Warnings and advice for commands that do something other than a newcomer expects.

use crate::sandbox::Sandbox;

const PROFILES: &str = "\
[profile.home]
paths = 'src'
copy-to = 'offsite'
[profile.listed]
files-from = 'list'
[profile.shop]
command = 'echo dump'
stdin-name = 'shop.sql'
[profile.offsite]
repo = 'far'
";

/// Two snapshots of `src`, and then two of a dump, in one repository.
fn shared_by_profiles() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/sub/file", "content");
    sandbox.write("list", sandbox.stored("src"));
    sandbox.set("DEDUP_CONFIG", sandbox.write("job.toml", PROFILES));
    for line in ["backup src", "backup src", "run shop", "run shop"] {
        sandbox.ok(&words(line));
    }
    sandbox
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn forget_warns_of_snapshots_that_are_not_the_named_profiles() {
    let mut sandbox = shared_by_profiles();
    let forget = |flags: &str| sandbox.ok(&words(&format!("forget -n --keep-last 1 {flags}")));
    let unnamed = forget("--max-unused 5%");
    assert_eq!(unnamed.stderr, "");
    for profile in ["home", "listed"] {
        let run = forget(&format!("--profile {profile}")).says("1 snapshot with").says("such as /shop.sql");
        assert_eq!(run.says(&format!("dedup run {profile}")).text(), unnamed.text());
    }
    let narrowed = forget(&format!("--profile home --glob {}", sandbox.stored("src")));
    assert_eq!(narrowed.prints("would remove 1 snapshot").stderr, "");
    assert_eq!(forget("--profile offsite -r repo").stderr, "");
    assert_eq!(sandbox.ok(&words("forget -n latest --profile shop")).stderr, "");
    sandbox.set("DEDUP_PROFILE", "home");
    sandbox.ok(&words("-q forget latest")).says("/shop.sql");
}

#[test]
fn restore_warns_of_a_snapshot_that_is_not_the_named_profiles() {
    let sandbox = shared_by_profiles();
    let remedy = format!("latest:{}", sandbox.stored("src"));
    sandbox.ok(&words("-q restore latest --profile home -t out")).says("is of /shop.sql").says(&remedy);
    assert_eq!(sandbox.names("out"), ["shop.sql"]);
    let own = format!("{} --profile home", sandbox.snapshots()[0]["id"].as_str().unwrap());
    for rest in ["latest", "latest --profile shop", "latest:src/sub --profile home", &own] {
        assert_eq!(sandbox.ok(&words(&format!("restore -n {rest}"))).stderr, "", "{rest}");
    }
}

#[test]
fn a_profile_in_place_of_a_repository_is_recognised() {
    let sandbox = shared_by_profiles();
    for line in ["repair --from offsite", "copy --to offsite", "snapshots -r offsite"] {
        let run =
            sandbox.run(&words(line)).exits(10).says("'offsite' is a profile").says(&sandbox.stored("far"));
        assert!(!run.stderr.contains("dedup init"), "{line}");
    }
    sandbox.run(&words("copy --to absent")).exits(10).says("dedup init");
    sandbox.ok(&words("init -r offsite"));
    sandbox.ok(&words("copy --to offsite")).prints("copied 4 snapshots");
}

#[test]
fn a_query_says_what_its_index_leaves_closed_even_if_it_has_hits() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "needle");
    sandbox.backup(&["src", "--index"]);
    sandbox.ok(&words("index query needle")).says("index build -z");
    assert_eq!(sandbox.ok(&words("-q index query needle")).stderr, "");
    sandbox.ok(&words("index build -z"));
    assert_eq!(sandbox.ok(&words("index query needle")).stderr, "");
}

#[test]
fn a_variable_in_an_exclude_rule_gets_a_warning() {
    let sandbox = Sandbox::new();
    sandbox.write("src/$LITERAL/file", "content");
    for rule in ["$HOME/src/build", "${HOME}/src/build", "!$data_2/keep"] {
        for flag in ["-q", "-n"] {
            let run = sandbox.ok(&["backup", "src", flag, "--exclude", rule]).says(rule).says("write ~/");
            assert!(run.stderr.lines().count() == 1 && !run.stderr.contains("**/"), "{}", run.stderr);
        }
    }
    for rule in
        ["$RECYCLE.BIN", "$RECYCLE.BIN/", "$SysReset/", "$LITERAL/file", "./$HOME/x", "$/x", "absent/x"]
    {
        assert_eq!(sandbox.ok(&["backup", "src", "-q", "--exclude", rule]).stderr, "", "{rule}");
    }
}

#[test]
fn forgetting_a_pinned_snapshot_by_name_gets_a_warning() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    sandbox.write("src/file", "content");
    sandbox.backup(&["src"]);
    sandbox.ok(&words("tag latest --pin"));
    sandbox.backup(&["src"]);
    assert_eq!(sandbox.ok(&words("forget latest")).stderr, "");
    sandbox.ok(&words("forget latest -n")).says("is pinned");
    sandbox.ok(&words("forget latest -q")).says("is pinned");
    assert!(sandbox.snapshots().is_empty());
}

#[test]
fn a_line_of_status_outlasts_a_backup_of_the_parent_folder() {
    let sandbox = Sandbox::new();
    sandbox.write("src/sub/file", "content");
    let old = sandbox.backup(&["src/sub", "--time", "3d"]);
    sandbox.backup(&["src"]);
    sandbox.run(&["status"]).exits(1).prints("src/sub");
    sandbox.backup(&["src", "src/sub"]);
    sandbox.ok(&["status"]);
    sandbox.ok(&["forget", "latest"]);
    sandbox.run(&["status"]).exits(1);
    sandbox.ok(&["forget", old["snapshot"].as_str().unwrap()]);
    sandbox.ok(&["status"]);
}

#[test]
fn a_path_that_follows_its_snapshot_without_a_colon_gets_a_tip() {
    let sandbox = Sandbox::bare();
    for command in ["ls", "cat", "du", "restore"] {
        sandbox.run(&[command, "latest", "/work/etc"]).exits(2).says("as in latest:/work/etc");
    }
    for line in ["ls latest --wrong", "prune /work/etc"] {
        assert!(!sandbox.run(&words(line)).exits(2).stderr.contains("latest:"), "{line}");
    }
}
