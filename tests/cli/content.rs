//! The reader of a stored file's bytes, checked against a plain copy of the file.

use crate::library;
use crate::sandbox::{Sandbox, random_bytes};
use dedup::base::Silent;
use dedup::content::{FileReader, PatchCache};
use dedup::format::recipe::RecipeBuilder;
use dedup::format::{Item, Kind, Link, Target};
use dedup::store::{Extent, Packer, Reader, Repo, Store};
use fastrand::Rng;
use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

fn latest_recipe(sandbox: &Sandbox, repo: &Repo, name: &str) -> Link {
    let Item::File(content) = library::entry(repo, &sandbox.stored(name)).item else { panic!("no file") };
    content.recipe
}

/// Saves a file that has whole chunks, patches and holes, and gives its bytes.
fn save_mixed_file(sandbox: &Sandbox) -> Vec<u8> {
    const HOLE: u64 = 1 << 20;
    let file = File::create(sandbox.mkdir("src").join("file")).unwrap();
    file.write_all_at(&random_bytes(1, 5 << 20), HOLE).unwrap();
    file.write_all_at(&random_bytes(2, 300_000), 7 << 20).unwrap();
    file.set_len((8 << 20) + 5).unwrap();
    sandbox.backup(&["src"]);
    for edit in 0..200 {
        file.write_all_at(b"edited", HOLE + edit * 10_000).unwrap();
    }
    sandbox.backup(&["src"]);
    sandbox.read("src/file")
}

#[test]
fn streams_ranges_and_seeks_give_the_bytes_of_a_plain_copy() {
    let sandbox = Sandbox::new();
    let plain = save_mixed_file(&sandbox);
    let repo = library::open(&sandbox);
    let recipe = latest_recipe(&sandbox, &repo, "src/file");
    let store = Store::open(&repo, &Silent).unwrap();
    let reader = &mut Reader::new(&store);

    let extents = reader.extents(recipe).unwrap();
    assert!(extents.iter().any(|extent| matches!(extent, Extent::Chunk(_))));
    assert!(extents.iter().any(|extent| matches!(extent, Extent::Patch(_))));
    assert!(extents.iter().any(Extent::is_hole));
    // Mistakes are likeliest where one kind of extent meets another.
    let mut borders = vec![0, recipe.size];
    let mut offset = 0;
    for pair in extents.windows(2) {
        offset += pair[0].size();
        if !matches!(pair, [Extent::Chunk(_), Extent::Chunk(_)]) {
            borders.push(offset);
        }
    }
    let mut rng = Rng::with_seed(1);
    let mut ranges = Vec::new();
    for _ in 0..150 {
        let near = if rng.bool() { borders[rng.usize(..borders.len())] } else { rng.u64(..recipe.size) };
        let start = near.saturating_sub([0, 1, rng.u64(..30_000)][rng.usize(..3)]);
        ranges.push(start..start + [0, 1, rng.u64(..60_000)][rng.usize(..3)]);
    }

    assert!(FileReader::new(reader, recipe).read_whole().unwrap() == plain);
    let patches = PatchCache::new(32 << 20);
    let mut file = FileReader::new(reader, recipe).with_patch_cache(&patches);
    let mut oracle = Cursor::new(&plain);
    for range in ranges {
        let expected = &plain[range.start as usize..plain.len().min(range.end as usize)];
        assert!(file.read_range(range.clone()).unwrap() == expected, "{range:?}");

        let start = range.start as i64;
        let seek = match rng.u8(..3) {
            0 => SeekFrom::Start(range.start),
            1 => SeekFrom::End(start - plain.len() as i64),
            _ => SeekFrom::Current(start - oracle.position() as i64),
        };
        assert_eq!(file.seek(seek).unwrap(), oracle.seek(seek).unwrap());
        let mut read = Vec::new();
        file.by_ref().take(range.end - range.start).read_to_end(&mut read).unwrap();
        assert!(read == expected, "{range:?} after {seek:?}");
        oracle.seek_relative(expected.len() as i64).unwrap();
    }
    assert!(file.seek(SeekFrom::End(-1 - plain.len() as i64)).is_err());
    file.seek(SeekFrom::End(10)).unwrap();
    assert_eq!(file.read(&mut [0; 8]).unwrap(), 0);

    let mut whole = Vec::new();
    FileReader::new(reader, recipe).read_to_end(&mut whole).unwrap();
    assert!(whole == plain);
}

#[test]
fn a_loss_fails_only_the_reads_that_touch_it_and_keeps_its_type() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "0123456789");
    sandbox.backup(&["src"]);
    let repo = library::open(&sandbox);
    let intact = latest_recipe(&sandbox, &repo, "src/file");
    let store = Store::open(&repo, &Silent).unwrap();
    let unknown = repo.fingerprint(Kind::Content, b"never stored");

    for target in [Target::Chunk(unknown), Target::Node(unknown)] {
        let (recipe, _) = Packer::run(&store, |packer| {
            let mut save = |node: &[u8]| packer.put_log(&mut store.finder(), node);
            let mut recipe = RecipeBuilder::default();
            for link in [intact, Link { size: 10, target }, intact] {
                recipe.push(link, &mut save)?;
            }
            recipe.finish(&mut save)
        })
        .unwrap();
        let reader = &mut Reader::new(&store);
        let mut file = FileReader::new(reader, recipe);
        assert_eq!(file.read_range(5..10).unwrap(), b"56789");
        // A second try must not be given the bytes that follow the loss.
        for _ in 0..2 {
            assert!(file.read_range(10..11).unwrap_err().affects_one_item());
        }
        assert_eq!(file.read_range(20..99).unwrap(), b"0123456789");
        assert!(file.verify().unwrap_err().affects_one_item());

        let mut read = Vec::new();
        assert!(file.take_failure().is_none());
        assert!(file.read_to_end(&mut read).is_err());
        assert_eq!(read, b"0123456789");
        assert!(file.take_failure().unwrap().affects_one_item());
    }
}
