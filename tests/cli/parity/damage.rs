//! Commands read through damage, and repair writes the true bytes back.

use super::*;
use crate::hooked::{self, Call};
use dedup::base::{IoContext, Silent};
use dedup::maintain::check;
use std::fs;

const SECTOR: usize = 4096;

#[track_caller]
fn assert_reads_through_and_mends(sandbox: &Sandbox, before: &BTreeMap<PathBuf, Vec<u8>>) {
    sandbox.assert_restores("src");
    assert_eq!(sandbox.ok(&["search", "--json", "-l", WORD]).objects("file").len(), 2);
    assert_eq!(sandbox.snapshots().len(), 2);
    let summary =
        sandbox.run(&["check", "--read-data", "--json"]).exits(1).says("no snapshot has lost").summary();
    assert_eq!(summary["damaged_snapshots"], 0);
    sandbox.ok(&["repair"]);
    assert!(essential_files(sandbox) == *before, "the true bytes are not back");
    let summary = sandbox.ok(&["check", "--read-data", "--json"]).summary();
    assert_eq!([&summary["protection_left_percent"], &summary["unprotected_files"]], [100, 0]);
}

#[test]
fn any_one_file_can_be_lost() {
    let sandbox = protected();
    let before = essential_files(&sandbox);
    for (path, bytes) in &before {
        fs::remove_file(path).unwrap();
        sandbox.assert_restores("src");
        assert_eq!(sandbox.snapshots().len(), 2, "{path:?}");
        sandbox.write(path, bytes);
    }
    for folder in ["data", "log", "snapshots", "keys"] {
        fs::remove_file(&sandbox.files(&format!("repo/{folder}"))[0]).unwrap();
        assert_reads_through_and_mends(&sandbox, &before);
    }
}

#[test]
fn a_restore_and_a_search_warn_of_the_damage_that_they_read_through() {
    let sandbox = protected();
    fs::remove_file(largest_container(&sandbox)).unwrap();
    sandbox.restore("src", "out", &[]).exits(0).says("parity stood in for 1 damaged repository file");
    sandbox.ok(&["search", WORD]).says("dedup repair");
    let left =
        sandbox.run(&["check", "--json"]).exits(1).summary()["protection_left_percent"].as_u64().unwrap();
    assert!(left < 50, "{left}");
}

#[test]
fn bad_sectors_all_over_the_repository_and_its_parity_are_mended() {
    let sandbox = protected();
    let before = essential_files(&sandbox);
    let mut random = fastrand::Rng::with_seed(1);
    for path in [sandbox.files("repo/data"), groups(&sandbox)].concat() {
        let mut bytes = sandbox.read(&path);
        // The first one holds the head of a parity file.
        for (number, sector) in bytes.chunks_mut(SECTOR).enumerate() {
            if number == 0 || random.u8(..50) == 0 {
                random.fill(sector);
            }
        }
        sandbox.write(path, bytes);
    }
    for path in ["log", "snapshots", "keys"].map(|folder| sandbox.files(&format!("repo/{folder}"))).concat() {
        let mut bytes = sandbox.read(&path);
        let at = bytes.len() - 9;
        bytes[at] ^= 1;
        sandbox.write(path, bytes);
    }
    assert_reads_through_and_mends(&sandbox, &before);
}

#[test]
fn a_container_that_is_cut_short_is_mended_even_by_a_prune() {
    let sandbox = protected();
    let before = essential_files(&sandbox);
    let path = largest_container(&sandbox);
    sandbox.write(&path, &before[&path][..100_000]);
    assert_reads_through_and_mends(&sandbox, &before);
    sandbox.write(&path, "");
    sandbox.ok(&["prune", "--max-unused", "0"]).says("mended from parity");
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("src");
}

#[test]
fn damage_beyond_the_parity_is_reported_and_healed_by_a_backup() {
    let sandbox = protected();
    for path in sandbox.files("repo/data").iter().skip(1) {
        fs::remove_file(path).unwrap();
    }
    assert_ne!(sandbox.restore("src", "out", &[]).code, Some(0));
    assert_eq!(sandbox.run(&["check", "--json"]).exits(1).summary()["protection_left_percent"], 0);
    assert_ne!(sandbox.run(&["prune"]).code, Some(0));
    sandbox.ok(&["repair"]);
    sandbox.backup(&["src"]);
    sandbox.ok(&["check", "--read-data"]);
    assert_survives_a_loss(&sandbox);
}

#[test]
fn lost_parity_is_noticed_and_made_again() {
    let sandbox = protected();
    let files = groups(&sandbox);
    fs::remove_file(&files[0]).unwrap();
    sandbox.write(&files[1], "garbage");
    sandbox.run(&["check"]).exits(1).prints("its heads fail verification");
    assert!(status(&sandbox)["unprotected_bytes"].as_u64().unwrap() > 3_000_000);
    assert_eq!(status(&sandbox)["protection_left_percent"], 0);
    sandbox.ok(&["prune"]);
    assert_survives_a_loss(&sandbox);
}

#[test]
fn sectors_that_cannot_be_read_cost_no_snapshot_anything() {
    let sandbox = protected();
    // The second sector of every container and parity file cannot be read.
    let repo = hooked::open(&sandbox, |call, name| match call {
        Call::Read(bytes) if bytes.start < 2 * SECTOR && bytes.end > SECTOR => {
            Err(rustix::io::Errno::IO).during("read", name)
        }
        _ => Ok(()),
    });
    let report = check::run(&repo, check::ContentSample::ALL, &Silent).unwrap();
    assert!(report.damaged_containers as usize >= sandbox.files("repo/data").len() - 2);
    assert!(report.damage.snapshots.is_empty());
    assert!(report.parity.unwrap().protection_left > 0.5);
}
