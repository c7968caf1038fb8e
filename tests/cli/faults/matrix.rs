//! Each kind of repository and cache file, harmed in each way. No command may return wrong data as
//! good, panic or hang, and repair and a backup must lead back to health.

use super::copies::{self, Files};
use super::every_feature::{self, Route};
use crate::library;
use crate::sandbox::{Run, Sandbox, random_text};
use dedup::format::Format;
use dedup::format::snapshot::labels::Labels;
use dedup::store::labels;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

const WORD: &str = "needle";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Flip,
    Truncate,
    Empty,
    Delete,
    /// With another of its kind, or else with a snapshot.
    Swap,
}

const HARMS: [Harm; 5] = [Harm::Flip, Harm::Truncate, Harm::Empty, Harm::Delete, Harm::Swap];

struct Scene {
    sandbox: Sandbox,
    format: Format,
    has_parity: bool,
    has_every_feature: bool,
    snapshots: BTreeMap<String, Files>,
    /// Every file of the repository and the cache, before any harm.
    pristine: BTreeMap<PathBuf, Vec<u8>>,
}

/// The path with ids and sections left out, as in `repo/data/`.
fn kind_of(sandbox: &Sandbox, path: &Path) -> String {
    let names = path.strip_prefix(sandbox.path("")).unwrap().to_str().unwrap().split('/');
    let names = names.filter(|name| name.parse::<u32>().is_err());
    let mut kind = Vec::new();
    for name in names {
        kind.push(match name.len() {
            // Two ids with a dash between them.
            81 if path.parent().is_some_and(|folder| folder.ends_with("snapshots")) => "labels",
            40.. => "",
            _ => name,
        });
    }
    kind.join("/")
}

/// Checks that a command ended by itself, with one of its exit codes.
#[track_caller]
fn orderly(run: Run) -> Run {
    assert!(matches!(run.code, Some(0..=3 | 10 | 12)) && !run.stderr.contains("panicked"), "{run:?}");
    run
}

impl Scene {
    fn new(format: Format, is_encrypted: bool) -> Self {
        let plain = if is_encrypted { &[][..] } else { &["--no-encryption"] };
        let number = format.number().to_string();
        let sandbox = Sandbox::with_init(&[&["--chunk-size", "512", "--format", &number], plain].concat());
        Self::fill(sandbox, format, false)
    }

    fn with_every_feature(route: Route) -> Self {
        // Parity comes last, or it would mend the loss that is to be recorded.
        let sandbox = every_feature::machine("10%", route);
        sandbox.ok(&["parity", "off"]);
        let scene = Self::fill(sandbox, Format::Two, true).with_parity();
        every_feature::assert_in_use(&scene.sandbox, &library::open(&scene.sandbox));
        scene
    }

    fn fill(sandbox: Sandbox, format: Format, has_every_feature: bool) -> Self {
        // A recorded loss, a request for a purge, and hints.
        sandbox.write("src/lost", "gone");
        sandbox.backup(&["src"]);
        fs::remove_file(&sandbox.files("repo/data")[0]).unwrap();
        fs::remove_file(sandbox.path("src/lost")).unwrap();
        sandbox.ok(&["repair"]);
        let loss_path = sandbox.files("repo/lost").remove(0);
        let loss = sandbox.read(&loss_path);
        sandbox.ok(&["rewrite", "--exclude", "lost"]);
        sandbox.ok(&["forget", "latest"]);
        let (text, random) = (random_text(1, 30_000), &mut Rng::with_seed(1));
        let mut snapshots = BTreeMap::new();
        for round in 0..2 {
            (0..5).for_each(|_| copies::edit(&sandbox, "src/edited", 5000, random));
            sandbox.write(
                "src/patched",
                [&text[..9000], format!(" {WORD} {round} ").as_bytes(), &text[9000..]].concat(),
            );
            sandbox.write(format!("src/{round}/short"), format!("{WORD} {round}"));
            sandbox
                .write("src/shuffled", text.chunks(3000 + round * 2000).rev().collect::<Vec<_>>().concat());
            if has_every_feature {
                every_feature::add_media(&sandbox, round as u64, WORD);
            }
            let summary = sandbox.backup(&["src", "--index", "--similarity", "always"]);
            snapshots.insert(summary["snapshot"].as_str().unwrap().into(), copies::read(&sandbox, "src"));
            super::sign(&library::open(&sandbox), &sandbox.stored("src/patched"));
        }
        // The backups have struck out the loss, which no snapshot suffers from any more.
        sandbox.write(loss_path, loss);
        if format == Format::Two {
            let repo = library::open(&sandbox);
            let tagged =
                Labels { tags: vec!["later".into()], is_pinned: has_every_feature, ..Labels::default() };
            labels::write(&repo, &mut library::latest(&repo), tagged).unwrap();
        }
        let paths = [sandbox.files("repo"), sandbox.files("cache")].concat();
        let pristine = paths.into_iter().map(|path| (path.clone(), sandbox.read(path))).collect();
        Self { sandbox, format, has_parity: false, has_every_feature, snapshots, pristine }
    }

