//! The partitioners are compared with each other, and with an exhaustive search.

use super::{ComparedStretch, Partitioner, cost, reference};
use fastrand::Rng;

/// Stretches whose lengths lie around the thresholds, and a part cost.
fn case(seed: u64, longest: usize) -> (Vec<ComparedStretch>, u64) {
    let mut rng = Rng::with_seed(seed);
    let (part_cost, new_in_ten) = (rng.u64(1..40), rng.u8(..6));
    let limit = part_cost * rng.u64(1..4);
    let count = rng.usize(..=longest);
    let stretch = |_| ComparedStretch { len: rng.u64(1..=limit), is_match: rng.u8(..10) >= new_in_ten };
    ((0..count).map(stretch).collect(), part_cost)
}

/// Counts parts and new bytes without [`cost`], and checks that only matches are pointers.
fn price(stretches: &[ComparedStretch], choice: &[bool], part_cost: u64) -> u64 {
    assert_eq!(choice.len(), stretches.len());
    assert!(stretches.iter().zip(choice).all(|(stretch, &is_pointer)| stretch.is_match || !is_pointer));
    let new = stretches.iter().zip(choice).filter(|(_, is_pointer)| !**is_pointer).map(|(s, _)| s.len);
    part_cost * choice.chunk_by(|a, b| !a && !b).count() as u64 + new.sum::<u64>()
}

fn exhaustive(stretches: &[ComparedStretch], part_cost: u64) -> u64 {
    let choice =
        |bits: u32| stretches.iter().enumerate().map(move |(at, s)| s.is_match && bits >> at & 1 == 1);
    let prices =
        (0..1 << stretches.len()).map(|bits| price(stretches, &choice(bits).collect::<Vec<_>>(), part_cost));
    prices.min().unwrap()
}

/// Figure 3 step by step, on a list whose items really merge. It also visits the last item, which
/// the figure's loop stops short of.
fn figure_3(stretches: &[ComparedStretch], fe: u64) -> Vec<bool> {
    let mut list: Vec<_> =
        stretches.iter().enumerate().map(|(at, s)| (s.is_match.then_some(at), s.len)).collect();
    let mut p = 0;
    while let Some(&(pointer, size)) = list.get(p) {
        let is_new = |at: usize| list.get(at).is_some_and(|item| item.0.is_none());
        let (previous, next) = (p > 0 && is_new(p - 1), is_new(p + 1));
        let pair = list.get(p + 1).map(|item| size + item.1);
        let (merged, then) = match pointer {
            Some(_) if previous && next && size < 2 * fe => (p - 1..p + 2, p),
            Some(_) if previous && size < fe => (p - 1..p + 1, p),
            Some(_) if next && size < fe => (p..p + 2, p.saturating_sub(1)),
            Some(_) if !previous && !is_new(p + 2) && pair.is_some_and(|sum| sum < fe) => {
                (p..p + 2, p.saturating_sub(1))
            }
            _ => {
                p += 1;
                continue;
            }
        };
        let size = list[merged.clone()].iter().map(|item| item.1).sum();
        list.splice(merged, [(None, size)]);
        p = then;
    }
    (0..stretches.len()).map(|at| list.iter().any(|item| item.0 == Some(at))).collect()
}

#[test]
fn the_linear_and_the_cubic_programme_reach_the_exhaustive_optimum() {
    for seed in 0..3000 {
        let (stretches, fe) = case(seed, 10);
        let least = exhaustive(&stretches, fe);
        for choice in [Partitioner::Optimal.choose(&stretches, fe), reference::choose(&stretches, fe)] {
            assert_eq!(price(&stretches, &choice, fe), least, "seed {seed}");
            assert_eq!(cost(&stretches, &choice, fe), least, "seed {seed}");
        }
    }
}

#[test]
fn on_long_lists_the_programmes_agree_and_greedy_lies_between_them_and_none() {
    let mut greedy_losses = 0;
    for seed in 0..2000 {
        let (stretches, fe) = case(seed, 80);
        let [optimal, greedy, none] = [Partitioner::Optimal, Partitioner::Greedy, Partitioner::None]
            .map(|partitioner| price(&stretches, &partitioner.choose(&stretches, fe), fe));
        assert_eq!(price(&stretches, &reference::choose(&stretches, fe), fe), optimal, "seed {seed}");
        assert!(optimal <= greedy && greedy <= none, "seed {seed}");
        greedy_losses += usize::from(optimal < greedy);
    }
    assert!(greedy_losses > 100);
}

#[test]
fn greedy_chooses_as_the_papers_figure_does() {
    for seed in 0..5000 {
        let (stretches, fe) = case(seed, 40);
        assert_eq!(Partitioner::Greedy.choose(&stretches, fe), figure_3(&stretches, fe), "seed {seed}");
    }
}

#[test]
fn a_merge_with_the_neighbours_is_credited_once() {
    let stretches = [false, true, true, false].map(|is_match| ComparedStretch { len: 40, is_match });
    assert_eq!(reference::choose(&stretches, 24), [false, true, true, false]);
}
