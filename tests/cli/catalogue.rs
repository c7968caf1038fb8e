//! The catalogue makes a large repository cheap to open, and can do no harm whatever it says.

use crate::library;
use crate::sandbox::{Sandbox, random_bytes};
use dedup::format::Kind;
use dedup::format::catalogue::{CatalogueEntry, VolumeId};
use dedup::store::catalogue::write;
use dedup::store::sections;
use std::fs;

const FILE: usize = 40_000;

/// A backup of one more file on each night, which fills a section with its two containers.
fn after(nights: u64) -> Sandbox {
    let sandbox = Sandbox::with_init(&["--section-size", "2"]);
    for night in 0..nights {
        sandbox.write(format!("src/{night}"), random_bytes(night, FILE));
        assert_eq!(sandbox.ok(&["-q", "backup", "src"]).stderr, "");
    }
    sandbox
}

fn forget_cache(sandbox: &Sandbox) {
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
}

fn heads(sandbox: &Sandbox) -> Vec<String> {
    sandbox.names("repo/catalogue").into_iter().filter(|name| !name.contains('/')).collect()
}

/// Whether `src` restores on a new machine without a listing of all containers, whose map would stay in the cache.
fn restores_by_catalogue(sandbox: &Sandbox) -> bool {
    forget_cache(sandbox);
    sandbox.assert_restores("src");
    !sandbox.names("cache").iter().any(|name| name.contains("/map/"))
}

/// The bytes that are stored anew when another host backs up the same files.
fn stored_again(sandbox: &Sandbox, host: &str) -> u64 {
    forget_cache(sandbox);
    sandbox.backup(&["src", "--host", host])["new_bytes"].as_u64().unwrap()
}

#[test]
fn closed_sections_are_read_searched_and_deduplicated_through_the_catalogue() {
    let sandbox = after(12);
    assert!(sandbox.names("repo/data").iter().all(|name| name.starts_with("0000") && name.contains('/')));
    assert!(restores_by_catalogue(&sandbox));
    assert_eq!(stored_again(&sandbox, "other"), 0);
    sandbox.write("src/words", "a needle");
    (0..3).for_each(|_| _ = sandbox.backup(&["src", "--force"]));
    forget_cache(&sandbox);
    sandbox.ok(&["search", "-l", "a needle"]).prints("src/words");

    // Backups only add volumes, and prune deletes those that were joined.
    let before = heads(&sandbox).len();
    sandbox.ok(&["prune"]);
    assert!(before > 5 && heads(&sandbox).len() <= 3, "{before}, then {:?}", heads(&sandbox));
    sandbox.ok(&["check", "--read-data"]);
    assert!(restores_by_catalogue(&sandbox));
}

#[test]
fn the_catalogue_follows_what_prune_deletes_and_moves() {
    let sandbox = after(10);
    for night in 0..10 {
        if night % 3 > 0 {
            fs::remove_file(sandbox.path(format!("src/{night}"))).unwrap();
        }
        sandbox.write(format!("src/new-{night}"), random_bytes(100 + night, 2000));
        sandbox.backup(&["src"]);
        sandbox.ok(&["forget", "--keep-last", "1", "--prune", "--max-unused", "0"]);
        assert!(restores_by_catalogue(&sandbox), "night {night}");
    }
    // What was pruned is stored again, whatever the catalogue remembers of it.
    sandbox.write("src/back", random_bytes(8, FILE));
    assert_eq!(sandbox.ok(&["-q", "backup", "src"]).stderr, "");
    sandbox.ok(&["check", "--read-data"]);
    assert!(restores_by_catalogue(&sandbox));
}

