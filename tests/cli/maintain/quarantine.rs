//! Junk that came through an append-only server pushes out no real snapshot.

use super::ids;
use crate::library;
use crate::sandbox::{Run, Sandbox};
use dedup::base::{Id, random_id};
use dedup::format::snapshot::labels::Labels;
use dedup::format::{Snapshot, snapshot};
use dedup::fs::Time;
use dedup::store::{Repo, labels};
use std::collections::BTreeSet;
use std::fs;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// A repository, and a snapshot of thirty files that is no longer in it.
struct Scene {
    sandbox: Sandbox,
    repo: Repo,
    model: Snapshot,
}

impl Scene {
    fn new() -> Self {
        let sandbox = Sandbox::with_init(&["--format", "2"]);
        for number in 0..30 {
            sandbox.write(format!("src/{number}"), "x");
        }
        sandbox.backup(&["src"]);
        let repo = library::open(&sandbox);
        let model = library::latest(&repo);
        sandbox.ok(&["forget", "latest"]);
        Self { sandbox, repo, model }
    }

    /// Adds a snapshot like `model`. Both ages are in seconds.
    fn add_like(&self, model: &Snapshot, age: i64, since_arrival: i64) -> Id {
        let time = Time { seconds: Time::now().seconds - age, nanos: 0 };
        let snapshot = Snapshot { id: random_id(), time, started: time, ..model.clone() };
        let name = snapshot::file_name(&snapshot.id);
        // A commit would sync each one.
        let mut bytes = snapshot.encode(self.repo.config.format, self.repo.config.compression);
        self.repo.master.seal(&name).close(0, &mut bytes, 0);
        stamp(&self.sandbox, &name, since_arrival);
        self.sandbox.write(format!("repo/{name}"), bytes);
        snapshot.id
    }

    fn add(&self, age: i64, since_arrival: i64) -> String {
        self.add_like(&self.model, age, since_arrival).to_string()
    }
}

/// Spelled out here, so that the test holds the program to the format's page.
fn stamp(sandbox: &Sandbox, file: &str, age: i64) {
    let seconds = Time::now().seconds - age;
    sandbox.write(format!("repo/arrivals/{seconds:011}000000000-{}", file.replace('/', "-")), "");
}

fn kept(sandbox: &Sandbox, rules: &str) -> BTreeSet<String> {
    let mut arguments = vec!["forget", "--dry-run", "--json"];
    arguments.extend(rules.split(' '));
    let decisions = sandbox.ok(&arguments).objects("snapshot");
    decisions
        .iter()
        .filter(|each| each["keep"] == true)
        .map(|each| each["id"].as_str().unwrap().into())
        .collect()
}

/// The oracle is the same repository before it had junk, both with its stamps and without.
#[test]
fn random_junk_displaces_no_real_snapshot() {
    let policies = [
        "--keep-last 3",
        "--keep-hourly 4 --keep-daily 7",
        "--keep-weekly 3 --keep-monthly 4 --keep-yearly 2",
        "--keep-within 10d",
        "--keep-daily 5 --group-by host",
    ];
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let scene = Scene::new();
        let mut age = random.i64(HOUR..40 * DAY);
        let mut real = BTreeSet::new();
        for _ in 0..60 {
            let files = if random.u8(..6) == 0 { 0 } else { 30 };
            let model = Snapshot { files, is_incomplete: random.u8(..8) == 0, ..scene.model.clone() };
            real.insert(scene.add_like(&model, age, age - random.i64(0..HOUR)).to_string());
            age += random.i64(2 * HOUR..4 * DAY);
        }
        let expected = policies.map(|rules| kept(&scene.sandbox, rules));
        fs::rename(scene.sandbox.path("repo/arrivals"), scene.sandbox.path("stamps")).unwrap();
        let unstamped = policies.map(|rules| kept(&scene.sandbox, rules));
        fs::rename(scene.sandbox.path("stamps"), scene.sandbox.path("repo/arrivals")).unwrap();

        for _ in 0..150 {
            let since_arrival = random.i64(0..100 * DAY);
            let age = match random.u8(..3) {
                _ if since_arrival < 13 * DAY => random.i64(-DAY..30 * DAY),
                0 => since_arrival - random.i64(HOUR..50 * DAY),
                _ => since_arrival + random.i64(DAY + HOUR..100 * DAY),
            };
            let mut junk = Snapshot { files: [0, 30, 100_000][random.usize(..3)], ..scene.model.clone() };
            if random.bool() {
                junk.tags.push("allow-empty".into());
            }
            scene.add_like(&junk, age, since_arrival);
        }
        for (at, rules) in policies.iter().enumerate() {
            let with_junk = &kept(&scene.sandbox, rules) & &real;
            assert_eq!(with_junk, expected[at], "seed {seed}, {rules}");
            assert!(
                unstamped[at].is_subset(&with_junk) && with_junk.len() < real.len(),
                "seed {seed}, {rules}"
            );
        }
    }
}

