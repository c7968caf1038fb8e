//! The stored forms of the term index.

use super::engine::{ALLOWANCE, fuzz};
use super::{CODECS, id, only_file, repo};
use crate::sandbox::random_text;
use dedup::base::Result;
use dedup::index::document::{DocumentKey, DocumentRecord, Facts, Role, TERMS};
use dedup::index::manifest::{self, Manifest, PARTS, SegmentFiles, StoredFile, StoredPart};
use dedup::index::part_store::PartStore;
use dedup::index::segment::{Segment, SegmentWriter};
use dedup::index::terms::Terms;
use dedup::store::Resources;

#[test]
fn index_manifests() {
    let repo = repo(None, Resources::default());
    let files = [
        ("meta.json".into(), StoredFile { len: 2, parts: Vec::new(), inline: b"{}".into() }),
        (
            "a.term".into(),
            StoredFile {
                len: 9 << 20,
                parts: [1, 2].map(|n| StoredPart { id: id(n), blocks: vec![99, 300] }).into(),
                inline: Vec::new(),
            },
        ),
    ];
    let segments = vec![SegmentFiles { is_map: true, documents: 300, files: files.into() }];
    Manifest {
        segments,
        containers: vec![id(3)],
        snapshots: vec![id(4)],
        contents: 5,
        ..Manifest::default()
    }
    .commit(&repo)
    .unwrap();
    let name = only_file(&repo, manifest::FOLDER).0;
    fuzz("index manifest", 15_000, ALLOWANCE, &[repo.read_sealed(&name).unwrap()], |input| {
        repo.write_sealed(&name, input.into()).unwrap();
        let Ok(Some((_, manifest))) = Manifest::load(&repo) else { return false };
        assert_eq!(manifest.check_parts(&repo).is_ok(), manifest.parts().next().is_none());
        true
    });
}

#[test]
fn index_records() {
    let record = [&[1][..], &id(1).0[..12], &[0x85, 3]].concat();
    let term = DocumentRecord::decode(&record).unwrap().key.text() + "1f3";
    fuzz("index record", 50_000, ALLOWANCE, &[record, term.into()], |input| {
        let keys = [DocumentRecord::decode(input).map(|record| record.key), DocumentKey::parse(input)];
        keys.iter()
            .flatten()
            .for_each(|key| assert_eq!(DocumentKey::parse(key.text().as_bytes()), Some(*key)));
        keys[0].is_some() | Facts::parse(input).is_some()
    });
}

/// An input is the length of the file, then its one block.
#[test]
fn index_blocks() {
    let (repo, text) = (repo(None, Resources::default()), random_text(1, 300).repeat(3));
    let name = format!("{PARTS}/{}", id(1));
    let seeds = CODECS.map(|codec| [&(text.len() as u64).to_le_bytes(), &codec.compress(&text)[..]].concat());
    fuzz("index block", 10_000, ALLOWANCE, &seeds, |input| {
        let Some((len, block)) = input.split_first_chunk() else { return false };
        let (len, mut block) = (u64::from_le_bytes(*len), block.to_vec());
        repo.master.seal(&name).close(0, &mut block, 0);
        repo.storage.write(&name, &block).unwrap();
        let parts = vec![StoredPart { id: id(1), blocks: vec![block.len() as u16] }];
        let (part_store, file) = (PartStore::new(&repo), StoredFile { len, parts, inline: Vec::new() });
        // The second read of a range comes from the cache.
        let ranges = [0..len as usize, len as usize / 2..len as usize, 0..len.min(9) as usize];
        let is_read = |range: std::ops::Range<usize>| {
            range.is_empty()
                || part_store
                    .read(&file, range.clone())
                    .map(|read| assert_eq!(read.len(), range.len()))
                    .is_ok()
        };
        ranges.map(is_read) == [true; 3]
    });
}

/// tantivy trusts its input, so here no seal is made anew: a changed byte must never reach it.
#[test]
fn index_segments() {
    let repo = repo(None, Resources::default());
    let mut writer = SegmentWriter::new(&PartStore::new(&repo), false, 0).unwrap();
    for seed in 0..300 {
        let record =
            DocumentRecord { key: DocumentKey::new(Role::Chunk, &id(seed)), facts: Some(Facts::default()) };
        let terms = Terms::of(&random_text(seed, 60), Default::default());
        writer.add(record.document(terms, Terms::default(), std::iter::empty())).unwrap();
    }
    let files = writer.finish().unwrap();
    let holders = || -> Result<Vec<DocumentKey>> {
        let (segment, mut documents) = (Segment::open(&PartStore::new(&repo), &files)?, Vec::new());
        segment.occurrences(TERMS, b"a", true, |document, _| {
            documents.push(document);
            Ok(())
        })?;
        documents.into_iter().map(|document| Ok(segment.record(document)?.key)).collect()
    };
    let expected = holders().unwrap();
    assert!(!expected.is_empty());
    // An input is the number of a part, then the bytes that take its place.
    let names: Vec<_> = repo.list(PARTS).unwrap().iter().map(|(id, _)| format!("{PARTS}/{id}")).collect();
    let stored = |(number, name): (u8, &String)| [vec![number], repo.storage.read(name).unwrap()].concat();
    let seeds: Vec<_> = (0..).zip(&names).map(stored).collect();
    fuzz("index segment", 1000, ALLOWANCE, &seeds, |input| {
        let Some((number, bytes)) = input.split_first() else { return false };
        let number = usize::from(*number) % names.len();
        repo.storage.write(&names[number], bytes).unwrap();
        let found = holders();
        repo.storage.write(&names[number], &seeds[number][1..]).unwrap();
        found.map(|found| assert_eq!(found, expected)).is_ok()
    });
}
