//! Puts containers into new groups. An old group goes only once all its members have another.

use super::mend;
use crate::base::{Monitor, Result, interrupt};
use crate::format::container::{Container, ContainerKey};
use crate::format::parity::{BLOCK, blocks_of};
use crate::parity::{GroupBuilder, Parity, ParityGroup};
use crate::store::Repo;
use std::collections::BTreeSet;

#[derive(Default)]
pub(super) struct Regrouping<'a> {
    /// The groups to replace. With any, the work needs the exclusive lock.
    pub old: Vec<&'a ParityGroup>,
    /// Their members that need no new group, because they are about to be deleted.
    pub leaving: BTreeSet<ContainerKey>,
    /// The containers that have no group.
    pub unprotected: Vec<Container>,
}

impl Regrouping<'_> {
    /// The members of each old group that stay, and that no earlier one has.
    pub fn survivors(&self) -> Vec<Vec<Container>> {
        let mut seen = self.leaving.clone();
        let mut survivors = Vec::new();
        for group in &self.old {
            survivors.push(
                group.head.members.iter().filter(|member| seen.insert(member.key())).copied().collect(),
            );
        }
        survivors
    }

    pub fn run(&self, repo: &Repo, parity: &Parity, monitor: &dyn Monitor) -> Result<()> {
        let survivors = self.survivors();
        let all = survivors.iter().flatten().chain(&self.unprotected);
        let bytes_left = all.map(padded_size).sum();
        if bytes_left > 0 {
            monitor.begin("writing parity");
            monitor.set_total(bytes_left);
        }
        let mut filler =
            GroupFiller { repo, parity, monitor, builder: None, size: 0, bytes_left, spent: Vec::new() };
        for (group, members) in self.old.iter().zip(survivors) {
            for member in members {
                filler.add(member, mend::read_or_mend(repo, parity, &member, monitor)?)?;
            }
            filler.spent.push(group.name.clone());
        }
        for container in &self.unprotected {
            let bytes = mend::read_sound(repo, container)?;
            if bytes.is_none() {
                monitor.warn(&format!(
                    "{} is damaged, and gets no parity; run `dedup repair`",
                    container.name()
                ));
            }
            filler.add(*container, bytes)?;
        }
        filler.close()
    }
}

fn padded_size(container: &Container) -> u64 {
    (blocks_of(container) * BLOCK) as u64
}

struct GroupFiller<'a> {
    repo: &'a Repo,
    parity: &'a Parity,
    monitor: &'a dyn Monitor,
    builder: Option<GroupBuilder>,
    /// The size at which this group is closed.
    size: u64,
    bytes_left: u64,
    /// The old groups whose members have all been added.
    spent: Vec<String>,
}

impl GroupFiller<'_> {
    fn add(&mut self, container: Container, bytes: Option<Vec<u8>>) -> Result<()> {
        interrupt::check()?;
        if let Some(bytes) = bytes {
            let builder = match &mut self.builder {
                Some(builder) => builder,
                None => {
                    // A short group costs more than its share, so the last one takes in what would be left.
                    let usual = self.parity.share.group_size();
                    self.size = if self.bytes_left < 2 * usual { 2 * usual } else { usual };
                    self.builder.insert(GroupBuilder::new(&self.parity.resources.temporary)?)
                }
            };
            builder.add(container, &bytes)?;
            if builder.has_reached(self.size) {
                self.close()?;
            }
        }
        self.bytes_left -= padded_size(&container);
        self.monitor.advance(padded_size(&container));
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        if let Some(builder) = self.builder.take() {
            // A member may come from a process that was killed, and must not be outlived by its group.
            self.repo.storage.settle()?;
            self.parity.write(builder)?;
        }
        let removed = self.repo.remove_all(self.spent.drain(..));
        self.parity.reload_groups();
        removed
    }
}
