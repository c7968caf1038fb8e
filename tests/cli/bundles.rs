//! Incompressible data is stored in bundles, and still deduplicates.

use crate::library;
use crate::sandbox::{Sandbox, random_bytes, random_text};
use dedup::base::Silent;
use dedup::format::{Content, Item};
use dedup::store::{Reader, Store};

const MB: usize = 1 << 20;

fn content(sandbox: &Sandbox, path: &str) -> Content {
    let Item::File(content) = library::entry(&library::open(sandbox), &sandbox.stored(path)).item else {
        panic!("{path} is no file")
    };
    content
}

fn extent_count(sandbox: &Sandbox, path: &str) -> usize {
    let repo = library::open(sandbox);
    let store = Store::open(&repo, &Silent).unwrap();
    Reader::new(&store).extents(content(sandbox, path).recipe).unwrap().len()
}

fn new_bytes(sandbox: &Sandbox, flags: &[&str]) -> usize {
    sandbox.backup(&[&["src"], flags].concat())["new_bytes"].as_u64().unwrap() as usize
}

#[test]
fn only_incompressible_data_is_bundled_and_its_identity_is_that_of_its_chunks() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    let mixed = [random_bytes(1, 5 * MB), random_text(2, MB), random_bytes(3, 3 * MB + 17)].concat();
    let repeated = random_bytes(4, 3000).repeat(1000);
    let files = [
        ("photo", random_bytes(5, 3 * MB)),
        ("video", random_bytes(6, 13 * MB)),
        ("mixed", mixed),
        ("repeated", repeated),
    ];
    for (name, bytes) in &files {
        sandbox.write(format!("src/{name}"), bytes);
    }
    let summary = sandbox.backup(&["src", "--threads", "3"]);
    assert!(summary["added_bytes"].as_u64().unwrap() < 25 * MB as u64);
    assert!(extent_count(&sandbox, "src/photo") < 35 && extent_count(&sandbox, "src/video") < 120);
    assert!(extent_count(&sandbox, "src/mixed") > 100);
    sandbox.assert_restores("src");

    let repo = library::open(&sandbox);
    for (name, bytes) in &files {
        let mut identity = dedup::format::recipe::RecipeBuilder::default();
        let mut name_node = |node: &[u8]| Ok(repo.fingerprint(dedup::format::Kind::Log, node));
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let chunk;
            (chunk, rest) = rest.split_at(repo.chunker.cut(rest).unwrap_or(rest.len()));
            let link = dedup::format::Link::chunk(
                repo.fingerprint(dedup::format::Kind::Content, chunk),
                chunk.len(),
            );
            identity.push(link, &mut name_node).unwrap();
        }
        assert_eq!(
            content(&sandbox, &format!("src/{name}")).identity,
            identity.finish(&mut name_node).unwrap()
        );
    }
}

#[test]
fn an_edit_to_the_tags_costs_next_to_nothing_and_one_that_keeps_size_and_time_is_seen() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    let mut photos = [random_bytes(1, 100_000), random_bytes(2, 2 * MB), random_bytes(3, 9 * MB)];
    for tags in ["no title", "a much longer title"] {
        for (number, photo) in photos.iter().enumerate() {
            sandbox.write(format!("src/{number}"), [tags.as_bytes(), photo].concat());
        }
        let new = new_bytes(&sandbox, &[]);
        assert!(tags == "no title" || new < 1000, "{new}");
    }
    assert_eq!(new_bytes(&sandbox, &["--force"]), 0);
    for (number, photo) in photos.iter_mut().enumerate() {
        *photo.last_mut().unwrap() ^= 1;
        let path = sandbox.path(format!("src/{number}"));
        let time = path.metadata().unwrap().modified().unwrap();
        sandbox.write(&path, [&b"a much longer title"[..], photo].concat());
        std::fs::File::options().write(true).open(path).unwrap().set_modified(time).unwrap();
    }
    assert!((1..1000).contains(&new_bytes(&sandbox, &[])));
    sandbox.assert_restores("src");
}

#[test]
fn photos_inside_a_tar_file_are_found_again() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    for number in 0..6 {
        sandbox
            .write(format!("src/photos/{number}"), random_bytes(number, 3 * MB + 700_001 * number as usize));
    }
    let whole = new_bytes(&sandbox, &[]);
    let mut tar = std::process::Command::new("tar");
    assert!(
        tar.current_dir(sandbox.path("src")).args(["-cf", "all.tar", "photos"]).status().unwrap().success()
    );
    let new = new_bytes(&sandbox, &[]);
    assert!(new < whole / 7, "{new} of {whole}");
    sandbox.assert_restores("src");
}

#[test]
fn what_format_1_stored_in_chunks_is_not_stored_again_after_a_migration() {
    let sandbox = Sandbox::of_format_1();
    let video = random_bytes(1, 9 * MB);
    sandbox.write("src/video", &video);
    sandbox.backup(&["src"]);
    assert!(extent_count(&sandbox, "src/video") > 900);
    sandbox.ok(&["migrate"]);
    sandbox.write("src/other/copy", &video);
    assert_eq!(new_bytes(&sandbox, &["--force"]), 0);
    sandbox.assert_restores("src");
}

#[test]
fn search_finds_words_at_every_seam_of_bundles() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    // Cuts move on to a newline, so many of them fall inside this keyword.
    let mut bytes = random_bytes(1, 6 * MB);
    for place in bytes.chunks_mut(250) {
        place[..7].copy_from_slice(b"nee\ndle");
    }
    sandbox.write("src/video", &bytes);
    sandbox.backup(&["src"]);
    assert!(extent_count(&sandbox, "src/video") < 100);
    let summary = sandbox.ok(&["search", "--json", "-c", "nee\ndle"]).summary();
    assert_eq!(summary["matches"], memchr::memmem::find_iter(&bytes, b"nee\ndle").count());
    assert!(summary["matches_across_seams"].as_u64().unwrap() > 0);
}

#[test]
fn the_summary_names_a_compressed_file_that_is_stored_anew() {
    let sandbox = Sandbox::new();
    for night in 0..2 {
        sandbox.write("src/dump.gz", [&b"\x1f\x8b\x08"[..], &random_bytes(night, 5 * MB)].concat());
        sandbox.write(
            "src/log.gz",
            [&b"\x1f\x8b\x08"[..], &random_bytes(9, (5 + night as usize) * MB)].concat(),
        );
        sandbox.write("src/video", random_bytes(20 + night, 5 * MB));
        let run = sandbox.ok(&["backup", "src"]);
        let said = run.text() + &run.stderr;
        assert_eq!(said.contains("uncompressed") && said.contains("dump.gz"), night == 1, "{said}");
        assert!(!said.contains("log.gz") && !said.contains("video"));
    }
}

#[test]
fn files_of_every_size_come_back_with_any_number_of_threads_and_little_memory() {
    for flags in [["--threads", "1"], ["--threads", "7"], ["--memory", "16M"]] {
        let sandbox = Sandbox::new();
        let sizes = [900_000, 3 * MB, 0, 5 * MB, 100, 4 * MB + 1, 2 * MB, 9 * MB, 1_500_000, 6 * MB];
        for (number, size) in sizes.into_iter().enumerate() {
            let make = if number % 3 == 0 { random_text } else { random_bytes };
            let path = sandbox.write(format!("src/{number}"), make(number as u64, size));
            std::fs::hard_link(&path, path.with_extension("link")).unwrap();
        }
        let summary = sandbox.backup(&[&["src"][..], &flags].concat());
        assert_eq!(summary["files"], 2 * sizes.len());
        sandbox.assert_restores("src");
    }
}
