//! Edited records add about as much to the repository as `zstd -3 --long --patch-from` needs for them, or
//! less. Restore, search and the index stay exact on them.

use super::records::{EDITS, Edit, SHAPES, Shape, Table};
use super::{assert_holds, number, save};
use crate::sandbox::Sandbox;
use zstd::zstd_safe::{CCtx, CParameter};

/// What any backup adds for its snapshot, its trees and its containers. zstd has none of those.
const BACKUP_OVERHEAD: usize = 1200;
/// A new dictionary for half a megabyte. Pointers that lead all over the file need one if its recipe has
/// several lists, which depends on the repository's key.
const NEW_DICTIONARY: usize = 1500;

fn zstd_patch_size(old: &[u8], new: &[u8]) -> usize {
    let mut context = CCtx::create();
    context.set_parameter(CParameter::CompressionLevel(3)).unwrap();
    context.set_parameter(CParameter::EnableLongDistanceMatching(true)).unwrap();
    context.set_parameter(CParameter::WindowLog(27)).unwrap();
    context.ref_prefix(old).unwrap();
    context.compress2(&mut Vec::with_capacity(new.len()), new).unwrap()
}

fn repository_size(sandbox: &Sandbox) -> usize {
    sandbox.files("repo").iter().map(|path| path.metadata().unwrap().len() as usize).sum()
}

/// The most that an edit may add, in percent of zstd's patch.
fn allowed_percent(shape: Shape, edit: Edit) -> usize {
    match (shape, edit) {
        // Each message that comes from afar costs the fingerprint of its chunk, and zstd only an offset.
        (Shape::Mailbox, Edit::MoveFar) => 220,
        // New records are compressed alone, where zstd has the words of the old file to draw on.
        (_, Edit::Insert | Edit::Mixed) => 115,
        // So few edits leave the fingerprints of the patches as much of the cost.
        (Shape::Mailbox, _) => 125,
        _ => 100,
    }
}

/// Edits one row in twenty of a table of `size` bytes, in each of these ways by itself.
fn assert_grows_like_zstd(size: usize, edits: &[Edit]) {
    let mut failures = Vec::new();
    for (seed, shape) in (100..).zip(SHAPES) {
        let table = Table::new(shape, size, seed);
        let old = table.bytes();
        for &edit in edits {
            let sandbox = Sandbox::new();
            save(&sandbox, &old, false, &[]);
            let before = repository_size(&sandbox);
            let mut edited = table.clone();
            edited.edit(edit, 20);
            let new = edited.bytes();
            let summary = save(&sandbox, &new, false, &[]);
            let growth = repository_size(&sandbox) - before;
            let patch = zstd_patch_size(&old, &new);
            let is_scattered = matches!(edit, Edit::Insert | Edit::MoveFar | Edit::Mixed);
            let overhead = BACKUP_OVERHEAD + if is_scattered { NEW_DICTIONARY } else { 0 };
            if growth > overhead + patch * allowed_percent(shape, edit) / 100 {
                failures.push(format!("{shape:?}, {edit:?}: {growth} bytes, and {patch} for zstd"));
            }
            assert_holds(&sandbox, &summary, "file", &new);
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn edited_records_in_a_small_file_cost_about_what_zstd_needs_or_less() {
    assert_grows_like_zstd(500_000, &EDITS);
}

#[test]
fn edited_records_in_several_large_chunks_cost_about_what_zstd_needs_or_less() {
    assert_grows_like_zstd(9 << 20, &[Edit::Mixed]);
}

#[test]
fn a_field_that_changes_in_every_row_costs_less_than_zstd_needs() {
    for shape in [Shape::Csv, Shape::Json, Shape::Pages] {
        let (sandbox, mut table) = (Sandbox::new(), Table::new(shape, 1 << 20, 7));
        let old = table.bytes();
        save(&sandbox, &old, false, &[]);
        let before = repository_size(&sandbox);
        table.edit(Edit::Update, 1);
        let new = table.bytes();
        save(&sandbox, &new, false, &[]);
        let (growth, patch) = (repository_size(&sandbox) - before, zstd_patch_size(&old, &new));
        assert!(growth <= patch, "{shape:?}: {growth} bytes, and {patch} for zstd");
    }
}

#[test]
fn messages_that_move_between_large_chunks_are_not_stored_again() {
    let (sandbox, mut table) = (Sandbox::new(), Table::new(Shape::Mailbox, 13 << 20, 7));
    save(&sandbox, &table.bytes(), false, &[]);
    for night in 0..2 {
        table.edit(Edit::MoveFar, 20);
        let new = table.bytes();
        let summary = save(&sandbox, &new, false, &[]);
        // The messages that moved would compress to a fiftieth of the file.
        assert!(number(&summary, "added_bytes") < new.len() / 150, "night {night}: {summary}");
        assert_holds(&sandbox, &summary, "file", &new);
    }
}

#[test]
fn restore_search_and_the_index_are_exact_on_generations_of_edited_records() {
    for (seed, shape) in (0..).zip([Shape::Csv, Shape::Xml, Shape::Log, Shape::Mailbox]) {
        let sandbox = Sandbox::with_init(&["--chunk-size", "1K"]);
        let mut table = Table::new(shape, 100_000, seed);
        let mut versions = Vec::new();
        for generation in 0..4 {
            table.edit(Edit::Mixed, 4);
            let data = table.bytes();
            let summary = save(&sandbox, &data, false, &["--index"]);
            assert_eq!(number(&summary, "similar_bytes") > 0, generation > 0, "{shape:?}");
            assert_holds(&sandbox, &summary, "file", &data);
            versions.push(String::from_utf8(data).unwrap());
        }
        let mut rng = fastrand::Rng::with_seed(seed);
        for version in &versions {
            // The numbers come and go with the edits, and often lie across a seam.
            let numbers: Vec<_> =
                words(version).filter(|word| word.len() > 3 && word.parse::<u32>().is_ok()).collect();
            for _ in 0..3 {
                assert_finds(&sandbox, &versions, rng.choice(&numbers).unwrap());
            }
        }
    }
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
}

/// Search gives each place of `word` in the `versions`, and the index each version that has it.
fn assert_finds(sandbox: &Sandbox, versions: &[String], word: &str) {
    let mut expected = Vec::new();
    let mut holders = 0;
    for version in versions {
        let places = words(version).filter(|other| *other == word);
        let offsets: Vec<_> = places.map(|place| place.as_ptr().addr() - version.as_ptr().addr()).collect();
        holders += usize::from(!offsets.is_empty());
        expected.extend(offsets);
    }
    let matches = sandbox.ok(&["search", "--json", "-w", word]).objects("match");
    let mut found: Vec<_> = matches.iter().map(|found| number(found, "offset")).collect();
    found.sort();
    expected.sort();
    assert_eq!(found, expected, "{word}");
    let files = sandbox.ok(&["index", "query", "--json", "-l", word]).objects("file");
    assert_eq!(files.len(), holders, "{word}");
}
