//! `--loose` inside files.

use super::{backed_up, gzip, lines, pdf_of_pages, rtf, tar};

#[test]
fn a_loose_phrase_is_found_inside_files_and_a_page_is_not_repeated_from_its_source() {
    let wrapped = "so the O\u{fb03}ce\r\n  isn’t open\n";
    let sandbox = backed_up(&[
        ("a.tgz", &gzip(tar(&[("note", wrapped.as_bytes())]))),
        ("b.pdf", &pdf_of_pages(&["cover", "THE OFFICE ISN'T"])),
        ("c.rtf", &rtf("the office isn't")),
        ("d.html", b"<!doctype html><html><body><pre>the office\nisn't</pre></body></html>"),
    ]);
    let found = lines(&sandbox, &["search", "-z", "--loose", "the office isn't"]);
    assert_eq!(found[..2], ["a.tgz{note}:1:so the O\u{fb03}ce", "a.tgz{note}:2:  isn’t open"]);
    let counts = lines(&sandbox, &["search", "-zc", "--loose", "the office isn't"]);
    assert_eq!(counts, ["a.tgz:1", "b.pdf:1", "c.rtf:1", "d.html:1"]);
}
