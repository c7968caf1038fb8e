//! Reads the tables and regions of a remote repository with few requests.
//!
//! Tables and the recipe log come from local [copies](super::copies), and content is read
//! [ahead](super::ahead). Whatever fails on those ways is read plainly, and judged by that.

use super::ahead::ReadAhead;
use super::copies::Copies;
use crate::base::{Error, IdMap, Result, memory};
use crate::format::container::{self, Container, Kind, Table};
use crate::store::Repo;
use parking_lot::Mutex;
use std::sync::{Arc, OnceLock};

/// So much of a container's end is fetched in the hope that it holds the whole table.
const TAIL: u64 = 64 << 10;
/// A container of the log up to this size is fetched whole along with its table.
const SMALL_LOG: u64 = 1 << 20;

pub struct Fetcher {
    copies: Option<Copies>,
    ahead: ReadAhead,
    /// Containers of the log are fetched whole once at most, even if the copy cannot be saved.
    downloads: Mutex<IdMap<Arc<OnceLock<()>>>>,
}

fn table_name(container: &Container) -> String {
    format!("{}.{}", container.name(), container.size)
}

/// Decodes the table from the last bytes of a container.
fn table_in(repo: &Repo, container: &Container, tail: &[u8]) -> Result<Table> {
    let start = container.size.saturating_sub(tail.len() as u64);
    // An offset before the tail wraps to one far beyond it.
    container.table_from(&repo.master, |offset, buffer| {
        container::read_from(tail)(offset.wrapping_sub(start), buffer)
    })
}

/// The length of the table and of the number after it, as the end of a container states it.
fn tail_len(end: &[u8]) -> u64 {
    end.last_chunk().map_or(0, |len| u64::from(u32::from_le_bytes(*len)) + 4)
}

impl Fetcher {
    pub fn new(repo: &Repo) -> Self {
        let ahead = ReadAhead::new(repo.storage.clone(), repo.resources.share(memory::READ_AHEAD));
        Self { copies: repo.copies(), ahead, downloads: Mutex::default() }
    }

    /// Copies what is worth it from the last bytes of a container, which may be all of it.
    pub fn keep(&self, container: &Container, end: &[u8]) {
        let Some(copies) = &self.copies else { return };
        copies.save(&table_name(container), &end[end.len().saturating_sub(tail_len(end) as usize)..]);
        if container.kind == Kind::Log && end.len() as u64 == container.size {
            copies.save(&container.name(), end);
        }
    }

    pub fn lacks_table(&self, container: &Container) -> bool {
        self.copies.as_ref().is_some_and(|copies| !copies.has(&table_name(container)))
    }

    pub fn table(&self, repo: &Repo, container: &Container) -> Result<Table> {
        let copy = self.copies.as_ref().and_then(|copies| copies.read(&table_name(container)));
        if let Some(table) = copy.and_then(|tail| table_in(repo, container, &tail).ok()) {
            return Ok(table);
        }
        let read = |len: u64, before: u64| {
            let mut bytes = vec![0; len as usize];
            repo.storage.read_at(&container.name(), container.size - before - len, &mut bytes).map(|()| bytes)
        };
        let is_whole = container.kind == Kind::Log && container.size <= SMALL_LOG && self.copies.is_some();
        let mut end = read(if is_whole { container.size } else { container.size.min(TAIL) }, 0)?;
        let (held, needed) = (end.len() as u64, tail_len(&end));
        if (held + 1..=container.size.min(container::MAX_TABLE + 4)).contains(&needed) {
            end = [read(needed - held, held)?, end].concat();
        }
        table_in(repo, container, &end).inspect(|_| self.keep(container, &end))
    }

    /// The copies, if `container` belongs there whole.
    fn log_copies(&self, container: &Container) -> Option<&Copies> {
        self.copies.as_ref().filter(|_| container.kind == Kind::Log)
    }

    pub fn announce(
        &self,
        slot: u32,
        container: Container,
        table: &Table,
        numbers: impl Iterator<Item = u16>,
    ) {
        if self.log_copies(&container).is_none() {
            let regions = numbers.filter_map(|number| table.regions.get(usize::from(number)));
            self.ahead.announce(slot, container, regions.map(|region| region.place()));
        }
    }

    pub fn region(
        &self,
        repo: &Repo,
        (slot, container): (u32, Container),
        table: &Table,
        number: usize,
        raw: &mut Vec<u8>,
    ) -> Result<()> {
        let name = container.name();
        let mut decode = |read: &dyn Fn(u64, &mut [u8]) -> Option<()>| {
            let absent = || Error::damaged(&name, "it is not at hand");
            let read = |offset, buffer: &mut [u8]| read(offset, buffer).ok_or_else(absent);
            container.region_from(&repo.master, table, number, raw, read).is_ok()
        };
        if let Some(copies) = self.log_copies(&container) {
            let download = self.downloads.lock().entry(container.id).or_default().clone();
            download.get_or_init(|| {
                if !copies.has(&name)
                    && let Ok(bytes) = repo.storage.read(&name)
                {
                    copies.save(&name, &bytes);
                }
            });
            if decode(&|offset, buffer| copies.read_at(&name, offset, buffer)) {
                return Ok(());
            }
            copies.discard(&name);
        }
        if decode(&|offset, buffer| self.ahead.read(slot, container, table, offset, buffer)) {
            return Ok(());
        }
        container.read_region(repo, table, number, raw)
    }
}
