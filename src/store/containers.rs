//! Reads containers from storage, and through parity where they are damaged.

use super::Repo;
use crate::base::{Error, Id, Result};
use crate::format::container::{Container, Row, Table, read_from};

impl Container {
    pub fn read_table(&self, repo: &Repo) -> Result<Table> {
        let read = |offset, buffer: &mut [u8]| repo.storage.read_at(&self.name(), offset, buffer);
        self.table_from(&repo.master, read).or_else(|cause| self.table_from_parity(repo, cause))
    }

    /// After a read of the table has failed with `cause`.
    pub(super) fn table_from_parity(&self, repo: &Repo, cause: Error) -> Result<Table> {
        let Some(parity) = &repo.parity else { return Err(cause) };
        parity.stand_in(self, cause, |bytes| self.sized(bytes).table_from(&repo.master, read_from(bytes)))
    }

    /// Reads and verifies a region into `raw`.
    pub fn read_region(&self, repo: &Repo, table: &Table, number: usize, raw: &mut Vec<u8>) -> Result<()> {
        let read = |offset, buffer: &mut [u8]| repo.storage.read_at(&self.name(), offset, buffer);
        match (self.region_from(&repo.master, table, number, raw, read), &repo.parity) {
            (Err(cause), Some(parity)) => parity.stand_in(self, cause, |bytes| {
                self.region_from(&repo.master, table, number, raw, read_from(bytes))?;
                // Whoever has the key can seal false bytes into a parity file.
                self.check_blobs(repo, table, number, raw)
            }),
            (outcome, _) => outcome,
        }
    }

    /// Reads all of `bytes` as a restore would read them from storage, and gives their table.
    pub fn verify(&self, repo: &Repo, bytes: &[u8]) -> Result<Table> {
        let table = self.table_from(&repo.master, read_from(bytes))?;
        let mut raw = Vec::new();
        for number in 0..table.regions.len() {
            self.region_from(&repo.master, &table, number, &mut raw, read_from(bytes))?;
            self.check_blobs(repo, &table, number, &raw)?;
        }
        Ok(table)
    }

    /// Checks the blobs of a decoded region against their fingerprints.
    pub fn check_blobs(&self, repo: &Repo, table: &Table, number: usize, raw: &[u8]) -> Result<()> {
        let rows = &table.rows[table.regions[number].rows.clone()];
        let blobs: Vec<_> = rows.iter().map(|row| &raw[row.range()]).collect();
        // The index relies on the last byte as the table gives it.
        let is_false = |(row, id): &(&Row, Id)| row.id != *id || raw[row.range()].last() != Some(&row.marker);
        match rows.iter().zip(repo.fingerprinter(self.kind).of_each(&blobs)).find(is_false) {
            Some((row, _)) => Err(Error::damaged(self.name(), format_args!("blob {} has changed", row.id))),
            None => Ok(()),
        }
    }
}
