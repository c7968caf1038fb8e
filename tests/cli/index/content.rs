//! What counts as text, and what the index gives away.

use super::{assert_agrees, indexed, names, number, status};
use crate::sandbox::{random_bytes, random_text};

#[test]
fn text_inside_a_tar_is_indexed_whatever_lies_beside_it() {
    let mut tar = tar::Builder::new(Vec::new());
    let members = [
        ("a.bin", random_bytes(1, 30_000)),
        ("b.txt", b"the quarterly report\n".into()),
        ("c.bin", random_bytes(2, 30_000)),
    ];
    for (name, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        tar.append_data(&mut header, name, &bytes[..]).unwrap();
    }
    let sandbox = indexed(&[("photo.jpg", &tar.into_inner().unwrap())]);
    assert_eq!(names(&sandbox, &["quarterly"]), ["photo.jpg"]);
}

#[test]
fn random_and_compressed_data_add_almost_nothing() {
    let packed = zstd::encode_all(&random_text(1, 3 << 20)[..], 1).unwrap();
    let status = status(&indexed(&[("packed.txt", &packed), ("random.txt", &random_bytes(1, 2 << 20))]));
    assert!(number(&status, "index_bytes") * 40 < number(&status, "data_bytes"), "{status}");
}

#[test]
fn megabytes_without_a_separator_hide_no_word() {
    let sequence =
        [b"before ", &b"acgt".repeat(17 << 18)[..], "→inside→".as_bytes(), &b"t".repeat(5 << 20), b" after"];
    let sandbox = indexed(&[("genome", &sequence.concat())]);
    assert_eq!(["before", "inside", "after", "acgt"].map(|term| assert_agrees(&sandbox, term)), [1, 1, 1, 0]);
    assert_eq!(names(&sandbox, &["acgtacgt*"]), ["genome"]);
}

#[test]
fn a_file_with_megabytes_of_corrections_is_one_result() {
    let text = format!("first1 {} last1 first1", "filler words ".repeat(200_000));
    let sandbox = indexed(&[("wide", &super::utf16(&text, u16::to_le_bytes))]);
    let run = super::query(&sandbox, &["--json", "first1", "last1"]).exits(0);
    let expected = (2f64.sqrt() + 1.0) / 400_003f64.sqrt() * (1.0 + 0.5f64.ln());
    assert!((run.objects("file")[0]["score"].as_f64().unwrap() - expected).abs() < 1e-12);
    assert_eq!(run.summary()["files"], 1);
}

#[test]
fn no_term_is_in_the_clear_in_the_repository_or_its_cache() {
    let term = b"0zq7confidential";
    let sandbox = indexed(&[("large", &[&random_text(1, 200_000)[..], b" ", term].concat())]);
    sandbox.write("src/small", [&term[..], b" too"].concat());
    sandbox.backup(&["--index", "src"]);
    assert_eq!(names(&sandbox, &["0zq7confidential"]), ["large", "small"]);
    assert!(!sandbox.files("repo/terms").is_empty());
    for path in [sandbox.files("repo"), sandbox.files("cache")].concat() {
        // A dictionary may share a term's start with the one before.
        assert!(memchr::memmem::find(&sandbox.read(&path), &term[4..]).is_none(), "{}", path.display());
    }
}
