//! What prune frees, what it keeps, and when it stops.

use super::{Saved, edit, holders, listing, remove, size, spoil, transparent};
use crate::sandbox::{Sandbox, random_bytes};

const FILE: usize = 100_000;

/// Saves ten files, then all but the first `dropped`, and forgets the first snapshot.
fn sparse(sandbox: &Sandbox, dropped: u64) -> Saved {
    (0..10).for_each(|n| _ = sandbox.write(format!("src/{n}"), random_bytes(n, FILE)));
    let old = Saved::new(sandbox);
    (0..dropped).for_each(|n| remove(sandbox, format!("src/{n}")));
    let new = Saved::new(sandbox);
    sandbox.ok(&["forget", &old.id]);
    new
}

#[test]
fn max_unused_decides_what_is_repacked_and_a_dry_run_foretells_it() {
    let sandbox = Sandbox::new();
    let (saved, data) = (sparse(&sandbox, 2), listing(&sandbox, "repo/data"));
    let lax = sandbox.ok(&["prune", "--json", "--max-unused", "25%"]).summary();
    assert!(lax["unused_bytes"].as_u64().unwrap().abs_diff(2 * FILE as u64) < 5000, "{lax}");
    assert_eq!(listing(&sandbox, "repo/data"), data);
    let before = listing(&sandbox, "repo");
    let foretold = sandbox.ok(&["prune", "--json", "--max-unused", "15%", "--dry-run"]).summary();
    assert_eq!(listing(&sandbox, "repo"), before);
    let done = sandbox.ok(&["prune", "--json", "--max-unused", "15%"]).summary();
    let left = size(&sandbox, "repo/data") + size(&sandbox, "repo/log");
    assert_eq!(done["stored_bytes"], left);
    assert!(foretold["stored_bytes"].as_u64().unwrap().abs_diff(left) < 5000, "{foretold}");
    assert!(left.abs_diff(8 * FILE as u64) < 20_000, "{left}");
    saved.assert_restores(&sandbox);
    sandbox.ok(&["check", "--read-data"]);

    let before = listing(&sandbox, "repo");
    sandbox.ok(&["forget", "latest", "--prune", "--dry-run"]).prints("would free");
    assert_eq!(listing(&sandbox, "repo"), before);
    sandbox.ok(&["forget", "latest", "--prune"]);
    assert_eq!(size(&sandbox, "repo/data") + size(&sandbox, "repo/log"), 0);
    Saved::new(&sandbox).assert_restores(&sandbox);
}

#[test]
fn patches_keep_their_chunks_and_dictionaries_when_the_base_is_forgotten() {
    // With chunks this small there are no bundles, of which the last would stay whole for the part that is used.
    let (sandbox, mut data) = (Sandbox::with_init(&["--chunk-size", "3K"]), random_bytes(1, 1 << 20));
    sandbox.write("src/file", &data);
    Saved::new(&sandbox);
    for round in 1..4 {
        // No chunk stays whole, and the end of the file is needed no more.
        data.truncate(data.len() - FILE);
        data.iter_mut().skip(round * 100).step_by(3000).for_each(|byte| *byte ^= 1);
        sandbox.write("src/file", &data);
        let before = size(&sandbox, "repo/data");
        let saved = Saved::new(&sandbox);
        assert!(size(&sandbox, "repo/data") < before + 50_000, "the file was not patched");
        sandbox.ok(&["forget", "--keep-last", "1", "--prune", "--max-unused", "0"]);
        assert!(size(&sandbox, "repo/data") < data.len() as u64 + 50_000);
        saved.assert_restores(&sandbox);
        sandbox.ok(&["check", "--read-data"]);
    }
}

