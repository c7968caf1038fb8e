//! Decides which matches are worth a pointer, after "Optimal Partitioning of Data Chunks".
//!
//! A partition costs F·E for each part, plus its new bytes. A match that is given up becomes new
//! bytes, and merges into one part with the new bytes on either side.

pub mod reference;
#[cfg(test)]
mod tests;

/// E: what a part adds to the recipe log after compression, as measured on edited files, rounded up.
const POINTER_BYTES: u64 = 2;
/// F: how many new bytes one byte of recipe is worth. New bytes compress to about a quarter, and a
/// pointer is written again in each generation, and costs time in each restore and search.
const METADATA_WEIGHT: u64 = 12;

pub const PART_COST: u64 = METADATA_WEIGHT * POINTER_BYTES;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Partitioner {
    /// The cheapest choice
    #[default]
    Optimal,
    /// The paper's linear heuristic
    Greedy,
    /// Keep every match
    None,
}

/// A stretch of the input: a match that could be a pointer, or new bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub len: u64,
    pub is_match: bool,
}

impl Partitioner {
    /// For each stretch, whether it stays a pointer.
    pub fn choose(self, stretches: &[Stretch], part_cost: u64) -> Vec<bool> {
        match self {
            Self::Optimal => optimal(stretches, part_cost),
            Self::Greedy => greedy(stretches, part_cost),
            Self::None => stretches.iter().map(|stretch| stretch.is_match).collect(),
        }
    }
}

/// The paper's equation (1).
pub fn cost(stretches: &[Stretch], is_pointer: &[bool], part_cost: u64) -> u64 {
    let each = |(at, stretch): (usize, &Stretch)| match is_pointer[at] {
        true => part_cost,
        false if at > 0 && !is_pointer[at - 1] => stretch.len,
        false => part_cost + stretch.len,
    };
    stretches.iter().enumerate().map(each).sum()
}

/// The paper's dynamic programme is cubic. But a stretch's cost depends only on whether the one
/// before it is a pointer, so two states reach the same optimum in linear time.
fn optimal(stretches: &[Stretch], part_cost: u64) -> Vec<bool> {
    const IMPOSSIBLE: u64 = u64::MAX / 2;
    // The least cost so far that ends in new bytes, and that ends in a pointer or is empty.
    let (mut as_new, mut as_pointer) = (IMPOSSIBLE, 0);
    // For each stretch and each of its states, whether the best one before is a pointer.
    let mut before = Vec::with_capacity(stretches.len());
    for stretch in stretches {
        before.push([as_pointer + part_cost <= as_new, as_pointer <= as_new]);
        let pointer = if stretch.is_match { as_pointer.min(as_new) + part_cost } else { IMPOSSIBLE };
        (as_new, as_pointer) = (as_new.min(as_pointer + part_cost) + stretch.len, pointer);
    }
    let mut state = as_pointer <= as_new;
    let mut choice = vec![false; stretches.len()];
    for (is_pointer, before) in choice.iter_mut().zip(before).rev() {
        (*is_pointer, state) = (state, before[usize::from(state)]);
    }
    choice
}

/// The paper's figure 3, with two stacks for its linked list: the items before and from `p` on.
fn greedy(stretches: &[Stretch], part_cost: u64) -> Vec<bool> {
    #[derive(Clone, Copy)]
    struct Item {
        /// The stretch, while it is a pointer.
        pointer: Option<usize>,
        len: u64,
    }
    let item =
        |(at, stretch): (usize, &Stretch)| Item { pointer: stretch.is_match.then_some(at), len: stretch.len };
    let is_new = |item: Option<&Item>| item.is_some_and(|item| item.pointer.is_none());
    let mut ahead: Vec<_> = stretches.iter().enumerate().map(item).rev().collect();
    let mut behind = Vec::new();
    while let Some(p) = ahead.pop() {
        let (after_new, before_new) = (is_new(behind.last()), is_new(ahead.last()));
        let pair = ahead.last().filter(|_| !after_new && !before_new && !is_new(ahead.iter().nth_back(1)));
        let as_new = Item { pointer: None, ..p };
        match p.pointer {
            None => behind.push(p),
            // Cases 1 and 2: it joins the new bytes before it.
            Some(_) if after_new && p.len < part_cost * (1 + u64::from(before_new)) => behind.push(as_new),
            // Case 3: it joins those after it, and the item before gets another look.
            Some(_) if before_new && p.len < part_cost => {
                ahead.extend([Some(as_new), behind.pop()].into_iter().flatten())
            }
            // Case 4: two short matches become one stretch of new bytes.
            Some(_) if pair.is_some_and(|next| p.len + next.len < part_cost) => {
                ahead.pop();
                ahead.extend([Some(as_new), behind.pop()].into_iter().flatten());
            }
            Some(_) => behind.push(p),
        }
    }
    let mut choice = vec![false; stretches.len()];
    behind.iter().filter_map(|item| item.pointer).for_each(|at| choice[at] = true);
    choice
}
