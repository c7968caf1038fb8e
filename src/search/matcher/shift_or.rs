//! A filter for any number of strings, on any processor. It tests eight starts against eight buckets
//! of strings at once, reading a gram at every second byte.

/// The shortest string that it takes.
pub(super) const MIN_LEN: usize = 4;

/// Byte `k` of a table entry has bit `b` clear if a string in bucket `b` may have that gram at
/// offset `k`. A bucket holds strings of one length, so it knows which offsets lie beyond them.
pub(super) struct ShiftOr {
    table: Vec<u64>,
    /// Grams have four bytes, or three if a string is so short that it must show in one gram. Then
    /// the multiplier's low byte is zero, which makes a word's fourth byte count for nothing.
    multiplier: u32,
    shift: u32,
}

impl ShiftOr {
    pub fn new(strings: &[&[u8]]) -> Option<Self> {
        let shortest = strings.iter().map(|string| string.len()).min().filter(|&len| len >= MIN_LEN)?;
        let gram = (shortest - 1).min(4);
        let bits = (strings.len().ilog2() + 5).clamp(12, 19);
        // Bucket `b` has strings of `gram + 1 + b` bytes; the last has the longer ones too.
        let bucket = |string: &[u8]| (string.len() - gram - 1).min(7);
        // At an offset beyond its strings, a bucket allows any gram.
        let mut anything = 0u64;
        for string in strings {
            for offset in string.len() - gram + 1..8 {
                anything |= 1 << (8 * offset + bucket(string));
            }
        }
        let mut filter = Self {
            table: vec![!anything; 1 << bits],
            multiplier: 0x9e37_79b1 << (32 - 8 * gram),
            shift: 32 - bits,
        };
        for string in strings {
            for (offset, bytes) in string.windows(gram).take(8).enumerate() {
                let slot = filter.slot(bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)));
                filter.table[slot] &= !(1 << (8 * offset + bucket(string)));
            }
        }
        Some(filter)
    }

    fn slot(&self, word: u32) -> usize {
        (word.wrapping_mul(self.multiplier) >> self.shift) as usize
    }

    /// Proposes, in order, every position at which a string might start.
    pub fn starts(&self, text: &[u8], mut propose: impl FnMut(usize) -> bool) -> bool {
        // Byte `k` of the state is about the start `k` bytes before the last gram.
        let mut state = u64::MAX;
        let mut at = 0;
        // The mask changes nothing, but lets the compiler drop the check of bounds.
        let mask = self.table.len() - 1;
        let table = &self.table[..=mask];
        let advance = |state: u64, gram: &[u8]| {
            let word = u32::from_le_bytes(*gram.first_chunk().expect("a block has room for its last gram"));
            state << 16 | table[self.slot(word) & mask]
        };
        while let Some(block) = text[at..].first_chunk::<18>() {
            let before = state;
            let mut closed = u64::MAX;
            for step in 0..8 {
                state = advance(state, &block[2 * step..]);
                closed &= state;
            }
            // Rarely is any start open. Only then are the sixteen verdicts lined up, from
            // `at - 7` on, the first in the highest byte.
            let mut open = 0u128;
            if closed >> 48 != 0xffff {
                let mut again = before;
                for step in 0..8 {
                    again = advance(again, &block[2 * step..]);
                    open = open << 16 | u128::from(!again >> 48);
                }
            }
            while open != 0 {
                let lane = open.leading_zeros() as usize / 8;
                open &= !(0xff << (120 - 8 * lane));
                if let Some(start) = (at + lane).checked_sub(7)
                    && !propose(start)
                {
                    return false;
                }
            }
            at += 16;
        }
        (at.saturating_sub(7)..text.len()).all(propose)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The search itself takes another filter on some processors.
    #[test]
    fn every_start_is_proposed_in_order_and_few_others() {
        let mut random = fastrand::Rng::with_seed(1);
        for shortest in (MIN_LEN..14).cycle().take(200) {
            let text: Vec<u8> = (0..random.usize(2000..3000)).map(|_| random.u8(..)).collect();
            let mut starts: Vec<_> =
                (0..random.usize(1..60)).map(|_| random.usize(..text.len() - shortest)).collect();
            starts.extend([0, text.len() - shortest]);
            let string = |&at: &usize| &text[at..text.len().min(at + random.usize(shortest..20))];
            let mut proposed = Vec::new();
            ShiftOr::new(&starts.iter().map(string).collect::<Vec<_>>()).unwrap().starts(&text, |start| {
                proposed.push(start);
                true
            });
            assert!(proposed.is_sorted_by(|a, b| a < b) && proposed.len() < text.len() / 8);
            assert!(starts.iter().all(|start| proposed.contains(start)));
        }
    }
}
