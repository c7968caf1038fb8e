//! `dedup search`

use crate::base::{Error, Monitor, Result};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::lines::LineStyle;
use crate::cli::output::printer::Printer;
use crate::cli::output::search_flags::OutputArgs;
use crate::cli::output::timeline::print_timeline;
use crate::cli::session::Session;
use crate::cli::settings::file_types::TypeArgs;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::keywords::{collect_keywords, path_notice};
use crate::extract::Unpacker;
use crate::jobs::choose::{self, SnapshotSelection};
use crate::jobs::timeline;
use crate::search::{self, Matcher, Options, Query, Stats, smart_case};
use crate::storage::Access;
use crate::store::{Snapshots, Store};
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_number, show_size};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use std::ffi::OsString;
use std::path::PathBuf;

/// Find text in every version of every file
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup search 'BEGIN PRIVATE KEY'              In every snapshot
  dedup search -z -i 'notice period'            Inside documents and archives
  dedup search --loose 'terms of payment'       However it was wrapped
  dedup search -l -k words.txt --since 7d       Names only, for a list of words
  dedup search --timeline -k leaked.txt         When and where, and is it gone?
  dedup search -E 'AKIA[0-9A-Z]{16}' -g '*.env' -C 2
  dedup search -o -t py --regexp 'https://\\S+'  Only the matches, in Python code
  dedup search --hex 'de ad be ef' --snapshot latest")]
