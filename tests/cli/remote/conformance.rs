//! What every kind of storage has to do: call by call, and under every command.

use super::proxy::Proxy;
use super::{Cloud, KEYS, fill, forget_cache, machine, sftp};
use crate::sandbox::{Sandbox, random_bytes};
use dedup::base::Error;
use dedup::storage::remote::{self, Options, s3};
use dedup::storage::{Access, Listed, Local, Memory, Storage};
use std::sync::Arc;

pub fn open_s3(proxy: &Proxy, location: &str, options: Options) -> Arc<dyn Storage> {
    let url = proxy.url();
    let variables = KEYS.into_iter().chain([("AWS_ENDPOINT_URL", &*url)]);
    let variables = variables.map(|(name, value)| (name.into(), value.into())).collect();
    s3::open(location, &s3::S3Settings { variables, instance_credentials: false }, options).unwrap()
}

/// `open` gives a new client of the same, empty place each time.
pub fn calls(open: impl Fn() -> Arc<dyn Storage>) {
    let storage = &*open();
    reading_and_writing(storage);
    long_listings(storage);
    locking(storage, &*open());
}

fn listing(storage: &dyn Storage, folder: &str) -> Vec<(String, u64)> {
    let mut files = storage.list(folder).unwrap();
    files.sort();
    files.into_iter().map(|Listed { name, size }| (name, size)).collect()
}

fn reading_and_writing(storage: &dyn Storage) {
    assert_eq!(listing(storage, ""), []);
    assert!(storage.read("data/a").unwrap_err().is_missing_file());
    let large = random_bytes(1, 3_000_001);
    for (name, bytes) in
        [("top", &b"old"[..]), ("top", b"newer"), ("data/a", &large), ("data/b", b""), ("database/c", b"c")]
    {
        storage.write(name, bytes).unwrap();
        assert!(storage.read(name).unwrap() == bytes, "{name}");
    }
    assert_eq!(listing(storage, ""), [("top".into(), 5)]);
    for number in 0..12 {
        storage.write(&format!("data/{number:02}/inner"), b"x").unwrap();
    }
    let mut folders = storage.list_folders("data").unwrap();
    folders.sort();
    assert_eq!(folders, Vec::from_iter((0..12).map(|number| format!("{number:02}"))));
    assert_eq!(listing(storage, "data/07"), [("inner".into(), 1)]);
    assert!(storage.list_folders("absent").unwrap().is_empty());
    assert_eq!(listing(storage, "data"), [("a".into(), 3_000_001), ("b".into(), 0)]);
    assert_eq!(listing(storage, "absent"), []);

    for (start, len) in [(0, 1), (32_767, 2), (5, 1_000_000), (3_000_000, 1), (0, 3_000_001), (7, 0)] {
        let mut buffer = vec![0; len];
        storage.read_at("data/a", start as u64, &mut buffer).unwrap();
        assert!(buffer == large[start..start + len], "{len} bytes at {start}");
    }
    for (name, start) in [("data/a", 3_000_000), ("data/a", 3_000_001), ("data/a", 9_000_000), ("data/b", 0)]
    {
        let error = storage.read_at(name, start, &mut [0; 2]).unwrap_err();
        assert!(matches!(error, Error::Damaged { .. }), "{name} at {start}: {error}");
    }
    assert!(storage.read_at("data/none", 0, &mut [0]).unwrap_err().is_missing_file());

    storage.remove_unfinished().unwrap();
    for name in ["data/a", "data/a", "absent/a"] {
        storage.remove(name).unwrap();
    }
    assert!(storage.read("data/a").unwrap_err().is_missing_file());
    assert_eq!(listing(storage, "data"), [("b".into(), 0)]);
}

fn long_listings(storage: &dyn Storage) {
    let expected: Vec<_> = (0..1050).map(|n| (format!("{n:04}"), n % 3)).collect();
    std::thread::scope(|scope| {
        for part in expected.chunks(150) {
            let write = |(name, size): &(String, u64)| {
                storage.write(&format!("many/{name}"), &vec![0; *size as usize])
            };
            scope.spawn(move || part.iter().try_for_each(write).unwrap());
        }
    });
    assert_eq!(listing(storage, "many"), expected);
}

