//! Tells for each host and path when a text appeared, when it went, and whether it is there now.
//!
//! A search names the snapshots that match. [`spans`] joins them into unbroken runs, and asks for the
//! [`evidence`] of each snapshot that follows, since one without a match need not show that the text has gone.

mod evidence;
mod spans;

pub use evidence::Doubt;
pub use spans::{Span, SpanEnd, spans_of, unsettled_spans};

use super::choose::warn_of_doubts;
use super::findings::Findings;
use crate::base::{IdSet, Monitor, Result};
use crate::format::Snapshot;
use crate::search::{Matcher, Options, ResultSink, Stats};
use crate::store::{SnapshotFilter, Snapshots, Store};
use crate::text::glob::PathFilter;
use std::collections::BTreeSet;

/// A filter tries each name against all its paths, so it saves time only while they are few.
const MOST_FILTERED_PATHS: usize = 1000;

pub struct Timeline<'a> {
    /// In order of host, path and time.
    pub spans: Vec<Span<'a>>,
    /// All snapshots of the hosts that have a span, oldest first.
    pub snapshots: Vec<&'a Snapshot>,
    /// Those of the search of the selected snapshots.
    pub stats: Stats,
}

/// Gives the spans that include a `selected` snapshot. They are whole: one that was cut at the edge of
/// the selection would say that the text appeared later than it did, or that it is still there.
/// `observer` is told of the selected files that could not be searched.
pub fn run<'a>(
    store: &Store,
    all: &'a Snapshots,
    selected: &[&'a Snapshot],
    matcher: &Matcher,
    options: &mut Options,
    observer: &mut dyn ResultSink,
    monitor: &dyn Monitor,
) -> Result<Timeline<'a>> {
    let mut findings = Findings::gather(store, selected, matcher, options, Some(observer), monitor)?;
    let mut stats = std::mem::take(&mut findings.stats);
    let mut hosts = BTreeSet::new();
    for version in &findings.matches {
        hosts.extend(version.snapshots.iter().map(|&index| selected[index as usize].host.as_str()));
    }
    let snapshots: Vec<_> = all.readable.iter().filter(|each| hosts.contains(each.host.as_str())).collect();
    let selected_ids: IdSet = selected.iter().map(|snapshot| snapshot.id).collect();

    let mut searched = selected;
    if snapshots.iter().any(|snapshot| !selected_ids.contains(&snapshot.id)) {
        let paths: BTreeSet<_> = findings.matches.iter().map(|version| &version.path[..]).collect();
        if paths.len() <= MOST_FILTERED_PATHS {
            options.filter = PathFilter::only_these(paths);
        }
        searched = &snapshots;
        findings = Findings::gather(store, searched, matcher, options, None, monitor)?;
    }
    let mut spans = spans_of(store, searched, &findings)?;
    spans.retain(|span| span.snapshots.iter().any(|snapshot| selected_ids.contains(&snapshot.id)));

    // Damage outside the selection leaves the answer as open as damage within it.
    let ends_in_damage = |span: &Span| matches!(span.end, SpanEnd::Unknown(_, Doubt::Damaged));
    if stats.failures == 0 && spans.iter().any(ends_in_damage) {
        monitor.warn("a later snapshot could not be searched; run `dedup check`");
        stats.failures = 1;
    }
    Ok(Timeline { spans, snapshots, stats })
}

/// A span may run through any snapshot, even if the filter names others. Warns of the unreadable ones
/// that choosing by `filter` has not warned of, and returns whether there are any at all.
pub fn warn_of_unreadable(all: &Snapshots, filter: &SnapshotFilter, monitor: &dyn Monitor) -> bool {
    !all.doubts(filter).is_empty() || warn_of_doubts(all, &SnapshotFilter::default(), monitor)
}
