//! Random edits, backups, bad nights, forgets, prunes, rewrites, losses and queries, against plain copies.

use super::copies::{self, Files};
use super::every_feature::{self, Route};
use crate::sandbox::Sandbox;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;

struct Model {
    sandbox: Sandbox,
    random: Rng,
    has_every_feature: bool,
    snapshots: BTreeMap<String, Files>,
    /// The snapshots that have a pin and the tag "kept".
    pinned: BTreeSet<String>,
    patched_bytes: u64,
    repacked: u64,
    /// How many damaged snapshots have come back whole, and how many bad nights there were.
    healed: usize,
    bad_nights: usize,
}

impl Model {
    fn any_snapshot(&mut self) -> String {
        self.random.choice(self.snapshots.keys()).unwrap().clone()
    }

    fn back_up(&mut self, is_indexed: bool) {
        (0..self.random.u8(1..6)).for_each(|_| copies::edit(&self.sandbox, "src", 12_000, &mut self.random));
        if self.has_every_feature && (self.snapshots.is_empty() || self.random.u8(..3) == 0) {
            let word = copies::rare_word(&mut self.random);
            every_feature::add_media(&self.sandbox, self.random.u64(..), &word);
        }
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

    fn toggle_pin(&mut self) {
        let id = self.any_snapshot();
        if self.pinned.remove(&id) {
            self.sandbox.ok(&["tag", "--unpin", "--remove", "kept", &id]);
        } else {
            self.sandbox.ok(&["tag", "--pin", "--add", "kept", &id]);
            self.pinned.insert(id);
        }
    }

    /// A snapshot that has got a new id keeps its labels.
    fn move_pin(&mut self, old: &str, new: &str) {
        if self.pinned.remove(old) {
            self.pinned.insert(new.into());
        }
    }

    fn assert_labels(&self) {
        for snapshot in self.sandbox.snapshots() {
            let is_pinned = self.pinned.contains(snapshot["id"].as_str().unwrap());
            assert!(
                snapshot["pinned"] == is_pinned && (snapshot["tags"][0] == "kept") == is_pinned,
                "{snapshot}"
            );
        }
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
            self.move_pin(change["old"].as_str().unwrap(), change["snapshot"].as_str().unwrap());
        }
    }

    fn ids_in_order(&self) -> Vec<String> {
        self.sandbox.snapshots().iter().map(|snapshot| snapshot["id"].as_str().unwrap().into()).collect()
    }

    /// A backup without the disk, or with a wrong clock, after which the rules keep the same good snapshots.
    fn bad_night(&mut self) {
        self.back_up(false);
        let going = |model: &Self| -> BTreeSet<String> {
            let plan = model.sandbox.ok(&["forget", "--json", "-n", "--keep-last", "3"]).objects("snapshot");
            let going = plan.iter().filter(|snapshot| snapshot["keep"] == false);
            going.map(|snapshot| snapshot["id"].as_str().unwrap().into()).collect()
        };
        let expected = going(self);
        assert!(expected.is_disjoint(&self.pinned));
        let bad = if self.random.bool() {
            self.sandbox.backup(&["src", "--time", "2999-01-01"])
        } else {
            fs::rename(self.sandbox.path("src"), self.sandbox.path("away")).unwrap();
            self.sandbox.mkdir("src");
            let summary = self.sandbox.run(&["backup", "--json", "src"]).summary();
            fs::rename(self.sandbox.path("away"), self.sandbox.path("src")).unwrap();
            summary
        };
        assert_eq!(going(self), expected);
        self.sandbox.ok(&["forget", "--keep-last", "3"]);
        self.sandbox.ok(&["forget", bad["snapshot"].as_str().unwrap()]);
        self.snapshots.retain(|id, _| !expected.contains(id));
        assert!(BTreeSet::from_iter(self.ids_in_order()).iter().eq(self.snapshots.keys()));
        self.bad_nights += 1;
    }

