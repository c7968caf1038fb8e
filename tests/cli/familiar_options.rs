//! The options that people know from restic and borg, and repositories that a group shares.

use crate::sandbox::{Run, Sandbox, is_root, random_bytes, skip};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::process::Command;

#[test]
fn a_fifo_is_read_only_if_that_is_asked_for() {
    let sandbox = Sandbox::new();
    let pipe = sandbox.mkdir("src").join("pipe");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, 0o600.into()).unwrap();
    assert_eq!(sandbox.backup(&["src"])["bytes"], 0);
    sandbox.ok(&["backup", "src", "--read-special", "--dry-run"]).prints("pipe");
    for seed in [1, 2] {
        let bytes = random_bytes(seed, 300_000);
        std::thread::scope(|scope| {
            scope.spawn(|| fs::write(&pipe, &bytes).unwrap());
            sandbox.backup(&["src", "--read-special"]);
        });
        sandbox.restore("src", "out", &["--overwrite"]).exits(0);
        assert!(sandbox.read("out/pipe") == bytes);
    }
}

#[test]
fn a_block_device_is_read_through_the_link_that_names_it() {
    let sandbox = Sandbox::new();
    let image = sandbox.write("image", random_bytes(1, 1 << 20));
    let attached = Command::new("losetup").args(["--find", "--show", "--read-only"]).arg(image).output();
    let Some(attached) = attached.ok().filter(|output| output.status.success()) else {
        // Few containers have loop devices, so this is no failure even where all else has to run.
        return eprintln!("skipped: there is no loop device");
    };
    let device = String::from_utf8(attached.stdout).unwrap();
    symlink(device.trim(), sandbox.path("disk")).unwrap();
    let saved = sandbox.run(&["backup", "disk", "--read-special"]);
    assert!(Command::new("losetup").args(["--detach", device.trim()]).status().unwrap().success());
    saved.exits(0);
    sandbox.restore("disk", "out", &[]).exits(0);
    assert!(sandbox.read("out/disk") == sandbox.read("image"));
}

#[test]
fn inodes_and_ctimes_can_be_ignored() {
    let sandbox = Sandbox::new();
    let file = sandbox.write("src/a", "content");
    let unchanged = |flags: &[&str]| sandbox.backup(&[&["src"], flags].concat())["files_unchanged"] == 1;
    let replace = || {
        let new = File::open(sandbox.write("new", "content")).unwrap();
        new.set_modified(file.metadata().unwrap().modified().unwrap()).unwrap();
        fs::rename(sandbox.path("new"), &file).unwrap();
    };
    assert!(!unchanged(&[]));
    sandbox.chmod("src/a", 0o600);
    assert!(!unchanged(&[]));
    sandbox.chmod("src/a", 0o640);
    assert!(unchanged(&["--ignore-ctime"]));
    sandbox.assert_restores("src");
    replace();
    assert!(!unchanged(&["--ignore-ctime"]));
    replace();
    assert!(unchanged(&["--ignore-inode"]));
    sandbox.write("src/a", "CONTENT");
    assert!(!unchanged(&["--ignore-inode"]));
}

