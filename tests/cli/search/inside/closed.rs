//! A search never says "nowhere" of a file that it has not opened.

use super::{backed_up, filter, gzip, lines, pdf, pdf_stream, rtf, tar};
use crate::sandbox::{Sandbox, random_bytes, random_text};

const RAR: &[u8] = b"Rar!\x1a\x07\x01\x00 stored needle";

/// `PATH{MEMBER} REASON` for each part that stays closed.
fn unopened(sandbox: &Sandbox) -> Vec<String> {
    let mut all = Vec::new();
    for object in sandbox.run(&["search", "-z", "--json", "needle"]).objects("unopened") {
        let name = object["path"].as_str().unwrap().rsplit('/').next().unwrap();
        let member = object["member"].as_str().map(|member| format!("{{{member}}}")).unwrap_or_default();
        all.push(format!("{name}{member} {}", object["reason"].as_str().unwrap()));
    }
    all
}

#[test]
fn a_plain_search_says_how_many_files_it_would_have_opened() {
    let packed = gzip("needle ".repeat(50) + "hidden");
    let sandbox = backed_up(&[("a", &packed), ("copy", &packed), ("b", &rtf("hidden")), ("c", b"plain")]);
    for flags in [&[][..], &["--naive"], &["-l"]] {
        let search = |more: &[&str]| sandbox.run(&[&["search"], flags, more].concat());
        search(&["absent"]).exits(1).says("3 files not opened");
        assert_eq!(search(&["--json", "plain"]).exits(0).summary()["files_unopened"], 3);
        search(&["--strict", "plain"]).exits(2).prints("/c");
        assert_eq!(search(&["-q", "plain"]).exits(0).stderr, "");
        assert_eq!(search(&["--strict", "-g", "c", "plain"]).exits(0).stderr, "");
        assert_eq!(search(&["--strict", "-z", "hidden"]).exits(0).stderr, "");
    }
}

#[test]
fn a_closed_file_is_searched_as_stored_and_reported_without_changing_the_exit_code() {
    let sandbox = backed_up(&[("a", RAR), ("b", &gzip(tar(&[("in", RAR), ("after", b"needle")])))]);
    assert_eq!(unopened(&sandbox), ["a unsupported", "b{in} unsupported"]);
    let found = lines(&sandbox, &["search", "-z", "needle"]);
    let places: Vec<_> = found.iter().map(|line| line.split(':').next().unwrap()).collect();
    assert_eq!(places, ["a", "b{in}", "b{after}"]);
    sandbox.run(&["search", "-z", "-q", "absent"]).exits(1).says("2 files could not be opened").says("b{in}");
    sandbox.run(&["search", "-z", "--strict", "needle"]).exits(2);
    sandbox
        .run(&["cat", &format!("latest:{}", sandbox.stored("src/a")), "--text"])
        .exits(1)
        .says("unsupported");
}

#[test]
fn a_stream_that_is_cut_short_gives_the_text_before_the_cut() {
    let text = [&b"needle\n"[..], &random_text(1, 300_000)].concat();
    let packed = gzip(tar(&[("whole", b"needle"), ("cut", &text)]));
    let sandbox = backed_up(&[("a", &packed[..packed.len() / 2])]);
    assert_eq!(lines(&sandbox, &["search", "-z", "needle"]), ["a{whole}:1:needle", "a{cut}:1:needle"]);
    assert_eq!(unopened(&sandbox), ["a{cut} broken", "a broken"]);
    let printed = sandbox
        .run(&["cat", &format!("latest:{}", sandbox.stored("src/a")), "--member", "cut"])
        .exits(3)
        .stdout;
    assert!(printed.len() > 100_000 && text.starts_with(&printed));
}

#[test]
fn deep_nesting_is_refused_and_harms_nothing_else() {
    let nested = |depth: usize| (0..depth).fold(b"needle".to_vec(), |inner, _| gzip(inner));
    let sandbox =
        backed_up(&[("a", &nested(30)), ("b", &tar(&[("deep", &nested(200)), ("flat", b"needle")]))]);
    let found = lines(&sandbox, &["search", "-z", "-E", "^needle$"]);
    assert_eq!(found, ["a:1:needle", "b{flat}:1:needle"]);
    assert_eq!(unopened(&sandbox), ["b{deep} limit"]);
}

#[test]
fn a_file_that_expands_to_a_terabyte_is_given_up() {
    // Frames may follow each other, so two layers of repeats multiply.
    let gibibyte = filter("zstd", vec![0; 16 << 20]).repeat(64);
    let bomb = filter("zstd", gibibyte).repeat(1024);
    let sandbox = backed_up(&[("a", &tar(&[("bomb", &bomb), ("good", &gzip("needle"))]))]);
    let run = sandbox.ok(&["search", "-z", "--json", "needle"]);
    assert_eq!(run.objects("match").len(), 1);
    let [closed] = &run.objects("unopened")[..] else { panic!("{}", run.text()) };
    assert_eq!([&closed["member"], &closed["reason"]], ["bomb", "limit"]);
}

#[test]
fn a_huge_hole_after_a_stream_is_given_up() {
    let sandbox = Sandbox::new();
    let file = std::fs::File::options().append(true).open(sandbox.write("src/a", gzip("needle"))).unwrap();
    file.set_len(1 << 40).unwrap();
    sandbox.backup(&["src"]);
    assert_eq!(unopened(&sandbox), ["a limit"]);
}

#[test]
fn a_document_that_never_ends_is_given_up_and_the_next_member_is_read() {
    let mut objects = vec![
        "<< /Type /Catalog /Pages 2 0 R >>".into(),
        "<< /Type /Pages /Count 1 /Kids [3 0 R] >>".into(),
        "<< /Type /Page /Parent 2 0 R /Resources << /XObject << /X 5 0 R >> >> /Contents 4 0 R >>".into(),
        pdf_stream("", "/X Do"),
    ];
    // Each of these forms draws the next one a hundred times.
    for next in 6..16 {
        let entries = format!("/Subtype /Form /BBox [0 0 9 9] /Resources << /XObject << /X {next} 0 R >> >>");
        objects.push(pdf_stream(&entries, &"/X Do ".repeat(100)));
    }
    objects.push(pdf_stream("/Subtype /Form /BBox [0 0 9 9]", "BT /F 1 Tf (x) Tj ET"));
    let sandbox = backed_up(&[("a", &tar(&[("slow", &pdf(&objects)), ("next", &rtf("needle"))]))]);
    assert_eq!(unopened(&sandbox), ["a{slow} limit"]);
    assert_eq!(lines(&sandbox, &["search", "-z", "needle"]), ["a{next}:1:needle"]);
}

#[test]
fn damage_to_the_repository_is_an_error_and_no_broken_file() {
    let sandbox = backed_up(&[("a", &gzip(random_bytes(1, 3 << 20)))]);
    let files = sandbox.files("repo/data");
    let container = files.iter().max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = std::fs::read(container).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::remove_file(container).unwrap();
    std::fs::write(container, bytes).unwrap();
    let run = sandbox.run(&["search", "-z", "--json", "needle"]).exits(2);
    assert_eq!((run.objects("error").len(), run.objects("unopened").len()), (1, 0));
    sandbox
        .run(&["cat", &format!("latest:{}", sandbox.stored("src/a")), "--text"])
        .exits(1)
        .says("dedup check");
}
