//! Decides which matches are worth a pointer, after "Optimal Partitioning of Data Chunks".
//!
//! A partition costs F·E for each part, plus its new bytes. A match that is given up becomes new
//! bytes, and merges into one part with the new bytes on either side.

pub mod reference;
#[cfg(test)]
mod tests;

/// E: what a part adds to the recipe log after compression, as measured on edited files, rounded up.
const POINTER_BYTES: u64 = 2;
/// F: how many new bytes one byte of recipe is worth. New bytes compress to about a quarter. It is
/// more than four, as a pointer is written again in each generation, and costs time in each restore.
const METADATA_WEIGHT: u64 = 6;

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
pub struct ComparedStretch {
    pub len: u64,
    pub is_match: bool,
}

impl Partitioner {
    /// For each stretch, whether it stays a pointer.
    pub fn choose(self, stretches: &[ComparedStretch], part_cost: u64) -> Vec<bool> {
        match self {
            Self::Optimal => optimal(stretches, part_cost),
            Self::Greedy => greedy(stretches, part_cost),
            Self::None => stretches.iter().map(|stretch| stretch.is_match).collect(),
        }
    }
}

/// The paper's equation (1).
pub fn cost(stretches: &[ComparedStretch], is_pointer: &[bool], part_cost: u64) -> u64 {
    let mut total = 0;
    for (at, stretch) in stretches.iter().enumerate() {
        let joins_new_bytes = !is_pointer[at] && at > 0 && !is_pointer[at - 1];
        if !joins_new_bytes {
            total += part_cost;
        }
        if !is_pointer[at] {
            total += stretch.len;
        }
    }
    total
}

/// Whether the stretch before is best a pointer, for each thing that this one may become.
struct PointerBefore {
    if_new: bool,
    if_pointer: bool,
}

/// The paper's dynamic programme is cubic. But a stretch's cost depends only on whether the one
/// before it is a pointer, so two states reach the same optimum in linear time.
fn optimal(stretches: &[ComparedStretch], part_cost: u64) -> Vec<bool> {
    const IMPOSSIBLE: u64 = u64::MAX / 2;
    // The least cost so far that ends in new bytes, and that ends in a pointer or is empty.
    let mut as_new = IMPOSSIBLE;
    let mut as_pointer = 0;
    let mut best_before = Vec::with_capacity(stretches.len());
    for stretch in stretches {
        best_before.push(PointerBefore {
            if_new: as_pointer + part_cost <= as_new,
            if_pointer: as_pointer <= as_new,
        });
        let next_as_pointer = if stretch.is_match { as_pointer.min(as_new) + part_cost } else { IMPOSSIBLE };
        as_new = as_new.min(as_pointer + part_cost) + stretch.len;
        as_pointer = next_as_pointer;
    }
    // The cheapest path is followed back from its end.
    let mut is_pointer = as_pointer <= as_new;
    let mut choice = vec![false; stretches.len()];
    for (chosen, before) in choice.iter_mut().zip(best_before).rev() {
        *chosen = is_pointer;
        is_pointer = if is_pointer { before.if_pointer } else { before.if_new };
    }
    choice
}

#[derive(Clone, Copy)]
struct GreedyItem {
    /// The stretch, while it is a pointer.
    pointer: Option<usize>,
    len: u64,
}

fn is_new(item: Option<&GreedyItem>) -> bool {
    matches!(item, Some(GreedyItem { pointer: None, .. }))
}

/// The paper's figure 3, with two stacks for its linked list: the items before and from `p` on.
fn greedy(stretches: &[ComparedStretch], part_cost: u64) -> Vec<bool> {
    let mut ahead = Vec::with_capacity(stretches.len());
    for (at, stretch) in stretches.iter().enumerate().rev() {
        ahead.push(GreedyItem { pointer: stretch.is_match.then_some(at), len: stretch.len });
    }
    let mut behind = Vec::new();
    while let Some(p) = ahead.pop() {
        let after_new = is_new(behind.last());
        let before_new = is_new(ahead.last());
        let is_among_pointers = !after_new && !before_new && !is_new(ahead.iter().nth_back(1));
        let as_new = GreedyItem { pointer: None, ..p };
        if p.pointer.is_none() {
            behind.push(p);
        } else if after_new && p.len < part_cost * (1 + u64::from(before_new)) {
            // Cases 1 and 2: it joins the new bytes before it.
            behind.push(as_new);
        } else if before_new && p.len < part_cost {
            // Case 3: it joins those after it, and the item before gets another look.
            ahead.push(as_new);
            ahead.extend(behind.pop());
        } else if is_among_pointers && ahead.last().is_some_and(|next| p.len + next.len < part_cost) {
            // Case 4: two short matches become one stretch of new bytes.
            ahead.pop();
            ahead.push(as_new);
            ahead.extend(behind.pop());
        } else {
            behind.push(p);
        }
    }
    let mut choice = vec![false; stretches.len()];
    for item in behind {
        if let Some(at) = item.pointer {
            choice[at] = true;
        }
    }
    choice
}
