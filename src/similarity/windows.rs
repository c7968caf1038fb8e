//! A hash table of short windows of some bytes, which says where other bytes may occur in them.

pub const WINDOW: usize = 16;
/// With so many slots for each window, one window in five is displaced by another.
const SLOTS_PER_WINDOW: usize = 2;
/// Marks the entry of a window that was inserted more than once.
const REPEATED: u32 = 1 << 30;

pub struct WindowTable {
    /// The low bits of an entry are a window's offset. The others are more of its hash, and spare most
    /// of the visits that would find other bytes at that offset.
    entries: Vec<u32>,
    offset_mask: u32,
}

/// Where a window may be. The caller has to compare the bytes.
#[derive(Clone, Copy)]
pub struct WindowPlace {
    pub offset: usize,
    /// Whether the window is in other places too, as markup and padding are.
    pub is_repeated: bool,
}

fn hash(window: &[u8; WINDOW]) -> u64 {
    let word = u128::from_le_bytes(*window);
    let mixed = (word as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29) ^ (word >> 64) as u64;
    mixed.wrapping_mul(0xd6e8_feb8_6659_fd93)
}

impl WindowTable {
    /// An empty table for `count` of the windows in `len` bytes, which are far less than a gigabyte.
    pub fn new(count: usize, len: usize) -> Self {
        let offset_mask = (len.next_power_of_two() - 1) as u32;
        Self { entries: vec![0; SLOTS_PER_WINDOW * count + 1], offset_mask }
    }

    /// Holds the windows at all multiples of their size, so it can find any match of twice that size.
    pub fn of_all(bytes: &[u8]) -> Self {
        let (windows, _) = bytes.as_chunks::<WINDOW>();
        let mut table = Self::new(windows.len(), bytes.len());
        // Backwards, so that the first of equal windows keeps the slot. A run of zeros is longest there.
        for (number, window) in windows.iter().enumerate().rev() {
            table.insert(window, number * WINDOW);
        }
        table
    }

    #[inline]
    pub fn insert(&mut self, window: &[u8; WINDOW], offset: usize) {
        let hash = hash(window);
        let slot = self.slot(hash);
        let check_bits = self.check_bits(hash);
        let is_repeated = self.entries[slot] & !(self.offset_mask | REPEATED) == check_bits;
        self.entries[slot] = check_bits | (u32::from(is_repeated) * REPEATED) | offset as u32;
    }

    #[inline]
    pub fn look_up(&self, window: &[u8; WINDOW]) -> Option<WindowPlace> {
        let hash = hash(window);
        let entry = self.entries[self.slot(hash)];
        let place =
            WindowPlace { offset: (entry & self.offset_mask) as usize, is_repeated: entry & REPEATED != 0 };
        (entry & !(self.offset_mask | REPEATED) == self.check_bits(hash)).then_some(place)
    }

    fn slot(&self, hash: u64) -> usize {
        (((hash >> 32) * self.entries.len() as u64) >> 32) as usize
    }

    /// The top bit is always set, so that an empty slot matches no window, not even one of zeros.
    fn check_bits(&self, hash: u64) -> u32 {
        (hash as u32 | 1 << 31) & !(self.offset_mask | REPEATED)
    }
}
