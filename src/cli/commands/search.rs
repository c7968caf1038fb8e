//! `dedup search`

use crate::base::{Monitor, Result};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::printer::{Layout, ListingArgs, Printer};
use crate::cli::output::timeline::print_timeline;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::keywords::collect_keywords;
use crate::extract::Unpacker;
use crate::jobs::choose::{self, SnapshotSelection};
use crate::jobs::timeline;
use crate::search::{self, Detail, Matcher, Options, Query, Stats};
use crate::storage::Access;
use crate::store::{Snapshots, Store};
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_number, show_size};
use encoding_rs::Encoding;
use std::ffi::OsString;
use std::path::PathBuf;

/// Find text in every version of every file
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup search 'BEGIN PRIVATE KEY'              In every snapshot
  dedup search -z -i 'notice period'            Inside documents and archives
  dedup search --loose 'terms of payment'       However it was wrapped or typeset
  dedup search -l -k words.txt --since 7d       Names only, for a list of words
  dedup search --timeline -k leaked.txt         When and where, and is it gone?
  dedup search -E 'AKIA[0-9A-Z]{16}' -g '*.env' -C 2
  dedup search --hex 'de ad be ef' --snapshot latest")]
pub struct Args {
    /// Literal text; several keywords are alternatives
    #[arg(value_name = "KEYWORD", required_unless_present_any = ["keywords", "more"])]
    words: Vec<OsString>,
    /// A further keyword, which may start with a dash
    #[arg(short = 'e', value_name = "KEYWORD", allow_hyphen_values = true)]
    more: Vec<OsString>,
    /// Read keywords from a file, one per line; - is standard input
    #[arg(short, long, short_alias = 'f', value_name = "FILE")]
    keywords: Vec<PathBuf>,
    /// Keywords are regular expressions, in ripgrep's syntax
    #[arg(short = 'E', long)]
    regex: bool,
    /// Keywords are bytes in hex
    #[arg(long, conflicts_with_all = ["regex", "ignore_case", "encoding"])]
    hex: bool,
    /// Match letters in any case
    #[arg(short, long)]
    ignore_case: bool,
    /// Ignore case, accents, styles of quotes and dashes, and whitespace, even across lines
    #[arg(long, conflicts_with_all = ["regex", "hex", "encoding"])]
    loose: bool,
    /// Match only whole words
    #[arg(short, long)]
    word_regexp: bool,
    /// Also seek the keywords in this encoding, such as shift_jis or utf-16le
    #[arg(long, value_name = "LABEL", value_parser = parse_encoding, conflicts_with = "regex")]
    encoding: Vec<&'static Encoding>,
    /// Also look inside compressed files, archives, documents and mail
    #[arg(short = 'z', long, alias = "search-zip")]
    inside: bool,
    /// Exit with 2 if a file was not opened, and so may hold a match
    #[arg(long)]
    strict: bool,
    /// Print only the files that match
    #[arg(short = 'l', long)]
    files_with_matches: bool,
    /// Print only the number of matching lines in each file
    #[arg(short, long)]
    count: bool,
    /// Show per host and path when a match appeared, when it went, and whether it is there now
    #[arg(long, conflicts_with_all = ["files_with_matches", "count", "after_context", "before_context", "context", "each_snapshot"])]
    timeline: bool,
    /// Show N lines after each match
    #[arg(short = 'A', long, value_name = "N")]
    after_context: Option<u32>,
    /// Show N lines before each match
    #[arg(short = 'B', long, value_name = "N")]
    before_context: Option<u32>,
    /// Show N lines before and after each match
    #[arg(short = 'C', long, value_name = "N")]
    context: Option<u32>,
    #[command(flatten)]
    listing: ListingArgs,
    /// Read every file through its recipe, for comparison
    #[arg(long)]
    naive: bool,
    /// Show what was read, and the time of each phase
    #[arg(long)]
    stats: bool,
    /// Habits from grep, for what search does anyway
    #[arg(short = 'n', long = "line-number", short_aliases = ['F', 'a'], action = clap::ArgAction::Count, hide = true)]
    _habits: u8,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

fn parse_encoding(label: &str) -> Result<&'static Encoding, String> {
    let spellings =
        [label.to_string(), label.replace('_', "-"), label.replace('-', "_"), label.replace(['-', '_'], "")];
    let encoding = spellings.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    encoding
        .ok_or("expected a label of the WHATWG Encoding Standard, such as latin1, koi8-r or utf-16le".into())
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let matcher = self.matcher(console)?;
        let layout = self.layout();
        let mut options = Options {
            detail: self.detail(layout, console),
            before: self.context_lines(self.before_context),
            after: self.context_lines(self.after_context),
            first_only: layout == Layout::Names,
            each_snapshot: self.listing.each_snapshot,
            naive: self.naive,
            filter: self.globs.filter()?,
            is_strict: self.strict,
            unpacker: None,
        };
        let repo = session.open(Access::Shared)?;
        let all = Snapshots::load(&repo)?;
        let SnapshotSelection { snapshots, mut has_doubts } =
            choose::select(&all, &self.snapshots.filter(&[]), console)?;
        if snapshots.is_empty() {
            console.note("there is no snapshot to search");
        }
        let store = Store::open(&repo, console)?;
        if self.inside {
            options.unpacker = Some(Unpacker::following(&store, &all.readable)?.into());
        }
        let mut printer = Printer::new(console, &snapshots, &matcher.names, layout, self.listing.null);
        printer.shows_hosts = all.has_several_hosts();
        printer.has_context = options.before + options.after > 0;
        let stats = if self.timeline {
            has_doubts = timeline::warn_of_unreadable(&all, &self.snapshots.filter(&[]), console);
            let found =
                timeline::run(&store, &all, &snapshots, &matcher, &mut options, &mut printer, console)?;
            print_timeline(console, &found, self.listing.null)?;
            found.stats
        } else {
            search::run(&store, &snapshots, &matcher, &options, &mut printer, console)?
        };
        if let Some(warning) = printer.unopened.warning() {
            console.warn(&warning);
        } else if stats.unopened > 0 {
            let files = show_count(stats.unopened, "file");
            let text =
                format!("{files} not opened; -z looks inside compressed files, archives, documents and mail");
            if self.strict { console.warn(&text) } else { console.note(&text) }
        }
        if stats.matches == 0 && !snapshots.is_empty() && self.could_be_looser(&matcher) {
            console.note("no exact match; --loose ignores case, accents, quotes, dashes and line breaks");
        }
        if console.is_json {
            console.json_summary(summary(&stats, self.stats))?;
        } else if self.stats {
            console.finish()?;
            console.message("", &describe(&stats, snapshots.len()));
        }
        let is_unsure = stats.failures > 0 || has_doubts || (self.strict && stats.unopened > 0);
        Ok(Exit::of_search(stats.matches > 0, is_unsure))
    }

    fn matcher(&self, console: &Console) -> Result<Matcher> {
        let typed = self.words.len() + self.more.len();
        let keywords = collect_keywords([&self.words[..], &self.more].concat(), &self.keywords)?;
        // An editor does not show it, and it would hide matches.
        let ends_in_space =
            |keyword: &&Vec<u8>| !self.hex && !self.loose && matches!(keyword.last(), Some(b' ' | b'\t'));
        if let Some(keyword) = keywords[typed..].iter().find(ends_in_space) {
            let advice = "which must match too; remove the space, or give the keyword with -e";
            console.warn(&format!("the listed keyword '{}' ends in a space, {advice}", Escaped(keyword)));
        }
        Matcher::new(&Query {
            keywords,
            is_regex: self.regex,
            is_hex: self.hex,
            ignore_case: self.ignore_case,
            whole_words: self.word_regexp,
            is_loose: self.loose,
            encodings: self.encoding.clone(),
        })
    }

    /// Whether a keyword is a phrase of several words, and `--loose` could be added to the command.
    fn could_be_looser(&self, matcher: &Matcher) -> bool {
        let is_literal = !self.loose && !self.regex && !self.hex && self.encoding.is_empty();
        is_literal && matcher.names.iter().any(|name| name.split_whitespace().nth(1).is_some())
    }

    fn layout(&self) -> Layout {
        if self.files_with_matches {
            Layout::Names
        } else if self.count {
            Layout::Counts
        } else {
            Layout::Lines
        }
    }

    /// The lines of context on one side, whose `own` flag comes before `--context`.
    fn context_lines(&self, own: Option<u32>) -> usize {
        if self.layout() == Layout::Lines { own.or(self.context).unwrap_or(0) as usize } else { 0 }
    }

    /// Finding every match on a line takes time, so the search is asked for no more than is shown.
    fn detail(&self, layout: Layout, console: &Console) -> Detail {
        let shows_numbers = console.is_json || self.stats;
        match layout {
            Layout::Names => Detail::First,
            Layout::Lines if console.is_json || (console.is_terminal && self.stats) => Detail::Every,
            Layout::Lines if console.is_terminal => Detail::Leading,
            _ if shows_numbers => Detail::Counted,
            _ => Detail::First,
        }
    }
}

