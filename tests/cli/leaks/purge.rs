//! `rewrite --containing`, until no byte of the secret is left.

use super::{
    SECRET, backup_on, broken_gzip, gzip, has_format_2, holders, prose, remaining, remove, spoil,
    stored_files, text, transparent, with_secret,
};
use crate::sandbox::{Sandbox, random_bytes};
use std::io::Write;
use std::path::PathBuf;

const NOWHERE: [PathBuf; 0] = [];

fn cached_texts(sandbox: &Sandbox) -> usize {
    sandbox.files("cache").iter().filter(|file| file.parent().unwrap().ends_with("texts")).count()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn after_a_prune_no_container_index_cache_or_parity_has_the_secret() {
    let sandbox = transparent();
    if has_format_2() {
        sandbox.ok(&["parity", "set", "10%"]);
    }
    let clean = prose(1, 200_000);
    let packed = bzip2(&with_secret(&prose(2, 300_000)));
    sandbox.write("src/config", with_secret(&clean));
    sandbox.write("src/log.bz2", &packed);
    sandbox.write("src/other.bz2", bzip2(&prose(3, 300_000)));
    backup_on(&sandbox, 1, &["src"]);
    let old_parity = sandbox.files("repo/parity");
    assert_eq!(old_parity.is_empty(), !has_format_2());
    sandbox.write("src/config", &clean);
    remove(&sandbox, "src/log.bz2");
    let newest = backup_on(&sandbox, 2, &["src"]);
    sandbox.ok(&["index", "build", "-z"]);
    let index_holders =
        ["repo/index", "repo/terms"].map(|folder| holders(&sandbox, folder, SECRET.as_bytes()));
    assert_ne!(index_holders.concat(), NOWHERE);
    assert_eq!(cached_texts(&sandbox), 2);

    let arguments = ["rewrite", "--containing", "-k", "-", "-z"];
    let before = sandbox.files("repo");
    let dry = sandbox.pipe(&[&arguments[..], &["-n"]].concat(), [SECRET.as_bytes()]).exits(0);
    let dry = dry.prints("would remove").prints("src/config").prints("src/log.bz2");
    assert_eq!(sandbox.files("repo"), before);
    let real = sandbox.pipe(&arguments, [SECRET.as_bytes()]).exits(0).prints("dedup prune");
    for run in [dry, real] {
        assert!(!run.text().contains(SECRET) && !run.stderr.contains(SECRET));
    }
    assert_ne!(text(&sandbox.snapshots()[1]["id"]), newest, "the kept version was no patch on the secret");

    sandbox.ok(&["prune"]);
    assert_eq!(holders(&sandbox, "", SECRET.as_bytes()), NOWHERE);
    assert_eq!(holders(&sandbox, "", &packed[1000..1100]), NOWHERE);
    assert_eq!(cached_texts(&sandbox), 1);
    // Parity does not show its bytes, but could bring them back.
    assert!(old_parity.iter().all(|file| !file.exists()));
    sandbox.ok(&["check", "--read-data"]);
    assert_eq!(stored_files(&sandbox), ["other.bz2", "config other.bz2"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_secret_goes_that_only_a_patch_on_a_forgotten_version_keeps_stored() {
    let sandbox = transparent();
    let clean = prose(1, 200_000);
    sandbox.write("src/config", with_secret(&clean));
    let leaky = backup_on(&sandbox, 1, &["src"]);
    sandbox.write("src/config", &clean);
    backup_on(&sandbox, 2, &["src"]);
    sandbox.ok(&["forget", &leaky]);
    sandbox.ok(&["prune", "--max-unused", "0"]);
    sandbox.run(&["search", SECRET]).exits(1);
    assert_ne!(holders(&sandbox, "repo", SECRET.as_bytes()), NOWHERE);

    sandbox.ok(&["rewrite", "--containing", SECRET, "-n"]).prints("would let go of 1 chunk");
    sandbox.ok(&["rewrite", "--containing", SECRET]).prints("dedup prune");
    sandbox.ok(&["prune"]);
    assert_eq!(holders(&sandbox, "", SECRET.as_bytes()), NOWHERE);
    sandbox.assert_restores("src");
}

/// The first content is backed up and forgotten, and the second is stored as a patch on it.
fn patched_over(forgotten: &[u8], kept: &[u8]) -> Sandbox {
    let sandbox = transparent();
    sandbox.write("src/config", forgotten);
    let leaky = backup_on(&sandbox, 1, &["src"]);
    sandbox.write("src/config", kept);
    backup_on(&sandbox, 2, &["src"]);
    let run = sandbox.ok(&["rewrite", "--json", "-n", "--containing", "absent text"]);
    assert!(run.objects("remaining").iter().all(|each| each["reason"] != "forgotten"));
    sandbox.ok(&["forget", &leaky]);
    sandbox
}

#[test]
fn a_secret_in_utf16_goes_from_under_a_patch() {
    let clean = String::from_utf8(prose(1, 100_000)).unwrap();
    for encoding in [encoding_rs::UTF_16LE, encoding_rs::UTF_16BE] {
        for secret in [SECRET, "пароль密码"] {
            let wide = |text: &str| dedup::text::encoding::encode(text, encoding).unwrap();
            let (before, after) = clean.split_at(clean.len() / 2);
            let leaky = wide(&format!("\u{feff}{before}{secret}{after}"));
            let sandbox = patched_over(&leaky, &wide(&format!("\u{feff}{clean}")));
            sandbox.ok(&["prune", "--max-unused", "0"]);
            assert_ne!(holders(&sandbox, "repo", &wide(secret)), NOWHERE);
            sandbox.ok(&["rewrite", "--containing", secret]);
            sandbox.ok(&["prune"]);
            assert_eq!(holders(&sandbox, "", &wide(secret)), NOWHERE);
            sandbox.assert_restores("src");
        }
    }
}

#[test]
fn remains_of_a_forgotten_version_that_may_hide_the_text_are_named() {
    let clean = prose(1, 200_000);
    let packed = gzip(SECRET.repeat(9).as_bytes());
    let sandbox = patched_over(&[&clean[..99_000], &packed, &clean[99_000..]].concat(), &clean);
    let purge = ["rewrite", "-z", "--containing", SECRET];
    sandbox.ok(&purge).prints("frees only part").prints("remains of forgotten versions");
    let objects = sandbox.ok(&[&purge[..], &["--json"]].concat()).objects("remaining");
    assert_eq!(objects[0]["reason"], "forgotten");
    assert!((packed.len() as u64..10_000).contains(&objects[0]["bytes"].as_u64().unwrap()));

    sandbox.ok(&["rewrite", "--path", "src/config"]);
    sandbox.ok(&["prune"]);
    assert_eq!(holders(&sandbox, "", &packed), NOWHERE);
}

#[test]
fn a_file_that_later_backups_lack_for_an_unknown_reason_may_be_live() {
    for sandbox in [Sandbox::of_format_1(), Sandbox::with_init(&["--format", "2"])] {
        let left = || {
            let run = sandbox.ok(&["rewrite", "--json", "-n", "--containing", SECRET]);
            ["live", "maybe_live"].map(|reason| remaining(&sandbox, &run, reason).join(" "))
        };
        sandbox.write("src/.env", SECRET);
        backup_on(&sandbox, 1, &["src"]);
        backup_on(&sandbox, 2, &["src", "--exclude", ".env"]);
        assert_eq!(left(), ["", "src/.env"]);
        backup_on(&sandbox, 3, &["src"]);
        assert_eq!(left(), ["src/.env", ""]);
        remove(&sandbox, "src/.env");
        backup_on(&sandbox, 4, &["src"]);
        assert_eq!(left(), ["", "src/.env"]);
        sandbox.write("src/.env", "clean");
        backup_on(&sandbox, 5, &["src"]);
        assert_eq!(left(), ["", ""]);
    }
}

#[test]
fn a_key_file_is_refused_since_other_keys_share_its_lines() {
    let sandbox = Sandbox::new();
    let key = |middle: &str| {
        format!("-----BEGIN PRIVATE KEY-----\nsameInAllKeys\n{middle}\nAA==\n-----END PRIVATE KEY-----\n")
    };
    sandbox.write("src/leaked", key(SECRET));
    sandbox.write("src/other", key("unrelated"));
    sandbox.write("src/joined", key("third").replace('\n', "\\n"));
    backup_on(&sandbox, 1, &["src"]);
    sandbox.write("key.ppk", format!("PuTTY-User-Key-File-3: ssh-rsa\nEncryption: none\n{SECRET}\n"));
    for file in ["src/leaked", "key.ppk"] {
        let run = sandbox.run(&["rewrite", "-k", file]).exits(2).says("middle line");
        assert!(!run.stderr.contains(SECRET));
    }
    sandbox.ok(&["rewrite", "-k", "src/joined"]);
    assert_eq!(stored_files(&sandbox), ["leaked other"]);
}

#[test]
fn it_ends_by_saying_what_still_holds_the_text() {
    let sandbox = Sandbox::with_init(&["--format", "2"]);
    std::fs::hard_link(sandbox.write("src/a", SECRET), sandbox.path("src/linked")).unwrap();
    sandbox.write("src/broken.gz", broken_gzip());
    sandbox.write("src/whole.gz", gzip(&prose(1, 3000)));
    let ids = [1, 2, 3].map(|day| backup_on(&sandbox, day, &["src"]));
    sandbox.ok(&["tag", "--pin", &ids[1]]);
    sandbox.ok(&["init", "-r", "usb"]);
    let [repo, nas] = ["repo", "nas"].map(|name| sandbox.stored(name));
    let config =
        format!("repo = '{repo}'\npaths = ['/a']\ncopy-to = ['nas']\n[profile.nas]\nrepo = '{nas}'\n");
    sandbox.write("config/dedup/config.toml", config);

    let purge = ["rewrite", "--containing", SECRET];
    let run = sandbox.run(&[&purge[..], &["--json", "--since", "2025-01-02"]].concat()).exits(3);
    for reason in ["unselected", "pinned", "live"] {
        assert_eq!(remaining(&sandbox, &run, reason), ["src/a", "src/linked"], "{reason}");
    }
    assert_eq!(remaining(&sandbox, &run, "packed"), ["src/broken.gz", "src/whole.gz"]);
    let mut places = run.objects("remaining");
    places.retain(|each| each["repository"].is_string());
    let places: Vec<_> =
        places.iter().map(|each| [text(&each["reason"]), text(&each["repository"])]).collect();
    assert_eq!(places, [["copy".into(), nas], ["other_repository".into(), sandbox.stored("usb")]]);
    let all = "a broken.gz linked whole.gz";
    assert_eq!(stored_files(&sandbox), [all, all, "broken.gz whole.gz"]);

    let run = sandbox.ok(&[&purge[..], &["--json", "-z", "--snapshot", &ids[1], "-g", "a"]].concat());
    assert_eq!(remaining(&sandbox, &run, "unopened"), ["src/broken.gz"]);
    assert_eq!(remaining(&sandbox, &run, "packed"), [""; 0]);
    assert_eq!(stored_files(&sandbox)[1], "broken.gz linked whole.gz");
    // The ids are those that the snapshots have now.
    let pinned = text(&sandbox.snapshots()[1]["id"]);
    let line = format!("{}:{}", &pinned[..8], sandbox.stored("src/linked"));
    sandbox.run(&[&purge[..], &["-q"]].concat()).exits(3).prints("pinned").prints(&line);
}

#[test]
fn a_file_that_cannot_be_searched_stays_and_is_named() {
    let sandbox = transparent();
    sandbox.write("src/rotten", "about to rot");
    backup_on(&sandbox, 1, &["src"]);
    sandbox.write("src/a", SECRET);
    backup_on(&sandbox, 2, &["src"]);
    spoil(&sandbox, "repo/data", b"about to rot");
    let run = sandbox.run(&["rewrite", "--json", "--containing", SECRET]).exits(3);
    assert_eq!(remaining(&sandbox, &run, "unreadable"), ["src/rotten"]);
    assert_eq!(run.summary()["versions"], 1);
    sandbox.ok(&["ls"]).prints("src/rotten");
}

#[test]
fn other_spellings_go_too_but_not_a_binary_file_that_matches_by_chance() {
    let sandbox = Sandbox::new();
    sandbox.write("src/composed", "für");
    sandbox.write("src/decomposed", "fu\u{308}r");
    sandbox.write("src/legacy", b"nur f\xfcr dich\r\n");
    sandbox.write(
        "src/wide",
        [0xfeff].into_iter().chain("für".encode_utf16()).flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    sandbox.write("src/database", "\0\0für\0");
    sandbox.write("src/picture", [&random_bytes(1, 3000)[..], b"\x01f\xfcr\x02"].concat());
    sandbox.write("src/plain", "fur");
    backup_on(&sandbox, 1, &["src"]);
    assert_eq!(sandbox.ok(&["search", "-l", "für"]).text().lines().count(), 6);
    let run = sandbox.run(&["rewrite", "--json", "--containing", "für"]).exits(3);
    assert_eq!(remaining(&sandbox, &run, "chance"), ["src/picture"]);
    assert_eq!(stored_files(&sandbox), ["picture plain"]);
    sandbox.ok(&["rewrite", "--hex", "--containing", "01 66 fc 72 02"]);
    assert_eq!(stored_files(&sandbox), ["plain"]);
}

#[test]
fn looking_inside_also_removes_a_file_that_matches_only_as_it_is_stored() {
    let sandbox = Sandbox::new();
    let mut encoder = flate2::GzBuilder::new().comment(SECRET).write(Vec::new(), Default::default());
    encoder.write_all(b"harmless").unwrap();
    sandbox.write("src/a.gz", encoder.finish().unwrap());
    sandbox.write("src/b", "x");
    backup_on(&sandbox, 1, &["src"]);
    sandbox.ok(&["rewrite", "-z", "--containing", SECRET]);
    assert_eq!(stored_files(&sandbox), ["b"]);
}

#[test]
fn a_slip_that_would_remove_the_wrong_files_is_refused_without_showing_the_keyword() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", format!("{{\n - {SECRET}\n}}\n"));
    backup_on(&sandbox, 1, &["src"]);
    sandbox.write("key.json", format!("{{\n{SECRET}\n}}\n"));
    let before = sandbox.snapshots();
    let unclosed = format!("{SECRET}(");
    for (arguments, words) in [
        (&["--containing"][..], "no keyword"),
        (&["--containing", "-n"], "no keyword"),
        (&["--containing", ""], "empty"),
        (&["--containing", " "], "blank line"),
        (&["--containing", "-"], "-k -"),
        (&["-k", "key.json"], "each line"),
        (&["-E", "--containing", &format!("{SECRET}|")], "blank line"),
        (&["-E", "--containing", &unclosed], "bad regex"),
        (&["--hex", "--containing", SECRET], "bad hex"),
        (&["--containing", SECRET, "--path", "src/a"], "cannot be used with"),
        (&["--containing", SECRET, "--loose"], "search -l --loose"),
        (&["--exclude", "a", "-i"], "cannot be used with"),
    ] {
        let run = sandbox.run(&[&["rewrite"], arguments].concat()).exits(2).says(words);
        assert!(!run.stderr.contains(SECRET), "{}", run.stderr);
    }
    assert_eq!(sandbox.snapshots(), before);
}