    fn with_parity(mut self) -> Self {
        // With this share, parity also covers two files that were swapped.
        self.sandbox.ok(&["parity", "set", "100%"]);
        let paths = [self.sandbox.files("repo"), self.sandbox.files("cache")].concat();
        self.pristine = paths.into_iter().map(|path| (path.clone(), self.sandbox.read(path))).collect();
        Self { has_parity: true, ..self }
    }

    fn kinds(&self) -> BTreeMap<String, Vec<&PathBuf>> {
        let mut kinds: BTreeMap<_, Vec<_>> = BTreeMap::new();
        self.pristine
            .keys()
            .for_each(|path| kinds.entry(kind_of(&self.sandbox, path)).or_default().push(path));
        let expected =
            "config config.copy data/ log/ snapshots/ signatures/ index/ terms/ lost/ purge/ map/ hints";
        let of_format_2 =
            if self.format == Format::Two { &["removed/", "snapshots/labels"][..] } else { &[] };
        for end in expected.split(' ').chain(of_format_2.iter().copied()) {
            assert!(kinds.keys().any(|kind| kind.ends_with(end)), "no {end} in {:?}", kinds.keys());
        }
        kinds
    }

    fn harm(&self, harm: Harm, path: &Path, other: &Path, random: &mut Rng) {
        // The machine goes back in time with the repository, or it would notice a rollback.
        for folder in ["repo", "cache", "state"] {
            fs::remove_dir_all(self.sandbox.mkdir(folder)).unwrap();
        }
        self.pristine.iter().for_each(|(path, bytes)| _ = self.sandbox.write(path, bytes));
        let mut bytes = self.pristine[path].clone();
        let at = random.usize(..bytes.len().max(1));
        match harm {
            Harm::Flip => bytes.get_mut(at).into_iter().for_each(|byte| *byte ^= 1 << random.u8(..8)),
            Harm::Truncate => bytes.truncate(at),
            Harm::Empty => bytes.clear(),
            Harm::Delete => return fs::remove_file(path).unwrap(),
            Harm::Swap => {
                _ = self.sandbox.write(other, std::mem::replace(&mut bytes, self.pristine[other].clone()))
            }
        }
        self.sandbox.write(path, bytes);
    }

    /// What restores, by snapshot. Whatever is written must be right, and exit 0 means all of it.
    fn restorable(&self) -> BTreeMap<String, Files> {
        let restore = |(id, expected): (&String, &Files)| {
            let (run, files) = copies::restored(&self.sandbox, id, "src");
            assert!(files.iter().all(|(path, bytes)| expected.get(path) == Some(bytes)), "wrong bytes");
            assert!(orderly(run).code != Some(0) || files == *expected, "files are missing");
            (id.clone(), files)
        };
        self.snapshots.iter().map(restore).collect()
    }

