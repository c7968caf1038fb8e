//! Rabin fingerprints of a 48-byte window: its bits, as a polynomial over GF(2), modulo an
//! irreducible polynomial of degree 53.

const WINDOW: usize = 48;
const DEGREE: u32 = 53;

pub struct Rabin {
    /// Clears the eight bits that a shift pushes above the degree, and adds their remainder.
    reduce: [u64; 256],
    /// The remainder that a byte has become when it leaves the window.
    expire: [u64; 256],
    /// The hash fires from this value up, so a window of zeros never does.
    threshold: u64,
}

impl Rabin {
    /// A hash that fires once in `odds` positions.
    pub fn new(odds: u64, random: impl FnMut() -> u64) -> Self {
        // A candidate has exactly the degree, and a constant term.
        let modulus = std::iter::repeat_with(random)
            .map(|word| word & ((1 << DEGREE) - 1) | 1 << DEGREE | 1)
            .find(|&candidate| is_irreducible(candidate))
            .expect("the supply of candidates is endless");
        // The factor by which a byte has been multiplied when it leaves the window.
        let shifted = (0..WINDOW).fold(1, |power, _| remainder(power << 8, modulus));
        Self {
            reduce: std::array::from_fn(|top| {
                let high = (top as u64) << DEGREE;
                high | remainder(high, modulus)
            }),
            expire: std::array::from_fn(|byte| multiply(byte as u64, shifted, modulus)),
            threshold: (1 << DEGREE) - (1 << DEGREE) / odds,
        }
    }

    fn append(&self, hash: u64, byte: u8) -> u64 {
        (hash << 8 | u64::from(byte)) ^ self.reduce[usize::from((hash >> (DEGREE - 8)) as u8)]
    }

    /// The least length, from `from` up, at which the hash of `data[..length]` fires.
    pub fn first_fire(&self, data: &[u8], from: usize) -> Option<usize> {
        let window = &data[from.saturating_sub(WINDOW)..from];
        let mut hash = window.iter().fold(0, |hash, &byte| self.append(hash, byte));
        for (at, &byte) in data.iter().enumerate().skip(from) {
            if hash >= self.threshold {
                return Some(at);
            }
            let leaving = at.checked_sub(WINDOW).map_or(0, |old| data[old]);
            hash = self.append(hash, byte) ^ self.expire[usize::from(leaving)];
        }
        (hash >= self.threshold).then_some(data.len())
    }
}

fn remainder(mut value: u64, modulus: u64) -> u64 {
    while value.leading_zeros() <= modulus.leading_zeros() {
        value ^= modulus << (modulus.leading_zeros() - value.leading_zeros());
    }
    value
}

/// The product of two polynomials, modulo `modulus`.
fn multiply(left: u64, right: u64, modulus: u64) -> u64 {
    let mut product = 0;
    for bit in (0..DEGREE).rev() {
        product = remainder(product << 1, modulus) ^ (left * (right >> bit & 1));
    }
    product
}

/// For a prime degree d, a polynomial with no linear factor is irreducible exactly when it
/// divides x^(2^d) - x.
fn is_irreducible(modulus: u64) -> bool {
    let has_root = modulus & 1 == 0 || modulus.count_ones().is_multiple_of(2);
    !has_root && (0..DEGREE).fold(2, |power, _| multiply(power, power, modulus)) == 2
}
