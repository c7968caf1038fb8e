//! Finds the lines that are one paragraph.
//!
//! Lines that stand one under the other form a block, and a block is cut where a line ends early or a gap opens.
//! In doubt lines are joined: a wrong join makes a long line, but a wrong cut hides a phrase from a search.

use super::scripts;
use super::words::SpelledLine;

/// The distance between the baselines of double-spaced text is below this.
const MAX_LEADING: f32 = 2.7;
/// A line at least this wide may be prose. A narrower one may be a cell of a table.
const MIN_PROSE_WIDTH: f32 = 9.0;
/// The search for the line below gives up after this many, which keeps its time linear.
const MAX_CANDIDATES: usize = 64;
/// A line is measured against this many lines above and below it.
const NEIGHBOURS: usize = 3;

type LineGroup<'l> = Vec<&'l SpelledLine>;

/// Takes lines in the order of drawing, which is nearly always that of reading. No paragraph is empty.
pub fn find(lines: &[SpelledLine]) -> Vec<LineGroup<'_>> {
    let below = link_downward(lines);
    let mut next = vec![None; lines.len()];
    for block in chains(&below) {
        let block_lines: LineGroup = block.iter().map(|index| &lines[*index]).collect();
        for (position, pair) in block.windows(2).enumerate() {
            if wraps(&block_lines, position) {
                next[pair[0]] = Some(pair[1]);
            }
        }
    }

    let mut paragraphs: Vec<LineGroup> = Vec::new();
    for chain in chains(&next) {
        let paragraph = chain.iter().map(|index| &lines[*index]);
        match paragraphs.last_mut() {
            Some(previous) if runs_on(previous, &lines[chain[0]]) => previous.extend(paragraph),
            _ => paragraphs.push(paragraph.collect()),
        }
    }
    paragraphs
}

/// For each line, the one under it in its block.
fn link_downward(lines: &[SpelledLine]) -> Vec<Option<usize>> {
    let mut downward: Vec<usize> = (0..lines.len()).collect();
    downward.sort_by(|a, b| {
        let (a, b) = (&lines[*a], &lines[*b]);
        a.direction.cmp(&b.direction).then(a.baseline.total_cmp(&b.baseline))
    });
    let mut below = vec![None; lines.len()];
    let mut is_taken = vec![false; lines.len()];
    // The order of drawing is the better evidence, so it goes first.
    for index in 1..lines.len() {
        if is_under(&lines[index - 1], &lines[index]) && is_like(&lines[index - 1], &lines[index]) {
            below[index - 1] = Some(index);
            is_taken[index] = true;
        }
    }
    for (position, &index) in downward.iter().enumerate() {
        let line = &lines[index];
        if below[index].is_some() || !is_prose(line) {
            continue;
        }
        let mut candidates = downward[position + 1..].iter().take(MAX_CANDIDATES);
        if let Some(&under) = candidates.find(|other| is_under(line, &lines[**other]))
            && !is_taken[under]
            && is_like(line, &lines[under])
        {
            below[index] = Some(under);
            is_taken[under] = true;
        }
    }
    below
}

/// Follows the links from each line that none leads to.
fn chains(links: &[Option<usize>]) -> Vec<Vec<usize>> {
    let mut is_first = vec![true; links.len()];
    for &target in links.iter().flatten() {
        is_first[target] = false;
    }
    let firsts = (0..links.len()).filter(|index| is_first[*index]);
    firsts.map(|first| std::iter::successors(Some(first), |index| links[*index]).collect()).collect()
}

fn is_under(upper: &SpelledLine, lower: &SpelledLine) -> bool {
    let leading = (lower.baseline - upper.baseline) / upper.size.max(lower.size);
    // A short last line may end before an indented first one begins.
    let indent = if is_prose(upper) { 2.0 * upper.size } else { 0.0 };
    upper.direction == lower.direction
        && (0.5..MAX_LEADING).contains(&leading)
        && lower.left < upper.right
        && upper.left - indent < lower.right
}

fn is_like(one: &SpelledLine, other: &SpelledLine) -> bool {
    one.size.max(other.size) < 1.3 * one.size.min(other.size)
}

fn is_prose(line: &SpelledLine) -> bool {
    line.width() > MIN_PROSE_WIDTH * line.size
        && (line.text.contains(' ') || line.text.contains(scripts::is_unspaced))
}

fn ends_sentence(line: &SpelledLine) -> bool {
    line.text.trim_end_matches(['"', '”', '’', ')']).ends_with(['.', '!', '?', ':', '。'])
}

/// Whether the line at `position` of a block goes on in the next one.
fn wraps(block: &[&SpelledLine], position: usize) -> bool {
    let (line, next) = (block[position], block[position + 1]);
    if next.text.starts_with(['•', '◦', '▪', '‣', '●', '■']) {
        return false;
    }
    let goes_on = next.text.starts_with(char::is_lowercase) && !ends_sentence(line);
    if goes_on && line.text.ends_with(['-', '\u{ad}']) {
        return true;
    }
    let around = &block[position.saturating_sub(NEIGHBOURS)..block.len().min(position + NEIGHBOURS + 1)];
    let full_width = around.iter().map(|line| line.width()).fold(0.0, f32::max);
    let leadings = around.windows(2).map(|pair| pair[1].baseline - pair[0].baseline);
    let usual_leading = leadings.fold(f32::MAX, f32::min);
    let has_gap = next.baseline - line.baseline > 1.3 * usual_leading;
    let is_indented = (next.left - line.left) > 0.8 * line.size && next.right > line.right;
    if ends_sentence(line) && (has_gap || is_indented) {
        return false;
    }

    let first_word = next.text.chars().take_while(|c| *c != ' ' && !scripts::is_unspaced(*c)).count() + 1;
    let word_width = next.width() * first_word as f32 / next.text.chars().count() as f32;
    let filled = (line.width() + word_width) / full_width;
    match (goes_on, has_gap) {
        (true, _) => filled > 0.5,
        (false, false) => filled > if ends_sentence(line) { 0.9 } else { 0.75 },
        (false, true) => filled > 0.95 && is_prose(line),
    }
}

/// Whether a sentence goes on elsewhere: at the top of the next column, or past a picture.
fn runs_on(paragraph: &[&SpelledLine], next: &SpelledLine) -> bool {
    let [.., before, last] = paragraph else { return false };
    is_prose(last)
        && is_like(last, next)
        && last.direction == next.direction
        && last.width() > 0.8 * before.width()
        && !ends_sentence(last)
        && !next.is_beside(last)
        && (next.text.starts_with(char::is_lowercase)
            || next.baseline < last.baseline && next.left > last.right && is_prose(next))
}
