//! The paper's dynamic programme, in cubic time and quadratic space (its figures 4 and 6). Backups
//! do not use it: it checks the linear one, and is the baseline of the benchmark.
//!
//! The printed recurrence adds (1 − L − R)·F·E for the element `k` that splits a range. But a
//! sub-range's cost already counts its merge with the new data around it, so that term grants the
//! saving twice: with F·E = 24 it gives up two matches of 40 bytes, which costs 8 more than keeping
//! them. Here `k` always costs F·E and an empty range saves F·E, so L and R are not needed.

use super::ComparedStretch;

/// For each stretch, whether it stays a pointer.
pub fn choose(stretches: &[ComparedStretch], part_cost: u64) -> Vec<bool> {
    let mut choice = Vec::with_capacity(stretches.len());
    for run in stretches.chunk_by(|a, b| a.is_match == b.is_match) {
        let start = choice.len();
        choice.extend(run.iter().map(|stretch| stretch.is_match));
        if run[0].is_match {
            let follows_new = start > 0;
            let precedes_new = choice.len() < stretches.len();
            CostTable::new(run, part_cost as i64).give_up(follows_new, precedes_new, &mut choice[start..]);
        }
    }
    choice
}

/// For one run of matches, and each half-open range of it that has new data on both sides.
struct CostTable<'a> {
    run: &'a [ComparedStretch],
    part_cost: i64,
    /// The paper's C: what the range adds to the cost of the two new parts around it.
    cost: Vec<Vec<i64>>,
    /// The paper's S: a match that the best partition gives up, if there is one.
    split: Vec<Vec<Option<usize>>>,
}

/// One end of a range of matches, with new data beyond it.
#[derive(Clone, Copy)]
struct RangeBound {
    at: usize,
    /// What the matches beyond it cost.
    outside_cost: i64,
    /// The match that is given up to be that new data, if the run has none on this side.
    border: Option<usize>,
}

impl<'a> CostTable<'a> {
    fn new(run: &'a [ComparedStretch], part_cost: i64) -> Self {
        let size = run.len() + 1;
        let mut cost = vec![vec![-part_cost; size]; size];
        let mut split = vec![vec![None; size]; size];
        for len in 1..size {
            for (i, j) in (len..size).enumerate() {
                cost[i][j] = len as i64 * part_cost;
                for k in i..j {
                    let with_k_new = cost[i][k] + part_cost + run[k].len as i64 + cost[k + 1][j];
                    if with_k_new < cost[i][j] {
                        cost[i][j] = with_k_new;
                        split[i][j] = Some(k);
                    }
                }
            }
        }
        Self { run, part_cost, cost, split }
    }

    /// Clears the pointers that do not pay. The table assumes new data on both sides. On a side
    /// without any, the outermost match that is given up takes that role, so each one is tried.
    fn give_up(&self, follows_new: bool, precedes_new: bool, is_pointer: &mut [bool]) {
        let n = self.run.len();
        let lefts: Vec<_> = if follows_new {
            vec![Self::edge(0)]
        } else {
            (0..n).map(|k| self.bordered(k + 1, k, k)).collect()
        };
        let rights: Vec<_> = if precedes_new {
            vec![Self::edge(n)]
        } else {
            (0..n).map(|k| self.bordered(k, k, n - 1 - k)).collect()
        };
        let mut least = n as i64 * self.part_cost;
        let mut best = None;
        for left in &lefts {
            for right in &rights {
                // One match alone, between pointers, is never worth giving up.
                if left.at > right.at {
                    continue;
                }
                let total = left.outside_cost + self.cost[left.at][right.at] + right.outside_cost;
                if total < least {
                    least = total;
                    best = Some((left, right));
                }
            }
        }
        let Some((left, right)) = best else { return };
        for k in [left.border, right.border].into_iter().flatten() {
            is_pointer[k] = false;
        }
        let mut ranges = vec![(left.at, right.at)];
        while let Some((i, j)) = ranges.pop() {
            if let Some(k) = self.split[i][j] {
                is_pointer[k] = false;
                ranges.extend([(i, k), (k + 1, j)]);
            }
        }
    }

    /// An end of the run itself.
    fn edge(at: usize) -> RangeBound {
        RangeBound { at, outside_cost: 0, border: None }
    }

    /// A bound next to match `k`, which is given up, and beyond which so many `pointers` stay.
    fn bordered(&self, at: usize, k: usize, pointers: usize) -> RangeBound {
        let outside_cost = (1 + pointers as i64) * self.part_cost + self.run[k].len as i64;
        RangeBound { at, outside_cost, border: Some(k) }
    }
}