#[test]
fn what_the_newest_snapshot_needs_is_repacked_apart() {
    let sandbox = transparent();
    let middle = sparse(&sandbox, 2);
    (2..6).for_each(|n| remove(&sandbox, format!("src/{n}")));
    let newest = Saved::new(&sandbox);
    sandbox.ok(&["prune"]);
    let home = |n| holders(&sandbox, "repo/data", &random_bytes(n, FILE)[..64]);
    assert!(home(0).is_empty() && home(2) == home(5) && home(6) == home(9) && home(5) != home(6));
    [middle, newest].iter().for_each(|saved| saved.assert_restores(&sandbox));
}

#[test]
fn unreadable_live_data_stops_it_with_nothing_lost() {
    for folder in ["repo/snapshots", "repo/log", "repo/data", "a region"] {
        let sandbox = transparent();
        let saved = sparse(&sandbox, 5);
        let files: Vec<_> =
            sandbox.files("repo").into_iter().map(|path| (sandbox.read(&path), path)).collect();
        match folder {
            "a region" => spoil(&sandbox, "repo/data", &random_bytes(9, FILE)[..64]),
            _ => sandbox.files(folder).iter().for_each(|path| edit(path, |bytes| bytes.truncate(20))),
        }
        let before = listing(&sandbox, "repo/data");
        sandbox.run(&["prune"]).exits(1).says("dedup check");
        assert_eq!(listing(&sandbox, "repo/data"), before, "{folder}");
        files
            .iter()
            .filter(|(_, path)| path.exists())
            .for_each(|(bytes, path)| _ = sandbox.write(path, bytes));
        saved.assert_restores(&sandbox);
    }
}

#[test]
fn dead_index_hint_and_signature_entries_go() {
    let (sandbox, mut large) = (transparent(), random_bytes(1, 5 << 20));
    // Bytes above 127 make no words, which keeps the index quick to build.
    large.iter_mut().for_each(|byte| *byte = 0x80 | *byte >> 2);
    sandbox.write("src/large", &large);
    sandbox.write("src/gone", "quagga");
    sandbox.write("src/kept", "zebra");
    Saved::new(&sandbox);
    // Chunks that get new successors are what the hints record.
    let shuffled: Vec<u8> = large[..2 << 20].chunks(50_000).rev().flatten().copied().collect();
    sandbox.write("src/shuffled", shuffled);
    sandbox.backup(&["src", "--similarity", "off"]);
    sandbox.ok(&["index", "build"]);
    ["src/large", "src/shuffled", "src/gone"].iter().for_each(|path| remove(&sandbox, path));
    let saved = Saved::new(&sandbox);
    let hints =
        || listing(&sandbox, "cache").iter().filter(|(p, _)| p.ends_with("hints")).map(|(_, n)| n).sum();
    let indexed =
        |word: &[u8]| ["repo/index", "repo/terms"].iter().any(|at| !holders(&sandbox, at, word).is_empty());
    let before: u64 = hints();
    assert!(indexed(b"quagga") && size(&sandbox, "repo/signatures") > 0);
    // The source has collapsed, so no rule would remove the older ones.
    let older = super::ids(&sandbox).into_iter().filter(|id| *id != saved.id);
    older.for_each(|id| _ = sandbox.ok(&["forget", &id]));
    sandbox.ok(&["prune"]);
    assert!(!indexed(b"quagga") && indexed(b"zebra"));
    assert_eq!(size(&sandbox, "repo/signatures"), 0);
    assert!(hints() < before, "{} bytes of hints, from {before}", hints());
    sandbox.ok(&["index", "query", "zebra"]).prints("src/kept");
    sandbox.run(&["index", "query", "quagga"]).exits(1);
    saved.assert_restores(&sandbox);
}

#[test]
fn unfinished_writes_go_and_strangers_stay() {
    let sandbox = Sandbox::new();
    let paths =
        ["repo/data/.dedup-tmp-0123456789ab", "repo/data/notes.txt"].map(|path| sandbox.write(path, "x"));
    sandbox.ok(&["prune"]);
    assert_eq!(paths.map(|path| path.exists()), [false, true]);
}

