//! Joins the snapshots in which a path matches into unbroken runs, one host at a time.

use super::evidence::{Doubt, Evidence, EvidenceReader};
use crate::base::{Result, interrupt};
use crate::format::Snapshot;
use crate::jobs::findings::Findings;
use crate::store::Store;
use std::collections::BTreeMap;

/// Snapshots of one host in which one path matches, with none between them that shows it did not.
pub struct Span<'a> {
    pub path: Vec<u8>,
    /// Oldest first. There is at least one.
    pub snapshots: Vec<&'a Snapshot>,
    /// How many snapshots between those could not tell.
    pub unknown_count: u64,
    pub end: SpanEnd<'a>,
}

#[derive(Clone, Copy)]
pub enum SpanEnd<'a> {
    /// No later snapshot has the path among its sources.
    Present,
    Gone(&'a Snapshot),
    /// This snapshot lacks the file, which most likely means that it was deleted.
    Missing(&'a Snapshot, Doubt),
    /// No later snapshot can tell. This is the newest of them.
    Unknown(&'a Snapshot, Doubt),
}

impl<'a> Span<'a> {
    pub fn host(&self) -> &'a str {
        &self.snapshots[0].host
    }

    pub fn first(&self) -> &'a Snapshot {
        self.snapshots[0]
    }

    pub fn last(&self) -> &'a Snapshot {
        self.snapshots[self.snapshots.len() - 1]
    }

    /// The next snapshot that covers the path.
    pub fn gone_from(&self) -> Option<&'a Snapshot> {
        match self.end {
            SpanEnd::Gone(snapshot) | SpanEnd::Missing(snapshot, _) => Some(snapshot),
            SpanEnd::Present | SpanEnd::Unknown(..) => None,
        }
    }
}

/// The spans of what was found in `snapshots`, in order of host, path and time.
pub fn spans_of<'a>(store: &Store, snapshots: &[&'a Snapshot], findings: &Findings) -> Result<Vec<Span<'a>>> {
    let mut by_host = BTreeMap::<&str, Vec<u32>>::new();
    for (index, snapshot) in (0..).zip(snapshots) {
        by_host.entry(&snapshot.host).or_default().push(index);
    }
    let mut matching = BTreeMap::<(&str, &[u8]), Vec<u32>>::new();
    for version in &findings.matches {
        for &index in &version.snapshots {
            matching.entry((&snapshots[index as usize].host, &version.path)).or_default().push(index);
        }
    }

    let mut reader = EvidenceReader::new(store, snapshots, &findings.unsearched);
    let mut spans = Vec::new();
    for ((host, path), mut indexes) in matching {
        interrupt::check()?;
        indexes.sort_unstable();
        let mut open: Option<Span> = None;
        // The snapshots since the last match that could not tell.
        let mut unknown_count = 0;
        for &index in &by_host[host] {
            let snapshot = snapshots[index as usize];
            if indexes.binary_search(&index).is_ok() {
                let end = SpanEnd::Present;
                let new = || Span { path: path.into(), snapshots: Vec::new(), unknown_count: 0, end };
                let span = open.get_or_insert_with(new);
                span.snapshots.push(snapshot);
                span.unknown_count += std::mem::take(&mut unknown_count);
                span.end = end;
                continue;
            }
            let Some(span) = &mut open else { continue };
            match reader.evidence(index, path)? {
                Evidence::OtherSources => {}
                Evidence::Unknown(doubt) => {
                    span.end = SpanEnd::Unknown(snapshot, doubt);
                    unknown_count += 1;
                }
                Evidence::Missing(doubt) => span.end = SpanEnd::Missing(snapshot, doubt),
                Evidence::Gone => span.end = SpanEnd::Gone(snapshot),
            }
            if span.gone_from().is_some() {
                spans.extend(open.take());
                unknown_count = 0;
            }
        }
        spans.extend(open);
    }
    Ok(spans)
}

/// The last span of each host and path, unless some snapshot after it proves that the text has gone.
pub fn unsettled_spans<'a>(
    store: &Store,
    snapshots: &[&'a Snapshot],
    findings: &Findings,
) -> Result<Vec<Span<'a>>> {
    let mut reader = EvidenceReader::new(store, snapshots, &findings.unsearched);
    let mut unsettled = Vec::new();
    let mut spans = spans_of(store, snapshots, findings)?.into_iter().peekable();
    while let Some(span) = spans.next() {
        interrupt::check()?;
        if spans.peek().is_some_and(|next| next.host() == span.host() && next.path == span.path) {
            continue;
        }
        let is_settled = match span.end {
            SpanEnd::Gone(_) => true,
            SpanEnd::Missing(..) => is_gone_later(&mut reader, snapshots, &span)?,
            SpanEnd::Present | SpanEnd::Unknown(..) => false,
        };
        if !is_settled {
            unsettled.push(span);
        }
    }
    Ok(unsettled)
}

/// Whether any snapshot after the last span of a path proves that the text has gone.
fn is_gone_later(reader: &mut EvidenceReader, snapshots: &[&Snapshot], span: &Span) -> Result<bool> {
    for (index, snapshot) in snapshots.iter().enumerate().rev() {
        if snapshot.id == span.last().id {
            break;
        }
        if snapshot.host == span.host()
            && matches!(reader.evidence(index as u32, &span.path)?, Evidence::Gone)
        {
            return Ok(true);
        }
    }
    Ok(false)
}
