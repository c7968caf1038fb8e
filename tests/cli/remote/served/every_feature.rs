//! Each command that writes, cut off at each request in each way, in a repository with every feature.

use super::faults::{WAYS, cut_off, put_back};
use super::guards::contents;
use crate::faults::copies::{self, Files};
use crate::faults::every_feature::{self, Route};
use crate::sandbox::{Sandbox, random_text};
use std::collections::{BTreeMap, HashSet};

const WORD: &str = "needle";
const NIGHTS: [&str; 4] = ["first", "second", "third", "new"];

struct Scene {
    sandbox: Sandbox,
    /// What each snapshot should hold in the end, by its first tag.
    expected: BTreeMap<&'static str, Files>,
    pinned: Vec<&'static str>,
    /// The snapshots that were compared with those. A snapshot never changes, so from then on `check` is enough.
    compared: HashSet<String>,
}

impl Scene {
    /// The second snapshot is pinned, the third is not indexed, and the source has changed since.
    fn new() -> Self {
        let sandbox = every_feature::machine("10%", Route::Server);
        let mut expected = BTreeMap::new();
        let text = random_text(1, 6000);
        for (seed, night) in (0..).zip(NIGHTS) {
            sandbox.write(
                "src/patched",
                [&text[..3000], format!(" {WORD} {night} ").as_bytes(), &text[3000..]].concat(),
            );
            sandbox.write("src/replaced", random_text(seed + 2, 1500));
            if night != "third" {
                every_feature::add_media(&sandbox, seed, WORD);
            }
            expected.insert(night, copies::read(&sandbox, "src"));
            if night != "new" {
                sandbox.backup(&["src", "--similarity", "always", "--tag", night]);
            }
            if night == "second" {
                sandbox.ok(&["index", "build"]);
                sandbox.ok(&["tag", "--pin", "--add", "tagged", "latest"]);
            }
        }
        every_feature::assert_in_use(&sandbox, &crate::library::open(&sandbox));
        Self { sandbox, expected, pinned: vec!["second"], compared: HashSet::new() }
    }

    /// For a command that makes no snapshot.
    fn without_backup() -> Self {
        let mut scene = Self::new();
        scene.expected.remove("new");
        scene
    }

    /// Compares the snapshots, their pins and the index with the plain copies.
    fn verify(&mut self) {
        let sandbox = &self.sandbox;
        sandbox.ok(&["check", "--read-data"]);
        let mut held = BTreeMap::new();
        let mut nights = HashSet::new();
        for snapshot in sandbox.snapshots() {
            let (id, night) = (snapshot["id"].as_str().unwrap(), snapshot["tags"][0].as_str().unwrap());
            assert_eq!(snapshot["pinned"], self.pinned.contains(&night), "{night}");
            if self.compared.insert(id.into()) {
                copies::assert_restores(sandbox, id, "src", &self.expected[night]);
            }
            held.insert(id.to_string(), self.expected[night].clone());
            nights.insert(night.to_string());
        }
        assert_eq!(nights.len(), self.expected.len());
        let found = sandbox.ok(&["index", "query", "-l", "--json", WORD]);
        assert_eq!(copies::listed(&found, &sandbox.stored("src")), copies::scan(&held, WORD));
    }

    fn sweep(mut self, options: &str, command: &[&str]) {
        let start = contents(&self.sandbox, "repo");
        let mut seen = HashSet::new();
        let mut cases = 0;
        for (call, way) in (0..).flat_map(|call| WAYS.map(|way| (call, way))) {
            put_back(&self.sandbox, &start);
            let Some(run) = cut_off(&mut self.sandbox, options, command, call, way) else { break };
            cases += 1;
            // A repair that fails leaves the damage that it was to mend.
            let may_be_damaged = command[0] == "repair";
            assert!(may_be_damaged || !run.stderr.contains("damaged"));
            // Most ways of cutting one request leave the same, apart from the random names of new files.
            let mut left = self.sandbox.names("repo");
            for name in left.iter_mut().filter(|name| !start.contains_key(*name)) {
                name.retain(|letter| !letter.is_ascii_hexdigit());
            }
            left.sort();
            if !seen.insert((call, left)) {
                continue;
            }
            if !may_be_damaged {
                self.sandbox.ok(&["check", "--read-data", "-r", "repo"]);
            }
            self.sandbox.ok(command);
            self.verify();
        }
        println!("{}: {cases} fault points, of which {} were followed up", command[0], seen.len());
    }
}

#[test]
#[ignore = "slow"]
fn backup() {
    Scene::new()
        .sweep("--append-only", &["backup", "src", "--index", "--similarity", "always", "--tag", "new"]);
}

#[test]
#[ignore = "slow"]
fn prune() {
    let mut scene = Scene::without_backup();
    scene.expected.remove("first");
    scene.sweep("", &["forget", "--keep-last", "1", "--prune", "--max-unused", "0"]);
}

#[test]
#[ignore = "slow"]
fn rewrite() {
    let mut scene = Scene::without_backup();
    scene.expected.get_mut("second").unwrap().remove("patched");
    scene.sweep("", &["rewrite", "--tag", "second", "--exclude", "patched"]);
}

#[test]
#[ignore = "slow"]
fn repair() {
    let scene = Scene::without_backup();
    std::fs::remove_file(&scene.sandbox.files("repo/data")[0]).unwrap();
    scene.sweep("", &["repair"]);
}

#[test]
#[ignore = "slow"]
fn index_build() {
    Scene::without_backup().sweep("", &["index", "build"]);
}

#[test]
#[ignore = "slow"]
fn set_parity() {
    Scene::without_backup().sweep("", &["parity", "set", "20%"]);
}

#[test]
#[ignore = "slow"]
fn pin() {
    let mut scene = Scene::without_backup();
    scene.pinned.push("third");
    scene.sweep("--append-only", &["tag", "--pin", "latest"]);
}
