//! Compares new bytes with a base, byte by byte.
//!
//! A match is extended both ways from an anchor. In the island after it, the search first looks
//! straight ahead, as for an overwrite; then it looks up small windows anywhere in the base, which
//! finds insertions, deletions and moved blocks. Each byte is visited a bounded number of times.

/// How far ahead an overwrite is sought, and how many equal bytes end it.
const OVERWRITE: usize = 256;
const RESUME: usize = 16;
/// The base is indexed by a window of this size at every multiple of it.
const WINDOW: usize = 16;
/// A shorter match elsewhere in the base is not worth its pointer.
const MIN_MOVED: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    /// Offsets in the new bytes and in the base.
    pub new: usize,
    pub old: usize,
    pub len: usize,
}

impl Match {
    pub fn new_end(&self) -> usize {
        self.new + self.len
    }

    pub fn old_end(&self) -> usize {
        self.old + self.len
    }
}

pub struct Comparer<'a> {
    base: &'a [u8],
    /// By hash, the offset of a window. Built when first needed.
    table: Vec<u32>,
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let len = a.len().min(b.len());
    // Whole blocks are compared with vector instructions.
    let (a_blocks, _) = a[..len].as_chunks::<32>();
    let (b_blocks, _) = b[..len].as_chunks::<32>();
    let done = 32 * a_blocks.iter().zip(b_blocks).take_while(|(a, b)| a == b).count();
    done + a[done..len].iter().zip(&b[done..len]).take_while(|(a, b)| a == b).count()
}

fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a == b).count()
}

/// A hash of `window` that is below `slots`.
fn slot(window: &[u8; WINDOW], slots: usize) -> usize {
    let word = u128::from_le_bytes(*window);
    let mixed = ((word as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29) ^ (word >> 64) as u64)
        .wrapping_mul(0xd6e8_feb8_6659_fd93);
    ((u128::from(mixed) * slots as u128) >> 64) as usize
}

impl<'a> Comparer<'a> {
    pub fn new(base: &'a [u8]) -> Self {
        Self { base, table: Vec::new() }
    }

    /// The matches in `new`, in order and apart. `anchor` is where its start is expected in the base.
    pub fn compare(&mut self, new: &[u8], anchor: usize) -> Vec<Match> {
        let mut matches: Vec<Match> = Vec::new();
        let mut last = Match { new: 0, old: anchor, len: 0 };
        while let Some(mut found) = self.next_match(new, last.new_end(), last.old_end()) {
            // Going backwards may swallow earlier matches, which repeats in the base led astray.
            let floor = last.new_end().saturating_sub(8 * found.len);
            let back = common_suffix(&new[floor..found.new], &self.base[..found.old]);
            found = Match { new: found.new - back, old: found.old - back, len: found.len + back };
            while matches.pop_if(|earlier| earlier.new >= found.new).is_some() {}
            if let Some(earlier) = matches.last() {
                // The earlier match keeps what both have: it was found first, on a known line.
                let shared = earlier.new_end().saturating_sub(found.new);
                found = Match { new: found.new + shared, old: found.old + shared, len: found.len - shared };
            }
            matches.push(found);
            last = found;
        }
        matches
    }

    /// The first match at or after `from`, where the last one ended opposite `old`.
    fn next_match(&mut self, new: &[u8], from: usize, old: usize) -> Option<Match> {
        let base = self.base;
        let extend = |at: usize, old: usize| Match {
            new: at,
            old,
            len: common_prefix(&new[at..], base.get(old..).unwrap_or_default()),
        };
        // A match that keeps the last one's distance between the two sides, as after an overwrite.
        let straight = |at: usize| {
            let old = old + (at - from);
            if base.get(old) != Some(&new[at]) {
                return None;
            }
            let found = extend(at, old);
            (found.len >= RESUME.min(new.len() - at)).then_some(found)
        };
        if let Some(found) = (from..new.len().min(from + OVERWRITE)).find_map(straight) {
            return Some(found);
        }
        let mut at = from;
        while let Some(window) = new.get(at..)?.first_chunk() {
            if let Some(found) = straight(at) {
                return Some(found);
            }
            let found = extend(at, self.look_up(window));
            if found.len >= WINDOW {
                let before = &new[from.max(at.saturating_sub(MIN_MOVED))..at];
                if found.len + common_suffix(before, &base[..found.old]) >= MIN_MOVED {
                    return Some(found);
                }
            }
            // Steps grow in data that matches nothing. They stay odd, to meet every alignment.
            at += ((at - from) >> 10).min(30) | 1;
        }
        None
    }

    /// Where `window` may be in the base. The caller has to compare the bytes.
    fn look_up(&mut self, window: &[u8; WINDOW]) -> usize {
        if self.table.is_empty() {
            let (windows, _) = self.base.as_chunks::<WINDOW>();
            self.table = vec![0; 2 * windows.len() + 1];
            // Backwards, so that the first of equal windows keeps the slot.
            for (index, window) in windows.iter().enumerate().rev() {
                let slot = slot(window, self.table.len());
                self.table[slot] = (index * WINDOW) as u32;
            }
        }
        self.table[slot(window, self.table.len())] as usize
    }
}
