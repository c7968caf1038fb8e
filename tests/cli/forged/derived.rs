//! False catalogues, indexes and signatures.

use super::{History, id_starting};
use crate::library;
use dedup::base::{self, Id};
use dedup::format::catalogue::VolumeId;
use dedup::format::{Item, Link, Target, record};
use dedup::index::Manifest;
use dedup::index::document::{DocumentRecord, Facts};
use dedup::index::manifest::StoredFile;
use dedup::index::part_store::PartStore;
use dedup::index::segment::{Segment, SegmentWriter};
use dedup::index::terms::Terms;
use dedup::similarity::signature::Signature;
use dedup::similarity::{Signed, index as signatures};
use dedup::store::Repo;
use dedup::store::catalogue::{Chain, write};

#[test]
fn a_volume_that_claims_much_and_hides_all_goes_at_the_next_prune() {
    for (sections, generation) in [(1..3, u32::MAX), (0..1_000_000, 0), (1..u32::MAX, u32::MAX)] {
        let mut history = History::new(&["--format", "2", "--section-size", "2"], 4);
        let id = VolumeId::new(sections, generation);
        write::volume(&history.repo(), id, &[], 0, std::iter::empty()).unwrap();
        history.forget_cache();
        history.assert_intact();
        history.sandbox.ok(&["search", "night0"]);
        history.sandbox.ok(&["prune"]);
        let chain = Chain::load(&history.repo()).unwrap();
        assert!(!chain.contains(id) && chain.first_open() < 10 && chain.next_generation() < 10);

        // A backup that comes before the prune writes far beyond the others.
        write::volume(&history.repo(), id, &[], 0, std::iter::empty()).unwrap();
        history.add_night();
        history.sandbox.ok(&["prune"]);
        history.sandbox.ok(&["check", "--read-data"]);
        history.assert_intact();
    }
}

/// Writes the segments of one kind again, with every key and none of the terms and links.
fn empty_documents(repo: &Repo, manifest: &mut Manifest, is_map: bool) {
    let parts = PartStore::new(repo);
    for files in manifest.segments.iter_mut().filter(|files| files.is_map == is_map) {
        let segment = Segment::open(&parts, files).unwrap();
        let mut writer = SegmentWriter::new(&parts, is_map, 1 << 20).unwrap();
        for document in segment.documents() {
            let record =
                DocumentRecord { facts: Some(Facts::default()), ..segment.record(document).unwrap() };
            writer.add(record.document(Terms::default(), Terms::default(), [])).unwrap();
        }
        *files = writer.finish().unwrap();
    }
}

#[test]
fn a_false_index_is_noticed_stops_nothing_and_yields_to_a_rebuild() {
    let lies: [fn(&Repo, &mut Manifest); 5] = [
        |_, manifest| manifest.segments.clear(),
        |_, manifest| manifest.segments.retain(|files| files.is_map),
        |repo, manifest| empty_documents(repo, manifest, false),
        |repo, manifest| empty_documents(repo, manifest, true),
        |_, manifest| manifest.segments[0].files.clear(),
    ];
    let history = History::new(&[], 2);
    let sandbox = &history.sandbox;
    sandbox.ok(&["index", "build"]);
    for (lie, cure) in lies.iter().zip([&["index", "build", "--rebuild"][..], &["repair"]].iter().cycle()) {
        let repo = history.repo();
        let (_, mut manifest) = Manifest::load(&repo).unwrap().unwrap();
        lie(&repo, &mut manifest);
        manifest.contents = 0;
        let bytes = [&2u32.to_le_bytes()[..], &record::encode(&manifest)].concat();
        repo.write_sealed(&format!("index/{}", Id([0xff; Id::LEN])), bytes).unwrap();
        drop(repo);

        assert_ne!(sandbox.run(&["index", "query", "night0"]).code, Some(0));
        sandbox.run(&["check", "--read-data"]).exits(1).says("dedup index build --rebuild");
        sandbox.ok(&["prune"]);
        history.assert_intact();
        sandbox.ok(cure);
        sandbox.ok(&["index", "query", "night0"]).prints("deeper/0");
        sandbox.ok(&["check", "--read-data"]);
    }
}

