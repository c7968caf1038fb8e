//! Keyed BLAKE3 of many messages at once, with the digests that the `blake3` crate gives.
//!
//! The crate fills its vector lanes from one message, and a chunk of a few kilobytes leaves most of
//! them idle. Here the leaves of all messages share the [`lanes`], and then so do their parents.

use super::lanes::{self, BLOCK, Digest, HashNode};
use super::wide_lanes;

const LEAF: usize = 1024;

// The flags of BLAKE3's compression function.
const LEAF_START: u32 = 1;
const LEAF_END: u32 = 2;
const PARENT: u32 = 4;
const ROOT: u32 = 8;
const KEYED: u32 = 16;

/// Whether [`keyed_hashes`] runs here and beats the crate, which fills its lanes from long messages.
pub fn pays(messages: &[&[u8]]) -> bool {
    let size: usize = messages.iter().map(|message| message.len()).sum();
    lanes::is_available() && messages.len() > 1 && (4 * LEAF..messages.len() * 32 * LEAF).contains(&size)
}

/// The same for one message. The crate takes its last, short leaf apart from the others.
pub fn pays_for_one(message: &[u8]) -> bool {
    (4 * LEAF..16 * LEAF).contains(&message.len()) && wide_lanes::is_available()
}

pub fn keyed_hashes(key: &[u8; 32], messages: &[&[u8]]) -> Vec<Digest> {
    // For each message, how many digests it has in the current level of its tree.
    let mut widths: Vec<_> = messages.iter().map(|message| message.len().div_ceil(LEAF).max(1)).collect();
    let mut level = leaves(key, messages, &widths);
    while level.len() > messages.len() {
        level = parents(key, &level, &mut widths);
    }
    level
}

/// The digests of all leaves, message after message.
fn leaves(key: &[u8; 32], messages: &[&[u8]], widths: &[usize]) -> Vec<Digest> {
    let count = widths.iter().sum();
    let mut nodes = Vec::with_capacity(count);
    let mut short = Vec::with_capacity(messages.len());
    for (message, &width) in messages.iter().zip(widths) {
        let last = LEAF_END | if width == 1 { ROOT } else { 0 };
        for number in 0..width {
            let bytes = &message[number * LEAF..message.len().min((number + 1) * LEAF)];
            let node = HashNode { bytes, counter: number as u64, flags: KEYED, first: LEAF_START, last };
            let place = nodes.len() + short.len();
            if bytes.len() == LEAF {
                nodes.push((place, node));
            } else {
                short.push((place, node));
            }
        }
    }
    // A pass takes as long as its longest leaf.
    short.sort_unstable_by_key(|(_, node)| LEAF - node.bytes.len());
    nodes.append(&mut short);
    let mut level = vec![Digest::default(); count];
    compress_all(key, &nodes, &mut level);
    level
}

/// Joins each message's digests in pairs. An odd one moves up as it is.
fn parents(key: &[u8; 32], mut below: &[Digest], widths: &mut [usize]) -> Vec<Digest> {
    let mut level = Vec::with_capacity(below.len());
    let mut nodes = Vec::with_capacity(below.len() / 2);
    for width in widths {
        let own;
        (own, below) = below.split_at(*width);
        let flags = KEYED | PARENT | if *width == 2 { ROOT } else { 0 };
        for pair in own.chunks(2) {
            let node = HashNode { bytes: pair.as_flattened(), flags, ..HashNode::default() };
            if node.bytes.len() == BLOCK {
                nodes.push((level.len(), node));
            }
            level.push(pair[0]);
        }
        *width = width.div_ceil(2);
    }
    compress_all(key, &nodes, &mut level);
    level
}

/// Puts the digest of each node at its place in `level`.
fn compress_all(key: &[u8; 32], nodes: &[(usize, HashNode)], level: &mut [Digest]) {
    let mut narrow = nodes;
    if wide_lanes::is_available() {
        // A few nodes at the end are quicker in the narrow lanes.
        let spare = nodes.len() % wide_lanes::LANES;
        let wide;
        (wide, narrow) = nodes.split_at(nodes.len() - if spare <= lanes::LANES { spare } else { 0 });
        compress_in_groups(wide, level, |group| wide_lanes::compress(key, group));
    }
    compress_in_groups(narrow, level, |group| lanes::compress(key, group));
}

fn compress_in_groups<const LANES: usize>(
    nodes: &[(usize, HashNode)],
    level: &mut [Digest],
    compress: impl Fn(&[HashNode; LANES]) -> [Digest; LANES],
) {
    for group in nodes.chunks(LANES) {
        // Spare lanes repeat the first node, and their digests are ignored.
        let filled = std::array::from_fn(|lane| {
            let (_, node) = group.get(lane).unwrap_or(&group[0]);
            *node
        });
        for ((place, _), digest) in group.iter().zip(compress(&filled)) {
            level[*place] = digest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It calls the lanes itself, because a fingerprinter hands some batches to the crate.
    #[test]
    fn the_lanes_give_the_digests_of_the_blake3_crate() {
        if !lanes::is_available() {
            assert!(std::env::var_os("CI").is_none(), "this test cannot run, because there is no AVX2");
            return eprintln!("skipped: this processor has no AVX2");
        }
        let mut random = fastrand::Rng::with_seed(1);
        let data: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(140 << 10).collect();
        let key: [u8; 32] = std::array::from_fn(|_| random.u8(..));
        // Every length of a last leaf, and every shape of tree up to 130 leaves.
        let edges = (3..130).flat_map(|leaves| [leaves * LEAF - 1, leaves * LEAF, leaves * LEAF + 1]);
        let mut messages: Vec<_> =
            (0..2100).chain(edges).map(|len| &data[random.usize(..4096)..][..len]).collect();
        for size in [1, 2, 7, 8, 9, 64, messages.len()] {
            random.shuffle(&mut messages);
            for batch in messages.chunks(size) {
                let expected = batch.iter().map(|message| *blake3::keyed_hash(&key, message).as_bytes());
                assert_eq!(keyed_hashes(&key, batch), Vec::from_iter(expected), "batches of {size}");
            }
        }
        assert!(keyed_hashes(&key, &[]).is_empty());
    }
}
