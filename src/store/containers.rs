//! Reads containers from storage.

use super::Repo;
use crate::base::{Error, Result};
use crate::format::container::{Container, Table};

impl Container {
    pub fn read_table(&self, repo: &Repo) -> Result<Table> {
        self.table_from(&repo.master, |offset, buffer| repo.storage.read_at(&self.name(), offset, buffer))
    }

    /// Reads and verifies a region into `raw`.
    pub fn read_region(&self, repo: &Repo, table: &Table, number: usize, raw: &mut Vec<u8>) -> Result<()> {
        let read = |offset, buffer: &mut [u8]| repo.storage.read_at(&self.name(), offset, buffer);
        self.region_from(&repo.master, table, number, raw, read)
    }

    /// Checks the blobs of a decoded region against their fingerprints.
    pub fn check_blobs(&self, repo: &Repo, table: &Table, number: usize, raw: &[u8]) -> Result<()> {
        let rows = &table.rows[table.regions[number].rows.clone()];
        let blobs: Vec<_> = rows.iter().map(|row| &raw[row.range()]).collect();
        match rows.iter().zip(repo.fingerprinter(self.kind).of_each(&blobs)).find(|(row, id)| row.id != *id) {
            Some((row, _)) => Err(Error::damaged(self.name(), format_args!("blob {} has changed", row.id))),
            None => Ok(()),
        }
    }
}
