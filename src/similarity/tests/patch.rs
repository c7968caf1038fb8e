//! Patches decode to what was encoded, and damaged ones do no harm.

use crate::base::Id;
use crate::format::patch::Patch;
use crate::format::{Link, Piece};
use fastrand::Rng;

/// A patch that mixes the predicted moves with arbitrary ones, and its dictionary.
fn case(rng: &mut Rng) -> (Patch, Vec<Link>) {
    let len_of = |chunk: u8| 1 + 37 * u32::from(chunk);
    let link = |rng: &mut Rng, at: u8| match rng.u8(..8) {
        0 => Link::hole(100),
        1 => Link::chunk(Id([at / 2; 20]), len_of(at / 2) as usize),
        _ => Link::chunk(Id([at; 20]), len_of(at) as usize),
    };
    let listed: Vec<_> = (0..rng.u8(..12)).map(|at| link(rng, at)).collect();
    let (mut ends, mut chunk, mut pieces) = ([0; 16], 0, Vec::<Piece>::new());
    for _ in 0..rng.usize(1..60) {
        chunk = [chunk, (chunk + 1) % 16, 15, rng.u8(..16)][rng.usize(..4)];
        let (size, end) = (len_of(chunk), &mut ends[usize::from(chunk)]);
        let skipped = *end + pieces.last().map_or(0, |piece| piece.len);
        let start = [*end, skipped, rng.u32(..size)][rng.usize(..3)] % size;
        let len = if rng.u8(..4) == 0 { size - start } else { rng.u32(1..=(size - start).min(30)) };
        *end = start + len;
        pieces.push(Piece { chunk: Id([chunk; 20]), start, len });
    }
    let dictionary = (!listed.is_empty()).then_some(Id([200; 20]));
    (Patch { pieces, hash: Id([rng.u8(..); 20]), dictionary }, listed)
}

#[test]
fn a_patch_decodes_to_what_was_encoded() {
    for seed in 0..5000 {
        let (patch, listed) = case(&mut Rng::with_seed(seed));
        let bytes = patch.encode(&listed);
        assert_eq!(Patch::dictionary_of(&bytes), patch.dictionary);
        assert_eq!(Patch::decode(&bytes, &listed), Some(patch), "seed {seed}");
    }
}

#[test]
fn a_cut_or_altered_patch_is_refused_or_has_sound_pieces() {
    for seed in 0..20_000 {
        let mut rng = Rng::with_seed(seed);
        let (patch, listed) = case(&mut rng);
        let mut bytes = patch.encode(&listed);
        let at = rng.usize(..bytes.len());
        assert_eq!(Patch::decode(&bytes[..at], &listed), None, "seed {seed}");
        bytes[at] = rng.u8(..);
        let pieces = Patch::decode(&bytes, &listed).map_or(Vec::new(), |patch| patch.pieces);
        assert!(pieces.iter().all(|piece| piece.end() > piece.start), "seed {seed}");
    }
}