#[test]
fn the_quarantine_ends_and_forget_says_why_snapshots_stay() {
    let scene = Scene::new();
    let [_, settled, new] = [30, 20, 3].map(|days| scene.add(days * DAY, days * DAY));
    let backdated = scene.add(18 * DAY, 15 * DAY);
    // Only the earliest stamp counts.
    stamp(&scene.sandbox, &format!("snapshots/{settled}"), 0);
    let sandbox = &scene.sandbox;
    assert_eq!(kept(sandbox, "--keep-last 1"), [settled, new.clone(), backdated].into());
    let run = sandbox.ok(&["forget", "-n", "--keep-last", "1"]);
    run.prints("in quarantine until").prints("last, backdated").says("append-only");
    assert_eq!(kept(sandbox, "--keep-last 1 --quarantine 2d"), [new].into());
    assert_eq!(kept(sandbox, "--keep-last 1 --quarantine 5w").len(), 4);
    sandbox.run(&["forget", "--keep-last", "1", "--quarantine", "soon"]).exits(2).says("duration");

    sandbox.write(
        "config/dedup/config.toml",
        "paths = '../../src'\nkeep-last = 1\nprune = false\nquarantine = '16d'",
    );
    sandbox.ok(&["run"]).prints("leaving 3");
}

#[test]
fn junk_that_is_dated_just_before_midnight_does_not_take_the_day() {
    let scene = Scene::new();
    let midnight = Time::now().seconds % DAY + 30 * DAY;
    let real = scene.add(midnight + 20 * HOUR, midnight + 19 * HOUR);
    scene.add(midnight + 60, midnight - HOUR);
    assert!(kept(&scene.sandbox, "--keep-daily 1").contains(&real));
}

#[test]
fn a_rewrite_keeps_the_times_of_arrival_and_prune_drops_the_old_stamps() {
    let scene = Scene::new();
    for (age, since_arrival) in [(40, 40), (30, 30), (25, 20), (2, 2)] {
        scene.add(age * DAY, since_arrival * DAY);
    }
    let Scene { sandbox, repo, .. } = scene;
    drop(repo);
    let before = ids(&sandbox);
    sandbox.ok(&["rewrite", "--exclude", "7"]);
    sandbox.ok(&["prune"]);
    let after = ids(&sandbox);
    assert!(after.iter().all(|id| !before.contains(id)));
    assert_eq!(kept(&sandbox, "--keep-last 1"), after[1..].iter().cloned().collect());
    assert_eq!(sandbox.names("repo/arrivals").len(), 4);
}

#[test]
fn labels_from_a_client_take_nothing_off_but_the_owners_do() {
    let Scene { sandbox, repo, .. } = Scene::new();
    sandbox.backup(&["src", "--tag", "first"]);
    let relabel = |repo: &Repo, tags: &[&str], is_pinned, is_stamped| {
        let before = sandbox.names("repo/snapshots");
        let tags = tags.iter().map(|&tag| tag.into()).collect();
        labels::write(repo, &mut library::latest(repo), Labels { tags, is_pinned, ..Labels::default() })
            .unwrap();
        for name in sandbox.names("repo/snapshots") {
            if is_stamped && !before.contains(&name) {
                stamp(&sandbox, &format!("snapshots/{name}"), 100 * DAY);
            }
        }
        let now = library::latest(repo);
        (now.tags.join(","), now.is_pinned)
    };
    assert_eq!(relabel(&repo, &[], false, true), ("first".into(), false));
    assert_eq!(relabel(&repo, &["keep"], true, false), ("keep".into(), true));
    assert_eq!(relabel(&repo, &["more"], false, true), ("keep,more".into(), true));
    drop(repo);
    sandbox.ok(&["prune"]);
    let repo = library::open(&sandbox);
    assert_eq!(relabel(&repo, &[], false, true), ("keep,more".into(), true));
    assert_eq!(relabel(&repo, &[], false, false), (String::new(), false));
}

#[test]
fn junk_through_the_real_server_leaves_the_real_snapshots() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "real");
    for _ in 0..3 {
        sandbox.backup(&["src"]);
    }
    let real: BTreeSet<_> = ids(&sandbox).into_iter().collect();
    let send = |options: &[&str]| {
        let server = format!("exec '{}' serve --append-only repo", env!("CARGO_BIN_EXE_dedup"));
        let ssh = shlex::try_join(["sh", "-c", &server]).unwrap();
        let mut client = sandbox.command(&[&["backup", "src", "-r", "ssh://127.0.0.1/"], options].concat());
        Run::of(client.env("DEDUP_SSH_COMMAND", ssh)).exits(0);
    };
    send(&["--time", "2020-01-01"]);
    for _ in 0..3 {
        send(&[]);
    }
    assert!(kept(&sandbox, "--keep-last 3 --quarantine 0").is_disjoint(&real));
    sandbox.ok(&["forget", "--keep-last", "3", "--prune"]).prints("in quarantine").prints("leaving 7");
    sandbox.ok(&["forget", "--keep-last", "9", "--quarantine", "0"]).prints("backdated");
}
