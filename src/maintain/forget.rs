//! Decides which snapshots a retention policy keeps, with restic's meaning.

use crate::base::{Error, Result};
use crate::repo::{Snapshot, snapshot::has_tags};
use jiff::{Span, Timestamp, ZonedDateTime, tz::TimeZone};
use std::collections::BTreeMap;

/// The rules combine as a union. A count of 0 keeps nothing.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub last: u32,
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
    /// Counted back from the group's newest snapshot.
    pub within: Option<Span>,
    pub tags: Vec<String>,
}

pub struct Decision<'a> {
    pub snapshot: &'a Snapshot,
    /// Why it stays. With none, it goes.
    pub reasons: Vec<String>,
}

type Period = fn(&ZonedDateTime) -> String;

impl Policy {
    /// Each calendar rule, with the name of the period that a time falls in.
    fn calendar(&self) -> [(&'static str, u32, Period); 5] {
        [
            // An hour that a clock change repeats is two hours, told apart by their offsets.
            ("hourly", self.hourly, |time| time.strftime("%Y-%m-%d %Hh %z").to_string()),
            ("daily", self.daily, |time| time.strftime("%Y-%m-%d").to_string()),
            ("weekly", self.weekly, |time| time.strftime("%G-W%V").to_string()),
            ("monthly", self.monthly, |time| time.strftime("%Y-%m").to_string()),
            ("yearly", self.yearly, |time| time.strftime("%Y").to_string()),
        ]
    }

    pub fn is_empty(&self) -> bool {
        let keeps_none = self.last == 0 && self.calendar().iter().all(|(_, count, _)| *count == 0);
        keeps_none && self.within.is_none_or(|span| span.is_zero()) && self.tags.is_empty()
    }

    /// Decides on `snapshots`, which are in order of time, for each host and set of paths apart.
    /// `all` are the repository's snapshots, among which each tag to keep must occur.
    pub fn apply<'a>(
        &self,
        snapshots: &[&'a Snapshot],
        all: &[Snapshot],
        zone: &TimeZone,
        now: Timestamp,
    ) -> Result<Vec<Vec<Decision<'a>>>> {
        if self.is_empty() {
            return Err(Error::Usage(
                "name snapshots, or give a rule that keeps some, such as --keep-daily 7".into(),
            ));
        }
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        snapshots.iter().for_each(|&snapshot| {
            groups.entry((&snapshot.host, &snapshot.paths)).or_default().push(snapshot)
        });
        let decided: Vec<_> = groups.values().map(|group| self.decide(group, zone, now)).collect();
        let goes = |decision: &Decision| decision.reasons.is_empty();
        let unknown = self.tags.iter().find(|tags| !all.iter().any(|snapshot| has_tags(snapshot, tags)));
        if let Some(tag) = unknown.filter(|_| decided.iter().flatten().any(goes)) {
            return Err(Error::Failed(format!(
                "no snapshot has the tag '{tag}', so nothing was removed; check its spelling"
            )));
        }
        if let Some(emptied) = decided.iter().find(|group| group.iter().all(goes)) {
            let Snapshot { host, paths, .. } = emptied[0].snapshot;
            let path = crate::text::escape::Escaped(paths.first().map_or(&[], |path| path));
            let advice = "so nothing was removed; add a rule such as --keep-last 1";
            return Err(Error::Failed(format!("the rules keep no snapshot of {path} on {host}, {advice}")));
        }
        Ok(decided)
    }

    fn decide<'a>(&self, group: &[&'a Snapshot], zone: &TimeZone, now: Timestamp) -> Vec<Decision<'a>> {
        let local = |snapshot: &Snapshot| snapshot.time.timestamp().to_zoned_datetime(zone.clone());
        let mut decisions: Vec<_> =
            group.iter().map(|&snapshot| Decision { snapshot, reasons: Vec::new() }).collect();
        decisions
            .iter_mut()
            .rev()
            .take(self.last as usize)
            .for_each(|decision| decision.reasons.push("last".into()));
        for (rule, count, period_of) in self.calendar() {
            let mut periods = std::collections::HashSet::new();
            for decision in decisions.iter_mut().rev() {
                let period = period_of(&local(decision.snapshot));
                if periods.len() < count as usize && periods.insert(period.clone()) {
                    decision.reasons.push(format!("{rule} {period}"));
                }
            }
        }
        // One snapshot dated in the future must not make all the others look old.
        let newest =
            group.iter().rfind(|snapshot| snapshot.time.timestamp() <= now).map(|snapshot| local(snapshot));
        for Decision { snapshot, reasons } in &mut decisions {
            if let Some(span) = self.within.filter(|span| !span.is_zero()) {
                let limit = newest.as_ref().and_then(|newest| newest.checked_sub(span).ok());
                reasons.extend(
                    limit.is_none_or(|limit| local(snapshot) > limit).then(|| format!("within {span:#}")),
                );
            }
            reasons.extend(
                self.tags.iter().filter(|tags| has_tags(snapshot, tags)).map(|tag| format!("tag {tag}")),
            );
        }
        decisions
    }
}
