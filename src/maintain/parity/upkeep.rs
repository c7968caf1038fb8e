//! Keeps parity valid while containers are deleted, complete, and near the cost that the user chose.
//!
//! A group has to survive the loss of its largest file, so the small group of one night costs far more
//! than its share. Joining groups means reading their members. So they are joined only when the whole
//! is too costly, and then the most wasteful go first. In a large repository that is seldom.

use super::coverage::Coverage;
use super::regroup::Regrouping;
use super::{mend, mirrors};
use crate::base::{Monitor, Result};
use crate::format::container::Container;
use crate::format::parity::{BLOCK, CHECK_LEN, ParityShare, blocks_of};
use crate::maintain::removals::lacks_room;
use crate::parity::{GroupReader, Parity, ParityDebt, ParityGroup};
use crate::store::Repo;

/// Groups are joined once they cost this many percent of the share, until they cost the lower figure.
const TOO_COSTLY: u64 = 118;
const CHEAP_ENOUGH: u64 = 110;
/// How many containers are named for deletion at a time.
const DELETIONS: usize = 4 << 10;

/// Deletes containers in the order given, after giving the rest of their groups new ones. No parity is
/// left that could bring them back. Needs the exclusive lock.
pub fn remove_containers(repo: &Repo, containers: &[Container], monitor: &dyn Monitor) -> Result<()> {
    if let Some(parity) = &repo.parity
        && !containers.is_empty()
    {
        let groups = parity.groups()?;
        let mut work =
            Regrouping { leaving: containers.iter().map(Container::key).collect(), ..Default::default() };
        for group in &groups.readable {
            if group.head.members.iter().any(|member| work.leaving.contains(&member.key())) {
                work.old.push(group);
            }
        }
        let outcome = work.run(repo, parity, &Unmetered(monitor));
        if lacks_room(repo, &outcome) {
            // Deleting is how a full disk gets room again. The end of the prune brings parity back.
            for (group, survivors) in work.old.iter().zip(work.survivors()) {
                mend::give_up_group(repo, parity, group, &survivors, monitor)?;
            }
        } else {
            outcome?;
        }
        for container in containers {
            parity.findings().note_mended(&container.name());
        }
    }
    for batch in containers.chunks(DELETIONS) {
        repo.remove_all(batch.iter().map(Container::name))?;
    }
    Ok(())
}

/// Passes on warnings, and leaves the progress of the caller's phase alone.
struct Unmetered<'a>(&'a dyn Monitor);

impl Monitor for Unmetered<'_> {
    fn event(&self, event: crate::base::Event) {
        self.0.event(event);
    }
}

/// Protects all that has no parity, mends what was found damaged, and joins wasteful groups. It also
/// reads about `sample` of the parity files, and gives the names of those that were damaged.
/// Needs the exclusive lock.
pub fn tidy(repo: &Repo, sample: f64, monitor: &dyn Monitor) -> Result<Vec<String>> {
    let Some(parity) = &repo.parity else { return Ok(Vec::new()) };
    let coverage = Coverage::load(repo, parity)?;
    let mut damaged = coverage.groups.unreadable.clone();
    repo.remove_all(damaged.clone())?;
    for flaw in mirrors::find_flaws(repo, parity, false)? {
        flaw.mend(repo, parity)?;
        if let Some(name) = flaw.damaged_file() {
            monitor.warn(&format!("{name} was damaged, and is mended from parity"));
        }
    }

    let mut work = Regrouping { unprotected: coverage.unprotected(), ..Default::default() };
    let mut sound = Vec::new();
    for group in &coverage.groups.readable {
        let is_damaged = group.size != group.head.layout(&group.name).size
            || (is_drawn(sample) && GroupReader::open(&*parity.storage, group)?.health(&[])?.is_damaged);
        if is_damaged {
            damaged.push(group.name.clone());
        }
        if is_damaged || is_outdated(group, &coverage, parity) {
            work.old.push(group);
        } else {
            sound.push(group);
        }
    }
    add_wasteful(&mut work, sound, parity.share, coverage.stored_bytes());
    work.run(repo, parity, monitor)?;
    // Parity that counted as present may be the last write of a process that was killed.
    repo.storage.settle()?;
    Ok(damaged)
}

