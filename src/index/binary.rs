//! Tells binary chunks from text, and keeps what is text in them.
//!
//! [`readable`] defines what is indexed. [`abridged`] gives the same terms, and decodes only the
//! few stretches of a binary chunk that a filter cannot rule out.

use super::terms::{POISON, is_separator};
use crate::base::wire::word;
use crate::text::fold::first_char;
use std::borrow::Cow;
use std::ops::Range;

/// In binary data, a run of printable characters this long is taken for text.
const MIN_RUN: usize = 12;
/// So many bytes at each end of a chunk may be part of a character that the cut has split.
const EDGE: usize = 3;
/// The filter takes this many bytes at a time.
const BLOCK: usize = 64;

fn is_control(byte: u8) -> bool {
    matches!(byte, 1..=6 | 0x0e..=0x1a | 0x1c..=0x1f | POISON)
}

/// Counts until there are `enough`. Counting in bytes lets the compiler use vector instructions.
fn count_bytes(bytes: &[u8], enough: usize, test: impl Fn(u8) -> bool) -> usize {
    let mut count = 0;
    for part in bytes.chunks(224) {
        count += usize::from(part.iter().map(|&byte| u8::from(test(byte))).sum::<u8>());
        if count >= enough {
            break;
        }
    }
    count
}

/// Binary data shows by its control characters: at least three, and 1 in 64 of the bytes other than NUL.
fn is_binary(chunk: &[u8], controls: usize) -> bool {
    if controls < 3 {
        return false;
    }
    let has_enough = controls * 64 >= chunk.len()
        || controls * 64 >= chunk.len() - count_bytes(chunk, usize::MAX, |byte| byte == 0);
    has_enough && (str::from_utf8(chunk).is_err() || chunk.contains(&0))
}

/// Text with a space for each byte that would be taken for a mask.
pub fn without_poison(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| unpoisoned(byte)).collect()
}

fn unpoisoned(byte: u8) -> u8 {
    if byte == POISON { b' ' } else { byte }
}

/// A chunk as it is indexed, with each byte in its place. Text stays as it is. In binary data only
/// longer printable runs stay, such as the rows of a database.
pub fn readable(chunk: &[u8]) -> Cow<'_, [u8]> {
    text_or(chunk, || {
        let mut masked = Vec::new();
        push_masked(chunk, 0..chunk.len(), &mut masked);
        masked
    })
}

/// What [`readable`] gives, less stretches between separators that hold no term. So it has the same
/// terms, and the same bytes before its first separator and after its last.
pub fn abridged(chunk: &[u8]) -> Cow<'_, [u8]> {
    text_or(chunk, || abridge_binary(chunk))
}

fn text_or(chunk: &[u8], if_binary: impl FnOnce() -> Vec<u8>) -> Cow<'_, [u8]> {
    match count_bytes(chunk, 3 + chunk.len() / 64, is_control) {
        0 => chunk.into(),
        controls if is_binary(chunk, controls) => if_binary().into(),
        _ => without_poison(chunk).into(),
    }
}

fn is_at_edge(chunk: &[u8], at: usize) -> bool {
    at < EDGE || at + EDGE >= chunk.len()
}

/// Appends a stretch of a binary chunk, masked. No printable run may reach across its ends.
fn push_masked(chunk: &[u8], stretch: Range<usize>, out: &mut Vec<u8>) {
    let mut at = stretch.start;
    while at < stretch.end {
        let start = at;
        let mut chars = 0;
        while let Some(c) = first_char(&chunk[at..]).filter(|c| !c.is_control() || c.is_ascii_whitespace()) {
            at += c.len_utf8();
            chars += 1;
        }
        // A run at an edge may be the end of a longer one.
        if chars >= MIN_RUN || start == 0 || at == chunk.len() {
            out.extend_from_slice(&chunk[start..at]);
        } else {
            out.extend(chunk[start..at].iter().map(|byte| if is_separator(byte) { *byte } else { POISON }));
        }
        if at < stretch.end {
            out.push(match chunk[at] {
                control if control.is_ascii() => unpoisoned(control),
                _ if is_at_edge(chunk, at) => POISON,
                _ => b' ',
            });
        }
        at += 1;
    }
}