    fn try_harm(&self, kind: &str, harm: Harm, path: &Path, other: &Path, random: &mut Rng) {
        println!("{harm:?} {path:?}");
        self.harm(harm, path, other, random);
        let (sandbox, run) = (&self.sandbox, |arguments: &[&str]| orderly(self.sandbox.run(arguments)));
        let is_present =
            |(id, _): &(&String, &Files)| self.has_parity || sandbox.path("repo/snapshots").join(id).exists();
        let present: BTreeMap<_, _> = self.snapshots.iter().filter(is_present).collect();
        let expected = copies::scan(present.clone(), WORD);
        for finder in copies::finders(self.has_every_feature) {
            let found = run(&[&finder[..], &[WORD]].concat());
            let hits = copies::listed(&found, &sandbox.stored("src"));
            assert!(hits.is_subset(&expected) && (hits == expected || found.code > Some(1)), "{found:?}");
        }
        for (id, files) in &self.snapshots {
            let (file, whole) = (format!("{id}:{}", sandbox.stored("src/patched")), &files["patched"]);
            let shown = run(&["cat", &file]);
            assert!(whole.starts_with(&shown.stdout) && (shown.code != Some(0) || shown.stdout == *whole));
        }
        let ids = Vec::from_iter(self.snapshots.keys().map(String::as_str));
        for browse in
            [&["ls", "-l", ids[0]][..], &["diff", "--patch", ids[0], ids[1]], &["find", "short"], &["stats"]]
        {
            run(browse);
        }
        let restorable = self.restorable();
        let is_whole = present.iter().all(|(id, files)| restorable[*id] == **files);
        assert!(is_whole || !self.has_parity, "parity does not stand in");
        let is_essential = ["data/", "log/", "snapshots/", "keys/"].iter().any(|end| kind.ends_with(end));
        assert!(is_whole || is_essential || harm == Harm::Swap, "more is lost than the file held");
        let checked = run(&["check", "--read-data"]);
        assert!(is_whole || checked.code != Some(0), "check misses the damage");
        let is_sealed = ["data/", "log/", "snapshots/", "signatures/", "removed/", "labels", "parity/"]
            .iter()
            .any(|end| kind.starts_with("repo/") && kind.ends_with(end));
        assert!(!is_sealed || harm == Harm::Delete || checked.code == Some(1), "check misses the file");
        if checked.code == Some(12) {
            return assert_eq!(kind, "repo/keys/");
        }
        run(&["prune", "--max-unused", "0"]);
        assert!(self.restorable() == restorable, "prune made it worse");

        let has_lost_records = ["snapshots/", "removed/"].iter().any(|folder| kind.contains(folder));
        sandbox.ok(if has_lost_records { &["repair", "--accept-missing"] } else { &["repair"] });
        let id = sandbox.backup(&["src"])["snapshot"].as_str().unwrap().to_string();
        sandbox.ok(&["forget", "--keep-last", "1", "--prune"]);
        sandbox.ok(&["check", "--read-data"]);
        copies::assert_restores(sandbox, &id, "src", &copies::read(sandbox, "src"));
        if self.has_every_feature {
            let kept = sandbox.snapshots();
            assert!(
                kept.len() == 2 && kept[0]["pinned"] == true && kept[0]["tags"][0] == "later",
                "{kept:?}"
            );
        }
    }
}

/// Tries one in `stride` of the pairs of kind and harm, starting from `first`.
fn matrix(scene: Scene, first: usize, stride: usize) {
    let random = &mut Rng::with_seed(first as u64);
    let kinds = scene.kinds();
    let cases = kinds.iter().flat_map(|kind| HARMS.map(|harm| (kind, harm))).skip(first).step_by(stride);
    let tried = cases.map(|((kind, paths), harm)| {
        let at = random.usize(..paths.len());
        let other = if paths.len() > 1 { paths[(at + 1) % paths.len()] } else { kinds["repo/snapshots/"][0] };
        scene.try_harm(kind, harm, paths[at], other, random);
    });
    println!("{} cases", tried.count());
}

#[test]
fn a_sample_of_the_damage_to_an_encrypted_repository() {
    matrix(Scene::new(Format::Two, true), 0, 8);
}

#[test]
fn a_sample_of_the_damage_to_a_plain_repository() {
    matrix(Scene::new(Format::Two, false), 4, 8);
}

#[test]
fn a_sample_of_the_damage_to_a_repository_of_format_1() {
    matrix(Scene::new(Format::One, true), 2, 8);
}

#[test]
fn a_sample_of_the_damage_to_a_repository_with_parity() {
    matrix(Scene::new(Format::Two, true).with_parity(), 1, 8);
}

#[test]
#[ignore = "slow"]
fn every_harm_to_every_kind_of_file_with_parity() {
    matrix(Scene::new(Format::Two, true).with_parity(), 0, 1);
}

#[test]
#[ignore = "slow"]
fn every_harm_to_every_kind_of_file() {
    for format in [Format::One, Format::Two] {
        matrix(Scene::new(format, true), 0, 1);
        matrix(Scene::new(format, false), 0, 1);
    }
}

#[test]
#[ignore = "slow"]
fn every_feature_on_a_disk() {
    matrix(Scene::with_every_feature(Route::Disk), 0, 1);
}

#[test]
#[ignore = "slow"]
fn every_feature_through_the_server() {
    matrix(Scene::with_every_feature(Route::Server), 0, 1);
}
