//! Finds the versions that `rewrite --containing` means, by a search.
//!
//! The keywords are most likely secrets, so no message here repeats one.

use super::leftovers;
use super::versions::{KeptVersion, RewriteScope, Targets, VersionFinder, WhyKept};
use crate::base::{Error, Monitor, Result, unless_damaged};
use crate::extract::Unpacker;
use crate::format::{Item, Snapshot};
use crate::jobs::findings::{Findings, OwnedVersion};
use crate::search::{self, Detail, Matcher, Occurrence, Options, Query, ResultLine};
use crate::store::{Reader, Snapshots, Store};
use std::collections::HashSet;
use std::ops::ControlFlow;

/// A match of this many bytes is no accident, even in terabytes of random ones.
const TELLING_LENGTH: u64 = 8;

pub struct TextSearch {
    matcher: Matcher,
    looks_inside: bool,
    /// A keyword is also sought in Windows-1252, which nobody has asked for.
    guesses_encoding: bool,
}

impl TextSearch {
    pub fn new(query: &Query, looks_inside: bool) -> Result<Self> {
        let matcher = Matcher::new(query).map_err(|error| without_keyword(error, query))?;
        if matcher.is_match(b"\n") || matcher.is_match(b" \n") {
            return Err(Error::Usage("a keyword matches a blank line, and so nearly every file".into()));
        }
        let are_ascii = query.keywords.iter().all(|keyword| keyword.is_ascii());
        Ok(Self { matcher, looks_inside, guesses_encoding: !are_ascii && !query.is_regex && !query.is_hex })
    }

    /// One search, whose matches that may be chance are set apart.
    fn search(
        &self,
        store: &Store,
        snapshots: &[&Snapshot],
        unpacker: Option<Unpacker>,
        monitor: &dyn Monitor,
    ) -> Result<Targets> {
        let mut options =
            Options { is_strict: true, unpacker: unpacker.map(Into::into), ..Default::default() };
        let findings = Findings::gather(store, snapshots, &self.matcher, &mut options, None, monitor)?;
        let mut targets = Targets { findings, spares_pinned: true, ..Default::default() };
        if self.guesses_encoding {
            let options = Options { detail: Detail::Every, first_only: false, ..options };
            let reader = &mut Reader::new(store);
            for version in std::mem::take(&mut targets.findings.matches) {
                if self.has_telling_match(reader, &version, &options)? {
                    targets.findings.matches.push(version);
                } else {
                    targets.spared.push(KeptVersion { version, why: WhyKept::MayBeChance });
                }
            }
        }
        Ok(targets)
    }

    fn has_telling_match(
        &self,
        reader: &mut Reader,
        version: &OwnedVersion,
        options: &Options,
    ) -> Result<bool> {
        let Item::File(content) = version.item else { return Ok(false) };
        let mut is_found = false;
        unless_damaged(search::scan_file(reader, content.recipe, &self.matcher, options, |line| {
            is_found |= line.matches.iter().any(|found| is_telling(found, line));
            Ok(if is_found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        }))?;
        Ok(is_found)
    }
}

/// In Windows-1252 `für` is three bytes, which most large pictures hold somewhere.
fn is_telling(found: &Occurrence, line: &ResultLine) -> bool {
    let is_utf8 = line.text.get(found.span.clone()).is_some_and(|bytes| str::from_utf8(bytes).is_ok());
    let is_binary = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
    is_utf8 || found.length >= TELLING_LENGTH || !line.text.iter().any(is_binary)
}

/// The messages for a bad regex and for bad hex quote it.
fn without_keyword(error: Error, query: &Query) -> Error {
    let kind = if query.is_regex { "regex" } else { "hex string" };
    if !(query.is_regex || query.is_hex) || query.keywords.iter().any(Vec::is_empty) {
        return error;
    }
    Error::Usage(format!("bad {kind}, which is not shown here; `dedup search` points at the fault"))
}

impl VersionFinder for TextSearch {
    fn find(
        &self,
        store: &Store,
        all: &Snapshots,
        _: &RewriteScope,
        monitor: &dyn Monitor,
    ) -> Result<Targets> {
        let snapshots = Vec::from_iter(&all.readable);
        let mut targets = self.search(store, &snapshots, None, monitor)?;
        if self.looks_inside {
            // The text of an opened file is not all of its bytes: a tar has headers, and a PDF has comments.
            let stored = targets;
            targets =
                self.search(store, &snapshots, Some(Unpacker::following(store, &all.readable)?), monitor)?;
            let matches = &mut targets.findings.matches;
            matches.extend(stored.findings.matches);
            matches.sort_by_cached_key(OwnedVersion::key);
            matches.dedup_by_key(|version| version.key());
            let mut known: HashSet<_> = matches.iter().map(OwnedVersion::key).collect();
            targets.spared.extend(stored.spared);
            targets.spared.retain(|kept| known.insert(kept.version.key()));
        }
        monitor.begin("searching what patches leave out");
        targets.leftovers = leftovers::find(store, &snapshots, &self.matcher)?;
        Ok(targets)
    }
}
