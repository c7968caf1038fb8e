//! Real processes back up, search, restore and prune at once, and some are killed.

use super::copies::{self, FINDERS, Files};
use crate::sandbox::{Run, Sandbox};
use fastrand::Rng;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

struct Crowd {
    sandbox: Sandbox,
    /// By tag, the source and what it held. A backup that is killed may have committed.
    sources: Mutex<BTreeMap<String, (&'static str, Files)>>,
    kills: AtomicUsize,
}

impl Crowd {
    /// Runs a command once to its end, after a try that is killed at some point of about that time.
    fn run(&self, arguments: &[&str], random: &mut Rng, pace: &mut std::time::Duration) -> Run {
        let mut child = self.sandbox.command(arguments).spawn().unwrap();
        std::thread::sleep(pace.mul_f64(random.f64()));
        child.kill().unwrap();
        let killed = Run::from(child.wait_with_output().unwrap());
        assert!(matches!(killed.code, None | Some(0 | 1)) && !killed.stderr.contains("error"), "{killed:?}");
        self.kills.fetch_add(killed.code.is_none().into(), Relaxed);
        let start = Instant::now();
        let run = self.sandbox.run(arguments);
        *pace = start.elapsed();
        run
    }

    fn back_up(&self, source: &'static str, rounds: usize, random: &mut Rng) {
        let pace = &mut Default::default();
        for round in 0..rounds {
            (0..3).for_each(|_| copies::edit(&self.sandbox, source, 30_000, random));
            let tag = format!("{source}{round}");
            self.sources.lock().insert(tag.clone(), (source, copies::read(&self.sandbox, source)));
            self.run(&["backup", source, "--tag", &tag, "--index", "--similarity", "always"], random, pace)
                .exits(0);
        }
    }

    /// The snapshot of `still` is never forgotten, and shares its chunks with the other sources.
    fn read(&self, id: &String, files: &Files, rounds: usize, random: &mut Rng) {
        let (pace, top) = (&mut Default::default(), self.sandbox.stored("still"));
        for round in 0..rounds {
            let word = copies::rare_word(random);
            let found = self.run(&[&FINDERS[round % 2][..], &[&word]].concat(), random, pace);
            assert!(matches!(found.code, Some(0 | 1)), "{found:?}");
            assert_eq!(copies::listed(&found, &top), copies::scan([(id, files)], &word));
            copies::assert_restores(&self.sandbox, id, "still", files);
        }
    }

    fn prune(&self, rounds: usize, random: &mut Rng) {
        let pace = &mut Default::default();
        for _ in 0..rounds {
            self.sandbox.ok(&["forget", "--keep-last", "2"]);
            self.run(&["prune", "--max-unused", "0"], random, pace).exits(0);
        }
    }
}

fn jostle(rounds: usize) {
    let (sandbox, random) =
        (Sandbox::with_init(&["--chunk-size", "512", "--section-size", "3"]), |seed| Rng::with_seed(seed));
    for source in ["still", "left", "right"] {
        let random = &mut random(1);
        (0..6).for_each(|_| copies::edit(&sandbox, source, 30_000, random));
    }
    let id =
        sandbox.backup(&["still", "--tag", "still", "--index"])["snapshot"].as_str().unwrap().to_string();
    let files = copies::read(&sandbox, "still");
    let sources = Mutex::new([("still".into(), ("still", files.clone()))].into());
    let crowd = Crowd { sandbox, sources, kills: AtomicUsize::new(0) };
    std::thread::scope(|scope| {
        scope.spawn(|| crowd.back_up("left", rounds, &mut random(2)));
        scope.spawn(|| crowd.back_up("right", rounds, &mut random(3)));
        scope.spawn(|| crowd.read(&id, &files, rounds, &mut random(4)));
        scope.spawn(|| crowd.prune(rounds, &mut random(5)));
    });
    let Crowd { sandbox, sources, kills } = crowd;
    println!("{kills:?} processes were killed");
    assert!(kills.into_inner() > 0);
    sandbox.ok(&["check", "--read-data"]);
    let snapshots = sandbox.snapshots();
    assert!(snapshots.len() >= 5);
    for snapshot in snapshots {
        let (source, files) = &sources.lock()[snapshot["tags"][0].as_str().unwrap()];
        copies::assert_restores(&sandbox, snapshot["id"].as_str().unwrap(), source, files);
    }
}

#[test]
fn every_run_that_is_not_killed_succeeds() {
    jostle(8);
}

#[test]
#[ignore = "slow"]
fn every_run_of_many_that_is_not_killed_succeeds() {
    jostle(100);
}
