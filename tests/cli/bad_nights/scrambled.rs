//! Files that ransomware has encrypted push out no good snapshot, and ordinary changes raise no alarm.

use crate::sandbox::{Sandbox, random_bytes, random_text};
use std::fs;

const CONFIG: &str = "config/dedup/config.toml";

fn photo(seed: u64) -> Vec<u8> {
    [&b"\xff\xd8\xff\xe0"[..], &random_bytes(seed, 6000)].concat()
}

fn document(seed: u64) -> Vec<u8> {
    random_text(seed, 3000)
}

fn short_note(seed: u64) -> Vec<u8> {
    random_text(seed, 20)
}

fn fill(sandbox: &Sandbox, folder: &str, seeds: std::ops::Range<u64>, content: fn(u64) -> Vec<u8>) {
    for (number, seed) in seeds.enumerate() {
        sandbox.write(format!("{folder}/{}/{number}", number % 10), content(seed));
    }
}

fn quiet_night(sandbox: &Sandbox) {
    assert_eq!(sandbox.ok(&["-q", "run"]).stderr, "");
}

/// Gives the id of the good snapshot.
fn after_a_good_night(format: &str, content: fn(u64) -> Vec<u8>) -> (Sandbox, String) {
    let sandbox = Sandbox::with_init(&["--format", format]);
    sandbox.write(CONFIG, "paths = '../../src'\nkeep-last = 1");
    fill(&sandbox, "src", 0..40, content);
    quiet_night(&sandbox);
    let good = sandbox.snapshots()[0]["id"].as_str().unwrap().into();
    (sandbox, good)
}

/// Encrypts all but a fifth of the files, and leaves a ransom note in each folder.
fn encrypt(sandbox: &Sandbox, folder: &str, suffix: &str) {
    for (seed, file) in (1000..).zip(sandbox.files(folder)).filter(|(seed, _)| seed % 5 != 0) {
        let len = sandbox.read(&file).len();
        fs::remove_file(&file).unwrap();
        sandbox.write(format!("{}{suffix}", file.display()), random_bytes(seed, len + 16));
        sandbox.write(file.with_file_name("README.txt"), "Your files are encrypted. Pay to get them back.");
    }
}

#[test]
fn run_warns_forgets_nothing_and_pins_until_the_change_is_accepted() {
    for (content, suffix) in
        [(document as fn(u64) -> Vec<u8>, ""), (short_note, ".locked"), (photo, ".locked")]
    {
        let (sandbox, good) = after_a_good_night("2", content);
        encrypt(&sandbox, "src", suffix);
        for night in 0..3 {
            sandbox.run(&["-q", "run"]).exits(3).says("ransomware").says(&good[..8]).says("is pinned");
            assert_eq!(sandbox.snapshots().len(), 2 + night);
        }
        let listed = sandbox.snapshots();
        assert!(listed[0]["pinned"] == true && listed[3]["flaws"][0] == "scrambled");
        sandbox.restore("src", "out", &[]).exits(0).says("look encrypted");

        sandbox.ok(&["run", "--allow-scrambled"]);
        quiet_night(&sandbox);
        assert_eq!(sandbox.snapshots().len(), 2);
        assert_eq!(sandbox.snapshots()[0]["id"], good);
    }
}

#[test]
fn in_format_1_the_good_snapshot_stays_without_a_pin_and_restoring_ends_the_alarm() {
    let (sandbox, good) = after_a_good_night("1", document);
    encrypt(&sandbox, "src", ".locked");
    // A backup by hand must not become the measure of the next night.
    sandbox.ok(&["backup", "src"]).says("--allow-scrambled");
    sandbox.run(&["run"]).exits(3).says("format 1 has no pins");
    sandbox.ok(&["forget", "--keep-last", "1"]).prints("leaving 2");
    fs::remove_dir_all(sandbox.path("src")).unwrap();
    sandbox.ok(&["restore", &format!("{good}:{}", sandbox.stored("src")), "--target", "src"]);
    quiet_night(&sandbox);
    assert_eq!(sandbox.snapshots().len(), 1);
}

#[test]
fn a_small_source_beside_a_large_one_is_judged_by_itself() {
    let sandbox = Sandbox::new();
    sandbox.write(CONFIG, "paths = ['../../large', '../../small']");
    fill(&sandbox, "large", 0..300, short_note);
    fill(&sandbox, "small", 0..10, document);
    quiet_night(&sandbox);
    encrypt(&sandbox, "small", "");
    sandbox.run(&["run"]).exits(3).says(&sandbox.stored("small"));
}

#[test]
fn ordinary_changes_raise_no_alarm() {
    let (sandbox, _) = after_a_good_night("2", document);
    // Every document is edited, and many more photos are added, then moved, then all edited.
    fill(&sandbox, "src", 100..140, document);
    quiet_night(&sandbox);
    fill(&sandbox, "src/new", 0..150, photo);
    quiet_night(&sandbox);
    fs::rename(sandbox.path("src/new"), sandbox.path("src/album")).unwrap();
    quiet_night(&sandbox);
    fill(&sandbox, "src/album", 200..350, photo);
    quiet_night(&sandbox);
    // A minority of the files does become noise.
    fill(&sandbox, "src", 0..40, |seed| random_bytes(seed, 3000));
    quiet_night(&sandbox);

    sandbox.write(CONFIG, "paths = '../../dumps'\nkeep-last = 1");
    for night in 0..3 {
        sandbox.write("dumps/shop.sql.gz", [&b"\x1f\x8b\x08"[..], &random_bytes(night, 50_000)].concat());
        fill(&sandbox, "dumps/encrypted", night * 10..night * 10 + 10, |seed| random_bytes(seed, 3000));
        quiet_night(&sandbox);
    }
}
