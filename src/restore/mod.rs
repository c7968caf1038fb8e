//! Writes a snapshot's files to disk.
//!
//! The calling thread [walks](walk) the snapshot, makes the directories, and [queues](queue) windows of
//! a few megabytes of output. The pool reads and verifies each window and [writes](write) its files.
//! Results come back in order, so a directory gets its mode and time after all that is in it.
//! A file gets its real name [last](draft), so a restore can be killed and run again.

mod ahead;
mod attrs;
mod delete;
mod draft;
mod draft_name;
mod folder;
mod links;
mod names;
mod owners;
mod place;
mod queue;
mod target;
mod walk;
mod write;

pub use delete::{DeleteRequest, GivenRules};

use crate::base::{Error, Event, Monitor, Result};
use crate::format::{Item, Snapshot};
use crate::store::{Reader, Store};
use crate::text::glob::PathFilter;
use crate::text::path;
use crate::text::shared_path::SharedPath;
use crate::text::units::show_count;
use attrs::RefusedAttrs;
use delete::{DeletePlan, Stage};
use owners::LocalOwners;
use std::collections::HashSet;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use target::TargetRoot;

#[derive(Default)]
pub struct Options {
    pub target: PathBuf,
    pub filter: PathFilter,
    pub overwrite: bool,
    /// Remove what the snapshot lacks.
    pub delete: Option<DeleteRequest>,
    /// Give files their stored ids, whatever those are called here.
    pub numeric_owner: bool,
    pub dry_run: bool,
}

#[derive(Debug, Default)]
pub struct Summary {
    pub directories: u64,
    /// Files of every other kind.
    pub restored: u64,
    pub bytes: u64,
    /// Already there with the same content.
    pub unchanged: u64,
    /// Lost, refused by the file system, or left alone because something else is there.
    pub failed: u64,
    /// Files and directories that the snapshot lacks.
    pub removed: u64,
}

/// What all threads of one restore share.
struct RestoreContext<'a> {
    store: &'a Store<'a>,
    options: &'a Options,
    monitor: &'a dyn Monitor,
    refused_attrs: RefusedAttrs,
    owners: LocalOwners,
    /// Is set in a dry run, if directories would have made way for files.
    cleared: OnceLock<Arc<HashSet<Vec<u8>>>>,
    failed: AtomicU64,
    /// How many drafts of a killed restore were found and removed.
    dead_drafts: AtomicU64,
    /// The target's file system cannot make a file without a name.
    needs_drafts: AtomicBool,
}

/// Whether an error concerns all files, as a full disk or unavailable storage does.
fn ends_restore(error: &Error) -> bool {
    !error.affects_one_item()
        || matches!(error, Error::Io { source, .. } if source.kind() == ErrorKind::StorageFull)
}

impl RestoreContext<'_> {
    /// Reports that one path is not restored. Passes on an error that concerns all of them.
    fn fail(&self, path: &SharedPath, error: Error) -> Result<()> {
        if ends_restore(&error) {
            return Err(error);
        }
        let error = match error {
            // It names the path already.
            Error::Io { .. } => error,
            _ => Error::Unreadable(format!("cannot restore {path}: {error}")),
        };
        self.failed.fetch_add(1, Relaxed);
        self.monitor.event(Event::Failed { path: &path.to_vec(), error: &error });
        Ok(())
    }
}

/// Restores what the snapshot holds at `inside`: a directory's contents, or one file.
pub fn run(
    store: &Store,
    snapshot: &Snapshot,
    inside: &[u8],
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    let mut entry = Reader::new(store).require(snapshot, inside)?;
    let owners =
        if options.numeric_owner { LocalOwners::default() } else { LocalOwners::look_up(&snapshot.owners) };
    owners.translate(&mut entry.attrs);
    let context = RestoreContext {
        store,
        options,
        monitor,
        refused_attrs: RefusedAttrs::default(),
        owners,
        cleared: OnceLock::new(),
        failed: AtomicU64::new(0),
        dead_drafts: AtomicU64::new(0),
        needs_drafts: AtomicBool::new(false),
    };
    let mut plan = match &options.delete {
        Some(request) => DeletePlan::make(&context, snapshot, inside, request)?,
        None => DeletePlan::default(),
    };
    // A directory that the plan could not look into is no reason to distrust the rest.
    let failed_in_plan = context.failed.load(Relaxed);
    let made_way = plan.carry_out(&context, Stage::BeforeRestore)?;
    if options.dry_run && !plan.cleared.is_empty() {
        context.cleared.get_or_init(|| Arc::new(std::mem::take(&mut plan.cleared)));
    }
    let target = TargetRoot::open(&context, &entry, options.delete.is_some() && snapshot.covers(inside))?;

    monitor.begin("restoring");
    if monitor.is_watched() {
        let whole = snapshot.paths.iter().all(|path| path::below(path, inside).is_some());
        match entry.item {
            Item::File(content) => monitor.set_total(content.size()),
            _ if whole => monitor.set_total(snapshot.bytes),
            _ => {}
        }
    }
    let mut summary = walk::run(&context, &target, inside, &entry)?;
    summary.removed = made_way;
    if context.failed.load(Relaxed) == failed_in_plan {
        summary.removed += plan.carry_out(&context, Stage::AfterRestore)?;
    } else if options.delete.is_some() {
        // What the snapshot lacks may be a renamed copy of what could not be restored.
        monitor.warn("not everything could be restored, so what the snapshot lacks stays");
    }
    if plan.spared > 0 {
        let paths = show_count(plan.spared, "path");
        monitor.note(&format!(
            "--delete spares {paths}: left out of the backup, in use, or on another file system"
        ));
    }
    target.finish(&context);
    summary.failed = context.failed.into_inner();
    let dead_drafts = context.dead_drafts.into_inner();
    if dead_drafts > 0 {
        let verb = if options.dry_run { "would remove" } else { "removed" };
        monitor.note(&format!("{verb} {} of a killed restore", show_count(dead_drafts, "unfinished file")));
    }
    if let Some(refused) = context.refused_attrs.describe() {
        monitor.warn(&format!("this user or file system cannot set {refused}; the content is restored"));
    }
    Ok(summary)
}
