//! Decides which snapshots go, and removes them. A worse snapshot never pushes out a better one.
//!
//! The [rules](Policy) run once for each [`Grade`], over the snapshots that are at least that good,
//! and a snapshot stays if any run keeps it. So flawed snapshots take no place from complete ones,
//! and still expire in their turn. One that is under [suspicion](super::quarantine) takes no place at all.

use super::policy::{Policy, RetentionCandidate};
use super::quarantine::{Quarantine, Suspicion};
use super::{losses, mark};
use super::{removals, vanished};
use crate::base::{Error, Id, IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::fs::Time;
use crate::store::snapshots::has_tags;
use crate::store::{Repo, SnapshotFilter, Snapshots, Store};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::units::show_count;
use crate::walk::health::{Emptied, Flaw, Health};
use jiff::tz::TimeZone;
use std::cell::OnceCell;
use std::collections::{BTreeMap, HashMap};

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Grade {
    Complete,
    /// Incomplete or torn, or it has lost bytes that repair could not bring back.
    Partial,
    /// A small source has lost its last file. It may well stay so, and must not hide a worse night.
    Dwindled,
    DwindledAndPartial,
    /// A large source has lost nearly all that it held, or its files look encrypted.
    Emptied,
    /// No rule counts it, and it stays until its time has come.
    Future,
}

pub struct Decision<'a> {
    pub snapshot: &'a Snapshot,
    pub flaws: Vec<Flaw>,
    /// Why it stays. With none, it goes.
    pub reasons: Vec<String>,
    /// Why it takes no other's place, whatever its grade.
    pub suspicion: Option<Suspicion>,
    arrival: Option<Time>,
    grade: Grade,
}

impl<'a> Decision<'a> {
    fn new(
        snapshot: &'a Snapshot,
        health: &Health,
        quarantine: &Quarantine,
        damaged: &IdSet,
        now: Time,
    ) -> Self {
        let flaws = health.flaws(snapshot);
        let emptied = health.emptied(snapshot);
        let is_partial = flaws.contains(&Flaw::Incomplete)
            || flaws.contains(&Flaw::Torn)
            || damaged.contains(&snapshot.id);
        // Even a second ahead would be enough to take the place of the backup that was just made.
        let grade = if snapshot.time > now {
            Grade::Future
        } else if emptied.iter().any(Emptied::is_alarming) || snapshot.is_scrambled() {
            Grade::Emptied
        } else {
            match (emptied.is_empty(), is_partial) {
                (true, false) => Grade::Complete,
                (true, true) => Grade::Partial,
                (false, false) => Grade::Dwindled,
                (false, true) => Grade::DwindledAndPartial,
            }
        };
        let suspicion = quarantine.suspicions.get(&snapshot.id).copied();
        let arrival = quarantine.arrivals.get(&snapshot.id).copied();
        Self { snapshot, flaws, reasons: Vec::new(), suspicion, arrival, grade }
    }

    fn is_trusted(&self) -> bool {
        self.suspicion.is_none()
    }

    pub fn stays(&self) -> bool {
        !self.reasons.is_empty()
    }
}

/// Decides on `selected`, which are among `all` and in order of time, for each group apart.
pub fn plan<'a>(
    repo: &Repo,
    all: &Snapshots,
    selected: &[&'a Snapshot],
    policy: &Policy,
    monitor: &dyn Monitor,
) -> Result<Vec<Vec<Decision<'a>>>> {
    if policy.is_empty() && policy.oldest {
        return Err(Error::Usage(
            "--keep-oldest needs another rule beside it, such as --keep-daily 7".into(),
        ));
    }
    if policy.is_empty() {
        return Err(Error::Usage(
            "name snapshots, or give a rule that keeps some, such as --keep-daily 7".into(),
        ));
    }
    if let Some((_, e)) = all.unreadable.first() {
        return Err(Error::Refused(format!("{e}; nothing was removed; run `dedup check`")));
    }
    for damaged in &all.damaged_labels {
        monitor.warn(&format!("{}; its snapshot counts as pinned; run `dedup repair`", damaged.error));
    }
    let quarantine = Quarantine::judge(repo, all, policy.quarantine())?;
    // Junk must neither make a real snapshot look emptied, nor an emptied one look whole.
    let trusted: Vec<_> = all.readable.iter().filter(|snapshot| quarantine.trusts(snapshot)).collect();
    let health = measure(repo, &trusted, selected, monitor)?;
    let damaged = known_to_be_damaged(repo, all, monitor)?;
    let now = Time::now();
    let zone = TimeZone::system();
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for snapshot in selected {
        groups.entry(policy.group_by.key(snapshot)).or_default().push(Decision::new(
            snapshot,
            &health,
            &quarantine,
            &damaged,
            now,
        ));
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    let spared: usize = groups.iter_mut().map(|group| apply_rules(group, policy, &zone)).sum();
    refuse_slips(&groups, policy, &all.readable)?;
    for group in &mut groups {
        keep_pinned(group);
        keep_newest_complete(group);
        keep_steps_down(group, &health);
        keep_suspected(group, &health);
    }
    explain_suspicions(repo, all, &mut groups, monitor);

    for Decision { snapshot, flaws, .. } in groups.iter().flatten() {
        if flaws.contains(&Flaw::Future) {
            let id = snapshot.id.short();
            let time = show_time(snapshot.time.timestamp());
            monitor.warn(&format!(
                "snapshot {id} is dated {time}, in the future, so no rule counts it; \
                 check the clock, or remove it with `dedup forget {id}`"
            ));
        }
    }
    if spared > 0 {
        monitor.note(&format!(
            "keeping {} that only damaged, incomplete, torn, emptied or scrambled ones would have replaced; \
             `dedup forget ID` removes any, and a backup with --allow-empty accepts a smaller source",
            show_count(spared as u64, "older snapshot")
        ));
    }
    Ok(groups)
}

