//! The flags that say what a search prints. They overrule each other as in ripgrep.

use super::console::Console;
use super::folding::Folding;
use super::lines::{Layout, LineStyle};
use super::printer::ListingArgs;
use crate::base::memory;
use crate::search::{Detail, Options};
use crate::store::Repo;

#[derive(Clone, Copy, clap::ValueEnum)]
enum ColourChoice {
    Never,
    Auto,
    #[value(alias = "ansi")]
    Always,
}

#[derive(clap::Args)]
pub struct OutputArgs {
    /// Print only the files that match
    #[arg(short = 'l', long, help_heading = "Output")]
    files_with_matches: bool,
    /// Print only the files that do not match
    #[arg(long, help_heading = "Output", overrides_with_all = ["files_with_matches", "count", "count_matches"])]
    files_without_match: bool,
    /// Print only the number of matching lines in each file
    #[arg(short, long, help_heading = "Output")]
    count: bool,
    /// Print only the number of matches in each file
    #[arg(long, help_heading = "Output", overrides_with_all = ["files_with_matches", "count"])]
    count_matches: bool,
    /// Print each match by itself, without the rest of its line
    #[arg(short, long, help_heading = "Output")]
    pub only_matching: bool,
    /// Show N lines after each match
    #[arg(short = 'A', long, value_name = "N", help_heading = "Output")]
    after_context: Option<u32>,
    /// Show N lines before each match
    #[arg(short = 'B', long, value_name = "N", help_heading = "Output")]
    before_context: Option<u32>,
    /// Show N lines before and after each match
    #[arg(short = 'C', long, value_name = "N", help_heading = "Output")]
    context: Option<u32>,
    /// Show line numbers, which undoes -N
    #[arg(short = 'n', long, help_heading = "Output")]
    line_number: bool,
    /// Leave out line numbers
    #[arg(short = 'N', long, help_heading = "Output", overrides_with = "line_number")]
    no_line_number: bool,
    /// Show the offset of each line, or with -o of each match
    #[arg(short, long, help_heading = "Output")]
    byte_offset: bool,
    /// Leave out the text of lines over N bytes; 0 shows long lines whole
    #[arg(short = 'M', long, value_name = "N", help_heading = "Output")]
    max_columns: Option<usize>,
    /// Show the lines of binary files on a terminal too
    #[arg(short = 'a', long, help_heading = "Output")]
    text: bool,
    /// When to use colour; auto means on a terminal, unless NO_COLOR is set
    #[arg(long, value_name = "WHEN", default_value = "auto", help_heading = "Output")]
    color: ColourChoice,
    #[command(flatten)]
    listing: ListingArgs,
}

impl OutputArgs {
    pub fn set_colour(&self, console: &Console) {
        match self.color {
            ColourChoice::Never => console.set_colour(false),
            ColourChoice::Auto => {}
            ColourChoice::Always => console.set_colour(true),
        }
    }

    /// Scripts rely on `-l` overruling `-c` in either order. Of the other modes, the last one wins.
    fn layout(&self, is_inverted: bool) -> Layout {
        if self.files_with_matches || self.files_without_match {
            Layout::Names
        } else if !self.count && !self.count_matches {
            Layout::Lines
        } else if (self.count_matches || self.only_matching) && !is_inverted {
            Layout::MatchCounts
        } else {
            Layout::Counts
        }
    }

    fn shows_lines(&self) -> bool {
        self.layout(false) == Layout::Lines
    }

    /// The lines of context on one side, whose `own` flag comes before `--context`.
    fn context_lines(&self, own: Option<u32>) -> usize {
        if self.shows_lines() { own.or(self.context).unwrap_or(0) as usize } else { 0 }
    }

    /// Finding every match on a line takes time, so the search is asked for no more than is shown.
    fn detail(&self, console: &Console, is_inverted: bool, has_stats: bool) -> Detail {
        match self.layout(is_inverted) {
            Layout::Names => Detail::First,
            Layout::MatchCounts => Detail::Disjoint,
            Layout::Lines if console.is_json && !is_inverted => Detail::Every,
            Layout::Lines if console.is_json => Detail::First,
            Layout::Lines if self.only_matching => Detail::Disjoint,
            Layout::Lines if console.is_terminal && !has_stats => Detail::Leading,
            Layout::Lines if console.is_terminal || console.palette().has_colour => Detail::Every,
            _ if (console.is_json || has_stats) && !is_inverted => Detail::Counted,
            _ => Detail::First,
        }
    }

    /// What the search has to give for this output.
    pub fn options(&self, console: &Console, is_inverted: bool, has_stats: bool) -> Options {
        Options {
            detail: self.detail(console, is_inverted, has_stats),
            before: self.context_lines(self.before_context),
            after: self.context_lines(self.after_context),
            first_only: self.layout(is_inverted) == Layout::Names,
            without_match: self.files_without_match,
            each_snapshot: self.listing.each_snapshot,
            ..Options::default()
        }
    }

    pub fn style(&self, console: &Console, keywords: &[String], is_inverted: bool) -> LineStyle {
        LineStyle {
            ends_paths_with_nul: self.listing.null,
            has_context: self.context_lines(self.before_context) + self.context_lines(self.after_context) > 0,
            shows_numbers: !self.no_line_number,
            shows_offsets: self.byte_offset,
            only_matching: self.only_matching,
            max_columns: self.max_columns,
            ..LineStyle::new(console, keywords, self.layout(is_inverted))
        }
    }

    /// Present if a person reads the lines.
    pub fn folding(&self, console: &Console, repo: &Repo) -> Option<Folding> {
        (self.shows_lines() && console.is_terminal && !console.is_json).then(|| Folding {
            joins_versions: !self.listing.each_snapshot,
            hides_binary: !self.text,
            after: self.context_lines(self.after_context) as u64,
            room: repo.resources.share(memory::SEARCH_FOLDED_LINES),
        })
    }
}
