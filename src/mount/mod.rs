//! Serves snapshots as a read-only FUSE file system.
//!
//! The [`fuse`] thread takes the kernel's requests and queues them. Workers answer from a [`View`],
//! which numbers the stored files, and shows the folders of [`top`] above them.

mod fuse;
mod top;
mod view;

use crate::base::{Error, IoContext, Monitor, Result, interrupt};
use crate::format::Snapshot;
use crate::store::{Reader, Store};
use crate::text::glob::PathFilter;
use fuser::{Config, MountOption, Session};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use view::View;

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
    let view = View::new(snapshots, filter, &store.repo.resources, monitor)?;
    prepare(point)?;
    let (queue, jobs) = crossbeam_channel::unbounded::<fuse::Job>();
    let mut config = Config::default();
    config.mount_options =
        vec![MountOption::RO, MountOption::NoSuid, MountOption::NoDev, MountOption::FSName("dedup".into())];
    let mut session = Session::new(fuse::Forwarder(queue), point, &config).map_err(|e| {
        let advice = "it needs FUSE (the package fuse3, and /dev/fuse); `dedup ls` and `dedup cat` do not";
        Error::Failed(format!("cannot mount on {}: {}; {advice}", point.display(), e.to_string().trim_end()))
    })?;
    let mut unmounter = session.unmount_callable();
    let kernel = std::thread::Builder::new().spawn(|| session.run()).during("serve", point.display())?;
    let is_over = AtomicBool::new(false);
    let work = || {
        let mut reader = Reader::new(store);
        while !is_over.load(Relaxed) {
            match jobs.recv_timeout(POLL) {
                Ok(job) => job(&view, &mut reader),
                Err(e) if e.is_disconnected() => break,
                Err(_) => {}
            }
        }
    };
    std::thread::scope(|scope| {
        let start = |_| std::thread::Builder::new().spawn_scoped(scope, work).map(drop);
        let started =
            (0..WORKERS).try_for_each(start).during("serve", point.display()).and_then(|()| ready());
        while started.is_ok() && interrupt::check().is_ok() && !kernel.is_finished() {
            std::thread::sleep(POLL);
        }
        // A mount that is still in use is only detached, so the FUSE thread is not waited for.
        let ended = match kernel.is_finished() {
            true => kernel.join().unwrap_or(Ok(())).during("serve", point.display()),
            false => unmounter.unmount().during("unmount", point.display()),
        };
        is_over.store(true, Relaxed);
        started.and(ended)
    })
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
