//! The acceptance rules and the size list, against an index in memory.

use super::{ROLLING, SEED, binary, lengths, samples, text};
use crate::base::{Id, IdMap};
use crate::chunker::{
    Algorithm, Chunk, ChunkIndex, Chunker, Cutter, Hint, HintRule, HintStats, Hints, KnownChunk,
};
use fastrand::Rng;
use std::cell::Cell;

const RULES: [HintRule; 5] =
    [HintRule::Off, HintRule::Ff, HintRule::FfMt, HintRule::FfRwt, HintRule::FfRwtFpt];

#[derive(Default)]
struct Index {
    known: IdMap<KnownChunk>,
    hashed: Cell<usize>,
}

fn id_of(chunk: &[u8]) -> Id {
    Id::from_digest(blake3::hash(chunk).as_bytes())
}

fn hint_for(chunk: &[u8]) -> Option<Hint> {
    Some(Hint { size: chunk.len() as u32, marker: chunk[chunk.len() - 1] })
}

impl ChunkIndex for Index {
    fn fingerprint(&self, chunk: &[u8]) -> Id {
        self.hashed.update(|count| count + 1);
        id_of(chunk)
    }

    fn look_up(&mut self, id: &Id) -> Option<KnownChunk> {
        self.known.get(id).copied()
    }

    fn set_hints(&mut self, id: &Id, hints: Hints) {
        self.known.get_mut(id).unwrap().hints = hints;
    }
}

impl Index {
    /// Cuts and stores a file that arrives `read` bytes at a time. As in a container, a new chunk's
    /// first hint is the chunk after it.
    fn save(&mut self, mut cutter: Cutter, data: &[u8], read: usize) -> (Vec<Chunk>, HintStats) {
        let (mut chunks, mut start, mut end) = (Vec::<Chunk>::new(), 0, 0);
        while end < data.len() {
            end = data.len().min(end + read);
            while let Some(chunk) = cutter.next(&data[start..end], end == data.len(), self) {
                let bytes = &data[start..start + chunk.len];
                assert_eq!((chunk.id, chunk.is_stored), (id_of(bytes), self.known.contains_key(&chunk.id)));
                self.known.entry(chunk.id).or_insert(KnownChunk { is_cut: chunk.is_cut, hints: [None; 2] });
                if let Some(before) = chunks.last().filter(|before| !before.is_stored) {
                    self.set_hints(&before.id, [hint_for(bytes), None]);
                }
                start += chunk.len;
                chunks.push(chunk);
            }
        }
        assert_eq!(start, data.len());
        (chunks, cutter.stats)
    }

    fn save_whole(&mut self, chunker: &Chunker, rule: HintRule, data: &[u8]) -> (Vec<Chunk>, HintStats) {
        self.save(Cutter::new(chunker, rule), data, data.len())
    }
}

fn edit(rng: &mut Rng, data: &mut Vec<u8>, scale: usize) {
    let at = rng.usize(..data.len());
    let end = data.len().min(at + rng.usize(1..scale));
    match rng.u8(..5) {
        0 => drop(data.drain(at..end)),
        1 => drop(data.splice(at..at, text(rng.u64(..), end - at))),
        2 => data[at..end].copy_from_slice(&binary(rng.u64(..), end - at)),
        3 => data[at] = b"\n x"[rng.usize(..3)],
        _ => data.extend_from_within(at..end),
    }
}

