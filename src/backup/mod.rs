//! Makes a snapshot. Data flows one way: walk, read, cut, fingerprint, look up, pack, store.
//!
//! The calling thread runs the walk of a [`Source`]. The [pipeline] takes its steps, pairs each file
//! with its version in the [parent] snapshot, and hands out batches, whose [files](file) the pool
//! saves as [content]. Results come back in the walk's order to be [assembled](assemble) into trees.
//! A [large] file goes to a reading thread instead, which splits it across the pool. The snapshot is written last.

mod assemble;
mod bases;
mod batch;
mod block;
mod buffers;
mod content;
mod context;
mod emptied;
mod file;
mod large;
mod linked;
mod parent;
mod parent_index;
mod pipeline;
mod probe;
mod problems;
mod recent;
mod renamed;
mod scrambled;
mod signatures;
mod texture;
mod unchanged;

pub use content::ContentStats;
pub use emptied::Shrinkage;
pub use scrambled::Scrambled;

use crate::base::{Error, Id, Monitor, Result, interrupt, memory};
use crate::chunker::HintRule;
use crate::format::{Format, Item, Link, Snapshot};
use crate::fs::Time;
use crate::similarity::{self, Allowance, Mode, Partitioner};
use crate::source::live::exclude::Excludes;
use crate::source::live::{LiveRules, own_directories};
use crate::source::{Source, Sources};
use crate::store::catalogue::upkeep;
use crate::store::hints::HintStore;
use crate::store::{ListedSnapshots, Observer, Occupants, Packer, Reader, Repo, Snapshots, Store};
use crate::text::glob::PathFilter;
use crate::walk::fold::{Question, TreeFold};
use crate::walk::health::SCRAMBLED_TAG;
use buffers::BlockBuffers;
use context::BackupContext;
use linked::LinkedFiles;
use parent::Parent;
use recent::RecentFiles;
use renamed::RenamedFiles;
use signatures::BackupSignatures;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

/// Enough for a source's recursion to reach the deepest directory that a snapshot can hold.
const WALK_STACK_SIZE: usize = 64 << 20;

#[derive(Default)]
pub struct Options {
    /// This and the next five apply to the live file system only.
    pub excludes: Excludes,
    pub exclude_caches: bool,
    pub markers: Vec<String>,
    pub max_size: Option<u64>,
    pub read_special: bool,
    pub one_file_system: bool,
    pub host: String,
    pub tags: Vec<String>,
    pub time: Option<Time>,
    /// Read files even if they look unchanged.
    pub force: bool,
    /// A file may count as unchanged although its inode and its ctime differ.
    pub ignore_inode: bool,
    pub ignore_ctime: bool,
    /// Accept a source that has lost nearly all that it held.
    pub allow_empty: bool,
    /// Accept that most files were replaced by incompressible ones.
    pub allow_scrambled: bool,
    /// Report what would be read, and neither read nor store it.
    pub dry_run: bool,
    pub hints: HintRule,
    pub similarity: Mode,
    pub partitioner: Partitioner,
    /// For a snapshot that another program made at `time`.
    pub imported_as: Option<ImportedAs>,
}

#[derive(Clone, Copy)]
pub struct ImportedAs {
    pub id: Id,
    /// It is stored as the snapshot's `original`.
    pub origin: Option<Id>,
}

#[derive(Debug, Default)]
pub struct Summary {
    /// In a dry run it has no id.
    pub snapshot: Snapshot,
    /// What the repository held when the backup began.
    pub found: Occupants,
    pub listed: ListedSnapshots,
    /// The snapshot beside which files counted as unchanged.
    pub parent: Option<Id>,
    pub shrinkage: Shrinkage,
    pub scrambled: Option<Scrambled>,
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
    /// The first few large compressed files that were stored anew. See [`ContentStats::recompressed_bytes`].
    pub recompressed: Vec<Vec<u8>>,
    pub read_bytes: u64,
    /// Content that was not stored before, uncompressed.
    pub new_bytes: u64,
    /// The growth of the repository.
    pub added_bytes: u64,
    pub totals: ContentStats,
}

