//! Compares the containers that exist with those that the parity files name.

use crate::base::Result;
use crate::format::Kind;
use crate::format::container::{Container, ContainerKey};
use crate::parity::{Parity, ParityGroup, ParityGroups};
use crate::store::{Repo, sections};
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) struct Coverage {
    pub groups: Arc<ParityGroups>,
    containers: BTreeMap<ContainerKey, CoveredContainer>,
}

struct CoveredContainer {
    listed: Container,
    /// How many groups name it.
    group_count: u32,
}

impl Coverage {
    pub fn load(repo: &Repo, parity: &Parity) -> Result<Self> {
        // In this order, because a backup writes a group after its members.
        parity.reload_groups();
        let groups = parity.groups()?;
        let mut containers = BTreeMap::new();
        for &listed in sections::list_all(repo, &Kind::ALL)?.iter() {
            containers.insert(listed.key(), CoveredContainer { listed, group_count: 0 });
        }
        for member in groups.readable.iter().flat_map(|group| &group.head.members) {
            if let Some(container) = containers.get_mut(&member.key()) {
                container.group_count += 1;
            }
        }
        Ok(Self { groups, containers })
    }

    pub fn stored_bytes(&self) -> u64 {
        self.containers.values().map(|container| container.listed.size).sum()
    }

    pub fn unprotected(&self) -> Vec<Container> {
        let all = self.containers.values();
        all.filter(|container| container.group_count == 0).map(|container| container.listed).collect()
    }

    /// Whether a member exists, with the size that its group gives.
    pub fn has(&self, member: &Container) -> bool {
        self.containers.get(&member.key()).is_some_and(|container| container.listed == *member)
    }

    /// Whether another group names one of its members too, as after a crash. One of the two may be false.
    pub fn overlaps_another(&self, group: &ParityGroup) -> bool {
        let mut present = group.head.members.iter().filter_map(|member| self.containers.get(&member.key()));
        present.any(|container| container.group_count > 1)
    }
}
