//! What parity really takes.

use super::*;

#[test]
fn after_a_hundred_nights_with_prune_it_takes_little_more_than_its_share() {
    let sandbox = Sandbox::with_init(&["--parity", "10%"]);
    let mut random = fastrand::Rng::with_seed(1);
    for file in 0..100 {
        sandbox.write(format!("src/{file}"), random_bytes(file, 80_000));
    }
    for night in 0..100 {
        let size = random.usize(1000..160_000);
        sandbox.write(format!("src/{}", random.u8(..100)), random_bytes(1000 + night, size));
        sandbox.backup(&["src"]);
        sandbox.ok(&["forget", "--keep-last", "7", "--prune"]);
        let parity = size_of(&sandbox.files("repo/parity"));
        let protected = size_of(&[sandbox.files("repo/data"), sandbox.files("repo/log")].concat());
        assert!(
            (protected / 10..=protected * 13 / 100).contains(&parity),
            "night {night}: {parity} for {protected}"
        );
    }
    assert_survives_a_loss(&sandbox);
}

#[test]
fn a_prune_with_nothing_to_do_leaves_the_parity_alone() {
    let sandbox = protected();
    sandbox.ok(&["prune"]);
    let before = sandbox.files("repo");
    sandbox.ok(&["prune"]);
    assert_eq!(sandbox.files("repo"), before);
}
