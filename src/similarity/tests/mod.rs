//! Seeded tests of the steps of the similarity path.

mod compare;
mod patch;
mod signatures;
mod wear;

fn random_bytes(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}