/// The snapshots that cannot be restored whole. They are looked for only once repair has recorded a loss.
fn known_to_be_damaged(repo: &Repo, all: &Snapshots, monitor: &dyn Monitor) -> Result<IdSet> {
    if losses::lost_blobs(repo)?.is_empty() {
        return Ok(IdSet::default());
    }
    let store = Store::open_whole(repo, monitor)?;
    Ok(mark::run(&store, &all.readable, Default::default())?.damage.snapshots)
}

/// The flaws of the snapshots of each host that has one in `selected`.
fn measure(repo: &Repo, all: &[&Snapshot], selected: &[&Snapshot], monitor: &dyn Monitor) -> Result<Health> {
    let mut hosts: Vec<&str> = selected.iter().map(|snapshot| &*snapshot.host).collect();
    hosts.sort_unstable();
    hosts.dedup();
    // Opening the store is spared where the records alone settle the question.
    let store = OnceCell::new();
    let open = || Store::open(repo, monitor).map(|opened| store.get_or_init(|| opened));
    Health::measure(repo, all, &hosts, open)
}

/// Returns how many snapshots stay only because worse ones do not count against them.
fn apply_rules(group: &mut [Decision], policy: &Policy, zone: &TimeZone) -> usize {
    let mut spared = 0;
    for worst in [Grade::Emptied, Grade::DwindledAndPartial, Grade::Dwindled, Grade::Partial, Grade::Complete]
    {
        let mut counted: Vec<_> = group.iter_mut().filter(|decision| decision.grade <= worst).collect();
        let mut candidates = Vec::new();
        for decision in &counted {
            let Decision { snapshot, arrival, .. } = **decision;
            candidates.push(RetentionCandidate { snapshot, arrival, takes_a_place: decision.is_trusted() });
        }
        for (decision, reasons) in counted.iter_mut().zip(policy.reasons(&candidates, zone)) {
            if !decision.stays() && !reasons.is_empty() {
                decision.reasons = reasons;
                spared += usize::from(worst != Grade::Emptied);
            }
        }
    }
    for decision in group.iter_mut().filter(|decision| decision.grade == Grade::Future) {
        decision.reasons.push("in the future".into());
    }
    spared
}

/// Refuses rules that look mistyped.
fn refuse_slips(groups: &[Vec<Decision>], policy: &Policy, all: &[Snapshot]) -> Result<()> {
    let unknown = policy.tags.iter().find(|tags| !all.iter().any(|snapshot| has_tags(snapshot, tags)));
    if let Some(tag) = unknown
        && !groups.iter().flatten().all(Decision::stays)
    {
        return Err(Error::Refused(format!(
            "no snapshot has the tag '{tag}', so nothing was removed; check its spelling"
        )));
    }
    for group in groups {
        let mut counted = group
            .iter()
            .filter(|decision| decision.grade != Grade::Future && decision.is_trusted())
            .peekable();
        if counted.peek().is_some() && !counted.any(Decision::stays) {
            let Snapshot { host, paths, .. } = group[0].snapshot;
            let path = Escaped(paths.first().map_or(&[], |path| path));
            let advice = "so nothing was removed; add a rule such as --keep-last 1";
            return Err(Error::Refused(format!("the rules keep no snapshot of {path} on {host}, {advice}")));
        }
    }
    Ok(())
}

/// This follows the check for mistyped rules, which a pin must not hide.
fn keep_pinned(group: &mut [Decision]) {
    for decision in group {
        if decision.snapshot.is_pinned {
            decision.reasons.push("pinned".into());
        }
    }
}

/// Every rule but `--keep-tag` has kept it already.
fn keep_newest_complete(group: &mut [Decision]) {
    for newest in group.iter_mut().rev().filter(|decision| decision.grade == Grade::Complete) {
        if !newest.stays() {
            newest.reasons.push("newest complete".into());
        }
        if newest.is_trusted() {
            break;
        }
    }
}

