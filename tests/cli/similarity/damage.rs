//! A base that cannot be read costs space, and the new snapshot is whole.

use super::{LARGE, assert_holds, edit, number, save};
use crate::sandbox::{Sandbox, random_bytes};
use std::fs;
use std::path::Path;

fn flip_a_byte(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let at = bytes.len() / 4;
    bytes[at] ^= 0xff;
    fs::remove_file(path).unwrap();
    fs::write(path, bytes).unwrap();
}

fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

#[test]
fn a_damaged_or_missing_base_is_stored_afresh() {
    for (len, is_piped) in [(100_000, false), (LARGE, false), (LARGE, true)] {
        for harm in [flip_a_byte, remove] {
            let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, len));
            save(&sandbox, &data, is_piped, &[]);
            sandbox.files("repo/data").iter().for_each(|path| harm(path));
            edit(&mut data, 1, len / 20_000);
            let summary = save(&sandbox, &data, is_piped, &[]);
            assert!(number(&summary, "added_bytes") > len / 20, "{summary}");
            assert_holds(&sandbox, &summary, "file", &data);
        }
    }
}

#[test]
fn without_its_signatures_a_file_is_still_compared_with_its_previous_version() {
    for harm in [flip_a_byte, remove] {
        let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, LARGE));
        save(&sandbox, &data, false, &[]);
        harm(&sandbox.files("repo/signatures")[0]);
        edit(&mut data, 1, 500);
        let summary = save(&sandbox, &data, false, &[]);
        assert!(number(&summary, "added_bytes") < LARGE / 100, "{summary}");
        assert_holds(&sandbox, &summary, "file", &data);
    }
}

#[test]
fn signatures_that_lead_to_a_lost_recipe_do_no_harm() {
    let (sandbox, mut data) = (Sandbox::new(), random_bytes(1, LARGE));
    save(&sandbox, &data, false, &[]);
    ["repo/log", "repo/snapshots"]
        .iter()
        .flat_map(|folder| sandbox.files(folder))
        .for_each(|path| remove(&path));
    edit(&mut data, 1, 500);
    assert_holds(&sandbox, &save(&sandbox, &data, false, &[]), "file", &data);
}
