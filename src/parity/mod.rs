//! Reed-Solomon parity over the sealed bytes of a repository's files. It needs no key.
//!
//! Containers are protected in [groups](ParityGroup), each of which has one parity file. Snapshots and
//! keys have [mirrors](mirror). A repository's [`Parity`] is given each new container, and stands in
//! for one that fails its seals. It is never asked about a file that passes them, so a false parity file
//! can do no harm. `maintain::parity` keeps the groups valid and cheap, and writes true bytes back.

mod builder;
mod code;
mod debt;
mod findings;
mod groups;
pub mod mirror;
mod reader;

pub use builder::GroupBuilder;
pub use debt::ParityDebt;
pub use findings::ParityFindings;
pub use groups::{ParityGroup, ParityGroups};
pub use reader::{GroupReader, read_around_damage};

use crate::base::{Cache, Error, Result};
use crate::format::container::Container;
use crate::format::parity::ParityShare;
use crate::storage::{OVERLAP, Storage};
use parking_lot::Mutex;
use std::path::PathBuf;
use std::sync::Arc;

/// The folders and the memory that parity may use.
pub struct ParityResources {
    /// The repository's folder in the cache.
    pub cache: Option<PathBuf>,
    /// For the heads of remote parity files.
    pub copies: Option<PathBuf>,
    pub temporary: PathBuf,
    /// The bytes of recovered containers that may stay in memory.
    pub recovered_bytes: usize,
    pub findings: Arc<ParityFindings>,
}

pub struct Parity {
    pub share: ParityShare,
    /// Unlike the repository's own, it does nothing about mirrors.
    pub storage: Arc<dyn Storage>,
    pub resources: ParityResources,
    /// Loaded when first needed, which for most commands is never.
    groups: Mutex<Option<Arc<ParityGroups>>>,
    /// By name. The lock is held during a recovery, so that threads do not repeat each other's work.
    recovered: Mutex<Cache<String, Vec<Vec<u8>>>>,
    /// The new containers that have no parity yet.
    filling: Mutex<Option<GroupBuilder>>,
    debt: Mutex<Option<ParityDebt>>,
}

impl Parity {
    pub fn new(share: ParityShare, storage: Arc<dyn Storage>, resources: ParityResources) -> Self {
        let recovered = Mutex::new(Cache::new(resources.recovered_bytes));
        let (groups, filling, debt) = Default::default();
        Self { share, storage, resources, groups, recovered, filling, debt }
    }

    pub fn findings(&self) -> &ParityFindings {
        &self.resources.findings
    }

    pub fn groups(&self) -> Result<Arc<ParityGroups>> {
        let mut known = self.groups.lock();
        if let Some(groups) = &*known {
            return Ok(groups.clone());
        }
        let groups = ParityGroups::load(&*self.storage, self.resources.copies.as_deref())?;
        Ok(known.insert(Arc::new(groups)).clone())
    }

    /// Call it after deleting parity files.
    pub fn reload_groups(&self) {
        *self.groups.lock() = None;
    }

    /// The bytes of a container according to each group that names it, of which there is mostly one.
    /// They may be wrong in part or in whole, and the caller has to verify them.
    pub fn recover(&self, container: &Container) -> Result<Arc<Vec<Vec<u8>>>> {
        let recovered = self.recovered.lock();
        let name = container.name();
        if let Some(known) = recovered.get(&name) {
            return Ok(known);
        }
        let mut versions = Vec::new();
        for group in &self.groups()?.readable {
            if let Some(index) = group.head.members.iter().position(|member| member.key() == container.key())
            {
                versions.push(GroupReader::open(&*self.storage, group)?.recover(index)?);
            }
        }
        let size = name.len() + versions.iter().map(Vec::capacity).sum::<usize>();
        Ok(recovered.insert(name, versions, size))
    }

    /// After a read of `container` has failed with `cause`: tries `read` on the recovered bytes.
    pub fn stand_in<T>(
        &self,
        container: &Container,
        cause: Error,
        mut read: impl FnMut(&[u8]) -> Result<T>,
    ) -> Result<T> {
        if !cause.affects_one_item() {
            return Err(cause);
        }
        for bytes in self.recover(container)?.iter() {
            if let Ok(value) = read(bytes) {
                self.findings().note_bypassed(&container.name(), &cause);
                return Ok(value);
            }
        }
        Err(cause)
    }

    /// Call it before a container is written.
    pub fn expect_container(&self) {
        let mut debt = self.debt.lock();
        if debt.is_none() {
            *debt = self.resources.cache.as_deref().and_then(ParityDebt::incur);
        }
    }

    /// Takes a container that has been written. A backup without parity is better than none, so a
    /// failure is only a warning.
    pub fn protect(&self, container: Container, bytes: &[u8]) {
        if let Err(e) = self.add(container, bytes) {
            self.findings().note_unwritten(&e);
        }
    }

    fn add(&self, container: Container, bytes: &[u8]) -> Result<()> {
        let mut filling = self.filling.lock();
        let mut builder = match filling.take() {
            Some(builder) => builder,
            None => GroupBuilder::new(&self.resources.temporary)?,
        };
        builder.add(container, bytes)?;
        if !builder.has_reached(self.share.group_size()) {
            *filling = Some(builder);
            return Ok(());
        }
        drop(filling);
        self.write(builder)
    }

    /// Writes the parity of all containers so far. As in [`Self::protect`], a failure is a warning.
    pub fn flush(&self) {
        let builder = self.filling.lock().take();
        if let Some(Err(e)) = builder.map(|builder| self.write(builder)) {
            self.findings().note_unwritten(&e);
        }
    }

    pub fn write(&self, builder: GroupBuilder) -> Result<()> {
        let outcome = builder.finish(&*self.storage, self.share);
        self.reload_groups();
        outcome
    }
}

impl Drop for Parity {
    fn drop(&mut self) {
        if self.filling.get_mut().is_none()
            && self.findings().is_all_written()
            && let Some(debt) = self.debt.get_mut().take()
        {
            debt.settle();
        }
    }
}

/// Maps `items` with a function that calls `storage`, several at once if that is remote. The callers hold
/// locks, so it keeps away from the pool, where a thread that waits takes up other work.
fn each<T: Sync, R: Send>(storage: &dyn Storage, items: &[T], call: impl Fn(&T) -> R + Sync) -> Vec<R> {
    if !storage.is_remote() || items.len() < 2 {
        return items.iter().map(call).collect();
    }
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for part in items.chunks(items.len().div_ceil(OVERLAP)) {
            threads.push(scope.spawn(|| part.iter().map(&call).collect::<Vec<_>>()));
        }
        threads.into_iter().flat_map(|thread| thread.join().expect("a read of parity panicked")).collect()
    })
}