/// Backs up what the user named.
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
    let rules = LiveRules {
        excludes: &options.excludes,
        exclude_caches: options.exclude_caches,
        markers: &options.markers,
        max_size: options.max_size,
        read_special: options.read_special,
        one_file_system: options.one_file_system,
        own_directories: own_directories(repo),
        dry_run: options.dry_run,
    };
    let source = sources.open(rules, monitor)?;
    let summary = run_source(repo, &*source, options, observer, monitor)?;
    for message in options.excludes.unused(options.dry_run) {
        monitor.warn(&message);
    }
    Ok(summary)
}

/// Makes a snapshot of any source.
pub fn run_source(
    repo: &Repo,
    source: &dyn Source,
    options: &Options,
    observer: Option<Observer>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    run_among(repo, &Snapshots::load(repo)?, source, options, observer, monitor)
}

/// As [`run_source`], for a caller that has the repository's `snapshots` at hand.
pub fn run_among(
    repo: &Repo,
    snapshots: &Snapshots,
    source: &dyn Source,
    options: &Options,
    observer: Option<Observer>,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let is_import = options.imported_as.is_some();
    let now = Time::now();
    // An import takes its place in the series, and is compared with what came before it.
    let (started, candidates) = match options.time {
        Some(time) if is_import => (now.min(time), as_of(&snapshots.readable, time, &options.host)),
        _ => (now, &snapshots.readable[..]),
    };
    let began = Instant::now();
    if !options.dry_run {
        repo.require_writable()?;
    }
    let found = Occupants::of(repo, snapshots)?;
    let store = Store::open(repo, monitor)?;
    let hints = HintStore::open(&store);
    let signatures = BackupSignatures::new(repo);
    let parent = Parent::choose(&mut Reader::new(&store), candidates, &options.host, source.paths())?;

    monitor.begin(if is_import { "importing" } else { "backing up" });
    let save = |packer: &Packer| {
        let context = BackupContext {
            repo,
            store: &store,
            packer,
            hints: &hints,
            signatures: &signatures,
            renamed: RenamedFiles::new(repo, &parent),
            recent: RecentFiles::new(repo),
            allowance: Allowance::default(),
            linked: LinkedFiles::new(repo.resources.share(memory::LINKED_FILES)),
            buffers: BlockBuffers::new(repo),
            huge_file_turn: Default::default(),
            has_failed: AtomicBool::new(false),
            parent: &parent,
            trusts_times: parent.has_same_files && source.times_show_changes() && !options.force,
            options,
            monitor,
            began,
        };
        pipeline::run(&context, source)
    };
    let (assembled, added) = while_measuring(source, monitor, || {
        if options.dry_run {
            Packer::pretend(&store, save)
        } else {
            Packer::run_observed(&store, observer, save)
        }
    })?;
    let mut summary = assembled.summary;
    let snapshot = &mut summary.snapshot;

    if store.fault_count() > 0 && !options.dry_run {
        if assembled.has_unchecked_content {
            require_all_chunks(&store, snapshot.tree)?;
        }
        monitor.warn("part of the repository could not be read; run `dedup check --read-data`");
    }
    let named_count = source.paths().len() + source.missing().len();
    if snapshot.files == 0 && snapshot.error_count >= named_count as u64 {
        let message = "nothing could be read, so no snapshot was saved".into();
        // An import goes on with its next snapshot.
        return Err(if is_import { Error::Unreadable(message) } else { Error::Refused(message) });
    }
    snapshot.time = options.time.unwrap_or(started);
    snapshot.started = started;
    snapshot.original = options.imported_as.and_then(|imported| imported.origin);
    snapshot.host.clone_from(&options.host);
    snapshot.tags.clone_from(&options.tags);
    snapshot.paths = source.paths().to_vec();
    snapshot.is_incomplete = snapshot.error_count > 0;
    if repo.config.format == Format::Two {
        snapshot.follow(&snapshots.readable);
        snapshot.provenance = source.provenance();
        snapshot.exclusions = source.exclusions();
        snapshot.owners = source.owner_names(&assembled.owner_ids);
    }
    snapshot.added_bytes = added.stored_bytes;
    summary.new_bytes = added.content_bytes;
    if !options.dry_run {
        interrupt::check()?;
        summary.found = found;
        summary.listed = snapshots.listed();
        summary.parent = parent.snapshot;
        judge(&store, &snapshots.readable, options, &mut summary)?;
        let snapshot = &mut summary.snapshot;
        snapshot.added_bytes += similarity::index::save(repo, &signatures.new.lock())?;
        let id = options.imported_as.map_or_else(crate::base::random_id, |imported| imported.id);
        summary.added_bytes = snapshot.added_bytes + snapshot.commit_as(repo, id)?;
        hints.finish();
        upkeep::extend(&store, monitor)?;
    }
    Ok(summary)
}

