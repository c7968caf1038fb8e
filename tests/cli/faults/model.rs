//! Random edits, backups, forgets, prunes, rewrites and queries, against plain copies.

use super::copies::{self, FINDERS, Files};
use crate::sandbox::Sandbox;
use fastrand::Rng;
use std::collections::BTreeMap;

struct Model {
    sandbox: Sandbox,
    random: Rng,
    snapshots: BTreeMap<String, Files>,
    patched_bytes: u64,
    repacked: u64,
}

impl Model {
    fn any_snapshot(&mut self) -> String {
        self.random.choice(self.snapshots.keys()).unwrap().clone()
    }

    fn back_up(&mut self, is_indexed: bool) {
        (0..self.random.u8(1..6)).for_each(|_| copies::edit(&self.sandbox, "src", 12_000, &mut self.random));
        let mode = self.random.choice(["always", "always", "auto"]).unwrap();
        let arguments = ["src", "--similarity", mode, "--index"];
        let summary = self.sandbox.backup(&arguments[..3 + usize::from(is_indexed)]);
        self.patched_bytes += summary["similar_bytes"].as_u64().unwrap();
        self.snapshots
            .insert(summary["snapshot"].as_str().unwrap().into(), copies::read(&self.sandbox, "src"));
    }

    fn prune(&mut self) {
        let unused = self.random.choice(["0", "0", "20%"]).unwrap();
        let summary = self.sandbox.ok(&["prune", "--json", "--max-unused", unused]).summary();
        self.repacked += summary["containers_repacked"].as_u64().unwrap();
    }

    /// Removes a file from one snapshot.
    fn rewrite(&mut self) {
        let id = self.any_snapshot();
        let Some(name) = self.random.choice(self.snapshots[&id].keys()).cloned() else { return };
        self.snapshots.get_mut(&id).unwrap().remove(&name);
        let path = self.sandbox.stored(&format!("src/{name}"));
        for change in self
            .sandbox
            .ok(&["rewrite", "--json", "--snapshot", &id, "--exclude", &path])
            .objects("rewritten")
        {
            let files = self.snapshots.remove(change["old"].as_str().unwrap()).unwrap();
            self.snapshots.insert(change["snapshot"].as_str().unwrap().into(), files);
        }
    }

    fn query(&mut self) {
        let word = copies::rare_word(&mut self.random);
        let expected = copies::scan(&self.snapshots, &word);
        for finder in FINDERS {
            let run = self.sandbox.run(&[&finder[..], &[&word]].concat()).exits(expected.is_empty().into());
            assert_eq!(copies::listed(&run, &self.sandbox.stored("src")), expected, "{finder:?} {word}");
        }
    }

    fn step(&mut self) {
        match self.random.u8(..16) {
            choice @ 0..5 => self.back_up(choice < 3),
            5..8 if self.snapshots.len() > 1 => {
                let id = self.any_snapshot();
                self.sandbox.ok(&["forget", &id]);
                self.snapshots.remove(&id);
            }
            5..11 => self.prune(),
            11 | 12 => self.rewrite(),
            13 => _ = self.sandbox.ok(&["index", "build"]),
            14 => _ = self.sandbox.ok(&["repair"]),
            _ => _ = std::fs::remove_dir_all(self.sandbox.path("cache")),
        }
        self.query();
    }
}

fn follow(seed: u64, steps: usize) {
    println!("seed {seed}");
    let sandbox = Sandbox::with_init(&["--chunk-size", "512"]);
    let random = Rng::with_seed(seed);
    let mut model = Model { sandbox, random, snapshots: BTreeMap::new(), patched_bytes: 0, repacked: 0 };
    (0..2).for_each(|_| model.back_up(true));
    for step in 1..=steps {
        model.step();
        if step.is_multiple_of(20) {
            model.sandbox.ok(&["check", "--read-data"]);
            assert_eq!(model.sandbox.snapshots().len(), model.snapshots.len());
            model
                .snapshots
                .iter()
                .for_each(|(id, files)| copies::assert_restores(&model.sandbox, id, "src", files));
        }
    }
    assert!(model.patched_bytes > 0 && model.repacked > 0, "the run tested too little");
}

#[test]
fn a_short_history_agrees_with_plain_copies() {
    follow(1, 60);
}

#[test]
#[ignore = "slow"]
fn long_histories_agree_with_plain_copies() {
    (2..6).for_each(|seed| follow(seed, 200));
}