pub struct Args {
    /// Literal text; several keywords are alternatives
    #[arg(value_name = "KEYWORD", required_unless_present_any = ["keywords", "more", "regexp"])]
    words: Vec<OsString>,
    /// A further keyword, which may start with a dash
    #[arg(short = 'e', value_name = "KEYWORD", allow_hyphen_values = true)]
    more: Vec<OsString>,
    /// As -e, and makes all keywords regular expressions unless -F is given
    #[arg(long, value_name = "PATTERN", allow_hyphen_values = true, conflicts_with_all = ["hex", "encoding"])]
    regexp: Vec<OsString>,
    /// Read keywords from a file, one per line; - is standard input
    #[arg(short, long, short_alias = 'f', value_name = "FILE")]
    keywords: Vec<PathBuf>,
    /// Keywords are regular expressions, in ripgrep's syntax
    #[arg(short = 'E', long)]
    regex: bool,
    /// Keywords are literal even with --regexp; -E overrules this
    #[arg(short = 'F', long)]
    fixed_strings: bool,
    /// Keywords are bytes in hex
    #[arg(long, conflicts_with_all = ["regex", "ignore_case", "encoding"])]
    hex: bool,
    /// Match letters in any case
    #[arg(short, long, overrides_with_all = ["smart_case", "case_sensitive"])]
    ignore_case: bool,
    /// Match letters in any case, unless a keyword has a capital
    #[arg(short = 'S', long, overrides_with = "case_sensitive")]
    smart_case: bool,
    /// Match letters as they are typed, which undoes -i and -S
    #[arg(short = 's', long)]
    case_sensitive: bool,
    /// Ignore case, accents, styles of quotes and dashes, and whitespace, even across lines
    #[arg(long, conflicts_with_all = ["regex", "regexp", "hex", "encoding"])]
    loose: bool,
    /// Match only whole words
    #[arg(short, long)]
    word_regexp: bool,
    /// Match only whole lines
    #[arg(short = 'x', long, overrides_with = "word_regexp")]
    line_regexp: bool,
    /// Select the lines that do not match
    #[arg(short = 'v', long)]
    invert_match: bool,
    /// Stop after N lines in each file
    #[arg(short, long, value_name = "N")]
    max_count: Option<u64>,
    /// Also seek the keywords in this encoding, such as shift_jis or utf-16le
    #[arg(long, value_name = "LABEL", value_parser = parse_encoding, conflicts_with = "regex")]
    encoding: Vec<&'static Encoding>,
    /// Also look inside compressed files, archives, documents and mail
    #[arg(short = 'z', long, alias = "search-zip")]
    inside: bool,
    /// Exit with 2 if a file was not opened, and so may hold a match
    #[arg(long)]
    strict: bool,
    /// Show per host and path when a match appeared, when it went, and whether it is there now
    #[arg(long, conflicts_with_all = [
        "files_with_matches", "files_without_match", "count", "count_matches", "only_matching", "max_count",
        "after_context", "before_context", "context", "each_snapshot",
    ])]
    timeline: bool,
    #[command(flatten)]
    output: OutputArgs,
    /// Read every file through its recipe, for comparison
    #[arg(long)]
    naive: bool,
    /// Show what was read, and the time of each phase
    #[arg(long)]
    stats: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
    #[command(flatten)]
    types: TypeArgs,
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
        self.output.set_colour(console);
        let matcher = self.matcher(console)?;
        let mut options = Options {
            invert: self.invert_match,
            max_count: self.max_count,
            naive: self.naive,
            filter: self.types.filter(&self.globs.glob)?,
            is_strict: self.strict,
            ..self.output.options(console, self.invert_match, self.stats)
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
        let style = self.output.style(console, &matcher.names, self.invert_match);
        let style = LineStyle { encodings: self.encoding.clone(), ..style };
        let mut printer = Printer::with_style(console, &snapshots, style);
        printer.shows_hosts = all.has_several_hosts();
        let searched = if self.max_count == Some(0) { &[] } else { &snapshots[..] };
        let stats = if self.timeline {
            has_doubts = timeline::warn_of_unreadable(&all, &self.snapshots.filter(&[]), console);
            let found =
                timeline::run(&store, &all, &snapshots, &matcher, &mut options, &mut printer, console)?;
            print_timeline(console, &found, printer.style.ends_paths_with_nul)?;
            found.stats
        } else if let Some(folding) = self.output.folding(console, &repo) {
            folding.print(&mut printer, |sink| {
                search::run(&store, searched, &matcher, &options, sink, console)
            })?
        } else {
            search::run(&store, searched, &matcher, &options, &mut printer, console)?
        };
        if let Some(warning) = printer.unopened.warning() {
            console.warn(&warning);
        } else if stats.unopened > 0 {
            let files = show_count(stats.unopened, "file");
            let text =
                format!("{files} not opened; -z looks inside compressed files, archives, documents and mail");
            if self.strict { console.warn(&text) } else { console.note(&text) }
        }
        let seeks_matches = !options.invert && !options.without_match && !searched.is_empty();
        if stats.matches == 0 && seeks_matches && self.could_be_looser(&matcher) {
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
        let typed = self.words.len() + self.more.len() + self.regexp.len();
        let keywords =
            collect_keywords([&self.words[..], &self.more, &self.regexp].concat(), &self.keywords)?;
        if let Some(notice) =
            path_notice(&self.words, keywords.len() > self.words.len()).filter(|_| !self.hex)
        {
            console.note(&notice);
        }
        if self.regex && self.fixed_strings {
            console.note("-E overrules -F, so the keywords are regular expressions");
        }
        if self.line_regexp && self.encoding.iter().any(|named| [UTF_16LE, UTF_16BE].contains(named)) {
            let cause = "-x cannot tell where the lines of UTF-16 end, unless it has a BOM";
            return Err(Error::Usage(format!("{cause}; leave out -x or --encoding")));
        }
        if self.loose && self.invert_match && self.output.only_matching {
            let cause = "with --loose, -v gives only lines without any part of a match";
            return Err(Error::Usage(format!("{cause}; leave out -o or -v")));
        }
        // An editor does not show it, and it would hide matches.
        let ends_in_space =
            |keyword: &&Vec<u8>| !self.hex && !self.loose && matches!(keyword.last(), Some(b' ' | b'\t'));
        if let Some(keyword) = keywords[typed..].iter().find(ends_in_space) {
            let advice = "which must match too; remove the space, or give the keyword with -e";
            console.warn(&format!("the listed keyword '{}' ends in a space, {advice}", Escaped(keyword)));
        }
        let ignore_case = self.ignore_case
            || (self.smart_case && !self.hex && smart_case::ignores_case(&keywords, self.is_regex()));
        Matcher::new(&Query {
            keywords,
            is_regex: self.is_regex(),
            is_hex: self.hex,
            ignore_case,
            whole_words: self.word_regexp,
            whole_lines: self.line_regexp,
            is_loose: self.loose,
            splits_unspaced: false,
            encodings: self.encoding.clone(),
        })
    }

    /// Whether a keyword may be typeset in another way, and `--loose` could be added to the command.
    fn could_be_looser(&self, matcher: &Matcher) -> bool {
        let is_literal = !self.loose && !self.is_regex() && !self.hex && self.encoding.is_empty();
        is_literal && matcher.names.iter().any(|name| has_other_typesettings(name))
    }

    /// `-F` was accepted beside `-E` before it had a meaning, so it undoes only what `--regexp` implies.
    fn is_regex(&self) -> bool {
        self.regex || (!self.regexp.is_empty() && !self.fixed_strings)
    }
}

/// Whether a keyword has several words, a quote, a dash between letters or a character outside ASCII.
fn has_other_typesettings(keyword: &str) -> bool {
    let parts: Vec<_> = keyword.split('-').filter(|part| !part.is_empty()).collect();
    let joins_letters =
        |pair: &[&str]| pair[0].ends_with(char::is_alphabetic) && pair[1].starts_with(char::is_alphabetic);
    keyword.split_whitespace().count() > 1
        || keyword.contains(['\'', '"', '`'])
        || parts.windows(2).any(joins_letters)
        || !keyword.is_ascii()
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
