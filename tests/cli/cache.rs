//! The cache is never trusted over the repository, and losing it loses nothing.

use crate::sandbox::{Sandbox, random_bytes};
use std::fs;
use std::process::Command;

/// Large enough to leave a fingerprint map and hints in the cache.
fn backed_up() -> Sandbox {
    let sandbox = Sandbox::with_init(&["--chunk-size", "64"]);
    sandbox.write("src/file", random_bytes(1, 600_000));
    sandbox.backup(&["src"]);
    sandbox.backup(&["src", "--force"]);
    assert!(!sandbox.files("cache").is_empty());
    sandbox
}

#[test]
fn a_deleted_cache_costs_no_deduplication() {
    let sandbox = backed_up();
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
    sandbox.assert_restores("src");
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
    assert_eq!(sandbox.backup(&["src", "--force"])["new_bytes"], 0);
}

#[test]
fn a_damaged_cache_changes_no_result() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.clear(),
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| *bytes = random_bytes(2, bytes.len()),
        |bytes| {
            let len = bytes.len();
            bytes[len / 4..len / 2].iter_mut().step_by(97).for_each(|byte| *byte ^= 1);
        },
    ];
    for damage in damages {
        let sandbox = backed_up();
        let spoil = || {
            for path in sandbox.files("cache") {
                let mut bytes = sandbox.read(&path);
                damage(&mut bytes);
                sandbox.write(path, bytes);
            }
        };
        spoil();
        sandbox.assert_restores("src");
        spoil();
        assert_eq!(sandbox.backup(&["src", "--force"])["new_bytes"], 0);
        sandbox.assert_restores("src");
    }
}

#[test]
fn a_cache_that_cannot_be_made_is_done_without() {
    let mut sandbox = backed_up();
    sandbox.set("XDG_CACHE_HOME", sandbox.write("not-a-directory", ""));
    assert_eq!(sandbox.backup(&["src", "--force"])["new_bytes"], 0);
    sandbox.assert_restores("src");
}

#[test]
fn a_repository_put_back_to_an_older_copy_gets_the_lost_chunks_again() {
    let sandbox = backed_up();
    let copy = Command::new("cp").arg("-a").args([sandbox.path("repo"), sandbox.path("old")]).status();
    assert!(copy.unwrap().success());
    sandbox.write("src/later", random_bytes(3, 300_000));
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
    fs::remove_dir_all(sandbox.path("repo")).unwrap();
    fs::rename(sandbox.path("old"), sandbox.path("repo")).unwrap();
    assert_eq!(sandbox.backup(&["src"])["new_bytes"], 300_000);
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
    sandbox.assert_restores("src");
}