/// The snapshots up to `time`, or all of them if `host` had none by then.
fn as_of<'a>(all: &'a [Snapshot], time: Time, host: &str) -> &'a [Snapshot] {
    let earlier = &all[..all.partition_point(|other| other.time <= time)];
    if earlier.iter().any(|other| other.host == host) { earlier } else { all }
}

/// Compares the new snapshot with the `others`, and notes whether it looks scrambled or emptied.
fn judge(store: &Store, others: &[Snapshot], options: &Options, summary: &mut Summary) -> Result<()> {
    if !options.allow_scrambled {
        summary.scrambled = scrambled::judge(store, others, summary)?;
    }
    let snapshot = &mut summary.snapshot;
    if summary.scrambled.is_some() {
        snapshot.tags.push(SCRAMBLED_TAG.into());
        snapshot.tags.sort_unstable();
    }
    // What damage has taken from an import was not meant to go.
    let may_shrink = options.allow_empty && !(options.imported_as.is_some() && snapshot.is_incomplete);
    summary.shrinkage = emptied::judge(store, others, snapshot, may_shrink)?;
    Ok(())
}

/// Runs `work`, and meanwhile measures the source for the progress bar, if anyone watches it.
fn while_measuring<T>(source: &dyn Source, monitor: &dyn Monitor, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    let measure = || {
        if let Some(bytes) = source.measure(&is_done) {
            monitor.set_total(bytes);
        }
    };
    std::thread::scope(|scope| {
        if monitor.is_watched() {
            // Without the thread there is no estimate of the time left, and nothing worse.
            let _ = std::thread::Builder::new().stack_size(WALK_STACK_SIZE).spawn_scoped(scope, measure);
        }
        let outcome = work();
        is_done.store(true, Relaxed);
        outcome
    })
}

/// A file is read again if damage shows while it is saved. Bytes that came once cannot be, and may
/// have counted on a chunk before its damage showed. A snapshot that lacks one is refused.
fn require_all_chunks(store: &Store, root: Link) -> Result<()> {
    let everything = PathFilter::default();
    let mut fold =
        TreeFold::new(RequireChunks, &everything, store.repo.resources.share(memory::VISITED_TREES));
    match fold.answer(&mut Reader::new(store), root) {
        Err(e) if e.affects_one_item() => {
            Err(Error::Refused(format!("{e}, so no snapshot was saved; run `dedup repair`")))
        }
        outcome => outcome,
    }
}

struct RequireChunks;

impl Question for RequireChunks {
    type Answer = ();

    fn ask(&mut self, reader: &mut Reader, item: &Item) -> Result<()> {
        match item {
            Item::File(content) => reader.check_present(content.recipe),
            _ => Ok(()),
        }
    }

    fn combine((): (), (): ()) {}
}
