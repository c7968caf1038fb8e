//! Compares new bytes with a base, byte by byte, and chooses the matches by what they save.
//!
//! Where a match ends, the search first looks close by, as after a changed field. But records are
//! much alike, so a short match there may be the padding or the markup of the wrong record. The bytes
//! that broke the last match tell records apart, and the windows around them are looked up in a table
//! of the whole base. What the table finds is extended both ways, and takes the place of the matches
//! that it covers if that saves bytes.
//!
//! The time is linear: each step moves the end of the last match on, and reads a bounded number of
//! bytes besides a multiple of those that it gains.

use super::windows::{WINDOW, WindowTable};
use std::ops::Range;

/// A match of this length is taken to be in the right record, and the table is not asked for a better one.
const TRUSTED: usize = 256;
/// After so many changed bytes, the search close by gives up.
const CHANGED_FIELD: usize = 24;
/// How far on in the base that search looks, if a field changed its length.
const NEARBY: usize = 64;
/// A match that it finds is at least this long.
const MIN_NEARBY: usize = 12;
/// A shorter match through a repeated window is markup, which compresses to less than a pointer.
const MIN_REPEATED: usize = 96;
/// An earlier match is dropped if a later one leaves fewer of its bytes than this to it alone.
const MIN_REMAINDER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    /// Offsets in the new bytes and in the base.
    pub new: usize,
    pub old: usize,
    pub len: usize,
}

impl Match {
    /// The match through offset `new_at` of `new` and `old_at` of `old`. It goes back no further than `floor`.
    pub(super) fn through(new: &[u8], new_at: usize, old: &[u8], old_at: usize, floor: usize) -> Self {
        let back = common_suffix(&new[floor..new_at], &old[..old_at]);
        let len = back + common_prefix(&new[new_at..], &old[old_at..]);
        Self { new: new_at - back, old: old_at - back, len }
    }

    pub fn new_end(&self) -> usize {
        self.new + self.len
    }

    pub fn old_end(&self) -> usize {
        self.old + self.len
    }

    /// The offset in the base that would lie opposite `new`, if the match went on that far.
    fn opposite(&self, new: usize) -> usize {
        (self.old + new).saturating_sub(self.new)
    }

    /// How many new bytes take as much room as this pointer, once both are compressed. A patch
    /// predicts each pointer from the `earlier` one, so a long jump costs most.
    fn cost_after(&self, earlier: &Match) -> usize {
        match self.old.abs_diff(earlier.opposite(self.new)) {
            0..64 => 16,
            64..16_384 => 24,
            _ => 32,
        }
    }
}

pub struct Comparer<'a> {
    base: &'a [u8],
    /// Built when first needed.
    table: Option<WindowTable>,
}

impl<'a> Comparer<'a> {
    pub fn new(base: &'a [u8]) -> Self {
        Self { base, table: None }
    }

    /// The matches in `new`, in order and apart. `anchor` is where its start is expected in the base.
    pub fn compare(&mut self, new: &[u8], anchor: usize) -> Vec<Match> {
        let start = Match { new: 0, old: anchor, len: 0 };
        let mut comparison = Comparison {
            base: self.base,
            table: &mut self.table,
            new,
            matches: vec![start],
            trusted: start,
            done: 0,
        };
        while comparison.done < new.len() && comparison.step() {
            comparison.done = comparison.last().new_end();
        }
        comparison.matches.remove(0);
        comparison.matches
    }
}

/// One call of [`Comparer::compare`].
struct Comparison<'a> {
    base: &'a [u8],
    table: &'a mut Option<WindowTable>,
    new: &'a [u8],
    /// The first is an empty one at the anchor, so that each of the others has one before it.
    matches: Vec<Match>,
    /// The last long match. The data tends to come back in line with it after a detour.
    trusted: Match,
    /// Where the last match ended when this step began.
    done: usize,
}

