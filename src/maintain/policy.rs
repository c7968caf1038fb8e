//! The rules of retention, with restic's meaning. [`forget`](super::forget) adds the guards.

use crate::format::Snapshot;
use crate::store::snapshots::has_tags;
use jiff::{Span, ZonedDateTime, tz::TimeZone};
use std::collections::HashSet;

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
    pub group_by: GroupBy,
}

/// What snapshots must have in common for the rules to count them together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupBy {
    pub host: bool,
    pub paths: bool,
    pub tags: bool,
}

impl Default for GroupBy {
    fn default() -> Self {
        Self { host: true, paths: true, tags: false }
    }
}

impl std::str::FromStr for GroupBy {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut group_by = Self { host: false, paths: false, tags: false };
        for word in list.split(',') {
            match word.trim() {
                "host" | "hosts" => group_by.host = true,
                "path" | "paths" => group_by.paths = true,
                "tag" | "tags" => group_by.tags = true,
                _ => return Err("expected some of host, paths and tags, with commas between".into()),
            }
        }
        Ok(group_by)
    }
}

/// What the snapshots of one group share.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GroupKey<'a> {
    host: Option<&'a str>,
    paths: Option<&'a [Vec<u8>]>,
    tags: Option<Vec<&'a str>>,
}

impl GroupBy {
    pub(super) fn key(self, snapshot: &Snapshot) -> GroupKey<'_> {
        GroupKey {
            host: self.host.then_some(&snapshot.host),
            paths: self.paths.then_some(&snapshot.paths),
            tags: self.tags.then(|| snapshot.job_tags()),
        }
    }
}

/// A rule that keeps the newest snapshot of each of the last `count` periods that have one.
struct CalendarRule {
    name: &'static str,
    count: u32,
    /// Names the period that a time falls in, for `strftime`.
    period: &'static str,
}

impl CalendarRule {
    /// Adds a reason for each of `times`, which are in order, that the rule keeps.
    fn apply(&self, times: &[ZonedDateTime], reasons: &mut [Vec<String>]) {
        let mut periods = HashSet::new();
        for (time, own) in times.iter().zip(reasons).rev() {
            if periods.len() == self.count as usize {
                break;
            }
            let period = time.strftime(self.period).to_string();
            if periods.insert(period.clone()) {
                own.push(format!("{} {period}", self.name));
            }
        }
    }
}

impl Policy {
    fn calendar(&self) -> [CalendarRule; 5] {
        [
            // An hour that a clock change repeats is two hours, told apart by their offsets.
            CalendarRule { name: "hourly", count: self.hourly, period: "%Y-%m-%d %Hh %z" },
            CalendarRule { name: "daily", count: self.daily, period: "%Y-%m-%d" },
            CalendarRule { name: "weekly", count: self.weekly, period: "%G-W%V" },
            CalendarRule { name: "monthly", count: self.monthly, period: "%Y-%m" },
            CalendarRule { name: "yearly", count: self.yearly, period: "%Y" },
        ]
    }

    pub fn is_empty(&self) -> bool {
        let keeps_none = self.last == 0 && self.calendar().iter().all(|rule| rule.count == 0);
        keeps_none && self.within.is_none_or(|span| span.is_zero()) && self.tags.is_empty()
    }

    /// For each of `snapshots`, which are in order of time, the rules that keep it.
    pub(super) fn reasons(&self, snapshots: &[&Snapshot], zone: &TimeZone) -> Vec<Vec<String>> {
        let times: Vec<ZonedDateTime> = snapshots
            .iter()
            .map(|snapshot| snapshot.time.timestamp().to_zoned_datetime(zone.clone()))
            .collect();
        let mut reasons = vec![Vec::new(); snapshots.len()];
        for own in reasons.iter_mut().rev().take(self.last as usize) {
            own.push("last".to_string());
        }
        for rule in self.calendar() {
            rule.apply(&times, &mut reasons);
        }
        if let Some(span) = self.within
            && !span.is_zero()
            && let Some(newest) = times.last()
        {
            // A span that reaches back before the calendar begins keeps everything.
            let limit = newest.checked_sub(span).ok();
            for (time, own) in times.iter().zip(&mut reasons) {
                if limit.as_ref().is_none_or(|limit| time > limit) {
                    own.push(format!("within {span:#}"));
                }
            }
        }
        for (snapshot, own) in snapshots.iter().zip(&mut reasons) {
            for tags in &self.tags {
                if has_tags(snapshot, tags) {
                    own.push(format!("tag {tags}"));
                }
            }
        }
        reasons
    }
}
