//! Feeds dedup's parsers with inputs that libFuzzer changes, guided by the code that they reach.
//!
//! It is one program, and `DEDUP_FUZZ_TARGET` chooses among its [`TARGETS`]. Start it through `fuzz/run`.

#![no_main]

mod files;
mod mutate;
mod records;
mod server;
#[path = "../../tests/cli/faults/fuzz/tar_oracle.rs"]
mod tar_oracle;
mod watchdog;

use dedup::store::Resources;
use libfuzzer_sys::{fuzz_mutator, fuzz_target};
use std::sync::LazyLock;

/// A name, and a function that panics if its input shows a bug. `fuzz/run` reads the names from these lines.
type FuzzTarget = (&'static str, fn(&[u8]));

const TARGETS: &[FuzzTarget] = &[
    ("kind", files::kind_and_stream),
    ("archive", files::archive),
    ("pdf", files::pdf),
    ("rtf", files::rtf),
    ("compound", files::compound),
    ("office", files::office),
    ("html", files::html),
    ("mail", files::mail),
    ("server", server::protocol),
    ("records", records::format_2),
    ("restic", records::restic),
    ("tar-import", tar_import),
];

static CHOSEN: LazyLock<FuzzTarget> = LazyLock::new(|| {
    let wanted = std::env::var("DEDUP_FUZZ_TARGET").unwrap_or_default();
    *TARGETS.iter().find(|(name, _)| *name == wanted).expect("DEDUP_FUZZ_TARGET names no target")
});

fn tar_import(input: &[u8]) {
    static RESOURCES: LazyLock<Resources> = LazyLock::new(Resources::default);
    tar_oracle::import(input.to_vec(), &RESOURCES);
}

fuzz_target!(init: watchdog::start(), |input: &[u8]| {
    let (_, check) = *CHOSEN;
    watchdog::note_new_input();
    check(input);
});

fuzz_mutator!(|buffer: &mut [u8], len: usize, max_len: usize, seed: u32| {
    mutate::mutate(buffer, len, max_len, seed)
});
