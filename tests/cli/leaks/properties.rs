//! Random histories of two hosts, against a plain record of what each backup was given.

use super::{SECRET, gzip, holders, name, prose, remaining, spans, text};
use crate::sandbox::Sandbox;
use fastrand::Rng;
use std::collections::{BTreeMap, BTreeSet};

const HOSTS: [&str; 2] = ["one", "two"];
const NAMES: [&str; 5] = ["etc/a", "etc/deep/b", "etc/c.gz", "var/d", "var/e.gz"];
const DAYS: usize = 14;

/// By name, the text of each file before any compression.
type Files = BTreeMap<&'static str, Vec<u8>>;

struct Backup {
    day: usize,
    host: &'static str,
    sources: &'static [&'static str],
    files: Files,
}

/// One way to ask, and what it means.
struct Question {
    arguments: &'static [&'static str],
    looks_inside: bool,
}

const QUESTIONS: [Question; 4] = [
    Question { arguments: &[SECRET], looks_inside: false },
    Question { arguments: &[SECRET, "-z"], looks_inside: true },
    Question { arguments: &["qx7hunter[0-9]z+yzx9w4k", "-E", "-z"], looks_inside: true },
    Question { arguments: &["QX7HUNTER2ZZYZX9W4K", "-i"], looks_inside: false },
];

fn position_of_secret(text: &[u8]) -> Option<usize> {
    text.windows(SECRET.len()).position(|window| window == SECRET.as_bytes())
}

fn stored_bytes(name: &str, text: &[u8]) -> Vec<u8> {
    if name.ends_with(".gz") { gzip(text) } else { text.into() }
}

impl Backup {
    fn matches(&self, name: &str, question: &Question) -> bool {
        let is_seen = question.looks_inside || !name.ends_with(".gz");
        is_seen && self.files.get(name).is_some_and(|text| position_of_secret(text).is_some())
    }
}

/// Small edits, which are stored as patches. Some spoil or mend one byte of the secret, which puts seams in it.
fn edit(files: &mut Files, random: &mut Rng) {
    let name = NAMES[random.usize(..NAMES.len())];
    let text = files.entry(name).or_insert_with(|| prose(random.u64(..3), 40_000));
    let spoiled = SECRET.replace('2', "#");
    let near_miss = text.windows(SECRET.len()).position(|window| window == spoiled.as_bytes());
    match (random.u8(..8), position_of_secret(text), near_miss) {
        (0, ..) => _ = files.remove(name),
        (1, ..) => text.extend(prose(random.u64(..), 90)),
        (2..5, Some(at), _) => text[at..at + SECRET.len()].copy_from_slice(spoiled.as_bytes()),
        (_, Some(at), _) => _ = text.drain(at..at + SECRET.len()),
        (_, None, Some(at)) => text[at..at + SECRET.len()].copy_from_slice(SECRET.as_bytes()),
        (roll, None, None) => {
            let at = random.usize(..text.len());
            text.splice(at..at, if roll == 2 { &spoiled } else { SECRET }.bytes());
        }
    }
}

fn random_history(seed: u64) -> (Sandbox, Vec<Backup>) {
    let mut sandbox = Sandbox::with_init(&["--no-encryption", "--compression", "none", "--format", "2"]);
    sandbox.unset("DEDUP_KEY_FILE");
    let mut random = Rng::with_seed(seed);
    let mut disks = [Files::new(), Files::new()];
    let mut backups = Vec::new();
    let mut similar_bytes = 0;
    for day in 1..=DAYS {
        let host = random.usize(..2);
        for _ in 0..4 {
            edit(&mut disks[host], &mut random);
        }
        let sources = [&["etc", "var"][..], &["etc", "var"], &["etc"], &["var"]][random.usize(..4)];
        let mut files = disks[host].clone();
        files.retain(|name, _| sources.contains(&&name[..3]));
        for source in sources {
            sandbox.write(format!("{source}/always"), "there");
        }
        for (name, text) in &files {
            sandbox.write(name, stored_bytes(name, text));
        }
        let time = format!("2025-01-{day:02}T12:00:00Z");
        let summary =
            sandbox.backup(&[sources, &["--host", HOSTS[host], "--force", "--time", &time]].concat());
        similar_bytes += summary["similar_bytes"].as_u64().unwrap();
        for source in sources {
            std::fs::remove_dir_all(sandbox.path(source)).unwrap();
        }
        backups.push(Backup { day, host: HOSTS[host], sources, files });
    }
    assert!(similar_bytes > 0, "seed {seed} made no patch");
    (sandbox, backups)
}

