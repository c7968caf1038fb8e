//! `dedup index query`

use crate::base::{Monitor, Result};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::printer::{Layout, ListingArgs, Printer};
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::keywords::collect_keywords;
use crate::index::query::{self, Request};
use crate::index::{LineFinder, QueryTerm, terms};
use crate::jobs::choose::{self, SnapshotSelection};
use crate::jobs::index;
use crate::search::ResultSink;
use crate::storage::Access;
use crate::store::{Snapshots, Store};
use crate::text::units::show_count;
use crate::walk::versions::Version;
use std::collections::HashSet;
use std::ffi::OsString;
use std::path::PathBuf;

/// How many results a terminal shows unless told otherwise.
const TERMINAL_LIMIT: usize = 20;

/// List the files that hold some words, the best first
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup index query invoice 2026                Both words, anywhere in a file
  dedup index query --any tcp udp --not test
  dedup index query -l 'config*' 'ops@example.com'")]
pub struct Args {
    /// A word, a prefix* or a phrase; case is ignored
    #[arg(value_name = "TERM", required_unless_present = "keywords")]
    terms: Vec<OsString>,
    /// Read terms from a file, one per line; implies --any
    #[arg(short, long, value_name = "FILE")]
    keywords: Vec<PathBuf>,
    /// One of the terms is enough
    #[arg(long)]
    any: bool,
    /// Leave out files that hold this term
    #[arg(long, value_name = "TERM")]
    not: Vec<OsString>,
    /// Print only the files
    #[arg(short = 'l', long)]
    files_with_matches: bool,
    /// Print every occurrence, with its offset in the file
    #[arg(long, conflicts_with = "files_with_matches")]
    offsets: bool,
    /// Print at most N files [default: 20 on a terminal, else all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: Option<u64>,
    #[command(flatten)]
    listing: ListingArgs,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

/// Spellings of one term count once.
fn parse_terms(words: Vec<OsString>, files: &[PathBuf]) -> Result<Vec<QueryTerm>> {
    let mut terms = Vec::new();
    let mut seen = HashSet::new();
    for word in collect_keywords(words, files)? {
        let term = QueryTerm::parse(&word)?;
        if seen.insert(terms::normalise(&term.text)) {
            terms.push(term);
        }
    }
    Ok(terms)
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let layout = self.layout(console);
        let request = Request {
            wanted: parse_terms(self.terms, &self.keywords)?,
            unwanted: parse_terms(self.not, &[])?,
            is_any: self.any || !self.keywords.is_empty(),
            filter: self.globs.filter()?,
        };
        let repo = session.open(Access::Shared)?;
        let manifest = index::require(&repo)?;
        let all = Snapshots::load(&repo)?;
        let SnapshotSelection { snapshots, has_doubts } =
            choose::select(&all, &self.snapshots.filter(&[]), console)?;
        let store = Store::open(&repo, console)?;
        let answer = query::run(&store, &manifest, &snapshots, &request, console)?;

        let matchers = match layout {
            Layout::Names => Vec::new(),
            _ => QueryTerm::matchers(&Vec::from_iter(&request.wanted))?,
        };
        let names: Vec<_> = matchers.iter().flat_map(|matcher| matcher.names.clone()).collect();
        let mut printer = Printer::new(console, &snapshots, &names, layout, self.listing.null);
        printer.shows_hosts = all.has_several_hosts();
        let is_glance = console.is_terminal && layout == Layout::Lines;
        let limit = match self.limit {
            Some(limit) => limit as usize,
            None if is_glance => TERMINAL_LIMIT,
            None => usize::MAX,
        };
        let mut lines = LineFinder::new(&store, &matchers, answer.unpacker.clone(), self.offsets);
        let mut ranked = answer.ranked().take(limit);
        let mut failures = 0;
        while let Some((score, found)) = lines.next_version(&mut ranked)? {
            let whole = found.borrowed();
            let group = if self.listing.each_snapshot { 1 } else { whole.snapshots.len() };
            for snapshots in whole.snapshots.chunks(group) {
                let version = Version { snapshots, ..whole };
                printer.score = Some(score);
                printer.begin(&version)?;
                match lines.show(found.recipe(), |line| printer.line(line)) {
                    Err(e) if e.affects_one_item() => {
                        printer.fail(&version, &e)?;
                        failures += 1;
                    }
                    shown => shown?,
                }
                printer.end()?;
            }
        }
        for failure in answer.failures() {
            let (found, why) = failure?;
            printer.failure(&found.borrowed(), &why)?;
            failures += 1;
        }
        if answer.unpacker.is_none() {
            console.note(
                "compressed files, archives, documents and mail were not opened; see `dedup index build -z`",
            );
        }
        if answer.unopened > 0 {
            let count = show_count(answer.unopened, "file");
            console.warn(&format!(
                "{count} in the index could not be opened in full; `dedup search -z` names such files"
            ));
        }
        if console.is_json {
            let logical_bytes = snapshots.iter().map(|snapshot| snapshot.bytes).fold(0, u64::saturating_add);
            let summary = Object::new("summary")
                .with("matches", answer.matches)
                .with("logical_bytes", logical_bytes)
                .with("scanned_bytes", answer.scanned_bytes)
                .with("files", answer.versions)
                .with("errors", failures)
                .with("files_unopened", answer.unopened);
            console.json_summary(summary)?;
        } else if is_glance && answer.versions > limit as u64 {
            console.note(&format!(
                "\nthe best {limit} of {}; --limit shows more",
                show_count(answer.versions, "file")
            ));
        }
        Ok(Exit::of_search(answer.versions > 0, failures > 0 || has_doubts))
    }

    /// Lines have to be read from the files themselves, so JSON has them only on request.
    fn layout(&self, console: &Console) -> Layout {
        if self.offsets {
            Layout::Offsets
        } else if self.files_with_matches || console.is_json {
            Layout::Names
        } else {
            Layout::Lines
        }
    }
}
