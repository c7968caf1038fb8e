//! BLAKE3's compression function on eight unrelated nodes at once, with AVX2.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;

pub const LANES: usize = 8;
pub const BLOCK: usize = 64;

pub type Digest = [u8; 32];

/// A leaf of up to sixteen blocks, or a parent of one.
#[derive(Clone, Copy, Default)]
pub struct HashNode<'a> {
    pub bytes: &'a [u8],
    pub counter: u64,
    /// The flags of every block, and those that the first and the last block have besides.
    pub flags: u32,
    pub first: u32,
    pub last: u32,
}

/// One word of each lane.
type Words = __m256i;

pub const IV: [u32; 4] = [0x6a09_e667, 0xbb67_ae85, 0x3c6e_f372, 0xa54f_f53a];

/// For each round, the order in which it takes the words of a block.
pub const SCHEDULE: [[usize; 16]; 7] = {
    let permutation = [2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8];
    let (mut schedule, mut at) = ([[0; 16]; 7], 0);
    while at < 7 * 16 {
        let (round, word) = (at / 16, at % 16);
        schedule[round][word] = if round == 0 { word } else { schedule[round - 1][permutation[word]] };
        at += 1;
    }
    schedule
};

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx2")
}

pub fn compress(key: &[u8; 32], nodes: &[HashNode; LANES]) -> [Digest; LANES] {
    assert!(is_available());
    // SAFETY: the processor has the instructions.
    unsafe { compress_nodes(key, nodes) }
}

