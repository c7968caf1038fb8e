//! Opens block devices and FIFOs, whose bytes `--read-special` saves as regular files.

use super::file::LiveEntry;
use crate::base::interrupt;
use crate::fs::{Special, Status, Type};
use crate::source::ReadError;
use rustix::fs::{AtFlags, Mode, OFlags, openat, statat};
use std::fs::File;
use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// A FIFO that nobody writes to must not hold up a nightly backup for good.
const WRITER_WAIT: Duration = Duration::from_secs(60);
const INTERRUPT_CHECK: Duration = Duration::from_millis(50);

/// The status of `entry`, if it is of a kind that is read. Devices are mostly known by links, as in
/// `/dev/disk/by-id`, so a link is followed if the user named it as a source.
pub(super) fn status(entry: &LiveEntry) -> Option<Status> {
    let flags = if entry.location.is_some() { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW };
    let status = Status::from(statat(&entry.parent.dir, entry.local_name(), flags).ok()?);
    matches!(status.kind, Type::Special(Special::Fifo | Special::BlockDevice(..))).then_some(status)
}

/// `expected` is what [`status`] gave.
pub(super) fn open(entry: &LiveEntry, expected: &Status) -> Result<File, ReadError> {
    let parent = entry.parent.clone();
    let name = entry.local_name().to_vec();
    let (sender, receiver) = mpsc::channel();
    // The call waits for a FIFO's writer, and has no time limit of its own.
    std::thread::Builder::new().spawn(move || {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOCTTY;
        let _ = sender.send(openat(&parent.dir, name, flags, Mode::empty()));
    })?;
    let began = Instant::now();
    while began.elapsed() < WRITER_WAIT {
        interrupt::check()?;
        let Ok(opened) = receiver.recv_timeout(INTERRUPT_CHECK) else { continue };
        let file = File::from(opened.map_err(io::Error::from)?);
        let found = Status::of(&file)?;
        if found.kind != expected.kind || found.inode != expected.inode {
            return Err(io::Error::other("it was replaced during the backup").into());
        }
        return Ok(file);
    }
    Err(io::Error::other("no program opened it for writing within a minute").into())
}
