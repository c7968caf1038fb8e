//! What commands ask of the storage, in a repository of a thousand containers and of a million.
//!
//! The containers are simulated: they exist in the catalogue alone, in sections that hold nothing
//! of the snapshot that is read. A command that listed those sections or opened one would show here.

use super::{Cloud, forget_cache};
use crate::sandbox::{Sandbox, random_bytes};
use dedup::base::{Id, Silent};
use dedup::crypto::Secret;
use dedup::format::Kind;
use dedup::format::catalogue::{CatalogueEntry, VolumeId};
use dedup::format::container::Container;
use dedup::storage::{Access, Local};
use dedup::store::catalogue::write;
use dedup::store::{Repo, Resources};
use std::sync::Arc;

const SECTION: u32 = 128;
/// Real containers have some 1,500. With fewer, any bytes read are a larger share of the catalogue.
const BLOBS_PER_CONTAINER: u64 = 12;

/// Catalogues `count` containers from section 1 on, in the longest chain of volumes that can arise.
fn simulate(sandbox: &Sandbox, count: u32) {
    let secret = || Ok(Secret::from_key_file(&sandbox.read("key")).unwrap());
    let resources = Resources { cache: Some(sandbox.path("cache/dedup")), ..Resources::default() };
    let mut repo = Repo::open(Arc::new(Local::new(sandbox.path("local"))), secret, resources).unwrap();
    repo.lock(Access::Shared, &Silent).unwrap();
    let (mut random, mut first, end) = (fastrand::Rng::with_seed(1), 1, 1 + count.div_ceil(SECTION));
    while first < end {
        let sections = first..end - (end - first) / 5;
        let container = |number| {
            let id = Id(std::array::from_fn(|_| random.u8(..)));
            Container { kind: Kind::Content, id, size: 12 << 20, section: first + number / SECTION }
        };
        let containers: Vec<_> = (0..sections.len() as u32 * SECTION).map(container).collect();
        let entries = containers.len() as u64 * BLOBS_PER_CONTAINER;
        let step = u64::MAX / entries;
        let entry = |index| {
            let container = random.u32(..containers.len() as u32);
            Ok(CatalogueEntry { key: index * step + random.u64(..step), container, row: 0 })
        };
        write::volume(
            &repo,
            VolumeId::new(sections.clone(), 0),
            &containers,
            entries,
            (0..entries).map(entry),
        )
        .unwrap();
        first = sections.end;
    }
}

#[derive(Debug, Clone, Copy)]
struct Cost {
    requests: usize,
    /// Moved either way, without the content that is read.
    bytes: usize,
}

/// The costs of `cat`, `ls` and a backup, with the cache and without; and the size of the catalogue.
fn costs(containers: u32) -> ([[Cost; 3]; 2], usize) {
    let Cloud { proxy, mut sandbox, bucket } = Cloud::new();
    // No renewal falls within the test.
    sandbox.set("DEDUP_LEASE", "24h");
    // It is built on a disk, which is quicker, and then put in the bucket.
    sandbox.ok(&["init", "-r", "local"]);
    simulate(&sandbox, containers);
    (0..20).for_each(|n| _ = sandbox.write(format!("src/{n}"), random_bytes(n, 30_000)));
    sandbox.backup(&["src", "-r", "local"]);
    // The snapshot's containers are closed, so that only the catalogue leads to them.
    close_open_sections(&sandbox);
    let mut size = 0;
    bucket.objects.lock().clear();
    for name in sandbox.names("local") {
        let bytes = sandbox.read(format!("local/{name}"));
        size += if name.starts_with("catalogue") { bytes.len() } else { 0 };
        bucket.objects.lock().insert(format!("repo/{name}"), (bytes, 0));
    }

    let mut edits = 0;
    let mut measure = |is_cold: bool| {
        [&["cat", "latest:src/7"][..], &["ls", "latest:src"], &["backup", "src"]].map(|command| {
            if is_cold {
                forget_cache(&sandbox);
            }
            edits += 1;
            sandbox.write("src/0", random_bytes(1000 + edits, 30_000));
            let requests = proxy.watch(|| sandbox.ok(command));
            assert!(!requests.iter().any(|(line, _)| line.contains("data/000002")), "{requests:?}");
            // How much content is read ahead depends on where the file happens to lie in its container.
            let overhead = requests.iter().filter(|(line, _)| !line.contains("GET /bucket/repo/data/"));
            Cost { requests: requests.len(), bytes: overhead.map(|(_, bytes)| bytes).sum() }
        })
    };
    measure(false);
    ([measure(false), measure(true)], size)
}

/// Catalogues the one open section, as a backup would once later ones had filled.
fn close_open_sections(sandbox: &Sandbox) {
    let newest = sandbox.files("local/log").pop().unwrap();
    let section: u32 = newest.parent().unwrap().file_name().unwrap().to_str().unwrap().parse().unwrap();
    let secret = || Ok(Secret::from_key_file(&sandbox.read("key")).unwrap());
    let resources = Resources { cache: Some(sandbox.path("cache/dedup")), ..Resources::default() };
    let mut repo = Repo::open(Arc::new(Local::new(sandbox.path("local"))), secret, resources).unwrap();
    repo.lock(Access::Shared, &Silent).unwrap();
    let containers = dedup::store::sections::list_open(&repo, section).unwrap();
    let mut entries = Vec::new();
    for (number, container) in (0..).zip(containers.iter()) {
        let rows = container.read_table(&repo).unwrap().rows;
        entries.extend((0..).zip(rows).map(|(row, blob)| CatalogueEntry {
            key: blob.id.prefix(),
            container: number,
            row,
        }));
    }
    entries.sort_by_key(|entry| entry.key);
    let id = VolumeId::new(section..section + 1, 0);
    write::volume(&repo, id, &containers, entries.len() as u64, entries.into_iter().map(Ok)).unwrap();
}

#[test]
fn a_million_containers_cost_at_most_twice_what_a_thousand_do() {
    let ([small, _], _) = costs(1000);
    let ([large, cold], catalogue) = costs(1_000_000);
    println!("a thousand: {small:?}\na million: {large:?}\nwith no cache: {cold:?}\nof {catalogue} bytes");
    for (small, large) in small.iter().zip(large) {
        assert!(
            large.requests <= 2 * small.requests && large.bytes <= 2 * small.bytes,
            "{small:?} {large:?}"
        );
    }
    assert!(cold.iter().all(|cost| cost.bytes < catalogue / 20), "{cold:?} of {catalogue}");
}

#[test]
fn a_nightly_run_that_prunes_downloads_in_proportion_to_what_changed() {
    let downloads = [10, 1500].map(|files| {
        let Cloud { proxy, sandbox, .. } = Cloud::new();
        sandbox.write("config/dedup/config.toml", "paths = '../../src'\nkeep-last = 2\nmax-unused = '50%'");
        (0..files).for_each(|n| _ = sandbox.write(format!("src/old/{}/{n}", n / 10), random_bytes(n, 300)));
        let night = |number: u64| {
            sandbox.write("src/changing", random_bytes(9000 + number, 5000));
            let requests = proxy.watch(|| sandbox.ok(&["run"]));
            let reads = requests.iter().filter(|(line, _)| {
                line.contains("GET /bucket/repo/data/") || line.contains("GET /bucket/repo/log/")
            });
            reads.map(|(_, bytes)| bytes).sum::<usize>()
        };
        for earlier in 0..3 {
            night(earlier);
        }
        night(3)
    });
    assert!(downloads[1] <= 2 * downloads[0] + 5000, "{downloads:?}");
}
