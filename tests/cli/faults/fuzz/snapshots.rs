//! The records of snapshots, of their labels and of their removal.

use super::engine::{ALLOWANCE, fuzz};
use super::{id, links};
use dedup::format::codec::Codec;
use dedup::format::snapshot::labels::Labels;
use dedup::format::snapshot::removal::{self, RemovalRecord};
use dedup::format::snapshot::{ExclusionRules, OwnerNames, Problem, Provenance};
use dedup::format::{Format, Snapshot};
use dedup::fs::Time;

fn of_format_1() -> Snapshot {
    Snapshot {
        id: id(0),
        time: Time { seconds: -5, nanos: 7 },
        host: "host".into(),
        paths: vec![b"/home".into(), b"/etc".into()],
        tags: vec!["nightly".into()],
        tree: links()[0],
        attrs: links()[3],
        files: 3,
        bytes: 1 << 40,
        added_bytes: 300,
        error_count: 1,
        is_incomplete: true,
        problems: vec![Problem { path: b"/etc/shadow".into(), message: "no access".into() }],
        original: Some(id(1)),
        ..Snapshot::default()
    }
}

fn of_format_2(pattern_count: usize) -> Snapshot {
    let patterns = (0..pattern_count).map(|number| format!("/var/cache/{number}")).collect();
    Snapshot {
        predecessor: Some(id(2)),
        is_pinned: true,
        provenance: Provenance::Renamed(b"/mnt/\xff".into()),
        exclusions: Some(ExclusionRules { patterns, one_file_system: true, ..ExclusionRules::default() }),
        owners: OwnerNames { users: [(0, "root".into())].into(), groups: [(70_000, "staff".into())].into() },
        ..of_format_1()
    }
}

#[test]
fn snapshot_records_of_format_1() {
    let seed = of_format_1().encode(Format::One, Codec::None);
    assert_eq!(Snapshot::decode(id(0), &seed).unwrap(), of_format_1());
    fuzz("snapshot record", 30_000, ALLOWANCE, &[seed], |input| Snapshot::decode(id(0), input).is_ok());
}

#[test]
fn snapshot_records_of_format_2() {
    let mut seeds = Vec::new();
    for (pattern_count, codec) in [(2, Codec::None), (40, Codec::Lz4), (40, Codec::Zstd(3))] {
        let seed = of_format_2(pattern_count).encode(Format::Two, codec);
        assert_eq!(Snapshot::decode(id(0), &seed).unwrap(), of_format_2(pattern_count));
        seeds.push(seed);
    }
    fuzz("numbered snapshot record", 30_000, ALLOWANCE, &seeds, |input| {
        let Ok(snapshot) = Snapshot::decode(id(0), input) else { return false };
        // A damaged first byte may give a record of format 1, whose values have looser bounds.
        if input[0] >= 0xfe {
            assert_eq!(
                Snapshot::decode(id(0), &snapshot.encode(Format::Two, Codec::None)).unwrap(),
                snapshot
            );
        }
        true
    });
}

#[test]
fn labels() {
    let seed = Labels { tags: vec!["a".into(), "release".into()], is_pinned: true, ..Labels::default() };
    fuzz("labels", 30_000, ALLOWANCE, &[seed.encode()], |input| {
        let Some(labels) = Labels::decode(input) else { return false };
        assert_eq!(Labels::decode(&labels.encode()), Some(labels));
        true
    });
}

#[test]
fn removal_records() {
    let lost = RemovalRecord { snapshot: id(1), was_lost: true, ..RemovalRecord::default() };
    let replaced = RemovalRecord { predecessor: Some(id(2)), replacement: Some(id(3)), ..lost.clone() };
    fuzz("removal records", 30_000, ALLOWANCE, &[removal::encode(&[lost, replaced])], |input| {
        let Some(records) = removal::decode(input) else { return false };
        assert_eq!(removal::decode(&removal::encode(&records)), Some(records));
        true
    });
}
