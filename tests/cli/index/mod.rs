//! `dedup index`, checked against `dedup search` and against counts on whole files.

mod content;
mod cost;
mod damage;
mod properties;
mod queries;
mod ranking;
mod unspaced;
mod upkeep;

use crate::sandbox::{Run, Sandbox};
use serde_json::Value;

/// A sandbox with one indexed snapshot of `files`, which are named relative to `src`.
fn indexed(files: &[(&str, &[u8])]) -> Sandbox {
    let sandbox = Sandbox::new();
    files.iter().for_each(|(name, content)| _ = sandbox.write(format!("src/{name}"), content));
    sandbox.backup(&["src"]);
    build(&sandbox);
    sandbox
}

#[track_caller]
fn build(sandbox: &Sandbox) -> Value {
    sandbox.ok(&["--json", "index", "build"]).summary()
}

#[track_caller]
fn status(sandbox: &Sandbox) -> Value {
    sandbox.ok(&["--json", "index", "status"]).objects("index").remove(0)
}

fn number(object: &Value, field: &str) -> u64 {
    object[field].as_u64().unwrap()
}

fn query(sandbox: &Sandbox, arguments: &[&str]) -> Run {
    sandbox.run(&[&["index", "query"], arguments].concat())
}

/// The last part of the path of each file that a query lists, sorted.
#[track_caller]
fn names(sandbox: &Sandbox, arguments: &[&str]) -> Vec<String> {
    let run = query(sandbox, &[&["-l"], arguments].concat());
    let mut names: Vec<String> =
        run.text().lines().map(|line| line.rsplit('/').next().unwrap().into()).collect();
    run.exits(names.is_empty().into());
    names.sort();
    names
}

/// Checks that a query gives the versions that a scan gives, and returns how many those are.
#[track_caller]
fn assert_agrees(sandbox: &Sandbox, term: &str) -> usize {
    let versions = |run: Run| {
        let describe = |file: &Value| format!("{} in {}", file["path"], file["snapshots"]);
        let mut versions: Vec<_> = run.objects("file").iter().map(describe).collect();
        run.exits(versions.is_empty().into());
        versions.sort();
        versions
    };
    let expected = versions(sandbox.run(&["search", "--json", "-l", "-w", "-i", "-e", term]));
    assert_eq!(versions(query(sandbox, &["--json", "-l", "--", term])), expected, "{term:?}");
    expected.len()
}

fn remove_snapshot(sandbox: &Sandbox, summary: &Value) {
    sandbox.ok(&["forget", summary["snapshot"].as_str().unwrap()]);
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect()
}