/// The spans that have a match on one of the `days`.
fn expected_spans(backups: &[Backup], question: &Question, days: &[usize]) -> Vec<String> {
    let mut lines = Vec::new();
    for host in HOSTS {
        for name in BTreeSet::from(NAMES) {
            let covers = |backup: &&Backup| backup.host == host && backup.sources.contains(&&name[..3]);
            let covering: Vec<_> = backups.iter().filter(covers).collect();
            for run in covering.chunk_by(|a, b| a.matches(name, question) == b.matches(name, question)) {
                if !run[0].matches(name, question) || !run.iter().any(|backup| days.contains(&backup.day)) {
                    continue;
                }
                let last = run[run.len() - 1].day;
                let end = match covering.iter().find(|backup| backup.day > last) {
                    Some(next) => format!("{} gone", next.day),
                    None => "- present".into(),
                };
                lines.push(format!("{host} {name} {}..{last} {end}", run[0].day));
            }
        }
    }
    lines
}

#[test]
fn a_timeline_agrees_with_what_each_backup_was_given() {
    let mut seen = Vec::new();
    let mut matches_across_seams = 0;
    for seed in 0..4 {
        let (sandbox, backups) = random_history(seed);
        for question in &QUESTIONS {
            let command = [&["search", "--timeline", "--json"], question.arguments].concat();
            for (since, until) in [(1, DAYS), (5, 8)] {
                let [from, to] = [since, until].map(|day| format!("2025-01-{day:02}"));
                let run = sandbox.run(&[&command[..], &["--since", &from, "--until", &to]].concat());
                let expected = expected_spans(&backups, question, &Vec::from_iter(since..=until));
                assert_eq!(spans(&sandbox, &run), expected, "seed {seed}, {command:?}, {from} to {to}");
                run.exits(expected.is_empty().into());
                seen.extend(expected);
            }
        }
        let summary = sandbox.run(&["search", "--json", SECRET]).summary();
        matches_across_seams += summary["matches_across_seams"].as_u64().unwrap();
    }
    for kind in ["gone", "present", ".gz", "one", "two"] {
        assert!(seen.iter().any(|span| span.contains(kind)), "no span with {kind}");
    }
    assert!(matches_across_seams > 0);
}

#[test]
fn a_purge_removes_just_the_versions_that_match() {
    for (seed, question) in (10..).zip(&QUESTIONS) {
        let (sandbox, mut backups) = random_history(seed);
        let command = [&["rewrite", "--json", "--containing"], question.arguments].concat();
        let mut removed_count = 0;
        for hosts in [&HOSTS[..1], &HOSTS] {
            let filters: Vec<_> = hosts.iter().flat_map(|host| ["--host", host]).collect();
            let run = sandbox.ok(&[&command[..], &filters].concat());
            let mut going = BTreeSet::new();
            let mut staying = BTreeSet::new();
            for backup in &mut backups {
                for name in NAMES {
                    if backup.matches(name, question) && hosts.contains(&backup.host) {
                        going.insert((name, backup.files.remove(name)));
                    } else if backup.matches(name, question) {
                        staying.insert((name, backup.files.get(name).cloned()));
                    }
                }
            }
            let mut removed: Vec<_> =
                run.objects("removed").iter().map(|each| name(&sandbox, each)).collect();
            let mut unselected = remaining(&sandbox, &run, "unselected");
            removed.sort();
            unselected.sort();
            assert_eq!(removed, Vec::from_iter(going.iter().map(|(name, _)| *name)), "seed {seed}");
            assert_eq!(unselected, Vec::from_iter(staying.iter().map(|(name, _)| *name)), "seed {seed}");
            removed_count += removed.len();
        }
        assert!(removed_count > 0, "seed {seed} had no match");

        sandbox.ok(&["prune"]);
        assert!(holders(&sandbox, "", SECRET.as_bytes()).is_empty(), "seed {seed}");
        sandbox.ok(&["check", "--read-data"]);
        let snapshots = sandbox.snapshots();
        assert_eq!(snapshots.len(), backups.len());
        for (snapshot, backup) in snapshots.iter().zip(&backups) {
            let target = format!("out/{}", backup.day);
            let source = format!("{}:{}", text(&snapshot["id"]), sandbox.stored(""));
            sandbox.ok(&["restore", &source, "--target", &target]);
            assert_eq!(
                sandbox.files(&target).len(),
                backup.files.len() + backup.sources.len(),
                "seed {seed}"
            );
            for (name, text) in &backup.files {
                assert!(
                    sandbox.read(format!("{target}/{name}")) == stored_bytes(name, text),
                    "seed {seed}, {name}"
                );
            }
        }
    }
}
