//! Locks for storage that has none: empty files in `locks/`, which expire unless they are renewed.
//!
//! A process writes its lease and then lists the folder, so of two rivals at least one sees the
//! other; no conditional put is needed. Ages are differences between the server's own times, so
//! the clocks of the hosts need not agree. Whoever passes over an expired lease deletes it first.
//! The holder gives up earlier than anyone else would, and for good.

use super::claim::{Claim, machine};
use super::link::Link;
use super::{Attempt, Entry, Fault, LEASE_FOLDER, LeaseFiles};
use crate::base::{Error, Result};
use crate::storage::{Access, Lock};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

/// How often a lease is renewed within its term.
const RENEWALS: u32 = 10;
/// A lease that cannot be deleted in this time is left to expire.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// Two clocks, because the steady one stands still while a laptop sleeps, and the other can be set back.
#[derive(Clone, Copy)]
struct Moment(Instant, SystemTime);

impl Moment {
    fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    fn elapsed(&self) -> Duration {
        self.0.elapsed().max(self.1.elapsed().unwrap_or_default())
    }
}

#[derive(Clone)]
enum Lapse {
    /// The server would not take the lease.
    Refused(String),
    Lost(&'static str),
}

/// Whether a lease still holds, as far as this process can tell without asking.
pub(super) struct Standing {
    location: String,
    /// Four fifths of the term. The rest is for requests that are on their way.
    trusted: Duration,
    /// When the last renewal was begun, or else why there is no lease.
    renewed: Mutex<Result<Moment, Lapse>>,
    /// The latest time that the server was seen to have on the lease.
    stamped: AtomicI64,
}

impl Standing {
    pub fn check(&self) -> Result<()> {
        if self.renewed.lock().as_ref().is_ok_and(|renewed| renewed.elapsed() > self.trusted) {
            self.lose("it was not renewed in time, as after sleep or an outage");
        }
        self.renewed.lock().clone().map(drop).map_err(|lapse| match lapse {
            Lapse::Refused(message) => Error::unavailable(message),
            Lapse::Lost(why) => {
                let advice = "nothing more was committed or deleted; run the command again";
                Error::Locked(format!("lost the lease on {}: {why}; {advice}", self.location))
            }
        })
    }

    fn lose(&self, why: &'static str) {
        let mut renewed = self.renewed.lock();
        *renewed = renewed.clone().and(Err(Lapse::Lost(why)));
    }

    /// Gives up the lease `name` if `leases` lack it, or show a gap between its renewals. The
    /// server's clock decides for the others, and goes on where a paused machine's does not.
    fn examine(&self, leases: &[Entry], name: &str) {
        let Some(now) = time_of(leases, name) else { return self.lose("another process has removed it") };
        if now.abs_diff(self.stamped.fetch_max(now, Relaxed)) > self.trusted.as_secs() {
            self.lose("by the server's clock, it was not renewed in time");
        }
    }
}

fn time_of(leases: &[Entry], name: &str) -> Option<i64> {
    leases.iter().find(|entry| entry.file.name == name)?.modified
}

fn path(name: &str) -> String {
    format!("{LEASE_FOLDER}/{name}")
}

pub(super) struct Lease<B: LeaseFiles> {
    pub standing: Arc<Standing>,
    link: Arc<Link<B>>,
    name: String,
    renewer: Option<tokio::task::JoinHandle<()>>,
}

/// `None` while a live lease conflicts.
pub(super) fn acquire<B: LeaseFiles>(link: &Arc<Link<B>>, access: Access) -> Result<Option<Lease<B>>> {
    let (term, machine) = (link.options.lease, machine());
    let (is_exclusive, random) = (access == Access::Exclusive, &hex::encode(crate::base::random::<8>()));
    let name =
        Claim { is_exclusive, term: term.as_secs(), machine: &machine, pid: std::process::id(), random }
            .name();
    let standing = Arc::new(Standing {
        location: link.location.clone(),
        trusted: term * 4 / 5,
        renewed: Mutex::new(Ok(Moment::now())),
        stamped: AtomicI64::new(0),
    });
    let own = path(&name);
    let mut lease = Lease { standing, link: link.clone(), name, renewer: None };
    match link.runtime.block_on(link.retry(|| link.backend.touch(&own))) {
        // Whoever may only read, or finds the disk full, can still restore.
        Err(fault @ Fault::Refused(_)) if access == Access::Shared => {
            *lease.standing.renewed.lock() =
                Err(Lapse::Refused(link.explain("write", &own, fault).to_string()));
            return Ok(Some(lease));
        }
        written => written.map_err(|fault| link.explain("write", &own, fault))?,
    }
    let (leases, now) = link.run("list", LEASE_FOLDER, || async {
        let leases = link.backend.list(LEASE_FOLDER).await?;
        let lacking = "the listing lacks a file that was just written, so locks cannot work";
        let now = time_of(&leases, &lease.name).ok_or_else(|| Fault::Passing(lacking.into()))?;
        Ok((leases, now))
    })?;
    let mut expired = Vec::new();
    for Entry { file, modified } in leases.iter().filter(|entry| entry.file.name != lease.name) {
        let conflicts = |claim: &Claim| claim.is_exclusive || is_exclusive;
        let Some(claim) = Claim::parse(&file.name).filter(conflicts) else { continue };
        if !claim.is_void(&machine, *modified, now) {
            return Ok(None);
        }
        expired.push(path(&file.name));
    }
    expired.iter().try_for_each(|name| link.run("delete", name, || link.backend.remove(name)))?;
    lease.standing.stamped.store(now, Relaxed);
    lease.renewer = Some(link.runtime.spawn(keep(link.clone(), lease.standing.clone(), lease.name.clone())));
    Ok(Some(lease))
}

/// Renews a lease until it is lost.
async fn keep<B: LeaseFiles>(link: Arc<Link<B>>, standing: Arc<Standing>, name: String) {
    while standing.check().is_ok() {
        tokio::time::sleep(link.options.lease / RENEWALS).await;
        let begun = Moment::now();
        if link.retry(|| renew(&link.backend, &standing, &name)).await.is_ok()
            && standing.check().is_ok()
            && let Ok(renewed) = &mut *standing.renewed.lock()
        {
            *renewed = begun;
        }
    }
}

/// Looks before it writes, so as not to bring back a lease that another process has removed.
async fn renew(backend: &impl LeaseFiles, standing: &Standing, name: &str) -> Attempt<()> {
    standing.examine(&backend.list(LEASE_FOLDER).await?, name);
    if standing.check().is_ok() {
        backend.touch(&path(name)).await?;
        standing.examine(&backend.list(LEASE_FOLDER).await?, name);
    }
    Ok(())
}

impl<B: LeaseFiles> Lock for Lease<B> {
    fn confirm(&self) -> Result<()> {
        self.standing.check()?;
        self.link.check_unbroken()?;
        let leases = self.link.run("list", LEASE_FOLDER, || self.link.backend.list(LEASE_FOLDER))?;
        // A renewal that was held up may have put the file back, and not have seen its time yet.
        self.standing.examine(&leases, &self.name);
        self.standing.check()
    }
}

impl<B: LeaseFiles> Drop for Lease<B> {
    fn drop(&mut self) {
        let (link, name) = (&self.link, path(&self.name));
        link.runtime.block_on(async {
            if let Some(renewer) = self.renewer.take() {
                renewer.abort();
                let _ = renewer.await;
            }
            let release = link.retry(|| link.backend.remove(&name));
            let _ = tokio::time::timeout(RELEASE_TIMEOUT.min(link.options.timeout), release).await;
        });
    }
}