impl Comparison<'_> {
    fn last(&self) -> Match {
        self.matches[self.matches.len() - 1]
    }

    fn push(&mut self, found: Match) {
        self.matches.push(found);
        if found.len >= TRUSTED {
            self.trusted = found;
        }
    }

    /// Finds a match that ends beyond `done`. Returns whether there was one.
    fn step(&mut self) -> bool {
        let last = self.last();
        // These are the first windows with several of the bytes that broke the last match.
        let mut at = self.done.saturating_sub(WINDOW * 3 / 4);
        if let Some(found) = self.close_by(&last) {
            self.push(found);
            if found.len < TRUSTED {
                self.look_up(at..found.new + WINDOW / 2, 1);
            }
            return true;
        }
        while at < self.new.len() {
            // Strides grow in data that matches nothing. They stay odd, to meet every alignment.
            let stride = (at.saturating_sub(self.done) >> 10).min(30) | 1;
            let end = at + WINDOW * stride;
            if self.look_up(at..end, stride) {
                return true;
            }
            at = end;
            // The table has one place for each window, which need not be the one that is in line.
            if self.offer(at, last.opposite(at), 0) || self.offer(at, self.trusted.opposite(at), 0) {
                return true;
            }
        }
        false
    }

    /// The better of the two matches that may follow a changed field.
    fn close_by(&self, last: &Match) -> Option<Match> {
        let Some(in_line) = self.after_overwrite(last) else { return self.after_resizing(last) };
        // Padding further on is in line even if the field has changed its length.
        if in_line.len < TRUSTED
            && in_line.new >= self.done + MIN_NEARBY
            && let Some(shifted) = self.after_resizing(last)
            && shifted.len > in_line.len
        {
            return Some(shifted);
        }
        Some(in_line)
    }

    /// A match in line with `last`, a few bytes on.
    fn after_overwrite(&self, last: &Match) -> Option<Match> {
        let mut at = self.done;
        while at < self.new.len().min(self.done + CHANGED_FIELD) {
            let old = last.opposite(at);
            let len = common_prefix(&self.new[at..], self.base.get(old..)?);
            if len >= MIN_NEARBY.min(self.new.len() - at) {
                return Some(Match { new: at, old, len });
            }
            at += len + 1;
        }
        None
    }

    /// A match a few bytes on from `last` on both sides, but not in line with it.
    fn after_resizing(&self, last: &Match) -> Option<Match> {
        let nearby = self.base.get(last.old_end()..)?;
        let nearby = &nearby[..nearby.len().min(NEARBY)];
        for at in (self.done..=self.done + CHANGED_FIELD).step_by(8) {
            let sought: &[u8; 8] = self.new.get(at..)?.first_chunk()?;
            for (skipped, bytes) in nearby.windows(8).enumerate() {
                if bytes == sought {
                    let found = Match::through(self.new, at, self.base, last.old_end() + skipped, self.done);
                    if found.len >= found.cost_after(last) {
                        return Some(found);
                    }
                }
            }
        }
        None
    }

    /// Offers what the table has for the windows at `starts`. Returns whether any was taken.
    fn look_up(&mut self, starts: Range<usize>, stride: usize) -> bool {
        let mut is_any_taken = false;
        let mut at = starts.start;
        while at < starts.end
            && let Some(window) = self.new.get(at..).and_then(<[u8]>::first_chunk)
        {
            let table = self.table.get_or_insert_with(|| WindowTable::of_all(self.base));
            if let Some(place) = table.look_up(window)
                && self.offer(at, place.offset, if place.is_repeated { MIN_REPEATED } else { 0 })
            {
                is_any_taken = true;
                if self.last().len >= TRUSTED {
                    break;
                }
            }
            at += stride;
        }
        is_any_taken
    }

    /// Takes the match through `at` in the new bytes and `old` in the base, if it has `min_len` bytes and
    /// saves more than the matches that it would replace. Returns whether it did.
    fn offer(&mut self, at: usize, old: usize, min_len: usize) -> bool {
        let last = self.last();
        let is_known = at < last.new_end() && last.opposite(at) == old;
        if is_known || at >= self.new.len() || old >= self.base.len() {
            return false;
        }
        let ahead = common_prefix(&self.new[at..], &self.base[old..]);
        if ahead == 0 || at + ahead <= self.done {
            return false;
        }
        // How far it may go back over earlier matches depends on what it gains, which keeps the time linear.
        let floor = at.min(self.done).saturating_sub(TRUSTED + 8 * (at + ahead - self.done));
        let back = common_suffix(&self.new[floor..at], &self.base[..old]);
        let found = Match { new: at - back, old: old - back, len: back + ahead };
        if found.len < min_len {
            return false;
        }

        let mut kept = self.matches.len();
        let mut saved_by_replaced = 0;
        while let [.., before, earlier] = &self.matches[..kept]
            && earlier.new_end() > found.new
            && earlier.new + MIN_REMAINDER > found.new
        {
            saved_by_replaced += earlier.len as isize - earlier.cost_after(before) as isize;
            kept -= 1;
        }
        // The earlier match keeps the bytes that both have.
        let earlier = self.matches[kept - 1];
        let shared = earlier.new_end().saturating_sub(found.new);
        if shared >= found.len {
            return false;
        }
        let found = Match { new: found.new + shared, old: found.old + shared, len: found.len - shared };
        let cost = found.cost_after(&earlier).min(found.cost_after(&self.trusted));
        if (found.len as isize - cost as isize) < saved_by_replaced {
            return false;
        }
        self.matches.truncate(kept);
        self.push(found);
        true
    }
}

#[inline]
fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in a.as_chunks::<16>().0.iter().zip(b.as_chunks::<16>().0) {
        let difference = u128::from_le_bytes(*a) ^ u128::from_le_bytes(*b);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 16;
    }
    len + a[len..].iter().zip(&b[len..]).take_while(|(a, b)| a == b).count()
}

#[inline]
fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    let mut len = 0;
    for (a, b) in a.as_rchunks::<8>().1.iter().rev().zip(b.as_rchunks::<8>().1.iter().rev()) {
        let difference = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if difference != 0 {
            return len + difference.leading_zeros() as usize / 8;
        }
        len += 8;
    }
    let rest = a[..a.len() - len].iter().rev().zip(b[..b.len() - len].iter().rev());
    len + rest.take_while(|(a, b)| a == b).count()
}
