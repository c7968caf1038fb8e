//! Gets the true bytes of a container, and writes them back over damaged ones.
//!
//! Whoever can add files can add a false parity file. So recovered bytes count only if they pass every
//! seal and fingerprint, and keep all that the damaged file still holds.

use super::coverage::Coverage;
use crate::base::{Error, IoContext, Monitor, Result, unless_damaged};
use crate::format::container::{self, Container, Table};
use crate::maintain::salvage;
use crate::parity::{Parity, ParityGroup};
use crate::store::Repo;
use std::fs::{self, File};
use std::io::Write;

/// The bytes of a container, if it exists and all its seals hold.
pub(super) fn read_sound(repo: &Repo, container: &Container) -> Result<Option<Vec<u8>>> {
    let bytes = unless_damaged(repo.storage.read(&container.name()))?;
    Ok(bytes.filter(|bytes| container.sized(bytes).are_seals_intact(&repo.master, bytes)))
}

/// The bytes of a damaged or missing container. `None` if parity cannot supply all of them.
fn true_bytes(repo: &Repo, parity: &Parity, container: &Container) -> Result<Option<Vec<u8>>> {
    let versions = parity.recover(container)?;
    if versions.is_empty() {
        return Ok(None);
    }
    let damaged = salvage::read_what_is_left(repo, container)?;
    for bytes in versions.iter() {
        if let Ok(table) = container.sized(bytes).verify(repo, bytes)
            && keeps_what_is_sound(repo, container, &damaged, &table, bytes)
        {
            return Ok(Some(bytes.clone()));
        }
    }
    Ok(None)
}

/// Writes the [`true_bytes`] of a container back, and gives them. Needs the exclusive lock.
pub fn write_back(repo: &Repo, parity: &Parity, container: &Container) -> Result<Option<Vec<u8>>> {
    let Some(bytes) = true_bytes(repo, parity, container)? else { return Ok(None) };
    replace(repo, parity, container, &bytes)?;
    Ok(Some(bytes))
}

fn replace(repo: &Repo, parity: &Parity, container: &Container, bytes: &[u8]) -> Result<()> {
    repo.confirm_lock()?;
    repo.storage.write(&container.name(), bytes)?;
    parity.findings().note_mended(&container.name());
    Ok(())
}

/// For storage with no room: deletes a group, and uses that room to mend those of its `survivors` that are
/// damaged. Meanwhile their true bytes lie in files of this machine, which a crash would leave behind.
pub(super) fn give_up_group(
    repo: &Repo,
    parity: &Parity,
    group: &ParityGroup,
    survivors: &[Container],
    monitor: &dyn Monitor,
) -> Result<()> {
    let kept_path = |member: &Container| parity.resources.temporary.join(format!("recovered-{}", member.id));
    let mut damaged = Vec::new();
    for member in survivors {
        if read_sound(repo, member)?.is_some() {
            continue;
        }
        let Some(bytes) = true_bytes(repo, parity, member)? else {
            require_nothing_left(repo, member)?;
            continue;
        };
        let path = kept_path(member);
        let save = |mut file: File| file.write_all(&bytes).and_then(|()| file.sync_all());
        File::create(&path).and_then(save).during("write", path.display())?;
        monitor.warn(&format!(
            "{} is damaged, and is being mended from parity; if that is cut short, copy {} over it",
            member.name(),
            path.display()
        ));
        damaged.push(member);
    }
    repo.remove_all([group.name.clone()])?;
    parity.reload_groups();
    for member in damaged {
        let path = kept_path(member);
        let bytes = fs::read(&path).during("read", path.display())?;
        member.sized(&bytes).verify(repo, &bytes)?;
        replace(repo, parity, member, &bytes)?;
        let _ = fs::remove_file(path);
    }
    Ok(())
}

fn keeps_what_is_sound(
    repo: &Repo,
    container: &Container,
    damaged: &[u8],
    table: &Table,
    bytes: &[u8],
) -> bool {
    if let Ok(own) = container.sized(damaged).table_from(&repo.master, container::read_from(damaged)) {
        return own == *table;
    }
    let mut raw = Vec::new();
    for (number, range) in salvage::region_ranges(damaged, None).into_iter().enumerate() {
        let region = &damaged[range.clone()];
        let is_sound = container.open_region(&repo.master, number, &mut region.to_vec(), &mut raw).is_some();
        if is_sound && bytes.get(range) != Some(region) {
            return false;
        }
    }
    true
}

/// The bytes of a member whose group is about to go, once they are sound on the storage too. `None`
/// if nothing is left of it. Fails if it is damaged beyond the parity, which may still hold parts of it.
pub(super) fn read_or_mend(
    repo: &Repo,
    parity: &Parity,
    member: &Container,
    monitor: &dyn Monitor,
) -> Result<Option<Vec<u8>>> {
    if let Some(bytes) = read_sound(repo, member)? {
        return Ok(Some(bytes));
    }
    let name = member.name();
    if let Some(bytes) = write_back(repo, parity, member)? {
        monitor.warn(&format!("{name} was damaged, and is mended from parity"));
        return Ok(Some(bytes));
    }
    require_nothing_left(repo, member).map(|()| None)
}

fn require_nothing_left(repo: &Repo, member: &Container) -> Result<()> {
    let name = member.name();
    let is_missing = repo.storage.read_at(&name, 0, &mut [0]).is_err_and(|e| e.is_missing_file());
    if is_missing && unless_damaged(member.read_table(repo))?.is_none() {
        return Ok(());
    }
    Err(Error::Refused(format!("{name} is damaged beyond what parity can mend; run `dedup repair`")))
}

/// Reads all that has parity, and mends what depends on it.
pub(super) fn require_nothing_lost(repo: &Repo, parity: &Parity, monitor: &dyn Monitor) -> Result<()> {
    super::mend_mirrored_files(repo, false)?;
    let coverage = Coverage::load(repo, parity)?;
    monitor.begin("verifying");
    monitor.set_total(coverage.stored_bytes());
    for member in coverage.groups.readable.iter().flat_map(|group| &group.head.members) {
        crate::base::interrupt::check()?;
        read_or_mend(repo, parity, member, monitor)?;
        monitor.advance(member.size);
    }
    Ok(())
}