/// Nothing goes during its quarantine. Nor does a suspected snapshot beside which the next trusted one
/// looks emptied, since that one was not judged by it.
fn keep_suspected(group: &mut [Decision], health: &Health) {
    let mut next_trusted = None;
    for decision in group.iter_mut().rev() {
        match decision.suspicion {
            None => next_trusted = Some(decision.snapshot),
            Some(suspicion @ Suspicion::Quarantined { .. }) => decision.reasons = vec![suspicion.to_string()],
            Some(suspicion) => {
                if next_trusted.is_some_and(|next| health.would_look_emptied(decision.snapshot, next)) {
                    decision.reasons.push("far larger than the next".into());
                }
                if decision.stays() {
                    decision.reasons.push(suspicion.to_string());
                }
            }
        }
    }
}

/// Says why so many snapshots stay, and gives the suspected ones the marks that `snapshots` shows.
fn explain_suspicions(repo: &Repo, all: &Snapshots, groups: &mut [Vec<Decision>], monitor: &dyn Monitor) {
    let suspected: Vec<_> = groups.iter_mut().flatten().filter(|decision| !decision.is_trusted()).collect();
    if suspected.is_empty() {
        return;
    }
    monitor.note(&format!(
        "the rules do not count {} from an append-only server, being in quarantine, misdated or relabelled, \
         so older ones stay; `dedup forget ID` removes any that is junk",
        show_count(suspected.len() as u64, "snapshot")
    ));
    let health = Health::estimate(repo, &all.readable);
    for decision in suspected {
        decision.flaws = health.flaws(decision.snapshot);
    }
}

/// A source that shrank on purpose, or little by little, must not look emptied once the snapshots
/// between are gone. This keeps the few that lead down from one kept snapshot to the next.
fn keep_steps_down(group: &mut [Decision], health: &Health) {
    let mut whole: Vec<_> = group
        .iter_mut()
        .filter(|decision| decision.grade < Grade::Dwindled && decision.is_trusted())
        .collect();
    let kept: Vec<usize> = (0..whole.len()).filter(|&at| whole[at].stays()).collect();
    for pair in kept.windows(2) {
        let &[mut step, last] = pair else { continue };
        if !health.would_look_emptied(whole[step].snapshot, whole[last].snapshot) {
            continue;
        }
        for at in step + 1..last {
            if health.would_look_emptied(whole[step].snapshot, whole[at + 1].snapshot) {
                whole[at].reasons.push("shows how the source shrank".into());
                step = at;
            }
        }
    }
}

/// The snapshots of the job that made `new`. Another job's are not for its rules.
pub fn series<'a>(all: &'a [Snapshot], new: &Snapshot, policy: &Policy) -> Vec<&'a Snapshot> {
    let tags = new.job_tags();
    let now = Time::now();
    let is_alike = |old: &&Snapshot| {
        let has_its_paths = old.paths == new.paths || !policy.group_by.paths;
        // One dated just after `new`, by a clock that was since set back, would take its place.
        let is_rival = old.time > new.time && old.time <= now;
        old.host == new.host && has_its_paths && old.job_tags() == tags && !is_rival
    };
    all.iter().filter(is_alike).collect()
}

/// How many of a job's newest snapshots in a row each have a list of paths that no other has.
/// Each of those is a group by itself, and so never expires.
pub fn lone_lists(all: &[Snapshot], newest: &Snapshot) -> usize {
    let tags = newest.job_tags();
    let job: Vec<_> = all.iter().filter(|old| old.host == newest.host && old.job_tags() == tags).collect();
    let mut counts = HashMap::<_, usize>::new();
    for snapshot in &job {
        *counts.entry(&snapshot.paths).or_default() += 1;
    }
    job.iter().rev().take_while(|snapshot| counts[&snapshot.paths] == 1).count()
}

/// The ids that `filter` names, which may be those of snapshots that cannot be read.
pub fn named(all: &Snapshots, filter: &SnapshotFilter) -> Result<Vec<Id>> {
    all.require_certain_latest(filter)?;
    let mut ids = all.resolve_all(filter)?;
    ids.sort_unstable();
    ids.dedup();
    let is_barred =
        |snapshot: &&Snapshot| !filter.admits(snapshot) && ids.binary_search(&snapshot.id).is_ok();
    match all.readable.iter().find(is_barred) {
        Some(barred) => Err(Error::Refused(format!(
            "{} does not pass the filters, so nothing was removed",
            barred.id.short()
        ))),
        None => Ok(ids),
    }
}

/// Removes snapshots, which are among `all`.
pub fn remove(repo: &Repo, all: &Snapshots, ids: &IdSet, monitor: &dyn Monitor) -> Result<()> {
    // A client of an append-only server, and a nightly run, pin without the exclusive lock.
    if let Some(id) = all.relabelled_since(repo, ids)? {
        return Err(Error::Refused(format!(
            "the tags or the pin of snapshot {} changed meanwhile, so nothing was removed; try again",
            id.short()
        )));
    }
    // One that had vanished and is back may be among those that go now.
    vanished::still_missing(repo, all);
    if !ids.is_empty() && ids.len() == all.len() {
        vanished::expect_none(repo);
    }
    removals::forget(repo, all, ids, monitor)
}
