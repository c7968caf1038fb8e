//! Random bytes from the operating system, good enough for keys.

use super::Id;

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system supplies random bytes");
    bytes
}

pub fn random_id() -> Id {
    Id(random())
}
