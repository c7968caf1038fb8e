//! Storage on another machine.
//!
//! A [`Backend`] makes single attempts, over [`s3`] or [`sftp`]. [`Remote`] adds what both need:
//! bounded [retries](server), and a [`lease`] in place of the kernel's lock. A directory that
//! other hosts reach too borrows the lease, through [`mounted`]. The client of `dedup serve`, in
//! [`served`], needs no lease, because that server takes the kernel's lock.

#![cfg_attr(not(feature = "remote"), allow(dead_code, reason = "leases and `served` use only a part"))]

mod idle;
mod lease;
pub mod lease_name;
#[cfg(not(feature = "remote"))]
mod left_out;
pub(super) mod mounted;
#[cfg(feature = "remote")]
pub mod rclone;
mod rival_watch;
#[cfg(feature = "remote")]
pub mod s3;
pub mod served;
mod server;
#[cfg(feature = "remote")]
pub mod sftp;
mod ssh;

#[cfg(not(feature = "remote"))]
pub use left_out::{rclone, s3, sftp};

use super::{Access, Limits, Listed, Lock, Storage};
use crate::base::{Error, IoContext, Result};
use bytes::Bytes;
use lease::LeaseState;
use parking_lot::Mutex;
use server::{Server, ServerCall};
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;
use tokio::runtime::Runtime;

pub const DEFAULT_LEASE: Duration = Duration::from_secs(300);
pub(super) const LEASE_FOLDER: &str = "locks";

#[derive(Clone)]
pub struct Options {
    pub limits: Limits,
    /// How long a request may make no progress.
    pub timeout: Duration,
    pub retries: u32,
    /// How long a lease lasts unless it is renewed.
    pub lease: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self { limits: Limits::default(), timeout: Duration::from_secs(30), retries: 8, lease: DEFAULT_LEASE }
    }
}

/// Why one attempt failed.
#[derive(Debug)]
enum AttemptError {
    /// There is no such file.
    Missing,
    /// The file ends before the range does.
    Short,
    /// Trying again would not help.
    Refused(String),
    /// The credentials do not allow this call.
    Denied(String),
    /// Trying again might.
    Passing(String),
}

type Attempt<T> = Result<T, AttemptError>;

/// A file in a listing.
struct DatedFile {
    file: Listed,
    /// Seconds since 1970, by the server's clock.
    modified: Option<i64>,
}

/// As much of a [`Backend`] as a lease needs.
trait LeaseFiles: Send + Sync + 'static {
    /// Whether the server dates all files itself. Otherwise each may have the time of the host that wrote it.
    fn has_one_clock(&self) -> bool {
        true
    }

    fn list(&self, folder: &str) -> impl Future<Output = Attempt<Vec<DatedFile>>> + Send;

    /// Makes an empty file or renews its time. It need not be durable.
    fn touch(&self, name: &str) -> impl Future<Output = Attempt<()>> + Send;

    fn remove(&self, name: &str) -> impl Future<Output = Attempt<()>> + Send;
}

/// Each method is one attempt, and safe to repeat.
trait Backend: LeaseFiles {
    fn list_folders(&self, folder: &str) -> impl Future<Output = Attempt<Vec<String>>> + Send;

    /// Exactly the bytes of `range`, or else the whole file.
    fn read(&self, name: &str, range: Option<Range<u64>>) -> impl Future<Output = Attempt<Bytes>> + Send;

    fn write(&self, name: &str, bytes: &[u8]) -> impl Future<Output = Attempt<()>> + Send;

    /// The names of what unfinished writes have left behind.
    fn unfinished(&self) -> impl Future<Output = Attempt<Vec<String>>> + Send {
        async { Ok(Vec::new()) }
    }

    fn free_space(&self) -> impl Future<Output = Option<u64>> + Send {
        async { None }
    }
}

/// Starts with the first remote storage, so that a local repository never pays for it.
fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    RUNTIME.get_or_init(start).as_ref().map_err(|e| Error::unavailable(format!("cannot start threads: {e}")))
}

struct Remote<B> {
    server: Arc<Server<B>>,
    /// The lease that this process holds, if any.
    lease: Mutex<Weak<LeaseState>>,
    /// The name of the file, for [`Self::remove`].
    last_written: Mutex<String>,
}

impl<B: Backend> Remote<B> {
    fn open(backend: B, location: &str, options: Options) -> Result<Arc<dyn Storage>> {
        let server = Arc::new(Server::new(backend, location, options, runtime()?));
        Ok(Arc::new(Self { server, lease: Mutex::default(), last_written: Mutex::default() }))
    }

    /// Checks the lease before each attempt, because the process may have slept since the last.
    fn change<F>(&self, action: ServerCall, name: &str, attempt: impl Fn() -> F) -> Result<()>
    where
        F: Future<Output = Attempt<()>>,
    {
        let lease = self.lease.lock().upgrade();
        let check_lease = || match &lease {
            Some(lease) => lease.check(),
            None => Ok(()),
        };
        check_lease()?;
        let guarded = || async {
            check_lease().map_err(|e| AttemptError::Refused(e.to_string()))?;
            attempt().await
        };
        let outcome = self.server.run(action, name, guarded);
        if outcome.is_err() {
            // A lost lease is the better explanation, and has an exit code of its own.
            check_lease()?;
        }
        outcome
    }
}

impl<B: Backend> Storage for Remote<B> {
    fn location(&self) -> String {
        self.server.location.clone()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let entries = self.server.run(ServerCall::List, folder, || self.server.backend.list(folder))?;
        Ok(entries.into_iter().map(|entry| entry.file).collect())
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        self.server.run(ServerCall::List, folder, || self.server.backend.list_folders(folder))
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        Ok(self.server.run(ServerCall::Read, name, || self.server.backend.read(name, None))?.into())
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if buffer.is_empty() {
            return Ok(());
        }
        let range = offset..offset.saturating_add(buffer.len() as u64);
        let bytes = self
            .server
            .run(ServerCall::Read, name, || self.server.backend.read(name, Some(range.clone())))?;
        std::io::Read::read_exact(&mut &bytes[..], buffer)
            .during("read", name)
            .map_err(Error::into_unavailable)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        name.clone_into(&mut self.last_written.lock());
        self.change(ServerCall::Write, name, || self.server.backend.write(name, bytes))
    }

    fn remove(&self, name: &str) -> Result<()> {
        // Taking back a commit that came too late is the one delete that needs no lease.
        let is_own = *self.last_written.lock() == name;
        let attempt = || self.server.backend.remove(name);
        if is_own {
            self.server.run(ServerCall::Delete, name, attempt)
        } else {
            self.change(ServerCall::Delete, name, attempt)
        }
    }

    fn remove_unfinished(&self) -> Result<()> {
        let names = self.server.run(ServerCall::List, "", || self.server.backend.unfinished())?;
        for name in names {
            self.remove(&name)?;
        }
        Ok(())
    }

    fn free_space(&self) -> Option<u64> {
        self.server.runtime.block_on(self.server.backend.free_space())
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        let Some(lease) = lease::acquire(&self.server, access)? else { return Ok(None) };
        *self.lease.lock() = Arc::downgrade(&lease.state);
        Ok(Some(Box::new(lease)))
    }
}