#[test]
fn a_container_that_the_catalogue_names_and_the_storage_lacks_is_stored_again() {
    let sandbox = after(8);
    fs::remove_file(&sandbox.files("repo/data")[0]).unwrap();
    assert_eq!(sandbox.backup(&["src", "--host", "other"])["new_bytes"], FILE);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_catalogue_that_is_lost_or_damaged_costs_nothing_and_is_rebuilt() {
    type Harm = fn(&Sandbox);
    let harms: [(Harm, bool); 4] = [
        (|sandbox| fs::remove_dir_all(sandbox.path("repo/catalogue")).unwrap(), false),
        (|sandbox| fs::remove_dir_all(sandbox.path("repo/catalogue/parts")).unwrap(), true),
        (
            |sandbox| {
                heads(sandbox)
                    .iter()
                    .for_each(|name| _ = sandbox.write(format!("repo/catalogue/{name}"), "x"))
            },
            true,
        ),
        (
            |sandbox| {
                for part in sandbox.files("repo/catalogue/parts") {
                    sandbox.write(&part, Vec::from_iter(sandbox.read(&part).iter().map(|byte| !byte)));
                }
            },
            true,
        ),
    ];
    for (harm, is_damage) in harms {
        let sandbox = after(8);
        sandbox.ok(&["prune"]);
        harm(&sandbox);
        forget_cache(&sandbox);
        sandbox.assert_restores("src");
        let check = sandbox.run(&["check", "--read-data", "--json"]).exits(is_damage.into());
        assert_eq!(check.summary()["damaged_snapshots"], 0);
        sandbox.ok(&["repair"]);
        sandbox.ok(&["check", "--read-data"]);
        assert!(restores_by_catalogue(&sandbox));
        assert_eq!(stored_again(&sandbox, "other"), 0);
    }
}

#[test]
fn a_forged_catalogue_makes_no_backup_leave_out_a_chunk_and_hides_none() {
    let sandbox = after(6);
    let repo = library::open(&sandbox);
    let secret = b"in no container";
    let key = repo.fingerprint(Kind::Content, secret).prefix();
    // It omits all that is stored, and claims the new chunk for containers that exist and one that does not.
    let mut containers = sections::list_all(&repo, &[Kind::Content]).unwrap().to_vec();
    containers.push(dedup::format::container::Container { id: dedup::base::random_id(), ..containers[0] });
    let entries =
        (0..containers.len() as u32 + 1).map(|container| Ok(CatalogueEntry { key, container, row: 0 }));
    let count = containers.len() as u64;
    write::volume(&repo, VolumeId::new(1..6, 1000), &containers, count, entries.take(count as usize))
        .unwrap();
    drop(repo);

    assert!(!restores_by_catalogue(&sandbox));
    sandbox.write("other/new", secret);
    assert_eq!(sandbox.backup(&["other", "--host", "other"])["new_bytes"], secret.len());
    sandbox.ok(&["prune", "--max-unused", "0"]);
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("other");
}

#[test]
fn a_container_that_arrives_late_in_a_closed_section_is_found_and_then_catalogued() {
    let sandbox = after(8);
    let newest = sandbox.files("repo/data").pop().unwrap();
    fs::rename(&newest, sandbox.path("repo/data/000001").join(newest.file_name().unwrap())).unwrap();
    assert!(!restores_by_catalogue(&sandbox));
    sandbox.ok(&["prune"]);
    assert!(restores_by_catalogue(&sandbox));
}

#[test]
fn many_hosts_back_up_and_close_sections_at_once() {
    let sandbox = Sandbox::with_init(&["--section-size", "2"]);
    std::thread::scope(|scope| {
        for host in 0..4u64 {
            let sandbox = &sandbox;
            scope.spawn(move || {
                for night in 0..6 {
                    sandbox.write(format!("src/{host}/{night}"), random_bytes(100 * host + night, 5000));
                    let mut backup = sandbox.command(&["-q", "backup", &format!("src/{host}")]);
                    backup.env("XDG_CACHE_HOME", sandbox.path(format!("cache/{host}")));
                    assert_eq!(crate::sandbox::Run::of(&mut backup).exits(0).stderr, "");
                }
            });
        }
    });
    sandbox.ok(&["check", "--read-data"]);
    (0..4).for_each(|host| sandbox.assert_restores(&format!("src/{host}")));
    sandbox.ok(&["prune"]);
    assert_eq!(stored_again(&sandbox, "other"), 0);
    assert!(restores_by_catalogue(&sandbox));
}

#[test]
fn a_purge_leaves_no_fingerprint_in_the_catalogue() {
    let mut sandbox = Sandbox::with_init(&["--no-encryption", "--section-size", "2"]);
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.write("src/leak", "hunter2");
    for night in 0..12 {
        sandbox.write(format!("src/{night}"), random_bytes(night, 100));
        sandbox.backup(&["src"]);
    }
    let key = library::open(&sandbox).fingerprint(Kind::Content, b"hunter2").prefix().to_le_bytes();
    let holds = || {
        sandbox
            .files("repo/catalogue")
            .iter()
            .any(|path| memchr::memmem::find(&sandbox.read(path), &key).is_some())
    };
    assert!(holds());
    sandbox.ok(&["rewrite", "--exclude", "leak"]);
    sandbox.ok(&["prune"]);
    assert!(!holds());
}

#[test]
fn a_backup_that_meets_a_damaged_block_writes_the_volume_again() {
    let sandbox = after(8);
    sandbox.ok(&["prune"]);
    for part in sandbox.files("repo/catalogue/parts") {
        // The first block lists the containers, and stays sound.
        let mut bytes = sandbox.read(&part);
        bytes[2048..].fill(0);
        sandbox.write(&part, bytes);
    }
    assert_eq!(stored_again(&sandbox, "other"), 0);
    assert_eq!(stored_again(&sandbox, "third"), 0);
    assert!(restores_by_catalogue(&sandbox));
}

#[test]
fn a_file_that_only_has_the_name_of_a_volume_misleads_nobody() {
    let sandbox = after(4);
    let stray = sandbox.write(format!("repo/{}", VolumeId::new(1..u32::MAX, u32::MAX).head_name()), "");
    sandbox.write("src/more", random_bytes(99, FILE));
    sandbox.backup(&["src"]);
    assert!(sandbox.names("repo/data").iter().all(|name| name.starts_with("00000")));
    sandbox.run(&["check"]).exits(1).prints("catalogue/");
    sandbox.ok(&["prune"]);
    assert!(!stray.exists() && restores_by_catalogue(&sandbox));
}

#[test]
fn prune_deletes_nothing_that_two_sections_share_through_a_link() {
    let sandbox = after(3);
    std::os::unix::fs::symlink("000001", sandbox.path("repo/data/000009")).unwrap();
    sandbox.ok(&["prune", "--max-unused", "0"]);
    sandbox.assert_restores("src");
}