#[test]
fn the_default_rule_cuts_exactly_as_no_hints_do() {
    let mut hits = 0;
    for seed in 0..48 {
        let mut rng = Rng::with_seed(seed);
        let average = [64, 90, 256, 8192][seed as usize / 2 % 4];
        let chunker = Chunker::new(ROLLING[seed as usize % 2], average, &[seed as u8; 32]);
        for mut data in samples(seed, average * if average < 8192 { 200 } else { 20 }) {
            let mut index = Index::default();
            for version in 0..6 {
                // Chunks that end at the end of a file, or at a hint that a weaker rule accepted.
                let short = &data[..rng.usize(1..data.len())];
                index.save_whole(&chunker, RULES[rng.usize(..RULES.len())], short);
                for _ in 0..rng.usize(..8) {
                    edit(&mut rng, &mut data, average);
                }
                let (plain, _) = Index::default().save_whole(&chunker, HintRule::Off, &data);
                if version % 2 == 1 {
                    poison(&mut rng, &mut index, &plain, &data);
                }
                let read = rng.usize(average / 2..data.len());
                let (hinted, stats) = index.save(Cutter::new(&chunker, HintRule::FfRwtFpt), &data, read);
                let cuts = |chunks: &[Chunk]| chunks.iter().map(|c| (c.len, c.is_cut)).collect::<Vec<_>>();
                assert_eq!(cuts(&hinted), cuts(&plain), "seed {seed}, version {version}");
                hits += stats.hits;
            }
        }
    }
    assert!(hits > 10_000, "only {hits} hints were accepted");
}

/// Plants absurd sizes, and the most tempting one: two chunks at once, stored as the end of a file.
fn poison(rng: &mut Rng, index: &mut Index, chunks: &[Chunk], mut data: &[u8]) {
    for three in chunks.windows(3) {
        data = &data[three[0].len..];
        let both = &data[..three[1].len + three[2].len];
        index.known.entry(id_of(both)).or_insert(KnownChunk { is_cut: false, hints: [None; 2] });
        let size = [0, 1, u32::MAX, rng.u32(..both.len() as u32)][rng.usize(..4)];
        if let Some(known) = index.known.get_mut(&three[0].id).filter(|_| rng.bool()) {
            known.hints = [Some(Hint { size, marker: b'\n' }), hint_for(both)];
            rng.shuffle(&mut known.hints);
        }
    }
}

#[test]
fn a_repeated_file_hits_every_hint_and_hashes_each_chunk_once() {
    let data = text(1, 300_000);
    for algorithm in ROLLING {
        let chunker = Chunker::new(algorithm, 8192, &SEED);
        let whole = &data[..lengths(&data, |data| chunker.cut(data)).iter().sum()];
        for rule in RULES {
            let mut index = Index::default();
            let count = index.save_whole(&chunker, rule, whole).0.len();
            assert_eq!(index.hashed.take(), count);
            let (chunks, stats) = index.save_whole(&chunker, rule, whole);
            assert!(chunks.iter().all(|chunk| chunk.is_stored));
            assert_eq!(index.hashed.take(), count);
            let expected = if rule == HintRule::Off { 0 } else { count as u64 - 1 };
            assert_eq!((stats.tried, stats.hits), (expected, expected), "{rule:?}");
        }
    }
}

#[test]
fn fixed_size_chunking_ignores_hints() {
    let (chunker, data) = (Chunker::new(Algorithm::Fixed, 1024, &SEED), text(1, 20_000));
    let mut index = Index::default();
    index.save_whole(&chunker, HintRule::Ff, &data);
    assert_eq!(index.save_whole(&chunker, HintRule::Ff, &data).1.tried, 0);
}

/// A chunker, and four whole chunks of text.
fn four_chunks() -> (Chunker, [Vec<u8>; 4]) {
    let (chunker, data) = (Chunker::new(Algorithm::Gear, 2048, &SEED), text(9, 40_000));
    let mut rest = &data[..];
    let chunks = std::array::from_fn(|_| rest.split_off(..chunker.cut(rest).unwrap()).unwrap().to_vec());
    (chunker, chunks)
}

