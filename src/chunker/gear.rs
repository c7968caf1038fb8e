//! The Gear rolling hash: one shift and one addition per byte, over an implicit 64-byte window.

const WINDOW: usize = 64;
/// Each step waits for the one before, so two stretches of this size are rolled side by side.
const STRETCH: usize = 512;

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
    pub fn first_fire(&self, data: &[u8], mut from: usize) -> Option<usize> {
        let mut hash = self.hash_at_end(&data[..from]);
        if hash < self.threshold {
            return Some(from);
        }
        while let Some(both) = data[from..].first_chunk::<{ 2 * STRETCH }>() {
            let (near, far) = both.split_at(STRETCH);
            let mut far_hash = self.hash_at_end(near);
            // Blocks of a fixed size let the compiler unroll the loop.
            let (near_blocks, _) = near.as_chunks::<8>();
            let (far_blocks, _) = far.as_chunks::<8>();
            for (number, (block, far_block)) in near_blocks.iter().zip(far_blocks).enumerate() {
                for at in 0..8 {
                    let len = number * 8 + at + 1;
                    if self.fires(&mut hash, block[at]) {
                        return Some(from + len);
                    }
                    if self.fires(&mut far_hash, far_block[at]) {
                        // The rest of the near stretch may still fire first.
                        return Some(from + len + self.roll_on(hash, &near[len..]).unwrap_or(STRETCH));
                    }
                }
            }
            hash = far_hash;
            from += 2 * STRETCH;
        }
        Some(from + self.roll_on(hash, &data[from..])?)
    }

    fn hash_at_end(&self, data: &[u8]) -> u64 {
        data[data.len().saturating_sub(WINDOW)..].iter().fold(0, |hash, &byte| self.roll(hash, byte))
    }

    /// How many bytes of `rest` it takes until the hash fires.
    fn roll_on(&self, mut hash: u64, rest: &[u8]) -> Option<usize> {
        Some(rest.iter().position(|&byte| self.fires(&mut hash, byte))? + 1)
    }

    fn fires(&self, hash: &mut u64, byte: u8) -> bool {
        *hash = self.roll(*hash, byte);
        *hash < self.threshold
    }

    fn roll(&self, hash: u64, byte: u8) -> u64 {
        (hash << 1).wrapping_add(self.table[usize::from(byte)])
    }
}
