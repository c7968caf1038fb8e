//! Each operation that writes, stopped at each storage call in turn by each [`Fault`].
//!
//! The repository must then be sound, and still be so after the next run and a power cut.

use super::copies::{self, Files};
use super::disk::{Disk, Fault, Faulty};
use super::every_feature;
use crate::sandbox::{Sandbox, random_text};
use dedup::backup;
use dedup::base::{Result, Silent, memory};
use dedup::content::FileReader;
use dedup::crypto::Secret;
use dedup::format::codec::Codec;
use dedup::format::parity::ParityShare;
use dedup::format::snapshot::labels::Labels;
use dedup::format::{Format, Item, Kind, Settings};
use dedup::index::{BuildOptions, IndexBuilder, Manifest, QueryTerm, query, upkeep};
use dedup::maintain::{check, forget, migrate, parity, prune, repair, rewrite};
use dedup::similarity::Mode;
use dedup::source::Sources;
use dedup::storage::{Access, Storage};
use dedup::store::{Reader, Repo, Resources, SnapshotFilter, Snapshots, Store, labels, sections};
use dedup::text::glob::PathFilter;
use dedup::walk::Entry;
use std::collections::BTreeMap;
use std::sync::Arc;

const SECRET: &str = "qx7hunter2";
const WORD: &str = "rare1";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operation {
    /// Adds the snapshot "new".
    Backup,
    /// Forgets "old", and prunes.
    Prune,
    /// Takes `config` out of "leaky", of which "clean" has a patched version.
    Rewrite,
    /// Mends a container's table, the configuration and the index.
    Repair,
    Index,
    /// From format 1 to format 2.
    Migrate,
    /// Gives the repository parity of 20%.
    SetParity,
}

/// How the repository is made.
#[derive(Clone, Copy, PartialEq)]
enum Setup {
    Format1,
    Format2,
    Parity,
    /// As [`every_feature`] has it. "leaky" and "clean" get a pin and a second tag.
    EveryFeature,
}

struct Scene {
    sandbox: Sandbox,
    operation: Operation,
    setup: Setup,
    /// What each snapshot was made of, by its tag.
    sources: BTreeMap<String, Files>,
    start: Arc<Disk>,
}

fn key() -> Secret {
    Secret::Random([7; 32].into())
}

fn run_prune(repo: &Repo) -> Result<()> {
    let options = prune::Options { max_unused: 0.0, ..Default::default() };
    dedup::jobs::prune::run_locked(repo, &options, &Silent)
}

fn tagged(tag: &str) -> SnapshotFilter {
    SnapshotFilter { tags: vec![tag.into()], ..SnapshotFilter::default() }
}

fn forget_tagged(repo: &Repo, tag: &str) -> Result<()> {
    let all = Snapshots::load(repo)?;
    let ids = all.select(&tagged(tag))?.iter().map(|snapshot| snapshot.id).collect();
    forget::remove(repo, &all, &ids, &Silent)
}

/// What the two files of the configuration say, in the order in which they are tried.
fn stated_formats(disk: &Disk) -> [u64; 2] {
    ["config", "config.copy"].map(|name| {
        let file = disk.files.read(name).unwrap();
        let line = file.split(|&byte| byte == b'\n').next().unwrap();
        serde_json::from_slice::<serde_json::Value>(line).unwrap()["format"].as_u64().unwrap()
    })
}

fn extract(reader: &mut Reader, entry: &Entry, path: String, files: &mut Files) {
    if let Item::File(content) = entry.item {
        let bytes = files.entry(path[1..].into()).or_default();
        bytes.extend(FileReader::new(reader, content.recipe).read_whole().unwrap());
    }
    for child in reader.entries(entry).unwrap().map(Result::unwrap) {
        extract(reader, &child, format!("{path}/{}", child.name.escape_ascii()), files);
    }
}