#[test]
fn each_rule_accepts_what_its_test_allows() {
    let (chunker, [first, second, ..]) = four_chunks();
    let accepting = |next: &[u8]| {
        let accepts = |&rule: &HintRule| {
            let mut index = Index::default();
            index.save_whole(&chunker, rule, &[&first[..], &second].concat());
            index.save_whole(&chunker, rule, &[&first, next].concat()).1.hits == 1
        };
        RULES.into_iter().filter(accepts).collect::<Vec<_>>()
    };
    let mut edited = second.clone();
    assert_eq!(accepting(&edited), RULES[1..]);
    edited[0] ^= 1;
    assert_eq!(accepting(&edited), [HintRule::Ff, HintRule::FfMt, HintRule::FfRwt]);
    edited[..second.len() - 1].fill(b'x');
    assert_eq!(accepting(&edited), [HintRule::Ff, HintRule::FfMt]);
    edited.fill(b'x');
    assert_eq!(accepting(&edited), [HintRule::Ff]);
    assert_eq!(accepting(&second[..second.len() - 1]), []);
}

#[test]
fn the_size_list_keeps_two_sizes_most_recently_hit_first() {
    let (chunker, [first, a, b, c]) = four_chunks();
    let mut index = Index::default();
    let steps = [(&a, None, 0), (&b, Some(&a), 0), (&a, Some(&b), 1), (&a, Some(&b), 1), (&c, Some(&a), 0)];
    for (next, older, hits) in steps {
        let (_, stats) = index.save_whole(&chunker, HintRule::FfRwtFpt, &[&first[..], next].concat());
        assert_eq!(stats.hits, hits);
        assert_eq!(index.known[&id_of(&first)].hints, [hint_for(next), older.and_then(|c| hint_for(c))]);
    }
}

#[test]
fn a_changed_marker_does_not_push_the_other_size_out() {
    let (chunker, [first, a, b, _]) = four_chunks();
    let (mut index, file) = (Index::default(), [&first[..], &a].concat());
    index.save_whole(&chunker, HintRule::FfRwtFpt, &file);
    index.set_hints(&id_of(&first), [Some(Hint { size: a.len() as u32, marker: 0 }), hint_for(&b)]);
    index.save_whole(&chunker, HintRule::FfRwtFpt, &file);
    assert_eq!(index.known[&id_of(&first)].hints, [hint_for(&a), hint_for(&b)]);
}

#[test]
fn the_fingerprint_of_a_rejected_hint_is_reused_for_the_edited_chunk() {
    let (chunker, [first, mut a, b, _]) = four_chunks();
    let mut index = Index::default();
    index.save_whole(&chunker, HintRule::FfRwtFpt, &[&first[..], &a].concat());
    a[0] ^= 1;
    index.set_hints(&id_of(&first), [hint_for(&a), hint_for(&[&a[..], &b].concat())]);
    index.hashed.take();
    let (chunks, _) = index.save_whole(&chunker, HintRule::FfRwtFpt, &[first, a, b].concat());
    // Three chunks, and the second hint, which spans two of them.
    assert_eq!((chunks.len(), index.hashed.take()), (3, 4));
}

#[test]
fn chunks_cut_in_a_batch_are_those_cut_one_by_one() {
    for algorithm in [Algorithm::Gear, Algorithm::Rabin, Algorithm::Fixed] {
        let (chunker, data) = (Chunker::new(algorithm, 512, &SEED), text(9, 30_001));
        let mut index = Index::default();
        index.save_whole(&chunker, HintRule::Off, &data[..10_000]);
        for at_end in [false, true] {
            let (mut cutter, mut rest) = (Cutter::new(&chunker, HintRule::Off), &data[..]);
            let next = || cutter.next(rest, at_end, &mut index).inspect(|chunk| rest = &rest[chunk.len..]);
            let expected: Vec<_> = std::iter::from_fn(next).collect();
            assert!(expected[0].is_stored && !expected[40].is_stored);
            assert_eq!(cutter.next_unhinted(5, &data, at_end, &mut index), expected[..5]);
            assert_eq!(cutter.next_unhinted(1000, &data, at_end, &mut index), expected);
        }
    }
}
