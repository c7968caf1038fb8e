//! Says what parity covers, what it costs, and how much more damage it could take.

use super::coverage::Coverage;
use super::mirrors;
use super::upkeep::is_drawn;
use crate::base::{Error, Result};
use crate::format::parity::ParityShare;
use crate::parity::{GroupReader, Parity, ParityGroup, mirror};
use crate::store::Repo;
use std::collections::BTreeSet;

pub struct ParityStatus {
    pub share: ParityShare,
    /// The size of all containers, and of those among them that have no parity.
    pub stored_bytes: u64,
    pub unprotected_bytes: u64,
    /// The containers, snapshots, keys and removal records that have no parity.
    pub unprotected_files: u64,
    pub parity_bytes: u64,
    /// How much of its parity the most damaged group has not used up, from 0 to 1. It is 0 if a container has none.
    pub protection_left: f64,
    /// The damaged files that were found, other than those that the caller knew of.
    pub faults: Vec<Error>,
}

/// `None` without parity. Reads about `sample` of the parity files, and whatever is known to be damaged:
/// the files that are missing, were read through parity, or are named in `damaged`.
pub fn status(repo: &Repo, sample: f64, damaged: &BTreeSet<String>) -> Result<Option<ParityStatus>> {
    let Some(parity) = &repo.parity else { return Ok(None) };
    let coverage = Coverage::load(repo, parity)?;
    let unprotected = coverage.unprotected();
    let mut status = ParityStatus {
        share: parity.share,
        stored_bytes: coverage.stored_bytes(),
        unprotected_bytes: unprotected.iter().map(|container| container.size).sum(),
        unprotected_files: unprotected.len() as u64,
        parity_bytes: 0,
        protection_left: if unprotected.is_empty() { 1.0 } else { 0.0 },
        faults: coverage.groups.faults().collect(),
    };
    let is_known = |name: &str| damaged.contains(name) || parity.findings().was_bypassed(name);
    for group in &coverage.groups.readable {
        let mut suspects = Vec::new();
        for (index, member) in group.head.members.iter().enumerate() {
            let name = member.name();
            if is_known(&name) {
                suspects.push(index);
            } else if !coverage.has(member) {
                suspects.push(index);
                status.faults.push(Error::damaged(name, "it is missing, or has the wrong size"));
            }
        }
        status.add_group(parity, group, &suspects, is_drawn(sample))?;
    }
    for flaw in mirrors::find_flaws(repo, parity, true)? {
        match flaw.damaged_file() {
            Some(name) if is_known(&name) => {}
            Some(name) => status.faults.push(Error::damaged(name, "it is missing, or differs from its twin")),
            None => status.unprotected_files += 1,
        }
    }
    for folder in mirror::FOLDERS {
        let files = parity.storage.list(&mirror::name_of(folder))?;
        status.parity_bytes += files.iter().map(|file| file.size).sum::<u64>();
    }
    Ok(Some(status))
}

impl ParityStatus {
    fn add_group(
        &mut self,
        parity: &Parity,
        group: &ParityGroup,
        suspects: &[usize],
        is_sampled: bool,
    ) -> Result<()> {
        self.parity_bytes += group.size;
        if is_sampled || !suspects.is_empty() || group.size != group.head.layout(&group.name).size {
            let health = GroupReader::open(&*parity.storage, group)?.health(suspects)?;
            self.protection_left = self.protection_left.min(health.protection_left);
            if health.is_damaged {
                self.faults.push(Error::damaged(&group.name, "some of its blocks fail verification"));
            }
        }
        Ok(())
    }
}