impl Scene {
    fn new(operation: Operation, setup: Setup) -> Self {
        let mut scene = Self {
            sandbox: Sandbox::bare(),
            operation,
            setup,
            sources: BTreeMap::new(),
            start: Arc::default(),
        };
        let has_every_feature = setup == Setup::EveryFeature;
        // Without encryption and compression, what is left of the secret can be seen.
        let secret = (operation != Operation::Rewrite || has_every_feature).then(key);
        // Sections fill at once, so that each operation also writes the catalogue.
        let mut settings = Settings {
            format: if setup == Setup::Format1 { Format::One } else { Format::Two },
            parity: ParityShare::from_percent(10.0).filter(|_| setup == Setup::Parity || has_every_feature),
            section_size: 2,
            chunk_size: 512,
            compression: Codec::None,
            ..Settings::default()
        };
        if has_every_feature {
            settings.chunk_size = every_feature::CHUNK_SIZE;
            settings.compression = Settings::default().compression;
        }
        let storage = Faulty::new(&scene.start, None);
        let repo = Repo::create(storage, settings, secret.as_ref(), scene.resources()).unwrap();
        let (config, random) = (random_text(1, 3000), &mut fastrand::Rng::with_seed(1));
        for tag in ["old", "leaky", "clean", "new"] {
            let line = format!(" {} ", if tag == "leaky" { SECRET } else { tag });
            let start = random_text(u64::from(tag == "old"), 600);
            let config = [&start, line.as_bytes(), &start, WORD.as_bytes(), b" ", &config].concat();
            scene.sandbox.write("src/config", config);
            scene.sandbox.write(format!("src/kept/{tag}"), format!("{tag} {WORD}"));
            scene.sandbox.write("src/replaced", random_text(random.u64(..), 1500));
            (0..3).for_each(|_| copies::edit(&scene.sandbox, "src/edited", 2000, random));
            if has_every_feature && tag != "clean" {
                every_feature::add_media(&scene.sandbox, random.u64(..), WORD);
            }
            scene.sources.insert(tag.into(), copies::read(&scene.sandbox, "src"));
            if tag != "new" {
                scene.back_up(&repo, tag).unwrap();
                super::sign(&repo, &scene.sandbox.stored("src/config"));
            }
            if tag == "old" && operation == Operation::Prune {
                // An earlier removal, so that prune has files of records to join, and a record to drop.
                scene.back_up(&repo, "passing").unwrap();
                scene.back_up(&repo, "old").unwrap();
                forget_tagged(&repo, "passing").unwrap();
            }
            if has_every_feature && (tag == "leaky" || tag == "clean") {
                let pinned =
                    Labels { tags: vec![tag.into(), "pinned".into()], is_pinned: true, ..Labels::default() };
                labels::write(&repo, &mut crate::library::latest(&repo), pinned).unwrap();
            }
            if tag == "leaky" && (operation != Operation::Backup || has_every_feature) {
                scene.build_index(&repo, false).unwrap();
            }
        }
        if has_every_feature {
            every_feature::assert_in_use(&scene.sandbox, &repo);
        }
        if operation == Operation::Repair {
            let container = sections::list_all(&repo, &[Kind::Content]).unwrap()[0].name();
            for name in [&container[..], "config.copy"] {
                let bytes = repo.storage.read(name).unwrap();
                repo.storage.write(name, &bytes[..bytes.len() - 10]).unwrap();
            }
        }
        scene
    }

    fn resources(&self) -> Resources {
        let worker_program = (self.setup == Setup::EveryFeature).then(crate::sandbox::binary);
        Resources { worker_program, ..Resources::default() }
    }

    fn build_index(&self, repo: &Repo, rebuild: bool) -> Result<()> {
        let options =
            BuildOptions { rebuild, upgrade: false, look_inside: self.setup == Setup::EveryFeature };
        IndexBuilder::open(repo, options, memory::INDEX_SEGMENTS_BESIDE_BACKUP)?.finish(&Silent)?;
        upkeep::sweep(repo, true).map(drop)
    }

