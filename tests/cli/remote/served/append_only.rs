//! The life of a host whose server is append-only.

use super::guards::contents;
use super::{fill, force, machine, served_machine, used_machine};
use crate::remote::forget_cache;
use crate::sandbox::{Sandbox, random_bytes};

/// `sandbox` has just made a repository in its folder `repo`, through an append-only server.
pub fn serves_a_host_and_refuses_the_rest(sandbox: &Sandbox) {
    let quietly = |arguments: &[&str]| assert_eq!(sandbox.ok(&[&["-q"], arguments].concat()).stderr, "");
    sandbox.run(&["init"]).exits(1).says("already a repository");
    for (seed, backup) in [(1, &["backup", "src"][..]), (2, &["backup", "src", "--index"])] {
        fill(sandbox, seed);
        quietly(backup);
    }
    quietly(&["index", "build", "--rebuild"]);
    quietly(&["init", "-r", "near"]);
    quietly(&["backup", "src", "-r", "near"]);
    let variables = sandbox.command(&[""]);
    let location = variables.get_envs().find(|pair| pair.0 == "DEDUP_REPO").unwrap().1.unwrap();
    quietly(&["copy", "-r", "near", "--to", location.to_str().unwrap()]);
    sandbox.write("config/dedup/config.toml", "paths = '../../src'\nindex = true\nkeep-last = 1");
    sandbox.ok(&["run"]).says("left to its owner");
    quietly(&["run"]);
    forget_cache(sandbox);
    quietly(&["check", "--read-data"]);
    quietly(&["search", "NEEDLE"]);
    quietly(&["index", "query", "needle"]);
    sandbox.assert_restores("src");
    assert_eq!((sandbox.snapshots().len(), sandbox.names("repo/arrivals").len()), (5, 5));

    let before = contents(sandbox, "repo");
    let refused = "forget latest, forget --keep-last 1 --prune, prune, rewrite --exclude notes, repair, \
                   key remove 00, migrate, index drop";
    for command in refused.split(", ") {
        let run = sandbox.run(&Vec::from_iter(command.split(' ')));
        assert_eq!(run.exits(1).says("is append-only, and this command removes").text(), "");
    }
    sandbox.ok(&["prune", "--dry-run"]);
    assert!(contents(sandbox, "repo") == before);
    // The owner works on the directory itself.
    quietly(&["forget", "latest", "--prune", "-r", "repo"]);
    quietly(&["check", "--read-data"]);
}

#[test]
fn a_host_does_all_but_remove() {
    serves_a_host_and_refuses_the_rest(&served_machine("--append-only"));
}

#[test]
fn a_host_does_so_with_parity_too() {
    let mut sandbox = machine("ssh://host/");
    force(&mut sandbox, "--append-only");
    sandbox.ok(&["init", "--parity", "10%"]);
    serves_a_host_and_refuses_the_rest(&sandbox);
    sandbox.run(&["parity", "off"]).exits(1).says("is append-only");
    sandbox.files("repo/snapshots").iter().for_each(|path| std::fs::write(path, "rot").unwrap());
    forget_cache(&sandbox);
    sandbox.assert_restores("src");
}

#[test]
fn a_backup_over_the_quota_fails_and_harms_nothing() {
    let mut sandbox = used_machine("--append-only --quota 2M");
    sandbox.write("more/noise", random_bytes(9, 1_500_000));
    sandbox.run(&["backup", "more"]).exits(1).says("the quota of 2").says("free some space");
    sandbox.assert_restores("src");
    force(&mut sandbox, "--append-only --quota 4M");
    sandbox.backup(&["more"]);
    // Even above the quota, a client that may remove can make room.
    force(&mut sandbox, "--quota 2M");
    sandbox.ok(&["forget", "latest", "--prune"]);
    sandbox.backup(&["src"]);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_backup_heals_what_it_can_by_adding() {
    let sandbox = used_machine("--append-only");
    sandbox.files("repo/data").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    sandbox.run(&["repair", "-r", "repo"]);
    let run = sandbox.ok(&["backup", "src"]);
    assert!(!run.stderr.contains("append-only"), "{run:?}");
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_copy_keeps_the_quarantine() {
    let sandbox = used_machine("--append-only");
    for _ in 0..2 {
        sandbox.backup(&["src"]);
    }
    sandbox.ok(&["init", "-r", "offsite"]);
    sandbox.ok(&["copy", "--to", "offsite"]);
    sandbox.ok(&["forget", "-r", "offsite", "--keep-last", "1"]);
    assert_eq!(sandbox.files("offsite/snapshots").len(), 3);
}

#[test]
fn prune_gets_out_of_a_full_quota_in_spite_of_a_bad_sector() {
    let mut sandbox = served_machine("");
    sandbox.ok(&["parity", "set", "10%"]);
    let mut containers = Vec::new();
    for seed in [1, 2] {
        containers = sandbox.files("repo/data");
        sandbox.write("src/photo", crate::sandbox::random_bytes(seed, 3 << 20));
        sandbox.backup(&["src"]);
    }
    // This joins the two groups.
    sandbox.ok(&["parity", "set", "11%"]);
    sandbox.ok(&["forget", "--keep-last", "1"]);
    let live = sandbox.files("repo/data").into_iter().find(|path| !containers.contains(path)).unwrap();
    let mut bytes = sandbox.read(&live);
    bytes[100] ^= 1;
    sandbox.write(&live, bytes);
    let used: u64 =
        sandbox.files("repo").iter().map(|path| path.metadata().unwrap().len().next_multiple_of(4096)).sum();
    force(&mut sandbox, &format!("--quota {}", used + 80_000));
    sandbox.ok(&["prune"]).says("is being mended from parity");
    assert_eq!(sandbox.ok(&["check", "--read-data", "--json"]).summary()["unprotected_files"], 0);
    sandbox.assert_restores("src");
}

#[test]
fn a_client_adds_tags_and_pins_and_only_the_owner_takes_them_off() {
    let sandbox = super::used_machine("--append-only");
    sandbox.ok(&["tag", "latest", "--pin", "--add", "kept"]).says("only its owner");
    sandbox.run(&["tag", "latest", "--unpin"]).exits(1).says("append-only");
    sandbox.run(&["tag", "latest", "--remove", "kept"]).exits(1).says("append-only");
    assert_eq!(sandbox.snapshots()[0]["pinned"], true);
    sandbox.ok(&["tag", "latest", "--unpin", "-r", "repo"]);
    assert_eq!(sandbox.snapshots()[0]["pinned"], false);
}
