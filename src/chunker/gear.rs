//! The Gear rolling hash: one shift and one addition per byte, over an implicit 64-byte window.

const WINDOW: usize = 64;

pub struct Gear {
    table: [u64; 256],
    /// The hash fires below this value, a test of its high bits, which mix the whole window.
    threshold: u64,
}

impl Gear {
    /// A hash that fires once in `odds` positions.
    pub fn new(odds: u64, mut random: impl FnMut() -> u64) -> Self {
        Self { table: std::array::from_fn(|_| random()), threshold: u64::MAX / odds }
    }

    /// The least length, from `from` up, at which the hash of `data[..length]` fires.
    pub fn first_fire(&self, data: &[u8], from: usize) -> Option<usize> {
        let roll = |hash: u64, byte: &u8| (hash << 1).wrapping_add(self.table[usize::from(*byte)]);
        let mut hash = data[from.saturating_sub(WINDOW)..from].iter().fold(0, roll);
        if hash < self.threshold {
            return Some(from);
        }
        // Blocks of a fixed size let the compiler unroll the loop.
        let (blocks, rest) = data[from..].as_chunks::<16>();
        let mut fires = |byte| {
            hash = roll(hash, byte);
            hash < self.threshold
        };
        for (number, block) in blocks.iter().enumerate() {
            if let Some(at) = block.iter().position(&mut fires) {
                return Some(from + number * 16 + at + 1);
            }
        }
        Some(data.len() - rest.len() + rest.iter().position(fires)? + 1)
    }
}