    /// Whether anything of the secret is left, in the bytes of the files or else behind their seals.
    fn holds_secret(&self, disk: &Arc<Disk>) -> bool {
        if self.setup != Setup::EveryFeature {
            return shows_secret(disk);
        }
        let repo = self.open(Faulty::new(disk, None), Access::Shared).unwrap();
        let mut raw = Vec::new();
        sections::list_all(&repo, &Kind::ALL).unwrap().iter().any(|container| {
            let table = container.read_table(&repo).unwrap();
            (0..table.regions.len()).any(|number| {
                container.read_region(&repo, &table, number, &mut raw).unwrap();
                memchr::memmem::find(&raw, SECRET.as_bytes()).is_some()
            })
        })
    }

    fn open(&self, storage: Arc<dyn Storage>, access: Access) -> Result<Repo> {
        let resources = Resources { cache: Some(self.sandbox.path("cache")), ..self.resources() };
        let mut repo = Repo::open(storage, || Ok(key()), resources)?;
        repo.lock(access, &Silent).map(|()| repo)
    }

    fn back_up(&self, repo: &Repo, tag: &str) -> Result<()> {
        let options =
            backup::Options { tags: vec![tag.into()], similarity: Mode::Always, ..Default::default() };
        backup::run(repo, &Sources::Paths(vec![self.sandbox.path("src")]), &options, &Silent).map(drop)
    }

    fn run(&self, storage: Arc<dyn Storage>) -> Result<()> {
        let access = if self.operation == Operation::Backup { Access::Shared } else { Access::Exclusive };
        let repo = &mut self.open(storage, access)?;
        match self.operation {
            Operation::Backup => self.back_up(repo, "new"),
            Operation::Prune => {
                forget_tagged(repo, "old")?;
                run_prune(repo)
            }
            Operation::Rewrite => {
                let excludes = PathFilter::new(&[""; 0], &["config"])?;
                let removal = rewrite::Removal { excludes, ..Default::default() };
                rewrite::run(repo, &tagged("leaky"), &removal, false, &Silent).map(drop)
            }
            Operation::Repair => repair::run(repo, false, &Silent).and_then(|_| self.build_index(repo, true)),
            Operation::Index => self.build_index(repo, false),
            Operation::Migrate => migrate::run(repo, &Silent).map(drop),
            Operation::SetParity => parity::set(repo, ParityShare::from_percent(20.0), &Silent),
        }
    }

    /// Checks everything, compares every snapshot with its source, and gives their tags in order.
    fn verify(&self, disk: &Arc<Disk>) -> Vec<String> {
        let repo = &self.open(Faulty::new(disk, None), Access::Shared).unwrap();
        let report = check::run(repo, check::ContentSample::ALL, &Silent).unwrap();
        assert!(report.is_sound(), "{:?} {:?}", report.faults, report.damage.paths().next());
        upkeep::verify(repo, true).unwrap();
        let (snapshots, store) =
            (Snapshots::load(repo).unwrap().readable, Store::open(repo, &Silent).unwrap());
        let (mut reader, top, mut held) = (Reader::new(&store), self.sandbox.stored("src"), BTreeMap::new());
        for snapshot in &snapshots {
            let (mut found, mut expected) = (Files::new(), self.sources[&snapshot.tags[0]].clone());
            let entry = reader.require(snapshot, top.as_bytes()).unwrap();
            extract(&mut reader, &entry, String::new(), &mut found);
            if snapshot.original.is_some() && snapshot.tags[0] == "leaky" {
                expected.remove("config");
            }
            assert!(found == expected, "{:?} comes back different", snapshot.tags);
            let was_pinned =
                self.setup == Setup::EveryFeature && ["leaky", "clean"].contains(&&*snapshot.tags[0]);
            assert_eq!((snapshot.is_pinned, snapshot.tags.len()), (was_pinned, 1 + usize::from(was_pinned)));
            held.insert(snapshot.id.to_string(), found);
        }
        if let Some((_, manifest)) = Manifest::load(repo).unwrap() {
            let request = query::Request {
                wanted: vec![QueryTerm::parse(WORD.as_bytes()).unwrap()],
                ..Default::default()
            };
            let answer =
                query::run(&store, &manifest, &Vec::from_iter(&snapshots), &request, &Silent).unwrap();
            let mut hits = copies::Hits::new();
            for (_, found) in answer.ranked().map(Result::unwrap) {
                let version = found.borrowed();
                let path = version.path[top.len() + 1..].escape_ascii().to_string();
                hits.extend(
                    version.snapshots.iter().map(|&at| (snapshots[at as usize].id.to_string(), path.clone())),
                );
            }
            assert_eq!(hits, copies::scan(&held, WORD));
        }
        snapshots.iter().map(|snapshot| snapshot.tags[0].clone()).collect()
    }

