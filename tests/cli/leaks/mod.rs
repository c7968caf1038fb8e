//! When did this key leak, where, and is it gone? `search --timeline`, and `rewrite` of single versions.

mod named;
mod properties;
mod purge;
mod timeline;

use crate::sandbox::{Run, Sandbox, random_bytes};
use serde_json::Value;
use std::io::Write;
use std::path::PathBuf;

const SECRET: &str = "qx7hunter2zzyzx9w4k";

/// A repository whose files show their content.
fn transparent() -> Sandbox {
    let mut sandbox = Sandbox::with_init(&["--no-encryption", "--compression", "none"]);
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox
}

/// Whether new repositories can record pins and exclude rules.
fn has_format_2() -> bool {
    !std::env::var("TEST_FORMAT").is_ok_and(|format| format == "1")
}

/// Backs up at noon of a day in January, and gives the snapshot's id.
#[track_caller]
fn backup_on(sandbox: &Sandbox, day: usize, arguments: &[&str]) -> String {
    let time = format!("2025-01-{day:02}T12:00:00Z");
    text(&sandbox.backup(&[&["--force", "--time", &time], arguments].concat())["snapshot"])
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no text")).into()
}

/// The day of a time in JSON, or `-` for none.
fn day(time: &Value) -> String {
    time.as_str().map_or("-".into(), |time| time[8..10].trim_start_matches('0').into())
}

/// An object's path, from the sandbox on.
fn name(sandbox: &Sandbox, object: &Value) -> String {
    text(&object["path"]).strip_prefix(&sandbox.stored("")).unwrap().into()
}

/// Each span as `HOST PATH FIRST..LAST GONE STATE [DOUBT]`, with days for the times.
fn spans(sandbox: &Sandbox, run: &Run) -> Vec<String> {
    let mut lines = Vec::new();
    for span in run.objects("span") {
        let [first, last, gone] = ["first_time", "last_time", "gone_time"].map(|field| day(&span[field]));
        let [host, state] = ["host", "state"].map(|field| text(&span[field]));
        let doubt = span["doubt"].as_str().unwrap_or_default();
        let line = format!("{host} {} {first}..{last} {gone} {state} {doubt}", name(sandbox, &span));
        lines.push(line.trim_end().into());
    }
    lines
}

/// The paths that a rewrite says are left for this reason.
fn remaining(sandbox: &Sandbox, run: &Run, reason: &str) -> Vec<String> {
    let objects = run.objects("remaining");
    objects.iter().filter(|each| each["reason"] == reason).map(|each| name(sandbox, each)).collect()
}

/// The files that each snapshot has below `src`, oldest first.
fn stored_files(sandbox: &Sandbox) -> Vec<String> {
    let mut lists = Vec::new();
    for snapshot in sandbox.snapshots() {
        let source = format!("{}:{}", text(&snapshot["id"]), sandbox.stored("src"));
        sandbox.ok(&["restore", &source, "--target", "out"]);
        lists.push(sandbox.names("out").join(" "));
        std::fs::remove_dir_all(sandbox.path("out")).unwrap();
    }
    lists
}

/// The files below `folder` that hold `bytes`.
fn holders(sandbox: &Sandbox, folder: &str, bytes: &[u8]) -> Vec<PathBuf> {
    let holds = |path: &PathBuf| memchr::memmem::find(&sandbox.read(path), bytes).is_some();
    sandbox.files(folder).into_iter().filter(holds).collect()
}

/// Flips a bit where a [`transparent`] repository stores `bytes`.
fn spoil(sandbox: &Sandbox, folder: &str, bytes: &[u8]) {
    let file = &holders(sandbox, folder, bytes)[0];
    let mut stored = sandbox.read(file);
    let at = memchr::memmem::find(&stored, bytes).unwrap();
    stored[at] ^= 1;
    std::fs::write(file, stored).unwrap();
}

/// Text of few distinct words, so that an index of it is too small to be compressed.
fn prose(seed: u64, len: usize) -> Vec<u8> {
    let word = |byte: u8| [b'a' + byte % 8, b'a' + byte / 8 % 8, if byte < 240 { b' ' } else { b'\n' }];
    random_bytes(seed, len / 3).into_iter().flat_map(word).collect()
}

fn with_secret(text: &[u8]) -> Vec<u8> {
    let (before, after) = text.split_at(text.len() / 2);
    [before, b" ", SECRET.as_bytes(), b" ", after].concat()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A compressed file that breaks off.
fn broken_gzip() -> Vec<u8> {
    gzip(&prose(9, 9000))[..500].into()
}

fn remove(sandbox: &Sandbox, path: &str) {
    std::fs::remove_file(sandbox.path(path)).unwrap();
}
