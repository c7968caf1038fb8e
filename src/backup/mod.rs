//! Makes a snapshot. Data flows one way: walk, read, cut, fingerprint, look up, pack, store.
//!
//! The calling thread [walks](walk) the sources and hands out batches of files, which the pool
//! [saves](file). Results come back in the walk's order to be [assembled](assemble) into trees.
//! A [large](large) file is split across the pool instead. The snapshot is written last.

mod assemble;
mod bases;
mod content;
mod emptied;
pub mod exclude;
mod file;
mod large;
mod linked;
mod live_path;
mod omissions;
mod parent;
mod sources;
mod stream;
mod walk;

pub use content::Totals;
pub use emptied::Shrinkage;
pub use omissions::show_paths;
pub use sources::{Input, Sources};
pub use walk::own_directories;

use crate::base::{Error, Monitor, Result, memory};
use crate::chunker::HintRule;
use crate::format::Snapshot;
use crate::fs::Time;
use crate::similarity::{self, Allowance, Mode, Partitioner};
use crate::store::hints::HintStore;
use crate::store::{Observer, Packer, Reader, Repo, Snapshots, Store};
use crate::walk::build;
use exclude::Excludes;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

#[derive(Default)]
pub struct Options {
    pub excludes: Excludes,
    pub exclude_caches: bool,
    pub one_file_system: bool,
    pub host: String,
    pub tags: Vec<String>,
    pub time: Option<Time>,
    /// Read files even if they look unchanged.
    pub force: bool,
    /// Accept a source that has lost nearly all that it held.
    pub allow_empty: bool,
    /// Report what would be read, and neither read nor store it.
    pub dry_run: bool,
    pub hints: HintRule,
    pub similarity: Mode,
    pub partitioner: Partitioner,
}

#[derive(Debug, Default)]
pub struct Summary {
    /// In a dry run it has no id.
    pub snapshot: Snapshot,
    /// The repository had no other snapshot.
    pub is_first: bool,
    pub shrinkage: Shrinkage,
    pub directories: u64,
    pub files_unchanged: u64,
    /// Files that vanished between the listing and the read.
    pub files_vanished: u64,
    /// Files that kept changing while they were read.
    pub files_unstable: u64,
    /// Files and directories whose extended attributes could not all be read.
    pub files_without_xattrs: u64,
    /// The directories that `one_file_system` did not enter.
    pub mounts_left_out: Vec<Vec<u8>>,
    pub read_bytes: u64,
    /// Content that was not stored before, uncompressed.
    pub new_bytes: u64,
    /// The growth of the repository.
    pub added_bytes: u64,
    pub totals: Totals,
}

/// What all threads of one backup share.
struct Context<'a> {
    repo: &'a Repo,
    store: &'a Store<'a>,
    packer: &'a Packer<'a>,
    hints: &'a HintStore<'a>,
    signatures: &'a bases::Signatures,
    allowance: Allowance,
    linked: linked::LinkedFiles,
    options: &'a Options,
    monitor: &'a dyn Monitor,
    began: Instant,
}

pub fn run(repo: &Repo, sources: &Sources, options: &Options, monitor: &dyn Monitor) -> Result<Summary> {
    run_observed(repo, sources, options, None, monitor)
}

/// As [`run`], and shows each new chunk to `observer`.
pub fn run_observed(
    repo: &Repo,
    sources: &Sources,
    options: &Options,
    observer: Option<Observer>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let (started, began) = (Time::now(), Instant::now());
    let snapshots = Snapshots::load(repo)?;
    let store = Store::open(repo, monitor)?;
    let hints = HintStore::open(&store);
    let signatures = &bases::Signatures::new(repo);
    let plan = sources.plan(&options.excludes, monitor)?;
    let parent = parent::choose(&mut Reader::new(&store), &snapshots.readable, &options.host, &plan.paths);
    let skipped = walk::own_directories(repo);

    monitor.begin("backing up");
    let save = |packer: &Packer| {
        let context = Context {
            repo,
            store: &store,
            packer,
            hints: &hints,
            signatures,
            allowance: Allowance::default(),
            linked: linked::LinkedFiles::new(repo.resources.share(memory::LINKED_FILES)),
            options,
            monitor,
            began,
        };
        let (root, mut summary) = assemble::run(&context, &plan, &parent, &skipped)?;
        (summary.snapshot.tree, summary.snapshot.attrs) =
            build::put_root(&root, packer, &mut store.finder())?;
        Ok(summary)
    };
    let is_done = AtomicBool::new(false);
    let (mut summary, added) = std::thread::scope(|scope| {
        if monitor.is_watched() {
            let measure = || walk::measure(&plan, options, &skipped, &is_done).map(|n| monitor.set_total(n));
            // Without the thread there is no estimate of the time left, and nothing worse.
            let _ = std::thread::Builder::new().stack_size(walk::STACK_SIZE).spawn_scoped(scope, measure);
        }
        let outcome = if options.dry_run {
            Packer::pretend(&store, save)
        } else {
            Packer::run_observed(&store, observer, save)
        };
        is_done.store(true, Relaxed);
        outcome
    })?;

    if options.dry_run {
        options.excludes.unused().for_each(|message| monitor.warn(&message));
    }
    if store.fault_count() > 0 && !options.dry_run {
        // A stream cannot be read again, and may have counted on a chunk before its damage showed.
        if let Sources::Stream { .. } = sources {
            let mut reader = Reader::new(&store);
            if let crate::format::Item::File(content) =
                reader.require(&summary.snapshot, &plan.paths[0])?.item
            {
                reader.check_present(content.recipe).map_err(|e| match e.is_local() {
                    true => Error::Refused(format!("{e}, so no snapshot was saved; run `dedup repair`")),
                    false => e,
                })?;
            }
        }
        monitor.warn("part of the repository could not be read; run `dedup check --read-data`");
    }
    let snapshot = &mut summary.snapshot;
    if snapshot.files == 0 && snapshot.error_count >= (plan.paths.len() + plan.missing.len()) as u64 {
        return Err(Error::Failed("nothing could be read, so no snapshot was saved".into()));
    }
    snapshot.time = options.time.unwrap_or(started);
    snapshot.started = started;
    snapshot.host.clone_from(&options.host);
    snapshot.tags.clone_from(&options.tags);
    snapshot.paths = plan.paths;
    snapshot.added_bytes = added.stored_bytes;
    summary.new_bytes = added.content_bytes;
    if !options.dry_run {
        crate::base::interrupt::check()?;
        summary.is_first = snapshots.is_empty();
        summary.shrinkage = emptied::judge(&store, &snapshots.readable, snapshot, options.allow_empty)?;
        snapshot.added_bytes += similarity::index::save(repo, &signatures.new.lock())?;
        summary.added_bytes = snapshot.added_bytes + snapshot.commit(repo)?;
        hints.finish();
    }
    Ok(summary)
}