    /// With parity, every snapshot outlives the loss of a container.
    fn verify_parity(&self, disk: &Arc<Disk>, tags: &[String]) {
        let harmed = disk.fork();
        let repo = self.open(Faulty::new(&harmed, None), Access::Shared).unwrap();
        let Some(status) = parity::status(&repo, 1.0, &Default::default()).unwrap() else { return };
        // Only the job of a backup makes up for the parity that an earlier one owes.
        if self.operation != Operation::Backup {
            assert_eq!(status.unprotected_files, 0);
            let containers = sections::list_all(&repo, &Kind::ALL).unwrap();
            harmed.files.remove(&containers.iter().max_by_key(|each| each.size).unwrap().name()).unwrap();
            repair::run(&repo, false, &Silent).unwrap();
            assert_eq!(self.verify(&harmed), tags);
        }
    }

    /// Returns false if the operation makes fewer calls than that.
    fn try_fault(&self, fault: Fault, call: usize) -> bool {
        let _ = std::fs::remove_dir_all(self.sandbox.path("cache"));
        let (disk, operation) = (self.start.fork(), self.operation);
        let storage = Faulty::new(&disk, Some((fault, call)));
        let outcome = self.run(storage.clone());
        if !storage.calls.lock().has_struck {
            return outcome.map(|()| false).unwrap();
        }
        println!("{operation:?}, {fault:?} at call {call}: {outcome:?}");
        if fault == Fault::PowerCut {
            // Nothing in the cache is ever synced.
            for path in self.sandbox.files("cache") {
                let bytes = self.sandbox.read(&path);
                self.sandbox.write(path, &bytes[..bytes.len() * (call % 3) / 2]);
            }
        }
        if operation == Operation::Migrate {
            // An older release would pass over a `config` of format 2, and use a copy of format 1.
            assert_ne!(stated_formats(&disk), [2, 1]);
        }
        // A repair that fails leaves the damage that it was to mend.
        if operation != Operation::Repair || outcome.is_ok() {
            let tags = self.verify(&disk);
            let has = |tag: &str| tags.iter().any(|other| other == tag);
            assert!(
                has("leaky") && has("clean") && (has("old") || operation == Operation::Prune),
                "{tags:?}"
            );
            assert!(
                has("new") == (operation == Operation::Backup && outcome.is_ok()) || fault == Fault::Kill
            );
        }

        self.run(Faulty::new(&disk, None)).unwrap();
        if operation == Operation::Rewrite {
            run_prune(&self.open(Faulty::new(&disk, None), Access::Exclusive).unwrap()).unwrap();
        }
        disk.cut_power();
        let mut tags = self.verify(&disk);
        self.verify_parity(&disk, &tags);
        match operation {
            Operation::Backup => {
                tags.dedup();
                assert_eq!(tags, ["old", "leaky", "clean", "new"]);
            }
            Operation::Prune => assert_eq!(tags, ["leaky", "clean"]),
            _ => assert_eq!(tags, ["old", "leaky", "clean"]),
        }
        assert!(operation != Operation::Migrate || stated_formats(&disk) == [2, 2]);
        assert!(operation != Operation::Rewrite || !self.holds_secret(&disk));
        true
    }
}

fn shows_secret(disk: &Disk) -> bool {
    let mut folders = Vec::from(["data", "log", "index", "terms", "parity"].map(String::from));
    while let Some(folder) = folders.pop() {
        for section in disk.files.list_folders(&folder).unwrap() {
            folders.push(format!("{folder}/{section}"));
        }
        for file in disk.files.list(&folder).unwrap() {
            let bytes = disk.files.read(&format!("{folder}/{}", file.name)).unwrap();
            // The library's memory has no way to delete a torn write, as a local disk has.
            if !file.name.starts_with('.') && memchr::memmem::find(&bytes, SECRET.as_bytes()).is_some() {
                return true;
            }
        }
    }
    false
}

