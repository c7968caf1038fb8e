//! Lines that are too long to hold whole.

use super::{holding, lines, search, spans};
use crate::sandbox::{Sandbox, random_text};
use dedup::search::scanner::SEGMENT;
use std::os::unix::fs::FileExt;

fn one_line(len: usize) -> Vec<u8> {
    random_text(1, len).into_iter().map(|byte| if byte == b'\n' { b' ' } else { byte }).collect()
}

#[test]
fn matches_across_segment_borders_are_found_once() {
    let mut line = one_line(7 * SEGMENT);
    let starts: Vec<_> = (1..=7).map(|border| border * SEGMENT - (border - 1) - border / 7).collect();
    starts.iter().for_each(|&at| line[at - 1..at + 7].copy_from_slice(b" NEEDLE "));
    let sandbox = holding(&[("a", &line)]);
    let expected: Vec<_> = starts.iter().map(|&at| (at, 6)).collect();
    for query in [&["NEEDLE"][..], &["-iw", "needle"], &["-E", "NE{1,9}DLE"], &["-E", "[A-Z]+"]] {
        assert_eq!(spans(&sandbox, query), expected, "{query:?}");
    }
    assert_eq!(lines(&sandbox, &["-c", "NEEDLE"]), ["a:1"]);
    assert_eq!(spans(&sandbox, &["-E", "^.|.$"]), [(0, 1), (line.len() - 1, 1)]);
}

#[test]
fn a_regex_match_that_is_too_long_to_see_is_an_error_rather_than_a_miss() {
    let between = |len| [b"BEGIN", &one_line(len)[..], b"END\n"].concat();
    let sandbox = holding(&[("near", &between(2 * SEGMENT)), ("far", &between(6 * SEGMENT))]);
    assert_eq!(spans(&sandbox, &["-E", "BEGIN.*END", "-g", "near"]), [(0, 2 * SEGMENT + 8)]);
    search(&sandbox, &["-E", "BEGIN.*END", "-g", "far"]).exits(2).says("src/far").says("line 1");
    search(&sandbox, &["-E", "BEGIN.{0,99}END"]).exits(1);
}

#[test]
fn the_end_of_what_a_regex_sees_is_not_the_end_of_the_line() {
    let sandbox = holding(&[("a", &[b"BEGIN", &one_line(6 * SEGMENT)[..], b"END\n"].concat())]);
    assert!(search(&sandbox, &["-E", "BEGIN[a-z ]*$"]).exits(2).stdout.is_empty());
    search(&sandbox, &["-E", "BEGIN.*"]).exits(0).prints("BEGIN");
}

#[test]
fn a_long_line_is_context_even_if_it_ends_the_file_on_a_segment_border() {
    let sandbox = holding(&[("a", &[b"NEEDLE\n", &one_line(2 * SEGMENT)[..]].concat())]);
    let found = lines(&sandbox, &["-A1", "NEEDLE"]);
    assert!(found.len() == 2 && found[1].starts_with("a-2-[...]"), "{found:?}");
}

#[test]
fn offsets_count_the_bytes_of_a_large_hole() {
    let sandbox = Sandbox::new();
    let file = std::fs::File::create(sandbox.write("src/a", "")).unwrap();
    let far = (100 << 20) + 4096;
    file.write_all_at(b"NEEDLE", 0).unwrap();
    file.write_all_at(b"NEEDLE", far as u64).unwrap();
    sandbox.backup(&["src"]);
    assert_eq!(spans(&sandbox, &["NEEDLE"]), [(0, 6), (far, 6)]);
    assert_eq!(spans(&sandbox, &["--hex", "00 00 4e"]), [(far - 2, 3)]);
}

#[test]
fn a_long_line_is_in_doubt_only_if_a_match_could_outrun_what_a_regex_sees() {
    let filler = |len| vec![b'x'; len];
    for lead in [0, SEGMENT - 2, 2 * SEGMENT + 7] {
        let long = [&filler(lead)[..], b"BEGIN", &filler(5 * SEGMENT), b"END"].concat();
        let broken = [&long[..lead + SEGMENT], b" ", &long[lead + SEGMENT..]].concat();
        let sandbox = holding(&[("long", &long), ("broken", &broken)]);
        search(&sandbox, &["-E", "BEGINx+END", "-g", "long"]).exits(2).says("line 1");
        search(&sandbox, &["-iE", "absent", "(begin|start)x+end", "-g", "long"]).exits(2).says("line 1");
        search(&sandbox, &["-E", "BEGINx+END", "-g", "broken"]).exits(1);
        search(&sandbox, &["-E", "BEGIN.+ABSENT"]).exits(1);
    }
}
