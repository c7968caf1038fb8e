//! Finds the snapshots that may be a stolen client's junk, and so must not push out any other.
//!
//! Such a client chooses every field of a snapshot, but not the server's stamp of its arrival.

use crate::base::{IdMap, Result};
use crate::format::{Snapshot, snapshot};
use crate::fs::Time;
use crate::store::arrivals::{self, Arrivals};
use crate::store::{Repo, Snapshots};
use crate::text::calendar::show_time;
use jiff::{Span, Timestamp, tz::TimeZone};
use std::collections::HashMap;

/// A snapshot is dated when its backup begins, and arrives when that ends: at most so many seconds later.
const LONGEST_BACKUP: i64 = 24 * 3600;

/// Why a snapshot takes no other's place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suspicion {
    Quarantined {
        until: Timestamp,
    },
    /// It is dated long before its arrival, or before a snapshot of its sources that arrived earlier.
    Backdated,
    /// It is dated after its arrival, and so could take the place of a backup that was yet to be made.
    Postdated,
    /// A client has added tags, which may have moved it to another group or excused an empty source.
    Relabelled,
}

impl std::fmt::Display for Suspicion {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Quarantined { until } => write!(f, "in quarantine until {}", show_time(*until)),
            Self::Backdated => write!(f, "backdated"),
            Self::Postdated => write!(f, "dated after its arrival"),
            Self::Relabelled => write!(f, "labelled by an append-only client"),
        }
    }
}

/// What is known of the snapshots that came through an append-only server.
#[derive(Default)]
pub(super) struct Quarantine {
    pub arrivals: IdMap<Time>,
    pub suspicions: IdMap<Suspicion>,
}

impl Quarantine {
    pub fn judge(repo: &Repo, all: &Snapshots, duration: Span) -> Result<Self> {
        let stamps = Arrivals::load(repo)?;
        let mut quarantine = Self::default();
        for file in &all.labels_in_force {
            if stamps.of_file(&file.name()).is_some() {
                quarantine.suspicions.insert(file.snapshot, Suspicion::Relabelled);
            }
        }
        for each in &all.readable {
            if let Some(arrival) = stamps.of_file(&snapshot::file_name(&each.id)) {
                quarantine.arrivals.insert(each.id, arrival);
            }
        }
        if !quarantine.arrivals.is_empty() {
            quarantine.examine_dates(&all.readable, duration, arrivals::now(repo)?);
        }
        Ok(quarantine)
    }

    fn examine_dates(&mut self, snapshots: &[Snapshot], duration: Span, now: Time) {
        let mut in_turn = Vec::from_iter(snapshots);
        in_turn.sort_by_key(|each| self.arrivals.get(&each.id).copied().unwrap_or(each.started));
        let mut newest_of_sources = HashMap::new();
        for snapshot in in_turn {
            let newest = newest_of_sources.entry((&snapshot.host, &snapshot.paths)).or_insert(None);
            let Some(&arrival) = self.arrivals.get(&snapshot.id) else {
                *newest = Some(snapshot.time).max(*newest);
                continue;
            };
            let is_late = arrival.seconds.saturating_sub(snapshot.time.seconds) > LONGEST_BACKUP;
            if snapshot.is_in_future(arrival) {
                self.suspicions.insert(snapshot.id, Suspicion::Postdated);
            } else if is_late || Some(snapshot.time) < *newest {
                self.suspicions.insert(snapshot.id, Suspicion::Backdated);
            } else {
                *newest = Some(snapshot.time);
            }
            let end = arrival.timestamp().to_zoned_datetime(TimeZone::UTC).checked_add(duration);
            let until = end.map_or(Timestamp::MAX, |end| end.timestamp());
            if now.timestamp() < until {
                self.suspicions.insert(snapshot.id, Suspicion::Quarantined { until });
            }
        }
    }

    pub fn trusts(&self, snapshot: &Snapshot) -> bool {
        !self.suspicions.contains_key(&snapshot.id)
    }
}