    /// Loses a container. After repair and a backup, each file whose bytes exist anywhere must restore.
    fn lose_and_heal(&mut self) {
        let Some(victim) = self.random.choice(self.sandbox.files("repo/data")) else { return };
        fs::remove_file(victim).unwrap();
        let is_beyond_parity = self.has_every_feature && self.random.bool();
        if is_beyond_parity {
            let groups = self.sandbox.names("repo/parity").into_iter().filter(|name| !name.contains('/'));
            groups.for_each(|name| fs::remove_file(self.sandbox.path("repo/parity").join(name)).unwrap());
        }
        let before = self.ids_in_order();
        let mut surviving = BTreeSet::from_iter(copies::read(&self.sandbox, "src").into_values());
        let mut damaged = BTreeSet::new();
        for (index, id) in before.iter().enumerate() {
            let (_, files) = copies::restored(&self.sandbox, id, "src");
            damaged.extend((files != self.snapshots[id]).then_some(index));
            surviving.extend(files.into_values());
        }
        assert!(
            damaged.is_empty() || is_beyond_parity || !self.has_every_feature,
            "parity does not stand in"
        );
        self.sandbox.ok(&["repair"]);
        self.sandbox.backup(&["src"]);

        // A snapshot that is healed may have a new id, and keeps its place.
        let mut expected: Vec<_> = before.iter().map(|id| self.snapshots.remove(id).unwrap()).collect();
        expected.push(copies::read(&self.sandbox, "src"));
        let after = self.ids_in_order();
        assert_eq!(after.len(), expected.len());
        for (index, (id, files)) in after.into_iter().zip(expected).enumerate() {
            if let Some(old) = before.get(index) {
                self.move_pin(old, &id);
            }
            let (_, restored) = copies::restored(&self.sandbox, &id, "src");
            for (name, bytes) in &files {
                assert!(
                    restored.get(name).map_or(!surviving.contains(bytes), |back| back == bytes),
                    "{id}: {name}"
                );
            }
            if restored == files {
                self.healed += usize::from(damaged.contains(&index));
                self.snapshots.insert(id, files);
            } else {
                self.sandbox.ok(&["forget", &id]);
            }
        }
        self.sandbox.ok(&["check", "--read-data"]);
    }

    fn query(&mut self) {
        let word = copies::rare_word(&mut self.random);
        let expected = copies::scan(&self.snapshots, &word);
        for finder in copies::finders(self.has_every_feature) {
            let run = self.sandbox.run(&[&finder[..], &[&word]].concat()).exits(expected.is_empty().into());
            assert_eq!(copies::listed(&run, &self.sandbox.stored("src")), expected, "{finder:?} {word}");
        }
    }

    fn step(&mut self) {
        match self.random.u8(..19) {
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
            15 => self.bad_night(),
            16 | 17 => self.lose_and_heal(),
            _ => _ = fs::remove_dir_all(self.sandbox.path("cache")),
        }
        if self.has_every_feature {
            self.assert_labels();
            if self.random.u8(..5) == 0 {
                self.toggle_pin();
            }
        }
        self.query();
    }
}

/// With a route, the repository has every feature.
fn follow(seed: u64, steps: usize, route: Option<Route>) {
    println!("seed {seed}");
    let sandbox = match route {
        Some(route) => every_feature::machine("10%", route),
        None => Sandbox::with_init(&["--chunk-size", "512", "--section-size", "3"]),
    };
    let random = Rng::with_seed(seed);
    let mut model = Model {
        sandbox,
        random,
        has_every_feature: route.is_some(),
        snapshots: BTreeMap::new(),
        pinned: BTreeSet::new(),
        patched_bytes: 0,
        repacked: 0,
        healed: 0,
        bad_nights: 0,
    };
    (0..2).for_each(|_| model.back_up(true));
    if model.has_every_feature {
        (0..8).for_each(|_| model.back_up(true));
        model.toggle_pin();
        every_feature::assert_in_use(&model.sandbox, &crate::library::open(&model.sandbox));
    }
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
    assert!(model.healed > 0 && model.bad_nights > 0, "the run met too little trouble");
}

#[test]
fn a_short_history_agrees_with_plain_copies() {
    follow(1, 80, None);
}

#[test]
#[ignore = "slow"]
fn long_histories_agree_with_plain_copies() {
    (2..6).for_each(|seed| follow(seed, 200, None));
}

#[test]
#[ignore = "slow"]
fn every_feature_on_a_disk() {
    (2..6).for_each(|seed| follow(seed, 200, Some(Route::Disk)));
}

#[test]
#[ignore = "slow"]
fn every_feature_through_the_server() {
    (6..10).for_each(|seed| follow(seed, 200, Some(Route::Server)));
}
