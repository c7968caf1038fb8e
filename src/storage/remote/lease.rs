//! Locks for storage that has none: empty files in `locks/`, which expire unless they are renewed.
//!
//! A process writes its lease and then lists the folder, so of two rivals at least one sees the
//! other; no conditional put is needed. Ages are differences between the server's own times, so
//! the clocks of the hosts need not agree. Whoever passes over an expired lease deletes it first.
//! The holder gives up earlier than anyone else would, and for good.

use super::lease_name::{LeaseName, machine};
use super::server::{Server, ServerCall};
use super::{Attempt, AttemptError, DatedFile, LEASE_FOLDER, LeaseFiles};
use crate::base::{Error, Result};
use crate::storage::{Access, Lock};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

/// How often a lease is renewed within its term.
const RENEWALS: u32 = 10;
/// A lease that cannot be deleted in this time is left to expire.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// A time that is further than this from ours is not that of the write, as where a provider keeps none.
const PLAUSIBLE_SECONDS: u64 = 86_400;

/// Two clocks, because the steady one stands still while a laptop sleeps, and the other can be set back.
#[derive(Clone, Copy)]
struct Moment {
    steady: Instant,
    wall: SystemTime,
}

impl Moment {
    fn now() -> Self {
        Self { steady: Instant::now(), wall: SystemTime::now() }
    }

    fn elapsed(&self) -> Duration {
        self.steady.elapsed().max(self.wall.elapsed().unwrap_or_default())
    }
}

/// Why there is no lease.
enum NoLease {
    /// The server would not take the lease.
    Refused(String),
    /// It was held, and is gone for this reason.
    Lost(&'static str),
}

/// Whether a lease still holds, as far as this process can tell without asking.
pub(super) struct LeaseState {
    location: String,
    /// Four fifths of the term. The rest is for requests that are on their way.
    trusted: Duration,
    /// When the last renewal was begun, or else why there is no lease.
    renewed: Mutex<Result<Moment, NoLease>>,
    /// The latest time that the server was seen to have on the lease.
    stamped: AtomicI64,
}

impl LeaseState {
    pub fn check(&self) -> Result<()> {
        if self.renewed.lock().as_ref().is_ok_and(|renewed| renewed.elapsed() > self.trusted) {
            self.lose("it was not renewed in time, as after sleep or an outage");
        }
        match &*self.renewed.lock() {
            Ok(_) => Ok(()),
            Err(NoLease::Refused(message)) => Err(Error::unavailable(message)),
            Err(NoLease::Lost(why)) => {
                let advice = "nothing more was committed or deleted; run the command again";
                Err(Error::Locked(format!("lost the lease on {}: {why}; {advice}", self.location)))
            }
        }
    }

    /// The first reason is the one that is kept.
    fn lose(&self, why: &'static str) {
        let mut renewed = self.renewed.lock();
        if renewed.is_ok() {
            *renewed = Err(NoLease::Lost(why));
        }
    }

