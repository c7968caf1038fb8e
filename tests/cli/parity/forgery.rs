//! A false parity file, as a client of an append-only server could add, harms nothing.

use super::*;
use crate::library;
use dedup::format::Kind;
use dedup::parity::GroupBuilder;
use dedup::store::sections;

/// Adds a group that gives other bytes for each container, and names one that never existed.
fn forge(sandbox: &Sandbox) {
    let repo = library::open(sandbox);
    let mut builder = GroupBuilder::new(&sandbox.path("")).unwrap();
    let containers = sections::list_all(&repo, &Kind::ALL).unwrap();
    for (seed, container) in (0..).zip(containers.iter()) {
        builder.add(*container, &random_bytes(seed, 5000)).unwrap();
    }
    let mut invented = containers[0];
    invented.id.0[0] ^= 1;
    builder.add(invented, b"invented").unwrap();
    let all = dedup::format::parity::ParityShare::from_percent(100.0).unwrap();
    builder.finish(&*repo.storage, all).unwrap();
}

#[test]
fn readers_and_repair_find_the_true_group_beside_a_false_one() {
    let sandbox = protected();
    forge(&sandbox);
    assert_survives_a_loss(&sandbox);
}

#[test]
fn prune_drops_a_false_group_and_changes_no_container() {
    let sandbox = protected();
    let before = essential_files(&sandbox);
    forge(&sandbox);
    sandbox.ok(&["prune"]);
    assert!(essential_files(&sandbox) == before);
    sandbox.ok(&["check", "--read-data"]);
    assert_survives_a_loss(&sandbox);
}
