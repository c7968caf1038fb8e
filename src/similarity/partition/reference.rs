//! The paper's dynamic programme, in cubic time and quadratic space (its figures 4 and 6). Backups
//! do not use it: it checks the linear one, and is the baseline of the benchmark.
//!
//! The printed recurrence adds (1 − L − R)·F·E for the element `k` that splits a range. But a
//! sub-range's cost already counts its merge with the new data around it, so that term grants the
//! saving twice: with F·E = 24 it gives up two matches of 40 bytes, which costs 8 more than keeping
//! them. Here `k` always costs F·E and an empty range saves F·E, so L and R are not needed.

use super::Stretch;

/// For each stretch, whether it stays a pointer.
pub fn choose(stretches: &[Stretch], part_cost: u64) -> Vec<bool> {
    let mut choice = Vec::with_capacity(stretches.len());
    for run in stretches.chunk_by(|a, b| a.is_match == b.is_match) {
        let start = choice.len();
        choice.extend(run.iter().map(|stretch| stretch.is_match));
        if run[0].is_match {
            let has_new = [start > 0, choice.len() < stretches.len()];
            Table::new(run, part_cost as i64).give_up(has_new, &mut choice[start..]);
        }
    }
    choice
}

/// For one run of matches, and each half-open range of it that has new data on both sides.
struct Table<'a> {
    run: &'a [Stretch],
    part_cost: i64,
    /// The paper's C: what the range adds to the cost of the two new parts around it.
    cost: Vec<Vec<i64>>,
    /// The paper's S: a match that the best partition gives up, if there is one.
    split: Vec<Vec<Option<usize>>>,
}

impl<'a> Table<'a> {
    fn new(run: &'a [Stretch], part_cost: i64) -> Self {
        let size = run.len() + 1;
        let (mut cost, mut split) = (vec![vec![-part_cost; size]; size], vec![vec![None; size]; size]);
        for len in 1..size {
            for (i, j) in (len..size).enumerate() {
                cost[i][j] = len as i64 * part_cost;
                for k in i..j {
                    let with_k_new = cost[i][k] + part_cost + run[k].len as i64 + cost[k + 1][j];
                    if with_k_new < cost[i][j] {
                        (cost[i][j], split[i][j]) = (with_k_new, Some(k));
                    }
                }
            }
        }
        Self { run, part_cost, cost, split }
    }

    /// Clears the pointers that do not pay. The table assumes new data on both sides. On a side
    /// without any, the outermost match that is given up takes that role, so each one is tried.
    fn give_up(&self, has_new: [bool; 2], is_pointer: &mut [bool]) {
        let n = self.run.len();
        let border =
            |k: usize, pointers: usize| (1 + pointers as i64) * self.part_cost + self.run[k].len as i64;
        // A bound of the range, what lies outside it costs, and the match that borders it.
        let side = |has_new: bool, own: usize, each: &dyn Fn(usize) -> (usize, i64)| match has_new {
            true => vec![(own, 0, None)],
            false => (0..n).map(|k| (each(k).0, each(k).1, Some(k))).collect(),
        };
        let lefts = side(has_new[0], 0, &|k| (k + 1, border(k, k)));
        let rights = side(has_new[1], n, &|k| (k, border(k, n - 1 - k)));
        let (mut least, mut best) = (n as i64 * self.part_cost, None);
        for &(i, before, first) in &lefts {
            // One match alone, between pointers, is never worth giving up.
            for &(j, after, last) in rights.iter().filter(|right| i <= right.0) {
                if before + self.cost[i][j] + after < least {
                    (least, best) = (before + self.cost[i][j] + after, Some((i, j, [first, last])));
                }
            }
        }
        let Some((i, j, borders)) = best else { return };
        borders.into_iter().flatten().for_each(|k| is_pointer[k] = false);
        let mut ranges = vec![(i, j)];
        while let Some((i, j)) = ranges.pop() {
            if let Some(k) = self.split[i][j] {
                is_pointer[k] = false;
                ranges.extend([(i, k), (k + 1, j)]);
            }
        }
    }
}
