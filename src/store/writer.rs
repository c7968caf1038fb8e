//! Verifies finished containers, and writes them in a safe order.

use super::{Repo, Store};
use crate::base::{Error, IdSet, Result, memory};
use crate::format::container::{Container, Kind, Table};
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::thread::ScopedJoinHandle;

/// A container is closed at this size.
pub const CONTAINER_SIZE: usize = 12 << 20;
const SMALLEST_CONTAINER: u64 = 64 << 10;
const MOST_UPLOADS: usize = 8;

/// The size at which a container is closed in a repository of `stored_bytes`. Parity has to be larger
/// than any one file that it protects, so a small repository with parity has small containers.
pub fn container_size(repo: &Repo, stored_bytes: u64) -> usize {
    match &repo.parity {
        Some(parity) => {
            (parity.share.of(stored_bytes) / 2).clamp(SMALLEST_CONTAINER, CONTAINER_SIZE as u64) as usize
        }
        None => CONTAINER_SIZE,
    }
}

pub enum WriteRequest {
    Write(Finished),
    /// Asks for an answer once all earlier containers are written.
    Report(Sender<()>),
}

/// What the threads that fill containers share with those that write them.
#[derive(Default)]
pub struct WriterExchange {
    /// Blobs on their way to storage, which the map does not know yet.
    pub pending: Mutex<IdSet>,
    /// The memory of written containers. The allocator would keep a few of them for each thread.
    spare_buffers: Mutex<Vec<Vec<u8>>>,
}

impl WriterExchange {
    /// Room for a container, with its last region and its table.
    pub fn buffer(&self, kind: Kind) -> Vec<u8> {
        // The log seldom fills its container, and memory that is never touched costs nothing.
        let spare = if kind == Kind::Content { self.spare_buffers.lock().pop() } else { None };
        spare.unwrap_or_else(|| Vec::with_capacity(CONTAINER_SIZE + (1 << 20)))
    }
}

/// A container that is still in memory.
pub struct Finished {
    pub container: Container,
    pub bytes: Vec<u8>,
    /// What the bytes should hold.
    pub table: Table,
}

impl Finished {
    /// Reads it as a restore would read it from storage.
    pub fn verify(&self, store: &Store) -> Result<()> {
        let Self { container, bytes, table } = self;
        if container.verify(store.repo, bytes)? != *table {
            return Err(Error::damaged(container.name(), "its table has changed"));
        }
        Ok(())
    }

    /// Returns its size. Its blobs enter the map before they leave `pending`.
    fn write(self, store: &Store, exchange: &WriterExchange) -> Result<u64> {
        let Self { mut container, bytes, table } = self;
        container.section = store.frontier.lock().claim(store.repo)?;
        if let Some(parity) = &store.repo.parity {
            parity.expect_container();
        }
        store.repo.storage.write(&container.name(), &bytes)?;
        if let Some(parity) = &store.repo.parity {
            parity.protect(container, &bytes);
        }
        let ids: Vec<_> = table.rows.iter().map(|row| row.id).collect();
        store.add(container, &bytes, table);
        if container.kind == Kind::Content {
            exchange.spare_buffers.lock().push(bytes);
        }
        let mut pending = exchange.pending.lock();
        for id in &ids {
            pending.remove(id);
        }
        Ok(container.size)
    }
}

/// Writes containers until the first failure, and returns their size. Several of content may be on
/// their way at once, but one of the log waits for all that came before it.
pub fn write_all(store: &Store, requests: Receiver<WriteRequest>, exchange: &WriterExchange) -> Result<u64> {
    // An upload holds its container twice.
    let mut most =
        (store.repo.resources.share(memory::UPLOADS) / (2 * CONTAINER_SIZE)).clamp(1, MOST_UPLOADS);
    if !store.repo.storage.is_remote() {
        // One thread writes about as much media as four can prepare.
        most = most.min(rayon::current_num_threads().div_ceil(4));
    }
    std::thread::scope(|scope| {
        let mut uploads = VecDeque::new();
        let mut written = 0;
        for request in requests {
            let finished = match request {
                WriteRequest::Write(finished) => finished,
                WriteRequest::Report(done) => {
                    written += wait(&mut uploads, 0)?;
                    // Whoever asked is waiting, so this cannot fail.
                    let _ = done.send(());
                    continue;
                }
            };
            if finished.container.kind == Kind::Log || most == 1 {
                written += wait(&mut uploads, 0)?;
                written += finished.write(store, exchange)?;
            } else {
                uploads.push_back(scope.spawn(move || finished.write(store, exchange)));
                written += wait(&mut uploads, most - 1)?;
            }
        }
        Ok(written + wait(&mut uploads, 0)?)
    })
}

/// Waits for the oldest uploads until no more than `left` remain, and returns what they wrote.
fn wait(uploads: &mut VecDeque<ScopedJoinHandle<Result<u64>>>, left: usize) -> Result<u64> {
    let mut written = 0;
    for upload in uploads.drain(..uploads.len().saturating_sub(left)) {
        written += upload.join().expect("an upload panicked")?;
    }
    Ok(written)
}
