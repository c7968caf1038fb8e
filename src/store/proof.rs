//! Tells true copies of blobs from false ones.
//!
//! Whoever has the key can seal any bytes under any fingerprint. Adding a file cannot take the true copy
//! away, though, so a false copy of a stored blob is never the only one. To *prove* a region is to check its
//! blobs against their fingerprints. To *vet* it is to prove it unless they are known to have no other copy.

use super::blobs::DecodedRegion;
use super::{Location, RegionId, Store};
use crate::base::Result;
use crate::format::container::Table;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

impl Store<'_> {
    /// Whether some of these rows of a container's table may have a copy elsewhere.
    fn may_have_copies(&self, slot: u32, table: &Table, rows: Range<usize>) -> bool {
        !self.holds_of_all_containers(|| self.map.has_only_here(slot, table, rows))
    }

    /// Whether a blob of this region may have another copy, so that one of them could be false.
    pub fn is_contested(&self, region: RegionId, table: &Table) -> bool {
        self.may_have_copies(region.slot, table, table.regions[usize::from(region.number)].rows.clone())
    }

    /// Checks the decoded bytes of a region against their fingerprints. If they are false, lookups pass
    /// over the region from now on.
    pub fn prove_bytes(&self, region: RegionId, raw: &[u8]) -> Result<()> {
        let table = self.table(region.slot)?;
        let outcome = self.container(region.slot).check_blobs(self.repo, &table, region.number.into(), raw);
        outcome.inspect_err(|e| self.note_false(region, e))
    }

    fn vet_bytes(&self, region: RegionId, raw: &[u8]) -> Result<()> {
        if self.is_contested(region, &*self.table(region.slot)?) {
            self.prove_bytes(region, raw)?;
        }
        Ok(())
    }

    /// Reads a region into `raw` and vets it, bypassing the cache.
    pub fn read_vetted(&self, region: RegionId, raw: &mut Vec<u8>) -> Result<()> {
        self.read_region(region, raw)?;
        self.vet_bytes(region, raw)
    }

    pub(super) fn vet(&self, region: RegionId, decoded: &DecodedRegion) -> Result<()> {
        if !decoded.is_vetted.load(Relaxed) {
            self.vet_bytes(region, &decoded.raw)?;
            decoded.is_vetted.store(true, Relaxed);
        }
        Ok(())
    }

    pub fn prove(&self, region: RegionId) -> Result<Arc<DecodedRegion>> {
        let decoded = self.region(region)?;
        if !decoded.is_proven.load(Relaxed) {
            self.prove_bytes(region, &decoded.raw)?;
            decoded.is_proven.store(true, Relaxed);
            decoded.is_vetted.store(true, Relaxed);
        }
        Ok(decoded)
    }

    /// Proves a region and its table as the storage has them, whatever copies the cache may hold.
    pub fn prove_original(&self, region: RegionId) -> Result<()> {
        if self.fetcher.is_none() {
            return self.prove(region).map(drop);
        }
        let container = self.container(region.slot);
        let table = container.read_table(self.repo).inspect_err(|e| self.distrust_table(region.slot, e))?;
        let mut raw = Vec::new();
        let outcome = container.read_region(self.repo, &table, region.number.into(), &mut raw);
        outcome.inspect_err(|e| self.distrust(region, e))?;
        self.prove_bytes(region, &raw)
    }

    /// Fails unless what the table says of this blob can be believed. It reads nothing if there is no other copy.
    pub(super) fn vet_row(&self, location: &Location) -> Result<()> {
        let row = location.index as usize;
        if self.may_have_copies(location.slot, &*self.table(location.slot)?, row..row + 1) {
            self.prove(location.region())?;
        }
        Ok(())
    }
}
