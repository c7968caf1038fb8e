//! Cut points, against pinned values and against their definitions computed the slow way.

mod hints;

use super::{Algorithm, Chunker, align};
use fastrand::Rng;

const SEED: [u8; 32] = [7; 32];
const ROLLING: [Algorithm; 2] = [Algorithm::Gear, Algorithm::Rabin];

/// BLAKE3's output is fixed for good, which a random number crate's is not.
fn binary(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn text(seed: u64, len: usize) -> Vec<u8> {
    let letter = |byte| match byte {
        0..4 => b'\n',
        4..44 => b' ',
        _ => b'a' + byte % 26,
    };
    binary(seed, len).into_iter().map(letter).collect()
}

/// Text, binary, a long line, one long word, and zeros.
fn samples(seed: u64, len: usize) -> [Vec<u8>; 5] {
    let without = |gone: &[u8]| text(seed, len).into_iter().filter(|byte| !gone.contains(byte)).collect();
    [text(seed, len), binary(seed, len), without(b"\n"), without(b"\n "), vec![0; len]]
}

/// The lengths of the chunks that end in a cut.
fn lengths(mut data: &[u8], cut: impl Fn(&[u8]) -> Option<usize>) -> Vec<usize> {
    std::iter::from_fn(|| cut(data).inspect(|&len| data = &data[len..])).collect()
}

/// A change here makes existing repositories store everything again.
#[test]
fn cut_points_are_pinned() {
    let cuts = |algorithm, data: Vec<u8>| {
        let chunker = Chunker::new(algorithm, 8192, &SEED);
        lengths(&data, |data| chunker.cut(data))[..6].to_vec()
    };
    let all = |data: fn(u64, usize) -> Vec<u8>| {
        [Algorithm::Gear, Algorithm::Rabin, Algorithm::Fixed].map(|kind| cuts(kind, data(1, 200_000)))
    };
    // Text, then binary; Gear, Rabin, fixed.
    let golden = [
        [
            [8916, 10042, 11437, 4792, 5188, 4676],
            [5487, 13529, 13632, 15265, 4627, 9150],
            [7946, 8156, 8178, 8055, 8142, 8023],
        ],
        [
            [6562, 14887, 5491, 6247, 8331, 7716],
            [14699, 5858, 5850, 5867, 5610, 9695],
            [8078, 7871, 8180, 8145, 7973, 7965],
        ],
    ];
    assert_eq!([all(text), all(binary)], golden);
}

fn seed_words() -> impl Iterator<Item = u64> {
    let mut stream = blake3::Hasher::new_keyed(&SEED).finalize_xof();
    std::iter::repeat_with(move || {
        let mut bytes = [0; 8];
        stream.fill(&mut bytes);
        u64::from_le_bytes(bytes)
    })
}

/// The cut as `docs/format.md` defines it. `fires` is given the chunk so far.
fn defined_cut(data: &[u8], average: usize, fires: impl Fn(&[u8]) -> bool) -> Option<usize> {
    let (max, reach) = (average * 4, (average / 4).min(512));
    let fired = (average / 2..=data.len()).find(|&len| len == max || fires(&data[..len]))?;
    let ends = |run: usize, byte: u8| {
        byte == b'\n' || (run > reach / 2 && b" \t\r\x0b\x0c".contains(&byte)) || run == reach
    };
    (fired + 1..=data.len()).find(|&len| ends(len - fired, data[len - 1]))
}

fn assert_cuts_as_defined(algorithm: Algorithm, fires: impl Fn(&[u8], u64) -> bool) {
    for average in [64, 101, 512, 4096] {
        let chunker = Chunker::new(algorithm, average, &SEED);
        let odds = average.div_ceil(2) as u64;
        for data in samples(average as u64, 30_000) {
            let defined = lengths(&data, |data| defined_cut(data, average, |chunk| fires(chunk, odds)));
            assert!(!defined.is_empty());
            assert_eq!(lengths(&data, |data| chunker.cut(data)), defined, "average {average}");
        }
    }
}

#[test]
fn gear_equals_a_direct_sum_over_its_window() {
    let table: Vec<u64> = seed_words().take(256).collect();
    assert_cuts_as_defined(Algorithm::Gear, |chunk, odds| {
        let terms = chunk.iter().rev().take(64).enumerate().map(|(age, &b)| table[usize::from(b)] << age);
        terms.fold(0, u64::wrapping_add) < u64::MAX / odds
    });
}

fn polynomial_remainder(mut value: u128, modulus: u128) -> u128 {
    while value != 0 && value.ilog2() >= modulus.ilog2() {
        value ^= modulus << (value.ilog2() - modulus.ilog2());
    }
    value
}

/// Ben-Or's test, where the chunker uses Rabin's: no factor of any degree up to half.
fn is_irreducible(modulus: u128) -> bool {
    let mut power = 2u128;
    (0..modulus.ilog2() / 2).all(|_| {
        power = polynomial_remainder((0..64).map(|bit| (power >> bit & 1) << (2 * bit)).sum(), modulus);
        let (mut left, mut right) = (modulus, power ^ 2);
        while right != 0 {
            (left, right) = (right, polynomial_remainder(left, right));
        }
        left == 1
    })
}

#[test]
fn rabin_equals_long_division_of_its_window() {
    let mut candidates = seed_words().map(|word| u128::from(word % (1 << 53)) | 1 << 53 | 1);
    let modulus = candidates.find(|&candidate| is_irreducible(candidate)).unwrap();
    assert_cuts_as_defined(Algorithm::Rabin, |chunk, odds| {
        let window = &chunk[chunk.len().saturating_sub(48)..];
        let hash = window.iter().fold(0, |hash, &b| polynomial_remainder(hash << 8 | u128::from(b), modulus));
        hash as u64 >= (1 << 53) - (1 << 53) / odds
    });
}

#[test]
fn forward_alignment_takes_a_near_newline_then_far_whitespace_then_the_limit() {
    assert_eq!(align::forward(b"a \nb c d", 8), Some(3));
    assert_eq!(align::forward(b"a b c\td\n", 8), Some(6));
    assert_eq!(align::forward(b"abcd\x0bfgh", 8), Some(5));
    assert_eq!(align::forward(b"a cdefgh\n", 8), Some(8));
    assert_eq!(align::forward(b"\n", 8), Some(1));
    assert_eq!(align::forward(b"a cdefg", 8), None);
}

#[test]
fn backward_alignment_takes_the_last_newline_then_whitespace_then_the_whole_block() {
    assert_eq!(align::backward(b"abcd\n\ng h", 5), 6);
    assert_eq!(align::backward(b"abc\n f\thi", 5), 7);
    assert_eq!(align::backward(b"abc\nefghi", 5), 9);
}

#[test]
fn chunks_of_text_end_in_whitespace_and_have_about_the_average_size() {
    let data = text(2, 4 << 20);
    for algorithm in [Algorithm::Gear, Algorithm::Rabin, Algorithm::Fixed] {
        let chunker = Chunker::new(algorithm, 8192, &SEED);
        let all = lengths(&data, |data| chunker.cut(data));
        assert!((7400..9000).contains(&(data.len() / all.len())), "{algorithm:?}");
        let mut end = 0;
        for len in all {
            end += len;
            assert!(data[end - 1].is_ascii_whitespace());
            assert!((4096..=chunker.longest()).contains(&len));
            assert!(chunker.is_content_defined() || len <= 8192);
        }
    }
}

#[test]
fn a_cut_depends_only_on_the_chunk_and_passes_the_window_test() {
    for (algorithm, average) in ROLLING.into_iter().flat_map(|a| [(a, 64), (a, 700), (a, 8192)]) {
        let chunker = Chunker::new(algorithm, average, &SEED);
        for data in samples(3, average * 100) {
            let mut rest = &data[..];
            for len in lengths(&data, |data| chunker.cut(data)) {
                let chunk = rest.split_off(..len).unwrap();
                assert_eq!(chunker.cut(chunk), Some(len));
                assert_eq!(chunker.cut(&chunk[..len - 1]), None);
                assert!(chunker.passes_window_test(chunk));
            }
        }
    }
}

#[test]
fn cuts_do_not_depend_on_how_reads_split_the_input() {
    let mut rng = Rng::with_seed(4);
    for algorithm in [Algorithm::Gear, Algorithm::Rabin, Algorithm::Fixed] {
        for (average, longest_read) in [(64, 1), (64, 500), (8192, 3000), (8192, 70_000)] {
            let chunker = Chunker::new(algorithm, average, &SEED);
            for data in samples(rng.u64(..), average * 30) {
                let (mut start, mut end, mut split) = (0, 0, Vec::new());
                while end < data.len() {
                    end = data.len().min(end + rng.usize(1..=longest_read));
                    let found = lengths(&data[start..end], |data| chunker.cut(data));
                    start += found.iter().sum::<usize>();
                    split.extend(found);
                }
                assert_eq!(split, lengths(&data, |data| chunker.cut(data)));
            }
        }
    }
}

#[test]
fn another_seed_gives_other_cuts() {
    let data = binary(5, 100_000);
    for algorithm in ROLLING {
        let [one, other] = [SEED, [8; 32]].map(|seed| Chunker::new(algorithm, 8192, &seed));
        assert_ne!(lengths(&data, |data| one.cut(data)), lengths(&data, |data| other.cut(data)));
    }
}
