//! Slow extractions are kept, sealed, and go with the files that they came from.

use super::{backed_up, filter, lines, rtf, tar};
use crate::sandbox::{Run, Sandbox, random_text};
use std::path::PathBuf;

fn entries(sandbox: &Sandbox, cache: &str) -> Vec<PathBuf> {
    let mut files = sandbox.files(cache);
    files.retain(|file| file.parent().unwrap().ends_with("texts"));
    files
}

fn with_cache(files: &[(&str, &[u8])]) -> Sandbox {
    let mut sandbox = backed_up(files);
    sandbox.set("XDG_CACHE_HOME", sandbox.mkdir("here"));
    sandbox
}

/// The calls with which a search for the needle starts workers.
fn worker_starts(sandbox: &Sandbox) -> Vec<String> {
    let trace = sandbox.path("trace");
    let wrapper = ["strace", "-f", "-v", "-e", "trace=execve", "-o", trace.to_str().unwrap()];
    Run::of(&mut sandbox.command_under(&wrapper, &["search", "-z", "needle"])).exits(0);
    let calls = std::fs::read_to_string(trace).unwrap();
    calls.lines().filter(|call| call.contains("--internal-parser")).map(String::from).collect()
}

#[test]
fn a_document_is_parsed_once_wherever_it_turns_up_by_a_worker_that_has_no_secret() {
    let document = rtf("a needle");
    let sandbox = with_cache(&[("a", &tar(&[("doc", &document)]))]);
    let starts = worker_starts(&sandbox);
    assert!(starts.len() == 1 && !starts[0].contains("DEDUP"), "{starts:?}");
    sandbox.write("src/b", tar(&[("other", b"x"), ("renamed", &document)]));
    sandbox.backup(&["src"]);
    assert_eq!(worker_starts(&sandbox), [""; 0]);
    assert_eq!(lines(&sandbox, &["search", "-z", "needle"]), ["a{doc}:1:a needle", "b{renamed}:1:a needle"]);
    let [entry] = &entries(&sandbox, "here")[..] else { panic!("one document makes one entry") };
    assert_eq!(memchr::memmem::find(&std::fs::read(entry).unwrap(), b"needle"), None);
}

#[test]
fn a_damaged_or_swapped_entry_changes_no_result() {
    let log = filter("xz", [&random_text(1, 900_000)[..], b"\nneedle\n"].concat());
    let sandbox = with_cache(&[("a", &rtf("a needle")), ("b", &rtf("nothing")), ("c", &log)]);
    let search = || sandbox.ok(&["search", "-z", "--strict", "needle"]).text();
    let expected = search();
    assert_eq!((expected.lines().count(), search()), (2, expected.clone()));
    let paths = entries(&sandbox, "here");
    assert_eq!(paths.len(), 3);
    let originals: Vec<_> = paths.iter().map(|path| std::fs::read(path).unwrap()).collect();
    for harm in ["swap", "flip", "cut"] {
        for (number, path) in paths.iter().enumerate() {
            let mut bytes = originals[(number + usize::from(harm == "swap")) % 3].clone();
            let last = bytes.len() - 1;
            match harm {
                "flip" => bytes[last] ^= 1,
                "cut" => bytes.truncate(last),
                _ => {}
            }
            std::fs::write(path, bytes).unwrap();
        }
        assert_eq!(search(), expected, "{harm}");
    }
}

#[test]
fn the_cache_stays_within_its_size() {
    let sandbox = with_cache(&[("plain", b"x")]);
    for number in 0..30 {
        sandbox.write(format!("src/{number}"), rtf(&format!("needle {number}")));
    }
    sandbox.backup(&["src"]);
    for (size, expected) in [("0", 0..=0), ("40K", 5..=10), ("40K", 5..=10), ("1M", 30..=30)] {
        assert_eq!(lines(&sandbox, &["search", "-z", "--text-cache", size, "needle"]).len(), 30);
        assert!(expected.contains(&entries(&sandbox, "here").len()), "{size}");
    }
}

#[test]
fn a_purge_removes_the_text_here_at_once_and_elsewhere_at_the_next_search() {
    let mut sandbox = with_cache(&[("secret", &rtf("the needle")), ("other", &rtf("stays"))]);
    for cache in ["there", "here"] {
        sandbox.set("XDG_CACHE_HOME", sandbox.mkdir(cache));
        sandbox.ok(&["search", "-z", "needle"]);
        assert_eq!(entries(&sandbox, cache).len(), 2);
    }
    sandbox.ok(&["rewrite", "--exclude", "secret"]);
    sandbox.ok(&["prune"]);
    assert_eq!(entries(&sandbox, "here").len(), 1);
    sandbox.set("XDG_CACHE_HOME", sandbox.path("there"));
    sandbox.run(&["search", "-z", "--strict", "needle"]).exits(1);
    assert_eq!(entries(&sandbox, "there").len(), 1);
}
