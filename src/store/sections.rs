//! Lists containers, and chooses where a new one goes.
//!
//! Format 2 fills one subfolder, or *section*, after another. The last few are open: they are
//! listed by whoever opens the store. The others are closed, and the [catalogue](super::catalogue)
//! describes them.

use super::Repo;
use crate::base::{Id, Result, SpillVec, interrupt, unless_damaged};
use crate::format::config::Format;
use crate::format::container::{Container, Kind};
use crate::storage::OVERLAP;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// The containers in one section.
pub fn list(repo: &Repo, kind: Kind, section: u32) -> Result<Vec<Container>> {
    let files = repo.list(&kind.folder_of(section))?;
    Ok(files.into_iter().map(|(id, size): (Id, u64)| Container { kind, id, size, section }).collect())
}

fn list_each(repo: &Repo, folders: &[(Kind, u32)], found: &mut SpillVec<Container>) -> Result<()> {
    for batch in folders.chunks(4 * OVERLAP) {
        interrupt::check()?;
        let list = |&(kind, section): &(Kind, u32)| list(repo, kind, section);
        let listings = if repo.storage.is_remote() {
            repo.storage.overlap(batch, list)
        } else {
            batch.iter().map(list).collect()
        };
        for listing in listings {
            found.extend(listing?);
        }
    }
    Ok(())
}

/// Every container of these kinds, wherever it lies.
pub fn list_all(repo: &Repo, kinds: &[Kind]) -> Result<SpillVec<Container>> {
    let mut folders = Vec::new();
    for &kind in kinds {
        let mut sections = BTreeSet::from([0]);
        if repo.config.format != Format::One {
            for name in repo.storage.list_folders(kind.folder())? {
                // Any other name is not ours.
                let is_ours = |section: &u32| kind.folder_of(*section) == format!("{}/{name}", kind.folder());
                sections.extend(name.parse().ok().filter(is_ours));
            }
            if let Some(copies) = repo.copies() {
                copies.sweep_sections(kind, &sections);
            }
        }
        folders.extend(sections.into_iter().map(|section| (kind, section)));
    }
    let mut found = repo.resources.spill().vec();
    list_each(repo, &folders, &mut found)?;
    Ok(found)
}

/// Every container, and those that are gone but that parity can stand in for.
pub fn list_readable(repo: &Repo) -> Result<SpillVec<Container>> {
    let Some(parity) = &repo.parity else { return list_all(repo, &Kind::ALL) };
    // In this order, because a backup writes a group after its members.
    parity.reload_groups();
    let groups = parity.groups()?;
    let mut found = list_all(repo, &Kind::ALL)?;
    let mut keys = repo.resources.spill().collect(found.iter().map(Container::key));
    keys.sort_unstable();
    let mut missing = BTreeSet::new();
    for member in groups.readable.iter().flat_map(|group| &group.head.members) {
        if keys.binary_search(&member.key()).is_err()
            && missing.insert(member.key())
            && unless_damaged(member.read_table(repo))?.is_some()
        {
            found.push(*member);
        }
    }
    Ok(found)
}

/// The containers of the sections from `first` on, as far as those follow each other.
pub fn list_open(repo: &Repo, first: u32) -> Result<SpillVec<Container>> {
    let mut found = repo.resources.spill().vec();
    for section in first..u32::MAX {
        let before = found.len();
        list_each(repo, &Kind::ALL.map(|kind| (kind, section)), &mut found)?;
        // A writer that was killed may have moved on with a few uploads still on their way.
        if found.len() - before < repo.config.section_size.div_ceil(2) as usize {
            break;
        }
    }
    Ok(found)
}

/// The section that this process writes to.
pub struct Frontier {
    pub section: u32,
    /// The containers that it is known to have. Other hosts may add more, which does no harm.
    count: u32,
    looked: Instant,
}

impl Frontier {
    /// The last section in which any of `containers` lies, but none before `first_open`.
    pub fn new(first_open: u32, containers: &[Container]) -> Self {
        let section = containers.iter().map(|container| container.section).fold(first_open, u32::max);
        let count = containers.iter().filter(|container| container.section == section).count() as u32;
        Self { section, count, looked: Instant::now() }
    }

    /// The section for one more container.
    pub fn claim(&mut self, repo: &Repo) -> Result<u32> {
        if repo.config.format == Format::One {
            return Ok(0);
        }
        // A slow writer keeps up with the others, or it would write to a section that they have
        // closed. That would cost readers time until the next prune. In these spans nobody can fill
        // the two sections that stay open.
        if self.looked.elapsed() > Duration::from_secs(if repo.storage.is_remote() { 30 } else { 2 }) {
            while let count @ 1.. = list(repo, Kind::Content, self.section.saturating_add(1))?.len()
                && self.section < u32::MAX
            {
                (self.section, self.count) = (self.section + 1, count as u32);
            }
            self.looked = Instant::now();
        }
        if self.count >= repo.config.section_size {
            (self.section, self.count) = (self.section.saturating_add(1), 0);
        }
        self.count += 1;
        Ok(self.section)
    }
}
