//! Formats are told from their bytes, and text that resembles one stays text.

use super::*;
use crate::parsers::Reason;
use std::io::Write;

#[test]
fn text_that_starts_like_a_format_is_text() {
    let texts = [
        "",
        "x^2 + y",
        "x^2 + y^2 = z^2 is the theorem that every child learns, and that few grown-ups can prove.\n",
        "HKEY_LOCAL_MACHINE\n",
        "BZh9 is how a bzip2 file starts\n",
        "%PDF-1.4 is how a document starts\n",
        "SAMPLE = b\"\"\"%PDF-1.4\n1 0 obj\n\"\"\"  # café\n",
        "cat <<END\n%PDF-1.4\n1 0 obj\nEND\n",
        "PACK your bags\n",
        "ORC and elf\n",
        "Salted__ is what openssl writes\n",
        "070701,12,13\n",
        "<?php echo '<html>'; ?>\n",
        "<?xml version=\"1.0\"?>\n<table name=\"users\"></table>\n",
        "<template><div>component</div></template>\n",
        "<htmlparser></htmlparser>\n",
        "<b> hello\n<a> hello to you\n",
        "{\\rtfamily is no document}\n",
        "#!/bin/sh\necho PK\n",
    ];
    for text in texts {
        assert_eq!(recognise(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn html_is_found_behind_what_may_precede_it() {
    let pages = [
        "<!DOCTYPE html>",
        "\u{feff}\n <HTML lang=en>",
        "<!-- saved -->\n<!-- twice --><head><title>A</title>",
        "<?xml version=\"1.0\"?>\n<html xmlns=\"http://www.w3.org/1999/xhtml\">",
        "<div><p>A piece of a page</p></div>",
    ];
    for page in pages {
        assert_eq!(recognise(page.as_bytes()), Some(FileKind::Html), "{page}");
        let marked = format!("\u{feff}{}", page.trim_start_matches('\u{feff}'));
        for encode in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = marked.encode_utf16().flat_map(encode).collect();
            assert_eq!(recognise(&bytes), Some(FileKind::Html), "{page}");
        }
    }
}

#[test]
fn a_pdf_may_follow_junk() {
    for junk in [&b""[..], b"\xef\xbb\xbf", b"\r\n", b"HTTP/1.1 200 OK\r\n\r\n", &[0; 128]] {
        let head = [junk, b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n1 0 obj\n"].concat();
        assert_eq!(recognise(&head), Some(FileKind::Pdf));
    }
}

#[test]
fn zlib_is_found_at_every_level_and_length() {
    let mut random = fastrand::Rng::with_seed(1);
    for level in [0, 1, 6, 9] {
        for len in [0, 1, 100, 3000, 100_000] {
            let text: Vec<u8> = (0..len).map(|_| random.lowercase() as u8).collect();
            let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::new(level));
            encoder.write_all(&text).unwrap();
            let mut head = encoder.finish().unwrap();
            head.truncate(HEAD_LEN);
            assert_eq!(recognise(&head), Some(FileKind::Compressed(Compression::Zlib)), "{level} {len}");
        }
    }
}

#[test]
fn random_bytes_behind_a_weak_sign_are_nothing() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut head = [0; HEAD_LEN];
    for start in [&b""[..], b"\x78\x9c", b"\x5d\0\0", b"\x85\x01", b"\x8c"] {
        for _ in 0..500 {
            random.fill(&mut head);
            head[..start.len()].copy_from_slice(start);
            assert_eq!(recognise(&head), None);
        }
    }
}

#[test]
fn closed_formats_tell_their_reason() {
    let reason = |head: &[u8]| match recognise(head) {
        Some(FileKind::Closed(closed)) => Some(closed.unopened().reason),
        _ => None,
    };
    assert_eq!(reason(b"Rar!\x1a\x07\x01\0"), Some(Reason::Unsupported));
    assert_eq!(reason(b"age-encryption.org/v1\n-> X25519 abc\n"), Some(Reason::Encrypted));
    assert_eq!(reason(b"\x8c\x0d\x04\x09\x03\x02saltsalt\xff\xd2\x40\x01"), Some(Reason::Encrypted));
}