/// The index with all of its bytes in the manifest, so that it needs no other file.
fn self_contained_index(repo: &Repo) -> Manifest {
    let (_, mut manifest) = Manifest::load(repo).unwrap().unwrap();
    let parts = PartStore::new(repo);
    for file in manifest.segments.iter_mut().flat_map(|segment| segment.files.values_mut()) {
        if !file.parts.is_empty() {
            let inline = parts.read(file, 0..file.len as usize).unwrap().to_vec();
            *file = StoredFile { len: file.len, parts: Vec::new(), inline };
        }
    }
    manifest
}

#[test]
fn segments_that_crash_their_reader_stop_no_backup_prune_or_check() {
    let mut history = History::new(&[], 2);
    history.sandbox.ok(&["index", "build"]);
    let sound = self_contained_index(&history.repo());
    // Its documents are dead from now on, so prune has segments to rewrite.
    history.sandbox.ok(&["forget", &history.ids.pop().unwrap()]);
    let sandbox = &history.sandbox;
    let mut crashes = std::collections::BTreeSet::new();
    for ending in [".term", ".idx", ".store"] {
        for eighths in [0..8, 0..4, 4..7] {
            let mut forged = sound.clone();
            let maps = forged.segments.iter_mut().find(|segment| segment.is_map).unwrap();
            let (_, file) = maps.files.iter_mut().find(|(name, _)| name.ends_with(ending)).unwrap();
            // The footer stays, or the file would be refused at once.
            let footer = memchr::memmem::rfind(&file.inline, b"{\"version\"").unwrap();
            file.inline[footer * eighths.start / 8..footer * eighths.end / 8].fill(0xfe);
            for (command, code) in [
                (&["prune", "--max-unused", "0"][..], 0),
                (&["check", "--read-data"], 1),
                (&["backup", "--index", "night-0"], 0),
            ] {
                forged.commit(&history.repo()).unwrap();
                let run = sandbox.run(command).exits(code);
                if (run.text() + &run.stderr).contains("crashes its reader") {
                    crashes.insert(command[0]);
                }
            }
        }
    }
    assert_eq!(crashes.len(), 3, "{crashes:?}");
    history.assert_intact();
    sandbox.ok(&["index", "build", "--rebuild"]);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn false_signatures_spoil_no_backup_and_go_at_the_next_prune() {
    let mut history = History::new(&[], 1);
    history.sandbox.write("src/large", crate::sandbox::random_text(7, 4_300_000));
    history.add_night();
    let repo = history.repo();
    let real = signatures::read(&repo, &repo.list(signatures::FOLDER).unwrap()[0].0).unwrap().remove(0);
    let Item::File(other) = library::entry(&repo, &history.sandbox.stored("src/edited")).item else {
        panic!()
    };
    let absent = Link { size: 1 << 40, target: Target::Node(base::random_id()) };
    let lead_to = |recipe| Signed {
        recipe,
        signatures: real.signatures.iter().map(|each| Signature { offset: 0, ..*each }).collect(),
    };
    signatures::save(
        &repo,
        &[lead_to(absent), lead_to(other.recipe), lead_to(Link { size: 1 << 30, ..other.recipe })],
    )
    .unwrap();
    repo.write_sealed(&signatures::file_name(&id_starting(0xff)), b"junk".to_vec()).unwrap();
    drop(repo);

    let mut similar = history.sandbox.read("src/large");
    similar.iter_mut().step_by(5000).for_each(|byte| *byte = b'#');
    history.sandbox.write("src/similar", similar);
    history.add_night();
    history.sandbox.ok(&["prune"]);
    history.sandbox.ok(&["check", "--read-data"]);
    history.assert_intact();
}