fn locking(ours: &dyn Storage, theirs: &dyn Storage) {
    // A kernel lock lives on in another test's fork until that starts its program.
    let take = |storage: &dyn Storage, access| {
        super::wait_until(|| storage.try_lock(access).unwrap().is_some());
        std::iter::repeat_with(|| storage.try_lock(access).unwrap()).flatten().next().unwrap()
    };
    let shared = [take(ours, Access::Shared), take(ours, Access::Shared)];
    assert!(theirs.try_lock(Access::Exclusive).unwrap().is_none());
    shared.into_iter().for_each(|lock| lock.confirm().unwrap());
    let exclusive = take(theirs, Access::Exclusive);
    assert!(ours.try_lock(Access::Shared).unwrap().is_none());
    assert!(ours.try_lock(Access::Exclusive).unwrap().is_none());
    exclusive.confirm().unwrap();
    drop(exclusive);
    take(ours, Access::Exclusive).confirm().unwrap();
}

/// The life of a repository that `sandbox` has just made.
pub fn commands(sandbox: &Sandbox) {
    sandbox.run(&["init"]).exits(1).says("already a repository");
    for seed in [1, 2] {
        fill(sandbox, seed);
        sandbox.backup(&["src"]);
    }
    sandbox.ok(&["index", "build"]);
    for _warm_then_cold in 0..2 {
        sandbox.assert_restores("src");
        assert_eq!(sandbox.ok(&["search", "-l", "NEEDLE"]).text().lines().count(), 2);
        assert_eq!(sandbox.ok(&["index", "query", "-l", "needle"]).text().lines().count(), 2);
        forget_cache(sandbox);
    }
    sandbox.ok(&["init", "-r", "near"]);
    sandbox.ok(&["copy", "--to", "near"]);
    let pruned = sandbox.ok(&["forget", "--keep-last", "1", "--prune", "--json"]).objects("summary");
    assert!(pruned.iter().any(|summary| summary["freed_bytes"].as_u64() > Some(1_200_000)), "{pruned:?}");
    sandbox.ok(&["rewrite", "--exclude", "notes"]);
    sandbox.ok(&["prune"]);
    sandbox.run(&["search", "NEEDLE"]).exits(1);
    sandbox.ok(&["key", "list"]);
    sandbox.ok(&["repair"]);
    let location =
        sandbox.command(&[""]).get_envs().find(|pair| pair.0 == "DEDUP_REPO").unwrap().1.unwrap().to_owned();
    sandbox.ok(&["copy", "-r", "near", "--to", location.to_str().unwrap()]);
    assert_eq!(sandbox.ok(&["search", "-l", "NEEDLE"]).text().lines().count(), 1);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn memory_conforms() {
    let memory = Arc::new(Memory::default());
    calls(|| memory.clone());
}

#[test]
fn a_directory_conforms() {
    let sandbox = machine("repo");
    calls(|| Arc::new(Local::new(sandbox.path("place"))));
    sandbox.ok(&["init"]);
    commands(&sandbox);
}

#[test]
fn a_bucket_conforms() {
    let Cloud { bucket, proxy, sandbox } = Cloud::new();
    calls(|| open_s3(&proxy, "s3://bucket/some/place/", Options::default()));
    commands(&sandbox);
    assert_eq!(bucket.keys("repo/locks"), [""; 0]);
}

#[test]
fn an_sftp_server_conforms() {
    let Some(sandbox) = sftp::machine_with_server("") else { return };
    let (location, ssh) = (format!("sftp://host{}", sandbox.stored("some place")), sftp::stand_in(&sandbox));
    calls(|| remote::sftp::open(&location, ssh.clone(), Options::default()).unwrap());
    commands(&sandbox);
    // It is a local repository too.
    sandbox.ok(&["check", "--read-data", "-r", "repo"]);
}