/// Times come only on request, so that the output is otherwise the same on every run.
fn summary(stats: &Stats, with_times: bool) -> Object {
    let object = Object::new("summary")
        .with("matches", stats.matches)
        .with("logical_bytes", stats.logical_bytes)
        .with("scanned_bytes", stats.scanned_bytes)
        .with("files", stats.versions)
        .with("matches_across_seams", stats.matches_across_seams)
        .with("errors", stats.failures)
        .with("files_unopened", stats.unopened);
    if !with_times {
        return object;
    }
    object
        .with("spilled_bytes", stats.spilled_bytes)
        .with("plan_seconds", stats.plan_time.as_secs_f64())
        .with("physical_seconds", stats.physical_time.as_secs_f64())
        .with("logical_seconds", stats.logical_time.as_secs_f64())
}

fn describe(stats: &Stats, snapshots: usize) -> String {
    let plan = stats.plan_time.as_secs_f64();
    let physical = stats.physical_time.as_secs_f64();
    let logical = stats.logical_time.as_secs_f64();
    let spilled = if stats.spilled_bytes > 0 {
        format!(", {} spilled to disk", show_size(stats.spilled_bytes))
    } else {
        String::new()
    };
    format!(
        "{} in {}, {} across seams\n{} of logical data in {}, {} scanned{spilled}\n\
         plan {plan:.3} s, physical phase {physical:.3} s, logical phase {logical:.3} s",
        show_count(stats.matches, "match"),
        show_count(stats.versions, "file version"),
        show_number(stats.matches_across_seams),
        show_size(stats.logical_bytes),
        show_count(snapshots as u64, "snapshot"),
        show_size(stats.scanned_bytes),
    )
}
