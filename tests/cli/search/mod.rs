//! `dedup search`. Every test of results runs both strategies.

mod budgets;
mod cost;
mod damage;
mod encodings;
mod extraction;
mod history;
mod inside;
mod long_lines;
mod loose;
mod oracle;
mod output;
mod portions;
pub mod properties;
mod ripgrep;
mod terminal;

use crate::sandbox::{Run, Sandbox};
use dedup::base::{Error, Result};
use dedup::search::{ResultLine, ResultSink};
use dedup::walk::versions::Version;

/// Each version's path, and the snapshots that hold it.
#[derive(Default)]
pub struct Versions(Vec<(String, Vec<u32>)>);

impl ResultSink for Versions {
    fn begin(&mut self, version: &Version) -> Result<()> {
        self.0.push((String::from_utf8_lossy(version.path).into(), version.snapshots.into()));
        Ok(())
    }

    fn line(&mut self, _: &ResultLine) -> Result<()> {
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        Ok(())
    }

    fn fail(&mut self, _: &Version, error: &Error) -> Result<()> {
        panic!("{error}")
    }
}

/// A sandbox with one snapshot of `files`, which are named relative to `src`.
fn holding(files: &[(&str, &[u8])]) -> Sandbox {
    let sandbox = Sandbox::new();
    files.iter().for_each(|(name, content)| _ = sandbox.write(format!("src/{name}"), content));
    sandbox.backup(&["src"]);
    sandbox
}

/// Runs the default search, and checks that the naive one gives the same results.
#[track_caller]
fn search(sandbox: &Sandbox, arguments: &[&str]) -> Run {
    let [fast, naive] =
        [&["search"][..], &["search", "--naive"]].map(|command| sandbox.run(&[command, arguments].concat()));
    let results = |run: &Run| run.text().split("{\"type\":\"summary\"").next().map(String::from);
    assert_eq!(fast.code, naive.code, "{arguments:?}\n{}\n{}", fast.stderr, naive.stderr);
    assert!(results(&fast) == results(&naive), "the strategies disagree on {arguments:?}");
    fast
}

/// The lines of the pipe form, without the snapshot and the path up to `src`.
#[track_caller]
fn lines(sandbox: &Sandbox, arguments: &[&str]) -> Vec<String> {
    let (run, top) = (search(sandbox, arguments), sandbox.stored("src/"));
    let run = if run.stdout.is_empty() { run.exits(1) } else { run.exits(0) };
    run.text().lines().map(|line| line.split_once(&top).map_or(line, |(_, rest)| rest).into()).collect()
}

/// The offset and length of each match.
#[track_caller]
fn spans(sandbox: &Sandbox, arguments: &[&str]) -> Vec<(usize, usize)> {
    let matches = search(sandbox, &[&["--json"], arguments].concat()).exits(0).objects("match");
    let number = |value: &serde_json::Value| value.as_u64().unwrap() as usize;
    matches.iter().map(|found| (number(&found["offset"]), number(&found["length"]))).collect()
}