    /// Gives up the lease `name` if `leases` lack it, or show a gap between its renewals. The
    /// server's clock decides for the others, and goes on where a paused machine's does not.
    fn examine(&self, leases: &[DatedFile], name: &str) {
        let Some(now) = time_of(leases, name) else { return self.lose("another process has removed it") };
        if now.abs_diff(self.stamped.fetch_max(now, Relaxed)) > self.trusted.as_secs() {
            self.lose("by the server's clock, it was not renewed in time");
        }
    }
}

fn time_of(leases: &[DatedFile], name: &str) -> Option<i64> {
    leases.iter().find(|entry| entry.file.name == name)?.modified
}

fn path(name: &str) -> String {
    format!("{LEASE_FOLDER}/{name}")
}

pub(super) struct Lease<B: LeaseFiles> {
    pub state: Arc<LeaseState>,
    server: Arc<Server<B>>,
    name: String,
    renewer: Option<tokio::task::JoinHandle<()>>,
    doubt: Option<&'static str>,
}

/// `None` while a live lease conflicts.
pub(super) fn acquire<B: LeaseFiles>(server: &Arc<Server<B>>, access: Access) -> Result<Option<Lease<B>>> {
    let term = server.options.lease;
    let own_name = LeaseName {
        is_exclusive: access == Access::Exclusive,
        term: term.as_secs(),
        machine: &machine(),
        pid: std::process::id(),
        random: &hex::encode(crate::base::random::<8>()),
    };
    let name = own_name.name();
    let state = Arc::new(LeaseState {
        location: server.location.clone(),
        trusted: term * 4 / 5,
        renewed: Mutex::new(Ok(Moment::now())),
        stamped: AtomicI64::new(0),
    });
    let own = path(&name);
    let mut lease = Lease { state, server: server.clone(), name, renewer: None, doubt: None };
    match server.runtime.block_on(server.retry(|| server.backend.touch(&own))) {
        // Whoever may only read, or finds the disk full, can still restore.
        Err(error @ (AttemptError::Refused(_) | AttemptError::Denied(_))) if access == Access::Shared => {
            *lease.state.renewed.lock() =
                Err(NoLease::Refused(server.explain(ServerCall::Write, &own, error).to_string()));
            return Ok(Some(lease));
        }
        written => written.map_err(|error| server.explain(ServerCall::Write, &own, error))?,
    }
    let was_late = AtomicBool::new(false);
    let (leases, now) = server.run(ServerCall::List, LEASE_FOLDER, || async {
        let leases = server.backend.list(LEASE_FOLDER).await?;
        let lacking = "the listing lacks a file that was just written, so locks cannot work";
        let now = time_of(&leases, &lease.name);
        was_late.fetch_or(now.is_none(), Relaxed);
        Ok((leases, now.ok_or_else(|| AttemptError::Passing(lacking.into()))?))
    })?;
    let leases = if server.backend.has_one_clock() {
        leases
    } else {
        lease.doubt = doubt_of_provider(now, was_late.into_inner());
        let aged = |mut other: DatedFile| {
            other.modified = Some(now - server.rivals.unchanged_for(&other.file.name, other.modified));
            other
        };
        leases.into_iter().map(aged).collect()
    };
    let Some(void) = void_rivals(&leases, &own_name, now) else { return Ok(None) };
    for name in &void {
        server.run(ServerCall::Delete, name, || server.backend.remove(name))?;
    }
    lease.state.stamped.store(now, Relaxed);
    lease.renewer = Some(server.runtime.spawn(keep(server.clone(), lease.state.clone(), lease.name.clone())));
    Ok(Some(lease))
}

/// Why leases cannot be relied on at a provider that gave a new one the time `now`, if they cannot.
fn doubt_of_provider(now: i64, was_listed_late: bool) -> Option<&'static str> {
    if was_listed_late {
        Some("its listings do not show a new file at once")
    } else if now.abs_diff(jiff::Timestamp::now().as_second()) > PLAUSIBLE_SECONDS {
        Some("it does not give files the time at which they were written, or this machine's clock is wrong")
    } else {
        None
    }
}

/// The paths of the leases that conflict with `own`, if all of them may be passed over at the time `now`.
fn void_rivals(leases: &[DatedFile], own: &LeaseName, now: i64) -> Option<Vec<String>> {
    let own_name = own.name();
    let mut void = Vec::new();
    for DatedFile { file, modified } in leases {
        let Some(other) = LeaseName::parse(&file.name) else { continue };
        if file.name == own_name || !(own.is_exclusive || other.is_exclusive) {
            continue;
        }
        if !other.is_void(own.machine, *modified, now) {
            return None;
        }
        void.push(path(&file.name));
    }
    Some(void)
}

/// Renews a lease until it is lost.
async fn keep<B: LeaseFiles>(server: Arc<Server<B>>, state: Arc<LeaseState>, name: String) {
    while state.check().is_ok() {
        tokio::time::sleep(server.options.lease / RENEWALS).await;
        let begun = Moment::now();
        if server.retry(|| renew(&server.backend, &state, &name)).await.is_ok()
            && state.check().is_ok()
            && let Ok(renewed) = &mut *state.renewed.lock()
        {
            *renewed = begun;
        }
    }
}