/// Whether `byte` may be part of a printable character. It is exact for ASCII, and says yes of
/// half of all random bytes. It has no branch, so that a loop over it is vectorised.
fn may_print(before: u8, byte: u8, after: u8) -> bool {
    let continues = |byte: u8| byte & 0xc0 == 0x80;
    let is_blank = (byte.wrapping_sub(b'\t') < 5) & (byte != 0x0b);
    let is_graphic = byte.wrapping_sub(b' ') < 95;
    is_blank | is_graphic | ((byte >= 0xc2) & continues(after)) | (continues(byte) & (before >= 0x80))
}

/// A *gap* is a byte that is surely in no printable run, and that masking makes a separator.
fn is_gap(chunk: &[u8], at: usize) -> bool {
    !is_at_edge(chunk, at) && !may_print(chunk[at - 1], chunk[at], chunk[at + 1])
}

/// A bit for each of the [`BLOCK`] bytes from `at` on that is no gap. `at` is past the first edge.
fn candidate_bits(chunk: &[u8], at: usize) -> u64 {
    let Some(bytes) = chunk[at - 1..].first_chunk::<{ 1 + BLOCK + EDGE }>() else {
        let places = at..chunk.len().min(at + BLOCK);
        return places.rev().fold(0, |bits, place| bits << 1 | u64::from(!is_gap(chunk, place)));
    };
    let mut flags = [0; BLOCK];
    for (index, flag) in flags.iter_mut().enumerate() {
        *flag = u8::from(may_print(bytes[index], bytes[index + 1], bytes[index + 2]));
    }
    // The multiplication gathers the low bits of eight bytes into one.
    let gather = |eight: &[u8]| word(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.chunks_exact(8).rev().fold(0, |bits, eight| bits << 8 | gather(eight))
}

/// The bits at which [`MIN_RUN`] set bits begin.
fn long_run_starts(bits: u64) -> u64 {
    let two = bits & bits >> 1;
    let four = two & two >> 2;
    let eight = four & four >> 4;
    eight & eight >> (MIN_RUN - 8)
}

/// Gaps cut a chunk into stretches. Only the first, the last and the long ones can hold a term.
fn abridge_binary(chunk: &[u8]) -> Vec<u8> {
    let next_gap = |from: usize| (from..chunk.len()).find(|&at| is_gap(chunk, at)).unwrap_or(chunk.len());
    let mut out = Vec::new();
    let mut at = next_gap(0);
    push_masked(chunk, 0..at, &mut out);
    let Some(last_gap) = (at..chunk.len()).rfind(|&at| is_gap(chunk, at)) else { return out };
    while at < last_gap {
        let starts = long_run_starts(candidate_bits(chunk, at));
        if starts == 0 {
            // Blocks overlap, so that the first bytes of every long stretch lie in one.
            at += BLOCK - (MIN_RUN - 1);
            continue;
        }
        let start = at + starts.trailing_zeros() as usize;
        if start > last_gap {
            break;
        }
        at = next_gap(start + MIN_RUN);
        out.push(b' ');
        if chunk[start..at].is_ascii() {
            out.extend_from_slice(&chunk[start..at]);
        } else {
            push_masked(chunk, start..at, &mut out);
        }
    }
    out.push(b' ');
    push_masked(chunk, last_gap + 1..chunk.len(), &mut out);
    out
}

#[cfg(test)]
mod tests {
    use super::super::terms::{Splitting, Terms};
    use super::*;

    /// Noise, with runs of about the length that decides, of characters whole, broken and unprintable.
    fn sample(random: &mut fastrand::Rng) -> Vec<u8> {
        let alphabets =
            ["abcXYZ_09", "ab \t\n\r\x0c.~", "aéß日本𝒳\u{301}\u{a0} ", "abcdefgh\x0b\x7f\u{85}\0\x1b"];
        let mut bytes = Vec::new();
        for _ in 0..random.usize(1..30) {
            match random.u8(..8) {
                0 | 1 => bytes.extend((0..random.usize(..70)).map(|_| random.u8(..))),
                2 => bytes.extend(random.choice([0, 1, 0x7f, 0x80, 0xc3, 0xe6, 0xf0, 0xff])),
                3 => bytes.extend(vec![random.u8(..3); random.usize(..200)]),
                _ => {
                    let alphabet: Vec<char> = alphabets[random.usize(..4)].chars().collect();
                    let len = if random.u8(..8) == 0 { random.usize(..150) } else { random.usize(9..15) };
                    let run: String = (0..len).map(|_| alphabet[random.usize(..alphabet.len())]).collect();
                    bytes.extend(run.bytes());
                }
            }
        }
        let start = random.usize(..=bytes.len() / 4);
        bytes[start..random.usize(start..=bytes.len())].to_vec()
    }

    /// The rule for [`readable`], written with no thought of speed.
    fn plainly_readable(chunk: &[u8]) -> Vec<u8> {
        let controls = chunk.iter().filter(|&&byte| is_control(byte)).count();
        let others = chunk.iter().filter(|&&byte| byte != 0).count();
        let mut masked = without_poison(chunk);
        if controls < 3 || controls * 64 < others || (others == chunk.len() && str::from_utf8(chunk).is_ok())
        {
            return masked;
        }
        let (mut start, mut at, mut chars) = (0, 0, 0);
        while at < chunk.len() {
            let first =
                chunk[at..chunk.len().min(at + 4)].utf8_chunks().next().unwrap().valid().chars().next();
            if let Some(c) = first.filter(|c| !c.is_control() || c.is_ascii_whitespace()) {
                at += c.len_utf8();
                chars += 1;
                continue;
            }
            if chars < 12 && start > 0 {
                for byte in masked[start..at].iter_mut().filter(|byte| !is_separator(byte)) {
                    *byte = POISON;
                }
            }
            if chunk[at] >= 0x80 {
                masked[at] = if at < 3 || at + 3 >= chunk.len() { POISON } else { b' ' };
            }
            at += 1;
            (start, chars) = (at, 0);
        }
        masked
    }

    #[test]
    fn an_abridged_chunk_has_the_terms_and_the_ends_of_the_readable_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut shortened = 0;
        for _ in 0..10_000 {
            let chunk = sample(&mut random);
            let (whole, short) = (readable(&chunk), abridged(&chunk));
            assert_eq!(whole, plainly_readable(&chunk), "{chunk:?}");
            let (expected, terms) =
                (Terms::of(&whole, Splitting::Pairs), Terms::of(&short, Splitting::Pairs));
            assert!(terms.iter().eq(expected.iter()) && terms.words == expected.words, "{chunk:?}");
            assert_eq!(short.split(is_separator).next(), whole.split(is_separator).next(), "{chunk:?}");
            assert_eq!(short.rsplit(is_separator).next(), whole.rsplit(is_separator).next(), "{chunk:?}");
            assert_eq!(short.iter().any(is_separator), whole.iter().any(is_separator), "{chunk:?}");
            shortened += usize::from(short.len() < whole.len());
        }
        assert!(shortened > 4000, "{shortened}");
    }

    #[test]
    fn next_to_nothing_of_random_bytes_is_decoded() {
        let mut chunk = vec![0; 1 << 20];
        fastrand::Rng::with_seed(2).fill(&mut chunk);
        let short = abridged(&chunk);
        assert!(short.len() < chunk.len() / 50, "{}", short.len());
        assert!(
            Terms::of(&short, Splitting::Pairs)
                .iter()
                .eq(Terms::of(&readable(&chunk), Splitting::Pairs).iter())
        );
    }
}