#[test]
fn the_rules_within_a_time_keep_what_restic_keeps() {
    if Command::new("restic").arg("version").output().is_err() {
        return skip("restic is not installed");
    }
    let mut sandbox = Sandbox::new();
    sandbox.set("TZ", "UTC");
    sandbox.write("src/a", "a");
    let restic = |arguments: &[&str]| {
        let mut command = Command::new("restic");
        command.args(["-r", "restic", "--no-cache"]).env("RESTIC_PASSWORD", "test").args(arguments);
        Run::of(command.current_dir(sandbox.path("")).env("TZ", "UTC")).exits(0).text()
    };
    restic(&["init"]);
    let times = [
        "2019-03-01 10:00:00",
        "2019-12-30 10:00:00",
        "2020-12-28 10:00:00",
        "2021-01-01 10:00:00",
        "2021-01-03 09:00:00",
        "2021-01-05 08:10:00",
        "2021-01-05 08:50:00",
        "2021-01-05 09:00:00",
    ];
    for time in times {
        restic(&["backup", "src", "--time", time]);
        sandbox.backup(&["src", "--time", time]);
    }
    let minute = |snapshot: &serde_json::Value| snapshot["time"].as_str().unwrap()[..16].to_string();
    let kept = |rules: &[&str]| -> BTreeSet<_> {
        let decisions = sandbox.ok(&[&["forget", "--json", "-n"], rules].concat()).objects("snapshot");
        decisions.iter().filter(|each| each["keep"] == true).map(minute).collect()
    };
    for rule in ["hourly=2d", "daily=5d", "weekly=1m", "monthly=1y1m", "yearly=5y"] {
        let rule = format!("--keep-within-{rule}");
        let groups: serde_json::Value =
            serde_json::from_str(&restic(&["forget", "--json", "-n", &rule])).unwrap();
        let mut expected: BTreeSet<_> = groups[0]["keep"].as_array().unwrap().iter().map(minute).collect();
        // Older releases of restic do not keep the oldest snapshot for lying within the span.
        if rule.ends_with("5y") {
            expected.insert("2019-03-01T10:00".into());
        }
        assert_eq!(kept(&[&rule]), expected, "{rule}");
    }
    let ends = Vec::from_iter(kept(&["--keep-last=1", "--keep-oldest"]));
    assert_eq!(ends, ["2019-03-01T10:00", "2021-01-05T09:00"]);
    sandbox.run(&["forget", "--keep-oldest"]).exits(2).says("another rule");
}

#[test]
fn a_secret_in_a_flag_comes_before_the_variables() {
    let mut sandbox = Sandbox::bare();
    sandbox.write("password", "right\r\n");
    sandbox.write("src/a", "a");
    sandbox.set("DEDUP_PASSWORD", "right");
    sandbox.ok(&["init"]);
    sandbox.run(&["snapshots", "--key-file", "src/a"]).exits(12).says("comes from --key-file");
    sandbox.set("DEDUP_PASSWORD", "wrong");
    sandbox.backup(&["src", "--password-file", "password"]);
}

#[test]
fn the_cache_has_a_tag_that_tar_knows() {
    let sandbox = Sandbox::new();
    sandbox.write("cache/dedup/derived", "derived");
    let tar = ["-cvf", "cache.tar", "--exclude-caches-all", "cache"];
    let listed = Run::of(Command::new("tar").args(tar).current_dir(sandbox.path(""))).exits(0);
    assert_eq!(listed.text(), "cache/\n");
}

#[test]
fn new_files_give_the_group_what_the_folder_gives_it() {
    let modes =
        [(0o700, 0o700, 0o600), (0o755, 0o750, 0o640), (0o2770, 0o2770, 0o660), (0o777, 0o770, 0o660)];
    for (top, folder_mode, file_mode) in modes {
        let mut sandbox = Sandbox::bare();
        sandbox.set("DEDUP_REPO", sandbox.mkdir("repo"));
        if is_root() {
            chown(sandbox.path("repo"), None, Some(4000)).unwrap();
        }
        sandbox.chmod("repo", top);
        sandbox.write("src/a", random_bytes(1, 50_000));
        sandbox.ok(&["init", "--no-encryption"]);
        sandbox.backup(&["src", "--index"]);
        let group = sandbox.path("repo").metadata().unwrap().gid();
        assert!(sandbox.path("repo/lock").exists());
        for file in sandbox.files("repo") {
            for path in file.ancestors().take_while(|path| *path != sandbox.path("repo")) {
                let found = path.metadata().unwrap();
                assert_eq!(
                    found.mode() & 0o7777,
                    if found.is_dir() { folder_mode } else { file_mode },
                    "{path:?}"
                );
                assert!(top == 0o700 || found.gid() == group, "{path:?}");
            }
        }
    }
}
