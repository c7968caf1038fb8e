//! How often signatures detect a chunk that shares a part `x` with a stored one, and their speed.

use dedup::base::Id;
use dedup::crypto::MasterKey;
use dedup::similarity::signature::{SOUGHT, STORED, Signer, WINDOW};
use std::hint::black_box;
use std::time::Instant;

/// How many places a window can start at. Detection depends on the share alone, not on the size.
const PLACES: usize = 64 << 10;
const TRIALS: u32 = 4000;

fn main() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut old, mut new) = (vec![0; PLACES + WINDOW], vec![0; PLACES + WINDOW]);
    println!("   x  paper  {STORED} sought  {SOUGHT} sought");
    for x in [0.1f64, 0.25, 0.5, 0.75, 0.9] {
        let mut found = [0u32; 2];
        for trial in 0..TRIALS {
            let signer = Signer::new(&MasterKey::public(&Id([trial as u8; 20])));
            rng.fill(&mut old);
            rng.fill(&mut new);
            let common = (x * PLACES as f64) as usize + WINDOW;
            let (from, to) = (rng.usize(..old.len() - common), rng.usize(..old.len() - common));
            new[to..to + common].copy_from_slice(&old[from..from + common]);
            let (old, new) = (signer.sign(&old, 0), signer.sign(&new, 0));
            for (found, sought) in found.iter_mut().zip([STORED, SOUGHT]) {
                *found +=
                    u32::from(old[..STORED].iter().any(|a| new[..sought].iter().any(|b| a.value == b.value)));
            }
        }
        let [few, many] = found.map(|count| f64::from(count) / f64::from(TRIALS));
        println!("{x:4.2}  {:.3}  {few:8.3}  {many:8.3}", 1.0 - (1.0 - x / (2.0 - x)).powi(4));
    }
    let (signer, mut data) = (Signer::new(&MasterKey::public(&Id([0; 20]))), vec![0; 4 << 20]);
    rng.fill(&mut data);
    let start = Instant::now();
    (0..50).for_each(|_| _ = black_box(signer.sign(black_box(&data), 0)));
    println!("{:.0} MB/s", 50.0 * data.len() as f64 / 1e6 / start.elapsed().as_secs_f64());
}
