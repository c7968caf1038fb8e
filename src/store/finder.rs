//! Finds where a blob is, and has a container's own table confirm it.

use super::map::Address;
use super::{Location, Store};
use crate::base::{Error, Id, Result, memory};
use crate::format::container::{Row, Table};
use std::sync::Arc;

/// One thread's way into the map.
pub struct Finder<'s> {
    pub store: &'s Store<'s>,
    /// Recent tables by slot, to spare the shared cache's lock.
    tables: [Option<(u32, Arc<Table>)>; 16],
    suggested: Vec<Address>,
    /// Where the last few runs of lookups ended, the latest first.
    trails: [Option<Address>; 4],
    leaves_trails: bool,
    /// Recent answers by id, because the pieces of a patch return to the same few chunks.
    found: [Option<Location>; 128],
    /// Why the last lookup passed over a copy.
    fault: Option<String>,
    /// Why the last lookup could not be answered at all, as when the server is out of reach.
    outage: Option<Error>,
}

impl<'s> Finder<'s> {
    pub(super) fn new(store: &'s Store<'s>) -> Self {
        Self {
            store,
            tables: Default::default(),
            suggested: Vec::new(),
            trails: [None; 4],
            leaves_trails: true,
            found: [None; 128],
            fault: None,
            outage: None,
        }
    }

    /// Makes it find the first of [`Self::copies`] always, whatever it was asked before.
    pub fn without_trails(self) -> Self {
        Self { trails: [None; 4], leaves_trails: false, ..self }
    }

    /// Where a readable copy of the blob is, as far as anyone has noticed.
    pub fn find(&mut self, id: &Id) -> Option<Location> {
        let place = usize::from(id.0[0]) % self.found.len();
        let is_sound = |found: &Location| self.store.fault_at(found.slot, Some(found.row.region)).is_none();
        if let Some(found) = self.found[place].filter(|found| found.row.id == *id && is_sound(found)) {
            return Some(found);
        }
        // Blobs tend to be wanted in the order in which they were stored.
        let followed = (0..self.trails.len()).find_map(|trail| {
            let last = self.trails[trail]?;
            Some((trail, self.confirm(id, Address { row: last.row + 1, ..last })?))
        });
        let oldest = self.trails.len() - 1;
        let (trail, location) = followed.or_else(|| Some((oldest, self.copies(id).next()?)))?;
        if self.leaves_trails {
            self.trails[..=trail].rotate_right(1);
            self.trails[0] = Some(Address { slot: location.slot, row: location.index });
        }
        self.found[place] = Some(location);
        Some(location)
    }

    /// Every readable copy, in an order that does not depend on what was asked before. The catalogue
    /// is asked only after those that the map knows.
    pub fn copies(&mut self, id: &Id) -> impl Iterator<Item = Location> {
        (self.fault, self.outage) = (None, None);
        self.suggested.clear();
        let mut may_ask = !self.store.is_whole();
        self.store.map.suggest(id, &mut self.suggested);
        let mut next = 0;
        std::iter::from_fn(move || {
            loop {
                if next == self.suggested.len()
                    && std::mem::take(&mut may_ask)
                    && let Err(e) = self.store.suggest_from_catalogue(id, &mut self.suggested)
                {
                    self.outage = Some(e);
                }
                let address = *self.suggested.get(next)?;
                next += 1;
                if let Some(location) = self.confirm(id, address) {
                    return Some(location);
                }
            }
        })
    }

    /// The first of [`Self::copies`].
    pub fn find_first(&mut self, id: &Id) -> Option<Location> {
        self.copies(id).next()
    }

    /// Finds a blob that a recipe or tree refers to.
    pub fn require(&mut self, id: &Id) -> Result<Location> {
        let was_whole = self.store.is_whole();
        if let Some(location) = self.find(id) {
            return Ok(location);
        }
        // Only a listing of all containers can show that a blob is lost.
        if !was_whole && self.outage.is_none() {
            self.store.widen()?;
            return self.require(id);
        }
        Err(self.missing(id))
    }

    /// After a lookup that found nothing: fails if the storage could not tell.
    pub fn check_answered(&mut self) -> Result<()> {
        match self.outage.take() {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// The error for a lookup that has just failed.
    pub fn missing(&mut self, id: &Id) -> Error {
        let cause = self.fault.take().unwrap_or_else(|| "it is in no readable container".into());
        self.outage.take().unwrap_or(Error::Lost { id: *id, why: cause })
    }

    /// The row stored right after `location`.
    pub fn successor(&mut self, location: &Location) -> Option<Row> {
        self.table(location.slot)?.rows.get(location.index as usize + 1).copied()
    }

    fn confirm(&mut self, id: &Id, address: Address) -> Option<Location> {
        let row = *self.table(address.slot)?.rows.get(address.row as usize).filter(|row| row.id == *id)?;
        if let Some(fault) = self.store.fault_at(address.slot, Some(row.region)) {
            self.fault = Some(fault);
            return None;
        }
        Some(Location { slot: address.slot, index: address.row, row })
    }

    /// Tables of tiny blobs are large, and each thread has its own finder, so it may keep fewer of those.
    fn hold(&mut self, place: usize, slot: u32, table: Arc<Table>) {
        self.tables[place] = None;
        let held: usize = self.tables.iter().flatten().map(|(_, table)| table.heap_size()).sum();
        if held + table.heap_size() > self.store.repo.resources.share(memory::TABLES_OF_ONE_FINDER) {
            self.tables = Default::default();
        }
        self.tables[place] = Some((slot, table));
    }

    fn table(&mut self, slot: u32) -> Option<&Table> {
        let place = slot as usize % self.tables.len();
        if self.tables[place].as_ref().is_none_or(|(held, _)| *held != slot) {
            if let Some(fault) = self.store.fault_at(slot, None) {
                self.fault = Some(fault);
                return None;
            }
            match self.store.table(slot) {
                Ok(table) => self.hold(place, slot, table),
                Err(e) => {
                    self.fault = Some(e.to_string());
                    if !e.affects_one_item() {
                        self.outage = Some(e);
                    }
                    return None;
                }
            }
        }
        self.tables[place].as_ref().map(|(_, table)| &**table)
    }
}