#[test]
fn a_full_disk_still_allows_reading_forget_and_prune() {
    let mut sandbox = Sandbox::new();
    // Nothing is wholly dead, so only the reserve gives room to repack.
    sandbox.write("src/large", random_bytes(1, 1 << 20));
    sandbox.write("src/small", [&random_bytes(2, 20_000)[..], b" needle"].concat());
    Saved::new(&sandbox);
    remove(&sandbox, "src/large");
    sandbox.backup(&["src", "--allow-empty"]);
    let saved = Saved::new(&sandbox);
    sandbox.write("more/file", random_bytes(3, FILE));
    sandbox.mkdir("disk");
    sandbox.set("DEDUP_REPO", "disk/repo");
    sandbox.set("XDG_CACHE_HOME", sandbox.path("disk/cache"));
    let script = r#"mount -t tmpfs -o size=2m none disk && cp -R repo disk/ && ! cat /dev/zero >disk/filler &&
        ! "$1" backup more 2>refusal && "$1" snapshots && "$1" search needle && "$1" check --read-data &&
        "$1" restore latest --target whole && "$1" forget --keep-last 1 && "$1" prune &&
        "$1" backup more && cp -R disk/repo after"#;
    let Some(run) = sandbox.run_with_mount("disk", script, &["check", "--read-data"]) else { return };
    run.exits(0).prints("no damage found in 2 snapshots");
    assert!(String::from_utf8_lossy(&sandbox.read("refusal")).contains("No space left"));
    assert_eq!(size(&sandbox, "after/data") / FILE as u64, 1);
    assert_eq!(sandbox.read("after/reserve"), sandbox.read("repo/reserve"));
    sandbox.set("DEDUP_REPO", "after");
    saved.assert_restores(&sandbox);
}

#[test]
fn a_map_that_is_wrong_despite_its_checksum_gets_nothing_live_deleted() {
    // One chunk's entry points at the row of another, or every entry points at its neighbour's.
    for is_rotated in [false, true] {
        let sandbox = Sandbox::new();
        (0..4).for_each(|n| _ = sandbox.write(format!("src/{n}"), random_bytes(n, 100)));
        let saved = Saved::new(&sandbox);
        let run = sandbox.files("cache").into_iter().find(|path| path.parent().unwrap().ends_with("map"));
        let repo = crate::library::open(&sandbox);
        let key =
            repo.fingerprint(dedup::format::Kind::Content, &random_bytes(0, 100)).prefix().to_le_bytes();
        drop(repo);
        edit(&run.unwrap(), |bytes| {
            let count = usize::from(bytes[0]);
            let rest = &mut bytes[8 + 20 * count..];
            let number = rest.chunks_exact(16).find(|entry| entry[..8] == key).unwrap()[12];
            let mut entries: Vec<_> = rest.chunks_exact_mut(16).filter(|e| e[12] == number).collect();
            assert_eq!(entries.len(), 4);
            entries.iter_mut().take(if is_rotated { 4 } else { 1 }).for_each(|entry| entry[8] ^= 1);
            bytes.truncate(bytes.len() - 8);
            bytes.extend(xxhash_rust::xxh3::xxh3_64(bytes).to_le_bytes());
        });
        sandbox.run(&["prune", "--max-unused", "0"]).exits(1).says("nothing was deleted");
        sandbox.run(&["check"]).exits(1).says("dedup repair");
        sandbox.ok(&["repair"]);
        saved.assert_restores(&sandbox);
    }
}

#[test]
fn the_small_containers_of_many_backups_are_merged() {
    let sandbox = Sandbox::new();
    let save = |n: u64| {
        sandbox.write(format!("src/{n}"), random_bytes(n, 100));
        Saved::new(&sandbox)
    };
    let saved: Vec<_> = (0..16).map(save).collect();
    sandbox.ok(&["prune"]).prints("32 repacked");
    sandbox.ok(&["prune"]).prints(" 0 repacked");
    assert_eq!(sandbox.files("repo/data").len(), 1);
    [&saved[0], &saved[15]].iter().for_each(|saved| saved.assert_restores(&sandbox));
}