#[target_feature(enable = "avx2")]
fn compress_nodes(key: &[u8; 32], nodes: &[HashNode; LANES]) -> [Digest; LANES] {
    let each = |word: fn(&HashNode) -> u32| words(nodes.each_ref().map(word));
    let counter = [each(|node| node.counter as u32), each(|node| (node.counter >> 32) as u32)];
    let flags = each(|node| node.flags);
    let last = each(|node| node.last);
    let mut extra = each(|node| node.first);
    let mut left = each(|node| node.bytes.len() as u32);
    let blocks = nodes.each_ref().map(|node| node.bytes.as_chunks::<BLOCK>());
    let mut padded = [[0; BLOCK]; LANES];
    for (padded, (_, rest)) in padded.iter_mut().zip(blocks).filter(|(_, (_, rest))| !rest.is_empty()) {
        padded[..rest.len()].copy_from_slice(rest);
    }

    let mut chain = from_fn(|at| all(u32::from_le_bytes(key.as_chunks().0[at])));
    // Byte shuffles that rotate each word. If the compiler can see them, it picks slower instructions.
    let turn = |bits| words(from_fn(|at| (0x0302_0100 + 0x0404_0404 * (at as u32 % 4)).rotate_right(bits)));
    let turns = std::hint::black_box([turn(16), turn(8)]);
    let whole = all(BLOCK as u32);
    let mut is_done = all(0);
    for step in 0..nodes.iter().map(|node| node.bytes.len().div_ceil(BLOCK)).fold(1, usize::max) {
        let block = from_fn(|lane| blocks[lane].0.get(step).unwrap_or(&padded[lane]));
        let is_last = _mm256_cmpgt_epi32(all(BLOCK as u32 + 1), left);
        let flags = _mm256_or_si256(_mm256_or_si256(flags, extra), _mm256_and_si256(last, is_last));
        let next = compress_block(
            &chain,
            block,
            [counter[0], counter[1], _mm256_min_epi32(left, whole), flags],
            &turns,
        );
        // A lane whose node has ended keeps its digest while the longer ones go on.
        chain = from_fn(|at| _mm256_blendv_epi8(next[at], chain[at], is_done));
        extra = all(0);
        left = _mm256_sub_epi32(left, whole);
        is_done = is_last;
    }
    // SAFETY: both are 256 bytes, of which every value is valid.
    unsafe { std::mem::transmute::<[Words; 8], [Digest; LANES]>(transpose(chain)) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn compress_block(
    chain: &[Words; 8],
    block: [&[u8; BLOCK]; LANES],
    tail: [Words; 4],
    turns: &[Words; 2],
) -> [Words; 8] {
    let half = |at: usize| {
        // SAFETY: both are 32 bytes, of which every value is valid.
        transpose(from_fn(|lane| unsafe {
            std::mem::transmute::<[u8; 32], Words>(block[lane].as_chunks().0[at])
        }))
    };
    let message = [half(0), half(1)];
    let message = message.as_flattened();
    let mut rows = [from_fn(|at| chain[at]), from_fn(|at| chain[4 + at]), from_fn(|at| all(IV[at])), tail];
    // A loop over the rounds would not be unrolled, and the state would leave the registers.
    macro_rules! rounds {
        ($($round:literal)*) => {$(
            let word = |at: usize| message[SCHEDULE[$round][at]];
            mix::<0, 12, 20>(&mut rows, turns[0], [word(0), word(2), word(4), word(6)]);
            mix::<0, 7, 25>(&mut rows, turns[1], [word(1), word(3), word(5), word(7)]);
            mix::<1, 12, 20>(&mut rows, turns[0], [word(8), word(10), word(12), word(14)]);
            mix::<1, 7, 25>(&mut rows, turns[1], [word(9), word(11), word(13), word(15)]);
        )*};
    }
    rounds!(0 1 2 3 4 5 6);
    from_fn(|at| _mm256_xor_si256(rows[at / 4][at % 4], rows[2 + at / 4][at % 4]))
}

/// Half of the function G, on the four columns or, with a `SLANT` of 1, the four diagonals.
#[inline]
#[target_feature(enable = "avx2")]
fn mix<const SLANT: usize, const RIGHT: i32, const LEFT: i32>(
    [a, b, c, d]: &mut [[Words; 4]; 4],
    turn: Words,
    message: [Words; 4],
) {
    for (i, word) in message.into_iter().enumerate() {
        let (j, k, l) = ((i + SLANT) % 4, (i + 2 * SLANT) % 4, (i + 3 * SLANT) % 4);
        a[i] = _mm256_add_epi32(_mm256_add_epi32(a[i], word), b[j]);
        d[l] = _mm256_shuffle_epi8(_mm256_xor_si256(d[l], a[i]), turn);
        c[k] = _mm256_add_epi32(c[k], d[l]);
        let mixed = _mm256_xor_si256(b[j], c[k]);
        b[j] = _mm256_or_si256(_mm256_srli_epi32::<RIGHT>(mixed), _mm256_slli_epi32::<LEFT>(mixed));
    }
}

/// Turns eight words of each lane into each word of eight lanes, and back.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose(rows: [Words; 8]) -> [Words; 8] {
    let pairs: [_; 8] = from_fn(|at| match (rows[at & 6], rows[at | 1]) {
        (a, b) if at & 1 == 0 => _mm256_unpacklo_epi32(a, b),
        (a, b) => _mm256_unpackhi_epi32(a, b),
    });
    let fours: [_; 8] = from_fn(|at| match (pairs[at & 4 | at >> 1 & 1], pairs[at & 4 | at >> 1 & 1 | 2]) {
        (a, b) if at & 1 == 0 => _mm256_unpacklo_epi64(a, b),
        (a, b) => _mm256_unpackhi_epi64(a, b),
    });
    from_fn(|at| match (fours[at & 3], fours[at | 4]) {
        (a, b) if at < 4 => _mm256_permute2x128_si256::<0x20>(a, b),
        (a, b) => _mm256_permute2x128_si256::<0x31>(a, b),
    })
}

#[inline]
#[target_feature(enable = "avx2")]
fn all(word: u32) -> Words {
    _mm256_set1_epi32(word as i32)
}

fn words(words: [u32; LANES]) -> Words {
    // SAFETY: both are 32 bytes, of which every value is valid.
    unsafe { std::mem::transmute(words) }
}
