//! The targets for small records, without their seals. Each input goes to every decoder, and most refuse it at once.

use dedup::base::Id;
use dedup::format::arrival::Stamp;
use dedup::format::catalogue::{self, CatalogueEntry, VolumeHead, VolumeId};
use dedup::format::codec::Codec;
use dedup::format::config::Config;
use dedup::format::parity::{self, GroupHead};
use dedup::format::snapshot::labels::{LabelFile, Labels};
use dedup::format::snapshot::removal;
use dedup::format::tree::is_safe;
use dedup::format::{Format, Snapshot};
use dedup::import::restic::index::{parse_index, parse_pack_header};
use dedup::import::restic::keys::KeyFile;
use dedup::import::restic::node::{NodeKind, parse_tree};
use dedup::import::restic::snapshot::ResticSnapshot;

pub fn format_2(input: &[u8]) {
    snapshot(input);
    catalogue(input);
    parity_head(input);
    if let Some(labels) = Labels::decode(input) {
        assert_eq!(Labels::decode(&labels.encode()), Some(labels));
    }
    if let Some(records) = removal::decode(input) {
        assert_eq!(removal::decode(&removal::encode(&records)), Some(records));
    }
    if let Ok(config) = Config::decode("config", input) {
        let _ = config.migrated();
    }
    if let Ok(name) = str::from_utf8(input) {
        Stamp::parse(name).as_ref().map(Stamp::name);
        LabelFile::parse(name).as_ref().map(LabelFile::generation);
        VolumeId::of_part(name).map(VolumeId::sections);
    }
}

fn snapshot(input: &[u8]) {
    let Ok(snapshot) = Snapshot::decode(Id::default(), input) else { return };
    snapshot.unknown_paths();
    // Any other first byte starts a record of format 1, whose values have looser bounds.
    if input[0] >= 0xfe {
        let encoded = snapshot.encode(Format::Two, Codec::None);
        assert_eq!(Snapshot::decode(Id::default(), &encoded).unwrap(), snapshot);
    }
}

fn catalogue(input: &[u8]) {
    if let Some(head) = VolumeHead::decode(input) {
        assert_eq!(VolumeHead::decode(&head.encode()), Some(head));
        assert!(head.home(u64::MAX) < head.blocks && head.part_size(head.parts() - 1) > 0);
    }
    for (index, entry) in CatalogueEntry::all_in(input).enumerate() {
        let mut encoded = Vec::new();
        entry.encode(&mut encoded);
        assert!(input[index * encoded.len()..].starts_with(&encoded));
    }
    for index in 0..catalogue::CONTAINERS_PER_BLOCK {
        catalogue::decode_container(input, index);
    }
}

fn parity_head(input: &[u8]) {
    let name = "parity/name";
    let Some(head) = GroupHead::decode(name, &parity::with_hash(name, input)) else { return };
    assert_eq!(head.member_at(head.data_blocks() - 1), head.members.len() - 1);
    let layout = head.layout(name);
    assert!(layout.recovery.end < layout.size);
    assert_eq!(GroupHead::decode(name, &head.encode(name)), Some(head));
}

pub fn restic(input: &[u8]) {
    if let Some(mut nodes) = parse_tree(input) {
        nodes.retain(|node| !matches!(node.kind, NodeKind::Unusable(_)));
        assert!(nodes.is_sorted_by(|a, b| a.name < b.name));
        for node in nodes {
            assert!(is_safe(&node.name) && node.attrs().mode <= 0o7777);
            node.content_key();
        }
    }
    if let Some(snapshot) = ResticSnapshot::parse(input) {
        snapshot.describe("0".repeat(64));
    }
    parse_index(input);
    parse_pack_header(input);
    KeyFile::parse(input);
}