/// True with this probability.
pub(super) fn is_drawn(probability: f64) -> bool {
    f64::from(u32::from_le_bytes(crate::base::random())) < probability * 2f64.powi(32)
}

fn is_outdated(group: &ParityGroup, coverage: &Coverage, parity: &Parity) -> bool {
    let head = &group.head;
    let is_harmed = |member| !coverage.has(member) || parity.findings().was_bypassed(&member.name());
    let is_below_share = (head.recovery_blocks() as u64) < parity.share.of(head.data_blocks() as u64);
    is_below_share || coverage.overlaps_another(group) || head.members.iter().any(is_harmed)
}

/// What some containers would cost if they were grouped together.
#[derive(Default)]
struct JointCost {
    blocks: usize,
    largest: usize,
    members: usize,
}

impl JointCost {
    fn add(&mut self, containers: &[Container]) {
        self.members += containers.len();
        for container in containers {
            self.blocks += blocks_of(container);
            self.largest = self.largest.max(blocks_of(container));
        }
    }

    /// It is no less than what one group of them takes, or every prune would hope to gain by making that again.
    fn bytes(&self, share: ParityShare) -> u64 {
        const HEADS_PER_MEMBER: usize = 120;
        let recovery = share.recovery_blocks(self.blocks, self.largest);
        (recovery * BLOCK + 2 * CHECK_LEN * (self.blocks + recovery) + HEADS_PER_MEMBER * self.members) as u64
    }
}

/// Adds to `work` as many of `groups` as it takes to bring the cost down, if that can be done.
fn add_wasteful<'a>(
    work: &mut Regrouping<'a>,
    mut groups: Vec<&'a ParityGroup>,
    share: ParityShare,
    stored: u64,
) {
    let mut joint = JointCost::default();
    joint.add(&work.unprotected);
    for group in &work.old {
        joint.add(&group.head.members);
    }
    let mut kept_bytes: u64 = groups.iter().map(|group| group.size).sum();
    let cost_now = kept_bytes + joint.bytes(share);
    let fair = share.of(stored);
    if cost_now <= fair * TOO_COSTLY / 100 {
        return;
    }
    groups.sort_by_key(|group| std::cmp::Reverse(group.size / group.head.data_blocks() as u64));
    let (mut best_cost, mut best_count) = (cost_now, 0);
    for (count, group) in (1..).zip(&groups) {
        kept_bytes -= group.size;
        joint.add(&group.head.members);
        let cost = kept_bytes + joint.bytes(share);
        // A gain under a hundredth is not worth the reading.
        if cost < best_cost - best_cost / 100 {
            (best_cost, best_count) = (cost, count);
        }
        if best_cost <= fair * CHEAP_ENOUGH / 100 {
            break;
        }
    }
    work.old.extend(&groups[..best_count]);
}

/// Protects what a command of this machine has left without parity, if one has. It only adds files.
pub fn settle_debts(repo: &Repo, monitor: &dyn Monitor) -> Result<()> {
    let (Some(parity), Some(cache)) = (&repo.parity, repo.cache_dir()) else { return Ok(()) };
    let debts = ParityDebt::left_behind(&cache);
    if debts.is_empty() {
        return Ok(());
    }
    let unprotected = Coverage::load(repo, parity)?.unprotected();
    Regrouping { unprotected, ..Default::default() }.run(repo, parity, monitor)?;
    for flaw in mirrors::find_flaws(repo, parity, false)? {
        if flaw.damaged_file().is_none() {
            flaw.mend(repo, parity)?;
        }
    }
    for debt in debts {
        debt.settle();
    }
    Ok(())
}
