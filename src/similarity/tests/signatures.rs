//! Signatures find similar data as often as the paper predicts.

use super::random_bytes;
use crate::base::Id;
use crate::crypto::MasterKey;
use crate::format::Link;
use crate::similarity::signature::{SOUGHT, STORED, Signature, Signer, WINDOW};
use crate::similarity::{Candidate, SignatureIndex, Signed};
use fastrand::Rng;

fn signer(seed: u8) -> Signer {
    Signer::new(&MasterKey::public(&Id([seed; 20])))
}

#[test]
fn detection_follows_the_papers_formula_and_seeking_more_improves_it() {
    const LEN: usize = 64 << 10;
    const TRIALS: u32 = 500;
    let mut rng = Rng::with_seed(1);
    for x in [0.1f64, 0.25, 0.5, 0.75] {
        let mut found = [0.0; 2];
        for trial in 0..TRIALS {
            // Lengths count the places at which a window can start.
            let (old, mut new) = (random_bytes(&mut rng, LEN + WINDOW), random_bytes(&mut rng, LEN + WINDOW));
            let common = (x * LEN as f64) as usize + WINDOW;
            let (from, to) = (rng.usize(..old.len() - common), rng.usize(..old.len() - common));
            new[to..to + common].copy_from_slice(&old[from..from + common]);
            let [old, new] = [old, new].map(|data| signer(trial as u8).sign(&data, 0));
            for (found, sought) in found.iter_mut().zip([STORED, SOUGHT]) {
                let is_found = old[..STORED].iter().any(|a| new[..sought].iter().any(|b| a.value == b.value));
                *found += f64::from(u8::from(is_found)) / f64::from(TRIALS);
            }
        }
        // The formula counts the four largest of both chunks together, so it is a lower bound. No
        // number of lookups finds a chunk whose stored signatures all lie outside the common part.
        let (paper, most) = (1.0 - (1.0 - x / (2.0 - x)).powi(4), 1.0 - (1.0 - x).powi(4));
        assert!(found[0] > paper - 0.04 && found[0] <= found[1], "{x}: {found:?} against {paper}");
        assert!((found[1] - most).abs() < 0.06, "{x}: {found:?} against {most}");
    }
}

#[test]
fn signatures_move_with_their_bytes_at_every_alignment() {
    let data = random_bytes(&mut Rng::with_seed(1), 1 << 20);
    for skipped in 0..17 {
        assert_eq!(signer(1).sign(&data[skipped..], skipped as u64), signer(1).sign(&data, 0));
    }
}

#[test]
fn runs_and_repeats_do_not_use_up_the_signatures() {
    for seed in 0..20 {
        for period in [0, 1, 7, 512, 2048] {
            let mut rng = Rng::with_seed(seed);
            let unit = if period == 0 { vec![0] } else { random_bytes(&mut rng, period) };
            let filler: Vec<_> = unit.iter().copied().cycle().take(100_000).collect();
            let data = [&filler[..], &random_bytes(&mut rng, 8000), &filler].concat();
            let signatures = signer(seed as u8).sign(&data, 0);
            assert!(signatures.len() >= STORED, "seed {seed}, period {period}: {}", signatures.len());
            let is_unique = |s: &Signature| (100_000 - 2 * WINDOW as u64..108_000).contains(&s.offset);
            assert!(signatures.iter().all(is_unique), "seed {seed}, period {period}");
        }
    }
}

#[test]
fn data_that_is_there_twice_keeps_its_signatures() {
    let data = random_bytes(&mut Rng::with_seed(1), 1 << 20);
    assert_eq!(signer(1).sign(&data.repeat(2), 0), signer(1).sign(&data, 0));
}

#[test]
fn data_shorter_than_a_window_has_no_signatures() {
    let data = random_bytes(&mut Rng::with_seed(1), WINDOW);
    assert!((0..=WINDOW).all(|len| signer(1).sign(&data[..len], 0).is_empty()));
}

const FAR: u64 = 100 << 20;

fn signatures(places: &[(u64, u64)]) -> Vec<Signature> {
    places.iter().map(|&(value, offset)| Signature { value, offset }).collect()
}

/// The number and shift of the choice among `files`, which come newest first.
fn choice(files: &[&[(u64, u64)]], last_shift: Option<i64>) -> Option<(u64, i64)> {
    let signed = |(size, places)| Signed { recipe: Link::hole(size), signatures: signatures(places) };
    let index = SignatureIndex::new((0..).zip(files.iter().copied()).map(signed), usize::MAX);
    let last = last_shift.map(|shift| Candidate { recipe: Link::hole(0), shift });
    let found = index.choose(&signatures(&[(1, 100), (2, 200), (3, 300)]), last)?;
    Some((found.recipe.size, found.shift))
}

#[test]
fn the_choice_goes_by_coherence_then_recency_then_contiguity() {
    let (scattered, coherent) = ([(1, 0), (2, FAR), (3, 2 * FAR)], [(1, 150), (2, 250)]);
    assert_eq!(choice(&[&scattered, &coherent], None), Some((1, 50)));
    assert_eq!(choice(&[&[(2, 900), (3, 1000)], &coherent], Some(50)), Some((0, 700)));
    let twice = [(1, 100), (1, FAR + 100)];
    assert_eq!(choice(&[&twice], Some(10)), Some((0, 0)));
    assert_eq!(choice(&[&twice], Some(FAR as i64 - 10)), Some((0, FAR as i64)));
    assert_eq!(choice(&[&[(9, 100)]], Some(0)), None);
}