/// Looks before it writes, so as not to bring back a lease that another process has removed.
async fn renew(backend: &impl LeaseFiles, state: &LeaseState, name: &str) -> Attempt<()> {
    state.examine(&backend.list(LEASE_FOLDER).await?, name);
    if state.check().is_ok() {
        backend.touch(&path(name)).await?;
        state.examine(&backend.list(LEASE_FOLDER).await?, name);
    }
    Ok(())
}

impl<B: LeaseFiles> Lock for Lease<B> {
    fn doubt(&self) -> Option<&'static str> {
        self.doubt
    }

    fn confirm(&self) -> Result<()> {
        self.state.check()?;
        self.server.check_unbroken()?;
        let leases =
            self.server.run(ServerCall::List, LEASE_FOLDER, || self.server.backend.list(LEASE_FOLDER))?;
        // A renewal that was held up may have put the file back, and not have seen its time yet.
        self.state.examine(&leases, &self.name);
        self.state.check()
    }
}

impl<B: LeaseFiles> Drop for Lease<B> {
    fn drop(&mut self) {
        let server = &self.server;
        let name = path(&self.name);
        server.runtime.block_on(async {
            if let Some(renewer) = self.renewer.take() {
                renewer.abort();
                let _ = renewer.await;
            }
            let release = server.retry(|| server.backend.remove(&name));
            let _ = tokio::time::timeout(RELEASE_TIMEOUT.min(server.options.timeout), release).await;
        });
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Options, runtime};
    use super::*;
    use crate::storage::Listed;
    use std::collections::BTreeMap;

    /// A provider that dates files `offset` seconds off, and leaves them out of its first listings.
    struct Provider {
        files: Mutex<BTreeMap<String, i64>>,
        offset: i64,
        late_listings: AtomicI64,
    }

    impl LeaseFiles for Provider {
        fn has_one_clock(&self) -> bool {
            false
        }

        async fn list(&self, _: &str) -> Attempt<Vec<DatedFile>> {
            let mut files = Vec::new();
            if self.late_listings.fetch_sub(1, Relaxed) <= 0 {
                for (path, time) in &*self.files.lock() {
                    let file = Listed { name: path[LEASE_FOLDER.len() + 1..].into(), size: 0 };
                    files.push(DatedFile { file, modified: Some(*time) });
                }
            }
            Ok(files)
        }

        async fn touch(&self, name: &str) -> Attempt<()> {
            self.files.lock().insert(name.into(), jiff::Timestamp::now().as_second() + self.offset);
            Ok(())
        }

        async fn remove(&self, name: &str) -> Attempt<()> {
            self.files.lock().remove(name);
            Ok(())
        }
    }

    fn provider(offset: i64, late_listings: i64) -> Arc<Server<Provider>> {
        let provider = Provider { files: Mutex::default(), offset, late_listings: late_listings.into() };
        Arc::new(Server::new(provider, "provider", Options::default(), runtime().unwrap()))
    }

    #[test]
    fn a_provider_with_late_listings_or_false_times_is_doubted() {
        let doubt = |server| acquire(&server, Access::Exclusive).unwrap().unwrap().doubt();
        assert_eq!(doubt(provider(3600, 0)), None);
        assert!(doubt(provider(0, 1)).unwrap().contains("listings"));
        assert!(doubt(provider(-800_000_000, 0)).unwrap().contains("time"));
    }

    #[test]
    fn a_lease_from_a_slow_clock_holds_while_it_is_renewed_and_no_longer() {
        let server = provider(0, 0);
        let rival = path("shared-1-elsewhere-99999999-0");
        for time in 1000..1004 {
            server.backend.files.lock().insert(rival.clone(), time);
            assert!(acquire(&server, Access::Exclusive).unwrap().is_none());
            std::thread::sleep(Duration::from_millis(700));
        }
        std::thread::sleep(Duration::from_millis(1400));
        assert!(acquire(&server, Access::Exclusive).unwrap().is_some());
    }
}
