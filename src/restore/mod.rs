//! Writes a snapshot's files to disk.
//!
//! The calling thread [walks](walk) the snapshot, makes the directories, and plans windows of a few
//! megabytes of output. The pool reads and verifies each window and [writes](write) its files.
//! Results come back in order, so a directory gets its mode and time after all that is in it.

mod ahead;
mod metadata;
mod place;
mod walk;
mod write;

use crate::base::{Error, Event, IoContext, Monitor, Result};
use crate::fs::Dir;
use crate::repo::{Item, Reader, Snapshot, Store};
use crate::text::{glob::PathFilter, path};
use metadata::Refusals;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Options {
    pub target: PathBuf,
    pub filter: PathFilter,
    pub overwrite: bool,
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
}

/// What all threads of one restore share.
struct Context<'a> {
    store: &'a Store<'a>,
    options: &'a Options,
    monitor: &'a dyn Monitor,
    refusals: Refusals,
    failed: AtomicU64,
}

impl Context<'_> {
    /// Reports that one path is not restored. Passes on an error that concerns all of them.
    fn fail(&self, path: &[u8], error: Error) -> Result<()> {
        let error = match error {
            Error::Io { ref source, .. } if source.kind() == std::io::ErrorKind::StorageFull => {
                return Err(error);
            }
            Error::Damaged { .. } | Error::Lost { .. } => {
                Error::Failed(format!("cannot restore {}: {error}", crate::text::escape::Escaped(path)))
            }
            Error::Io { .. } => error,
            fatal => return Err(fatal),
        };
        self.failed.fetch_add(1, Relaxed);
        self.monitor.event(Event::Failed { path, error: &error });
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
    let entry = Reader::new(store).require(snapshot, inside)?;
    let target = &options.target;
    // The mode and time of a directory that holds other things are not ours to change.
    let is_vacant = target.read_dir().map_or(true, |mut entries| entries.next().is_none());
    if !options.dry_run {
        std::fs::create_dir_all(target).during("create", target.display())?;
    }
    let location = target.as_os_str().as_bytes();
    let dir = match Dir::CURRENT.open_dir(&[location, b"/"].concat()) {
        Err(e) if options.dry_run && e.kind() == std::io::ErrorKind::NotFound => None,
        opened => Some(opened.during("open", target.display())?),
    };
    let root = Arc::new(place::Folder::root(dir, location));

    monitor.begin("restoring");
    if monitor.is_watched() {
        let whole = snapshot.paths.iter().all(|path| path::below(path, inside).is_some());
        match entry.item {
            Item::File(content) => monitor.set_total(content.size()),
            _ if whole => monitor.set_total(snapshot.bytes),
            _ => {}
        }
    }
    let context =
        Context { store, options, monitor, refusals: Refusals::default(), failed: AtomicU64::new(0) };
    let takes_attrs = is_vacant && path::components(inside).next().is_some();
    let mut summary = walk::run(&context, root, inside, &entry, takes_attrs)?;
    summary.failed = context.failed.into_inner();
    if let Some(refused) = context.refusals.describe() {
        monitor.warn(&format!("this user or file system cannot set {refused}; the content is restored"));
    }
    Ok(summary)
}
