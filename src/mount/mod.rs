//! Serves snapshots as a read-only FUSE file system.
//!
//! The [`fuse`] thread takes the kernel's requests and queues them. Workers answer from a [`MountView`],
//! which finds the stored files by their [`inodes`], and shows the folders of [`top`] above them.

mod fuse;
mod inodes;
mod top;
mod view;

use crate::base::{Error, IoContext, Monitor, Result, interrupt};
use crate::format::Snapshot;
use crate::store::{Reader, Store};
use crate::text::glob::PathFilter;
use crossbeam_channel::{Receiver, RecvTimeoutError};
use fuser::{Config, MountOption, Session};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use view::MountView;

/// Workers mostly wait for storage, so there are more of them than a small machine has cores.
const WORKERS: usize = 4;
/// How often an idle thread looks whether to stop.
const POLL: Duration = Duration::from_millis(50);

/// Mounts at `point`, calls `ready`, and serves until an interrupt or an unmount from outside.
pub fn serve(
    store: &Store,
    snapshots: &[&Snapshot],
    filter: &PathFilter,
    point: &Path,
    monitor: &dyn Monitor,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let view = MountView::new(snapshots, filter, &store.repo.resources, monitor)?;
    prepare(point)?;
    let (queue, requests) = crossbeam_channel::unbounded::<fuse::QueuedRequest>();
    let mut config = Config::default();
    config.mount_options =
        vec![MountOption::RO, MountOption::NoSuid, MountOption::NoDev, MountOption::FSName("dedup".into())];
    let mut session = Session::new(fuse::Forwarder { queue }, point, &config).map_err(|e| {
        let advice = "it needs FUSE (the package fuse3, and /dev/fuse); `dedup ls` and `dedup cat` do not";
        Error::unavailable(format!(
            "cannot mount on {}: {}; {advice}",
            point.display(),
            e.to_string().trim_end()
        ))
    })?;
    let mut unmounter = session.unmount_callable();
    let kernel = std::thread::Builder::new().spawn(|| session.run()).during("serve", point.display())?;
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let start = || {
            for _ in 0..WORKERS {
                let work = || answer_requests(store, &view, &requests, &is_over);
                std::thread::Builder::new().spawn_scoped(scope, work).during("serve", point.display())?;
            }
            ready()
        };
        // Even if that failed, the mount has to be undone and the workers stopped.
        let started = start();
        while started.is_ok() && interrupt::check().is_ok() && !kernel.is_finished() {
            std::thread::sleep(POLL);
        }
        // A mount that is still in use is only detached, so the FUSE thread is not waited for.
        let ended = if kernel.is_finished() {
            kernel.join().unwrap_or(Ok(())).during("serve", point.display())
        } else {
            unmounter.unmount().during("unmount", point.display())
        };
        is_over.store(true, Relaxed);
        started.and(ended)
    })
}

/// What each worker does until the mount `is_over`.
fn answer_requests(
    store: &Store,
    view: &MountView,
    requests: &Receiver<fuse::QueuedRequest>,
    is_over: &AtomicBool,
) {
    let mut reader = Reader::new(store);
    while !is_over.load(Relaxed) {
        match requests.recv_timeout(POLL) {
            Ok(answer) => answer(view, &mut reader),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
}

/// Makes sure that `point` is an empty directory. One with files might hide the repository itself.
fn prepare(point: &Path) -> Result<()> {
    let refuse = |why: &str| Err(Error::Refused(format!("cannot mount on {}: {why}", point.display())));
    match point.read_dir().map(|mut entries| entries.next().is_none()) {
        Ok(true) => Ok(()),
        Ok(false) => refuse("it is not empty; choose an empty or new directory"),
        Err(e) if e.kind() == ErrorKind::NotFound => {
            std::fs::create_dir(point).during("create", point.display())
        }
        Err(e) if e.kind() == ErrorKind::NotConnected => {
            refuse("a killed mount is still there; remove it with `fusermount3 -u`")
        }
        Err(e) => Err(e).during("mount on", point.display()),
    }
}