/// Kills it at every change, and tries the other faults at one call in `stride`.
fn sweep(operation: Operation, setup: Setup, stride: usize) {
    let scene = Scene::new(operation, setup);
    let mut points = 0;
    if operation == Operation::Rewrite {
        assert!(scene.holds_secret(&scene.start));
    } else {
        assert!(!shows_secret(&scene.start));
    }
    for (first, fault) in
        [Fault::Kill, Fault::Error, Fault::PowerCut, Fault::FailedSync].into_iter().enumerate()
    {
        let calls = (first % stride..).step_by(if fault == Fault::Kill { 1 } else { stride });
        let tried = calls.take_while(|&call| scene.try_fault(fault, call)).count();
        assert!(tried > 0 || fault == Fault::FailedSync);
        points += tried;
    }
    println!("{operation:?}: {points} fault points");
}

const STRIDE: usize = 5;

#[test]
fn backup() {
    sweep(Operation::Backup, Setup::Format2, 1);
}

#[test]
fn backup_in_format_1() {
    sweep(Operation::Backup, Setup::Format1, STRIDE);
}

#[test]
fn prune() {
    sweep(Operation::Prune, Setup::Format2, STRIDE);
}

#[test]
fn prune_in_format_1() {
    sweep(Operation::Prune, Setup::Format1, STRIDE);
}

#[test]
fn migration() {
    sweep(Operation::Migrate, Setup::Format1, 1);
}

#[test]
fn rewrite() {
    sweep(Operation::Rewrite, Setup::Format2, STRIDE);
}

#[test]
fn repair() {
    sweep(Operation::Repair, Setup::Format2, STRIDE);
}

#[test]
fn index_build() {
    sweep(Operation::Index, Setup::Format2, STRIDE);
}

/// Parity makes many more calls, most of them reads.
const PARITY_STRIDE: usize = 17;

#[test]
fn backup_and_prune_with_parity() {
    sweep(Operation::Backup, Setup::Parity, PARITY_STRIDE);
    sweep(Operation::Prune, Setup::Parity, PARITY_STRIDE);
}

#[test]
fn repair_with_parity() {
    sweep(Operation::Repair, Setup::Parity, PARITY_STRIDE);
}

#[test]
fn adding_parity() {
    sweep(Operation::SetParity, Setup::Format2, PARITY_STRIDE);
}

#[test]
#[ignore = "slow"]
fn every_fault_at_every_call() {
    use Operation::*;
    for operation in [Backup, Prune, Rewrite, Repair, Index] {
        sweep(operation, Setup::Format1, 1);
        sweep(operation, Setup::Format2, 1);
        sweep(operation, Setup::Parity, 1);
    }
    sweep(SetParity, Setup::Format2, 1);
    sweep(SetParity, Setup::Parity, 1);
}

mod every_feature_on_a_disk {
    use super::{Operation, Setup, sweep};

    #[test]
    #[ignore = "slow"]
    fn backup() {
        sweep(Operation::Backup, Setup::EveryFeature, 1);
    }

    #[test]
    #[ignore = "slow"]
    fn prune() {
        sweep(Operation::Prune, Setup::EveryFeature, 1);
    }

    #[test]
    #[ignore = "slow"]
    fn rewrite() {
        sweep(Operation::Rewrite, Setup::EveryFeature, 1);
    }

    #[test]
    #[ignore = "slow"]
    fn repair() {
        sweep(Operation::Repair, Setup::EveryFeature, 1);
    }

    #[test]
    #[ignore = "slow"]
    fn index_build() {
        sweep(Operation::Index, Setup::EveryFeature, 1);
    }

    #[test]
    #[ignore = "slow"]
    fn set_parity() {
        sweep(Operation::SetParity, Setup::EveryFeature, 1);
    }
}
