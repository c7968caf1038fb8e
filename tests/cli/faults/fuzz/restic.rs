//! The parsers for restic's files.

use super::engine::{ALLOWANCE, fuzz};
use dedup::format::tree::is_safe;
use dedup::import::restic::index::{parse_index, parse_pack_header};
use dedup::import::restic::keys::KeyFile;
use dedup::import::restic::node::{NodeKind, parse_tree};
use dedup::import::restic::snapshot::ResticSnapshot;

fn seed(json: &str) -> [Vec<u8>; 1] {
    [json.replace("ID", &"5a".repeat(32)).into()]
}

#[test]
fn trees() {
    let json = r#"{"nodes":[
        {"name":"a\\xff\\u00e9\\n\\101","type":"file","mode":8389028,"mtime":"2020-01-01T12:00:00.5+01:00",
         "inode":7,"links":2,"content":["ID"],"extended_attributes":[{"name":"user.a","value":"AP8="}]},
        {"name":"b","type":"dir","subtree":"ID"},{"name":"b","type":"chardev","device":259},
        {"name":"\\x2e.","type":"fifo"},{"name":"c","type":"symlink","linktarget_raw":"/w=="}]}"#;
    fuzz("restic tree", 10_000, ALLOWANCE, &seed(json), |input| {
        let Some(mut nodes) = parse_tree(input) else { return false };
        nodes.retain(|node| !matches!(node.kind, NodeKind::Unusable(_)));
        assert!(nodes.is_sorted_by(|a, b| a.name < b.name));
        assert!(nodes.iter().all(|node| is_safe(&node.name) && node.attrs().mode <= 0o7777));
        true
    });
}

#[test]
fn index_files_and_pack_headers() {
    let json =
        r#"{"packs":[{"id":"ID","blobs":[{"id":"ID","offset":0,"length":90,"uncompressed_length":99}]}]}"#;
    fuzz("restic index", 10_000, ALLOWANCE, &seed(json), |input| parse_index(input).is_some());
    let header = [&[0, 90, 0, 0, 0][..], &[7; 32], &[3, 50, 0, 0, 0, 99, 0, 0, 0], &[8; 32]].concat();
    fuzz("restic pack header", 10_000, ALLOWANCE, &[header], |input| parse_pack_header(input).is_some());
}

#[test]
fn snapshots_and_keys() {
    let json = r#"{"time":"2020-01-01T12:00:00Z","tree":"ID","paths":["/a"],"hostname":"h","tags":["t"]}"#;
    fuzz("restic snapshot", 10_000, ALLOWANCE, &seed(json), |input| ResticSnapshot::parse(input).is_some());
    let json = r#"{"kdf":"scrypt","N":32768,"r":8,"p":3,"salt":"AAAA","data":"AAAA"}"#;
    fuzz("restic key", 10_000, ALLOWANCE, &seed(json), |input| KeyFile::parse(input).is_some());
}
