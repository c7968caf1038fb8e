//! The rules of retention, with restic's meaning. [`forget`](super::forget) adds the guards.

use crate::format::Snapshot;
use crate::fs::Time;
use crate::store::snapshots::has_tags;
use jiff::{Span, ToSpan, ZonedDateTime, tz::TimeZone};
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
    /// The newest of each period is kept, as far back as these reach.
    pub within_hourly: Option<Span>,
    pub within_daily: Option<Span>,
    pub within_weekly: Option<Span>,
    pub within_monthly: Option<Span>,
    pub within_yearly: Option<Span>,
    /// It only adds to other rules, and is no policy by itself.
    pub oldest: bool,
    pub tags: Vec<String>,
    pub group_by: GroupBy,
    /// See [`Self::quarantine`].
    pub quarantine: Option<Span>,
}

/// A snapshot that the rules may keep.
pub(super) struct RetentionCandidate<'a> {
    pub snapshot: &'a Snapshot,
    /// If not, it is kept wherever it would have had a place, but leaves that place to the others.
    pub takes_a_place: bool,
    /// When it came through an append-only server, if it did.
    pub arrival: Option<Time>,
}

fn zoned(time: Time, zone: &TimeZone) -> ZonedDateTime {
    time.timestamp().to_zoned_datetime(zone.clone())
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
#[derive(Clone, Copy)]
struct CalendarRule {
    name: &'static str,
    count: u32,
    /// The span of the rule's other form, which keeps one of every period in that time.
    within: Option<Span>,
    /// Names the period that a time falls in, for `strftime`.
    period: &'static str,
}

impl CalendarRule {
    /// Adds a reason for each of `candidates`, which are in order, that the rule keeps.
    fn apply(&self, candidates: &[RetentionCandidate], zone: &TimeZone, reasons: &mut [Vec<String>]) {
        let period_of = |time| zoned(time, zone).strftime(self.period).to_string();
        let mut counted = HashSet::new();
        let mut filled = HashSet::new();
        for (candidate, own) in candidates.iter().zip(reasons).rev() {
            if filled.len() == self.count as usize {
                break;
            }
            let period = period_of(candidate.snapshot.time);
            let is_too_old = counted.len() == self.count as usize && !counted.contains(&period);
            if is_too_old || filled.contains(&period) {
                continue;
            }
            own.push(format!("{} {period}", self.name));
            if candidate.takes_a_place {
                // One that arrived when its period was over may have been dated to take that period.
                if candidate.arrival.is_none_or(|arrival| period_of(arrival) == period) {
                    filled.insert(period.clone());
                }
                counted.insert(period);
            }
        }
    }

    /// As in restic, this keeps the oldest snapshot too while that lies within the span.
    fn apply_within(&self, candidates: &[RetentionCandidate], zone: &TimeZone, reasons: &mut [Vec<String>]) {
        let Some(span) = unless_zero(self.within) else { return };
        let older = count_older(candidates, span, zone);
        let mut kept = vec![Vec::new(); candidates.len() - older];
        Self { count: u32::MAX, ..*self }.apply(&candidates[older..], zone, &mut kept);
        if !candidates[..older].iter().any(|candidate| candidate.takes_a_place) {
            keep_oldest(&candidates[older..], &mut kept, &format!("oldest {}", self.name));
        }
        for (own, kept) in reasons[older..].iter_mut().zip(kept) {
            if let Some(reason) = kept.first() {
                own.push(format!("{reason} within {span:#}"));
            }
        }
    }
}

/// How many of `candidates` lie further back than `span` from the newest one.
fn count_older(candidates: &[RetentionCandidate], span: Span, zone: &TimeZone) -> usize {
    let newest = candidates.iter().rfind(|candidate| candidate.takes_a_place);
    match newest.and_then(|newest| zoned(newest.snapshot.time, zone).checked_sub(span).ok()) {
        Some(limit) => candidates.partition_point(|candidate| zoned(candidate.snapshot.time, zone) <= limit),
        // A span that reaches back before the calendar begins keeps everything.
        None => 0,
    }
}

/// Keeps the oldest that takes a place, and those before it.
fn keep_oldest(candidates: &[RetentionCandidate], reasons: &mut [Vec<String>], reason: &str) {
    for (candidate, own) in candidates.iter().zip(reasons) {
        own.push(reason.into());
        if candidate.takes_a_place {
            break;
        }
    }
}

fn unless_zero(span: Option<Span>) -> Option<Span> {
    span.filter(|span| !span.is_zero())
}

impl Policy {
    fn calendar(&self) -> [CalendarRule; 5] {
        [
            // An hour that a clock change repeats is two hours, told apart by their offsets.
            CalendarRule {
                name: "hourly",
                count: self.hourly,
                within: self.within_hourly,
                period: "%Y-%m-%d %Hh %z",
            },
            CalendarRule { name: "daily", count: self.daily, within: self.within_daily, period: "%Y-%m-%d" },
            CalendarRule { name: "weekly", count: self.weekly, within: self.within_weekly, period: "%G-W%V" },
            CalendarRule {
                name: "monthly",
                count: self.monthly,
                within: self.within_monthly,
                period: "%Y-%m",
            },
            CalendarRule { name: "yearly", count: self.yearly, within: self.within_yearly, period: "%Y" },
        ]
    }

    /// For how long a snapshot that came through an append-only server takes no other's place.
    pub fn quarantine(&self) -> Span {
        self.quarantine.unwrap_or(14.days())
    }

    pub fn is_empty(&self) -> bool {
        let keeps_none = self.last == 0
            && self.calendar().iter().all(|rule| rule.count == 0 && unless_zero(rule.within).is_none());
        keeps_none && unless_zero(self.within).is_none() && self.tags.is_empty()
    }

    /// For each of `candidates`, which are in order of time, the rules that keep it.
    pub(super) fn reasons(&self, candidates: &[RetentionCandidate], zone: &TimeZone) -> Vec<Vec<String>> {
        let mut reasons = vec![Vec::new(); candidates.len()];
        let mut places = self.last;
        for (candidate, own) in candidates.iter().zip(&mut reasons).rev() {
            if places == 0 {
                break;
            }
            own.push("last".to_string());
            places -= u32::from(candidate.takes_a_place);
        }
        for rule in self.calendar() {
            rule.apply(candidates, zone, &mut reasons);
            rule.apply_within(candidates, zone, &mut reasons);
        }
        if let Some(span) = unless_zero(self.within) {
            for own in &mut reasons[count_older(candidates, span, zone)..] {
                own.push(format!("within {span:#}"));
            }
        }
        if self.oldest {
            keep_oldest(candidates, &mut reasons, "oldest");
        }
        for (RetentionCandidate { snapshot, .. }, own) in candidates.iter().zip(&mut reasons) {
            for tags in &self.tags {
                if has_tags(snapshot, tags) {
                    own.push(format!("tag {tags}"));
                }
            }
        }
        reasons
    }
}
